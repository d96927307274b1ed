"""Conversion, grouping and labelling of the rows of result tables."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import pandas as pd

from spreadlayer.core.parameters import AXES, Parameters
from spreadlayer.sweep.catalogue.families import assign_families

#: One row of a table, by column name.
Record = dict[Any, Any]

#: The columns that identify a view, which is one light curve of a run.
VIEW_COLUMNS = ("observer_deg", "lightcurve", "band")


def to_records(table: pd.DataFrame) -> list[Record]:
    """Return the rows of `table`, with None for missing values."""
    values = table.to_numpy(dtype=object, copy=True)
    values[pd.isna(values)] = None
    names = list(table.columns)
    return [dict(zip(names, row, strict=True)) for row in values.tolist()]


def get_view(row: Record) -> tuple[Any, ...]:
    return tuple(row[name] for name in VIEW_COLUMNS)


def find_varying_columns(table: pd.DataFrame, names: Iterable[str]) -> list[str]:
    return [name for name in names if name in table and table[name].nunique(dropna=False) > 1]


def find_varied_parameters(runs: pd.DataFrame) -> list[str]:
    return find_varying_columns(runs, Parameters.model_fields)


def add_parameter_columns(table: pd.DataFrame, runs: pd.DataFrame) -> pd.DataFrame:
    """Insert each run's name, axes, scheme and other varied parameters after `run_id`.

    An `mdot` column of `table` overrides the run's value.
    """
    names = list(dict.fromkeys(["name", *AXES, "scheme", *find_varied_parameters(runs)]))
    parameters = runs.reindex(columns=["run_id", *names]).set_index("run_id")
    labels = parameters.reindex(table["run_id"]).reset_index(drop=True)
    if "mdot" in table:
        labels["mdot"] = table["mdot"].fillna(labels["mdot"])
        table = table.drop(columns="mdot")
    split = list(table.columns).index("run_id") + 1
    return pd.concat([table.iloc[:, :split], labels, table.iloc[:, split:]], axis=1)


def merge_limiter_names(cells: Iterable[str | None]) -> str | None:
    """Return the union of the space-separated names in cells of the column `limiter`."""
    names = (name for cell in cells if isinstance(cell, str) for name in cell.split())
    return " ".join(dict.fromkeys(names)) or None


def group_runs_by_resolution(runs: pd.DataFrame) -> list[dict[int, str]]:
    """Return {resolution: run id}, ascending, for each set of runs that differ only in resolution.

    Of several runs at one resolution, the first is used.
    """
    group_ids = assign_families(runs, ["resolution"])
    groups: dict[int, dict[int, str]] = defaultdict(dict)
    for run_id, resolution in zip(runs["run_id"], runs["resolution"], strict=True):
        groups[group_ids[run_id]].setdefault(int(resolution), run_id)
    return [dict(sorted(group.items())) for group in groups.values()]
