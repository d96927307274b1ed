import shlex
from pathlib import Path
from typing import Annotated

import typer

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.io.process import print_notes


def run_command(
    campaign: Annotated[
        Path, typer.Argument(description="A campaign file, or its output directory.")
    ],
    observed: Annotated[
        Path, typer.Argument(description="A table of QPO frequencies against flux or luminosity.")
    ],
) -> None:
    """Compare the simulated frequencies with observed QPOs.

    It ranks the families, observers and modes by goodness of fit, and writes comparison.csv, .ecsv
    and .tex into the output directory. The model is interpolated between its accretion rates, and
    never extrapolated. A flux is converted with the campaign's distance_kpc. Columns are named as
    in flux_erg_s_cm2, flux_err, freq_hz, freq_err.

    Example:
        spreadlayer compare campaign.yaml qpos.csv
    """
    from spreadlayer.sweep.analysis.main_modes import select_steady_layers
    from spreadlayer.sweep.catalogue import on_demand_tables
    from spreadlayer.sweep.catalogue.loading import ResultTables, load_runs
    from spreadlayer.sweep.launch.output_locks import lock_tables
    from spreadlayer.sweep.launch.stages import find_current_tables
    from spreadlayer.sweep.observations.comparison import statistics, summary
    from spreadlayer.sweep.observations.readers.qpos import read_qpo_table
    from spreadlayer.sweep.presentation.tables import comparison, relation
    from spreadlayer.sweep.presentation.tables.writers import write_table_files

    results = ResultTables(find_current_tables(campaign))
    table = read_qpo_table(observed, results.directory)
    load_runs(results.directory)  # raises before the lock creates a directory without results
    with lock_tables(results.directory):
        if results.runs.empty or select_steady_layers(results.steady).empty:
            raise SpreadlayerError(
                f"{campaign}: no accreting run has reached a steady state, so there is nothing to "
                "compare; steady.csv gives the reasons"
            )
        inputs = statistics.ComparisonInputs(
            results[relation.TABLE], results.steady, table, list(table.notes)
        )
        ranked = statistics.compare_with_observations(*inputs)
        path = write_table_files(comparison.TABLE, ranked, results)
        on_demand_tables.record_input_digest(
            comparison.TABLE,
            results.directory,
            on_demand_tables.compute_steady_digest(results.directory),
        )
    print_notes(*(f"{observed}: {note}" for note in dict.fromkeys(inputs.notes)))
    print(summary.format_comparison_summary(ranked, inputs))
    plot_command = ["spreadlayer", "plot", str(campaign), "relation", "--data", str(observed)]
    print(f"\nAll rows are in {path}. To plot the observations with the model:")
    print(f"  {shlex.join([*plot_command, *summary.build_plot_options(ranked)])}")
