"""The selection and order of the displayed rows of the standard tables.

Other tables set `Table.shown` in their declaration, or display all rows. The captions of the
gathered tables are here too, since an edit in catalogue/ invalidates every cached measurement.
"""

from collections.abc import Callable
from dataclasses import replace

import pandas as pd

from spreadlayer.sweep.analysis.convergence.criteria import TOO_FEW_RESOLUTIONS
from spreadlayer.sweep.analysis.main_modes import find_family_labels
from spreadlayer.sweep.analysis.relation import RESULT_COLUMN
from spreadlayer.sweep.analysis.rows import VIEW_COLUMNS, to_records
from spreadlayer.sweep.catalogue.declaration import Column, Table
from spreadlayer.sweep.presentation.formatting import format_cell
from spreadlayer.sweep.presentation.messages import format_next_step_cell

#: The columns that identify a sequence of resolutions in convergence.csv.
_SEQUENCE_KEY_COLUMNS = ["group", *VIEW_COLUMNS, "quantity", "mode"]
_QUANTITY_LABELS = {
    "luminosity": "mean L",
    "frequency_at_equal_time": "f at equal t",
    "frequency_at_equal_luminosity": "f at equal L",
    "steady_luminosity": "steady L",
    "steady_frequency": "steady f",
    "steady_quality": "steady Q",
}
#: By quantity or unit: the displayed unit and its size.
_DISPLAY_UNITS = {"steady_rms": ("%", 0.01), "erg/s": ("10³⁷ erg/s", 1e37)}
_RESOLUTIONS_COLUMN = Column(
    "str", heading="latitudes", tex=r"$N_\theta$", meaning="the resolutions that are compared"
)


def apply_display_rules(table: Table) -> Table:
    """Return a table whose `shown` and `caption` describe the displayed rows."""
    if table.name not in _DISPLAY_RULES:
        return table
    select_rows, remark, leading = _DISPLAY_RULES[table.name]
    caption = f"{table.caption} {remark}".strip()
    columns = leading | order_display_columns(table)
    return replace(table, shown=select_rows, caption=caption, columns=columns)


def order_display_columns(table: Table) -> dict[str, Column]:
    """Return a table's columns with the two exponents adjacent, for display only."""
    names = list(table.columns)
    if {"exponent", "mdot_exponent"} <= set(names):
        names.insert(names.index("exponent") + 1, "mdot_exponent")
    return {name: table.columns[name] for name in names}


def summarise_sequences(convergence: pd.DataFrame) -> pd.DataFrame:
    """Return the finest run of each sequence, which has its last change and its verdict."""
    ordered = convergence.sort_values("resolution", kind="stable")
    numbers = ordered.groupby(_SEQUENCE_KEY_COLUMNS, dropna=False, sort=False).ngroup()
    members: dict[int, list[str]] = {}
    for number, resolution in zip(numbers, ordered["resolution"], strict=True):
        members.setdefault(number, []).append(str(resolution))
    finest = ordered.assign(resolutions=[", ".join(members[number]) for number in numbers])
    return finest[~numbers.duplicated(keep="last")].sort_index()


def _sort_by_family(frame: pd.DataFrame, *columns: str) -> pd.DataFrame:
    family = ["family"] if "family" in frame else find_family_labels(frame)
    keys = [*family, *(name for name in columns if name in frame)]
    return frame.sort_values(keys, kind="stable") if keys else frame


def _select_steady_rows(frame: pd.DataFrame) -> pd.DataFrame:
    hints = frame["duration_to_try_s"].dropna().map("; try duration = {:g} s".format)
    frame = frame.assign(note=frame["note"] + hints.astype("str").reindex(frame.index).fillna(""))
    rows = frame[frame["steady"] | frame["duration_to_try_s"].notna()]
    return _sort_by_family(rows, "mdot", "resolution")


def _select_relation_rows(frame: pd.DataFrame) -> pd.DataFrame:
    rows = frame[frame["finest"] & (frame["main"] | frame["exponent"].notna())]
    if RESULT_COLUMN in rows:
        steps = [format_next_step_cell(result, digits=3) for result in rows[RESULT_COLUMN]]
        rows = rows.assign(next_step=pd.array(steps, "str"))
    return _sort_by_family(format_resolution_ranges(rows))


def format_resolution_ranges(relation: pd.DataFrame) -> pd.DataFrame:
    """Return rows of relation.csv whose `resolution` is a range where a fit mixes several."""
    ends = relation[["resolution_min", "resolution_max"]].to_numpy().tolist()
    texts = ["–".join(dict.fromkeys(map(format_cell, pair))) for pair in ends]
    return relation.assign(resolution=texts).drop(columns=["resolution_min", "resolution_max"])


def _select_convergence_rows(frame: pd.DataFrame) -> pd.DataFrame:
    finest = summarise_sequences(frame)
    compared = finest[(finest["verdict"] != TOO_FEW_RESOLUTIONS) | finest["change"].notna()]
    labels, scales = [], []
    for quantity, unit in map(dict.values, to_records(compared[["quantity", "unit"]])):
        unit, scale = _DISPLAY_UNITS.get(unit or quantity, (unit, 1))
        label = _QUANTITY_LABELS.get(quantity, quantity.replace("_", " "))
        labels.append(f"{label} ({unit})" if unit else label)
        scales.append(scale)
    values = compared.filter(regex="^(value|extrapolated)").div(scales, axis=0)
    rows = compared.assign(quantity=labels, **dict(values)).drop(columns="resolution")
    return _sort_by_family(rows, "mdot", "group", *VIEW_COLUMNS)


def _select_track_rows(frame: pd.DataFrame) -> pd.DataFrame:
    curves = frame.groupby(["run_id", *VIEW_COLUMNS], dropna=False)
    longest = frame.index.isin(curves["windows"].idxmax())
    unfitted = curves["exponent"].transform("count") == 0
    return _sort_by_family(frame[frame["exponent"].notna() | (longest & unfitted)])


_DISPLAY_RULES: dict[str, tuple[Callable[[pd.DataFrame], pd.DataFrame], str, dict[str, Column]]] = {
    "steady": (
        _select_steady_rows,
        "Luminosity and peaks of the steady layers, with standard errors. "
        "Runs that cannot become steady, or have no data, are omitted.",
        {},
    ),
    "decisions": (
        lambda frame: frame,
        "Each point is lengthened and refined until L and the main frequency have converged.",
        {},
    ),
    "relation": (
        _select_relation_rows,
        "These are the main modes and all that have a fit, each rate at its finest resolution.",
        {},
    ),
    "convergence": (
        _select_convergence_rows,
        "Each row gives the value at the finest resolution. "
        "Sequences with neither a change nor a verdict are omitted.",
        {"resolutions": _RESOLUTIONS_COLUMN},
    ),
    "frequency_luminosity": (
        _select_track_rows,
        "These are the tracks with a fit, and the longest of each light curve that has none.",
        {},
    ),
}
