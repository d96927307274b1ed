import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from spreadlayer.sweep.cli.commands import define_option
from spreadlayer.sweep.io.process import print_notes

if TYPE_CHECKING:
    from spreadlayer.core.parameters import Parameters
    from spreadlayer.core.parameters.initial_state import InitialFile

EXIT_BREAKDOWN = 3


def run_command(
    output: Annotated[Path, typer.Option("--output", "-o", description="The run file.")],
    assignments: Annotated[
        list[str] | None, define_option("NAME=VALUE", "Set a parameter. Repeatable.", "--set")
    ] = None,
    seed: Annotated[
        str | None,
        define_option(
            "N",
            "Add this seed's noise to the first state, for an independent replica. "
            "The same as --set seed=N.",
        ),
    ] = None,
    threads: Annotated[int, define_option("N", "OpenMP threads.")] = 1,
    checkpoint_interval: Annotated[
        str, define_option("SECONDS", "Wall-clock time between checkpoints.")
    ] = "300",
    max_wall_time: Annotated[
        str | None, define_option("SECONDS", "Stop resumably after this wall time.")
    ] = None,
    start_from: Annotated[
        Path | None,
        define_option(
            "PARENT.h5",
            "Start from this run's last state, with its parameters unless --set "
            "changes them. Simulated time continues, so duration must exceed the parent's.",
        ),
    ] = None,
) -> None:
    """Simulate one run.

    A repeated call resumes the run, or extends it to a longer duration.
    Exits with 0 when complete, 2 on bad input or a full disk, 3 after a numerical breakdown, and
    75 when stopped early by a signal or by --max-wall-time.

    Example:
        spreadlayer run --set resolution=32 --set duration=0.02 -o on.h5
        spreadlayer run --start-from on.h5 --set mdot=0 --set duration=0.04 -o off.h5
    """
    from spreadlayer.core.storage.filesystem.signals import StopRequest

    with StopRequest() as stop:  # first, since a signal may arrive during the slow imports
        from spreadlayer.sweep.campaign.options import parse_quantity, parse_seed

        interval = parse_quantity(checkpoint_interval, "s", "--checkpoint-interval")
        limit = None
        if max_wall_time is not None:
            limit = parse_quantity(max_wall_time, "s", "--max-wall-time")
        assignments = assignments or []
        if seed is not None:
            assignments.append(f"seed={parse_seed(seed)}")
        parameters = _parse_parameters(assignments, start_from, output)

        from spreadlayer.sweep.campaign.plausibility_checks import collect_plausibility_warnings

        print_notes(*collect_plausibility_warnings([parameters]))

        from spreadlayer.core.simulation import simulate
        from spreadlayer.sweep.io.progress import display_run_progress
        from spreadlayer.sweep.presentation.run_summary import summarise_run

        with display_run_progress(output.name) as progress:
            state = simulate(
                parameters,
                output,
                threads=threads,
                checkpoint_interval=interval,
                start_from=start_from,
                max_wall_time=limit,
                progress=progress,
                stop=stop,
            )
        print(summarise_run(output), flush=True)
        message = f"spreadlayer: {output}: {state.reason}"
        if state.status == "failed":
            typer.echo(message, err=True)
            raise typer.Exit(EXIT_BREAKDOWN)
        if state.status != "complete":
            typer.echo(f"{message}; repeat the command to resume", err=True)
            raise typer.Exit(os.EX_TEMPFAIL)


def _parse_parameters(assignments: list[str], start_from: Path | None, output: Path) -> Parameters:
    from spreadlayer.sweep.campaign import (
        build_continued_parameters,
        parse_assignments,
        read_assignments,
    )

    read_initial = partial(_resolve_initial_file, output)
    if start_from is None:
        return parse_assignments(assignments, read_initial)

    from spreadlayer.core.storage.resumption import read_parent_info, require_scheme_choice

    changes = read_assignments(assignments, read_initial)
    parent, start_time = read_parent_info(start_from, output)
    parameters = build_continued_parameters(parent, {"start_time": start_time, **changes})
    if "scheme" not in changes:
        require_scheme_choice(start_from, output)
    return parameters


def _resolve_initial_file(output: Path, path: Path) -> InitialFile:
    """If `path` is missing, use the record of a file with that name in the run file `output`."""
    from spreadlayer.core.parameters.initial_state import InitialFile
    from spreadlayer.core.storage.filesystem.access import path_exists
    from spreadlayer.core.storage.run_file.status import read_stored_header

    header = None if path_exists(path) else read_stored_header(output)
    stored = header.parameters.initial_file if header else None
    if stored is None or Path(stored).name != path.name:
        return InitialFile.from_path(path)
    print_notes(f"{path} is missing, but {output} was initialised from it and does not need it")
    return stored
