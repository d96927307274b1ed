"""The numerical diagnostics of each run in the report."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import pandas as pd

from spreadlayer.core.quantities import BUDGETS, LIMITERS
from spreadlayer.sweep.analysis.rows import Record
from spreadlayer.sweep.catalogue.columns import COUNTER_SERIES, DISSIPATION_SERIES, MAX_VALUE_SERIES
from spreadlayer.sweep.catalogue.declaration import Column, Table
from spreadlayer.sweep.catalogue.gathered import RUNS
from spreadlayer.sweep.presentation.formatting import format_cell, format_unit

_BUDGET_ERROR_COLUMNS = [f"{name}_error" for name in BUDGETS]
#: `viscous_fallback` is 0 or 1, so it would dominate the maximum. It has its own warning.
_LIMITER_FRACTION_COLUMNS = [name for name in LIMITERS if name != "viscous_fallback"]

#: Headings and descriptions for non-specialists, which replace those of the run file.
_COLUMN_DESCRIPTIONS = {
    "spectral_tail": (
        "top-degree power",
        "the fraction of a field's power at the smallest scales of the grid, which are the top "
        "tenth of its spherical-harmonic degrees. It is near zero if the flow is resolved",
    ),
    "filter_torque": (
        "filter torque",
        "the angular momentum that the numerical filter, which smooths the smallest scales, has "
        "added to the layer, as a fraction of the layer's total. It should be near zero",
    ),
}
_MAXIMUM_COLUMNS = {
    "budget_error": Column(
        heading="largest budget error",
        digits=2,
        meaning="the largest relative error in mass, angular momentum or energy",
    ),
    "limiter_fraction": Column(
        heading="largest limiter fraction",
        digits=2,
        meaning="the maximum activity of any limiter. A limiter caps what the grid or the time "
        "step cannot resolve; the page of a run lists each limiter",
    ),
}


class RunDiagnostic(NamedTuple):
    heading: str
    text: str
    meaning: str
    failed: bool


def _build_run_columns() -> dict[str, Column]:
    return dict(RUNS.columns) | {
        name: RUNS.columns[name]._replace(heading=heading, meaning=meaning)
        for name, (heading, meaning) in _COLUMN_DESCRIPTIONS.items()
    }


def build_runs_table() -> Table:
    """Return the table of runs, with each run's largest budget error and limiter fraction."""

    def add_maxima(runs: pd.DataFrame) -> pd.DataFrame:
        return runs.assign(
            budget_error=runs[_BUDGET_ERROR_COLUMNS].max(axis=1),
            limiter_fraction=runs[_LIMITER_FRACTION_COLUMNS].max(axis=1),
        )

    columns = {name: RUNS.columns[name] for name in ("status", "t_reached_s")}
    return replace(
        RUNS, columns=columns | _MAXIMUM_COLUMNS | _build_run_columns(), shown=add_maxima
    )


def find_failed_budgets(run: Record, tolerance: float) -> dict[str, float]:
    """Return the maximum error of each budget that exceeded `tolerance`, by its label."""
    errors = {name.replace("_", " "): run[f"{name}_error"] or 0 for name in BUDGETS}
    return {name: error for name, error in errors.items() if error > tolerance}


@cache
def select_diagnostic_columns() -> dict[str, Column]:
    """Return the budgets, limiters and dissipation, and every other number with a heading."""
    columns = _build_run_columns()
    others = [n for n, c in columns.items() if c.heading and c.dtype == "float64"]
    return {
        name: columns[name]._replace(heading=columns[name].heading or name.replace("_", " "))
        for name in (*MAX_VALUE_SERIES, *DISSIPATION_SERIES, *others, *COUNTER_SERIES)
        if name != "t_reached_s"
    }


def build_diagnostics(run: Record, tolerance: float) -> list[RunDiagnostic]:
    diagnostics = []
    for name, column in select_diagnostic_columns().items():
        if (value := run.get(name)) is None:
            continue
        factor, unit = (100, "%") if column.percent else (1, format_unit(column.unit))
        if isinstance(value, int):
            text = f"{value:,}"
        else:
            text = f"{format_cell(value * factor, column.digits)} {unit}".strip()
        failed = name in _BUDGET_ERROR_COLUMNS and value > tolerance
        diagnostics.append(RunDiagnostic(column.heading, text, column.meaning, failed))
    return diagnostics
