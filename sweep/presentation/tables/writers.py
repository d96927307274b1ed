"""Writing of the derived tables into a campaign's output directory."""

from pathlib import Path

import pandas as pd

from spreadlayer.core.storage.filesystem.access import path_exists
from spreadlayer.core.storage.filesystem.atomic import write_text
from spreadlayer.sweep.analysis.relation import RESULT_COLUMN
from spreadlayer.sweep.catalogue.declaration import Table
from spreadlayer.sweep.catalogue.gathered import STEADY
from spreadlayer.sweep.catalogue.gathering import write_data_files
from spreadlayer.sweep.catalogue.loading import (
    RUNS_FILE,
    ResultSource,
    ResultTables,
    get_shared_results,
    resolve_result_path,
)
from spreadlayer.sweep.presentation.tables import latex, relation
from spreadlayer.sweep.presentation.tables.registry import DERIVED_TABLES
from spreadlayer.sweep.presentation.tables.row_selection import apply_display_rules
from spreadlayer.sweep.presentation.tables.stability import TABLE as STABILITY


def write_tables(output_directory: str | Path) -> None:
    """Write steady.tex and all files of the `DERIVED_TABLES`."""
    results = get_shared_results(output_directory)
    _write_tex(STEADY, results.steady, results)
    for table in DERIVED_TABLES:
        write_table_files(table, results[table], results)


def write_table_files(table: Table, frame: pd.DataFrame, results: ResultTables) -> Path:
    """Write `table.files` into `results.directory`, and return the path of the first."""
    if ".tex" in table.suffixes:
        _write_tex(table, frame, results)
    settings = None if table is STABILITY else results.settings  # it uses no measurement
    write_data_files(
        table, frame.drop(columns=RESULT_COLUMN, errors="ignore"), results.directory, settings
    )
    return results.directory / table.files[0]


def _write_tex(table: Table, frame: pd.DataFrame, results: ResultTables) -> None:
    if table.tex is not None:
        text = table.tex(frame, results)
    else:
        has_runs = "run_id" in frame or "family" in frame
        runs = results.runs if has_runs and path_exists(results.directory / RUNS_FILE) else None
        text = latex.render_latex_table(apply_display_rules(table), frame, runs)
    write_text(results.directory / f"{table.name}.tex", text)


def load_relation(directory: ResultSource) -> pd.DataFrame:
    """Return the fits of frequency against luminosity in a campaign's output directory.

    These are the rows of relation.csv: one for each family, mode, resolution and observer. Names
    end in their unit, as `pivot_hz` and `pivot_erg_s` do, rates are in solMass/yr, and `exponent`
    is the a of f ∝ Lᵃ on the grid. Quote `extrapolated_exponent` with its `_low` and `_high` ends.

    >>> relation = load_relation("results/demo")
    >>> fits = relation.loc[relation.exponent.notna(), ["family", "mode", "exponent", "verdict"]]
    """
    return ResultTables(resolve_result_path(directory))[relation.TABLE].drop(columns=RESULT_COLUMN)
