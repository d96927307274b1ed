from typing import Annotated

import typer

from spreadlayer.sweep.cli.commands import (
    CampaignFile,
    CheckpointInterval,
    Overrides,
    define_option,
)


def run_command(
    path: CampaignFile,
    cores: Annotated[
        int | None, define_option("N", "Cores to use. Default: all.", "--cores", "-c", ge=1)
    ] = None,
    profile: Annotated[
        str, define_option("P", "local, slurm, slurm-mpi, or a profile directory.")
    ] = "local",
    overrides: Overrides = None,
    checkpoint_interval: CheckpointInterval = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", "-n", description="List the jobs without running them.")
    ] = False,
) -> None:
    """Run a campaign: simulations, catalogue, tables and report.

    A repeated call computes only what is missing, and resumes interrupted runs. A run with a
    numerical breakdown is listed in the summary and does not stop the others.

    Example:
        spreadlayer sweep campaign.yaml --cores 4
        spreadlayer sweep campaign.yaml --profile slurm
    """
    from spreadlayer.sweep.campaign import load_campaign
    from spreadlayer.sweep.launch.session import build_plan, open_sweep
    from spreadlayer.sweep.launch.snakemake.launcher import run_sweep

    plan = build_plan(load_campaign(path, overrides), checkpoint_interval, dry_run)
    with open_sweep(plan, dry_run):
        status = run_sweep(plan, profile, cores, dry_run)
    raise typer.Exit(status)
