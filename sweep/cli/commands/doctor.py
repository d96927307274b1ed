from pathlib import Path
from typing import Annotated

import typer

from spreadlayer.sweep.cli.commands import define_option


def run_command(
    target: Annotated[
        Path | None,
        typer.Argument(
            metavar="CAMPAIGN|DIRECTORY",
            description="A campaign file, or an output directory. "
            "Default: campaign.yaml if it exists, otherwise results.",
        ),
    ] = None,
    submit: Annotated[
        str | None,
        define_option(
            "PROFILE", "Also run a test job under slurm or slurm-mpi, waiting up to 10 minutes."
        ),
    ] = None,
) -> None:
    """Check the build, libraries, MPI, SLURM and output directory.

    The exit status is 1 if there is an error. A machine without MPI or SLURM gets only a note.
    On a cluster, --submit shows whether jobs run, before a campaign depends on it.

    Example:
        spreadlayer doctor
        spreadlayer doctor campaign.yaml --submit slurm
    """
    from spreadlayer.sweep.cli.doctor import run_checks
    from spreadlayer.sweep.io.amounts import format_count

    error_count = 0
    for result in run_checks(target, submit):
        print(result, flush=True)
        error_count += result.level == "error"
    if error_count:
        print(f"\n{format_count(error_count, 'error')} found.")
        raise typer.Exit(1)
    print("\nNo errors.")
