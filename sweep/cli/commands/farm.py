from contextlib import ExitStack
from typing import Annotated

import typer

from spreadlayer.sweep.cli.commands import (
    CampaignFile,
    CheckpointInterval,
    Overrides,
    define_option,
)


def run_command(
    campaign: CampaignFile,
    threads: Annotated[
        int | None,
        define_option(
            "N", "Threads per run. Default: by resolution, up to the cores of a rank.", ge=1
        ),
    ] = None,
    overrides: Overrides = None,
    checkpoint_interval: CheckpointInterval = None,
) -> None:
    """Simulate a campaign's runs on the ranks of one MPI job.

    Each idle rank starts the longest remaining run. Afterwards, `spreadlayer gather` builds the
    catalogue. After a signal, or shortly before the time limit of a SLURM job, the runs write
    checkpoints and the exit status is 75; the same command resumes them.

    Example:
        mpiexec -n 8 spreadlayer farm campaign.yaml
        srun --mpi=pmi2 -K1 -n 8 spreadlayer farm campaign.yaml    # with Open MPI, --mpi=pmix
    """
    from spreadlayer.sweep.campaign import load_campaign
    from spreadlayer.sweep.launch import session
    from spreadlayer.sweep.launch.job_plan import JobPlan
    from spreadlayer.sweep.launch.mpi.farm import run_farm
    from spreadlayer.sweep.launch.output_locks import lock_sweep

    def open_plan() -> JobPlan:
        plan = session.build_plan(load_campaign(campaign, overrides), checkpoint_interval)
        stack.enter_context(lock_sweep(plan.output))
        return plan

    with ExitStack() as stack:
        status = run_farm(open_plan, threads=threads)
    raise typer.Exit(status)
