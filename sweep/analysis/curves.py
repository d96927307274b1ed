"""Luminosity and peaks against mdot for each family and view, for figures and comparisons."""

from collections import defaultdict
from typing import Any, NamedTuple

import pandas as pd

from spreadlayer.sweep.analysis.main_modes import select_steady_layers
from spreadlayer.sweep.analysis.relation import get_rate_result
from spreadlayer.sweep.analysis.replicas import merge_repeats, select_finest_runs
from spreadlayer.sweep.analysis.rows import Record, get_view, to_records

#: The values of `VIEW_COLUMNS`.
ViewKey = tuple[Any, ...]


class FamilyCurves(NamedTuple):
    """One view of one family, with each rate at its finest resolution."""

    #: A row of steady.csv for each rate, in ascending order.
    layers: list[Record]
    #: Each mode's peaks by rate, with added keys: `verdict` and `sequences` of its `RateResult`,
    #: and `other_grids`, the same peak in the trusted runs of other resolutions, coarsest first.
    peaks: dict[int, list[Record]]
    #: Each mode's row of relation.csv.
    fits: dict[int, Record]


def build_family_curves(
    relation: pd.DataFrame, steady: pd.DataFrame
) -> dict[tuple[int, ViewKey], FamilyCurves]:
    """Return the curves of every (family, view) that has a steady, accreting run."""
    merged = merge_repeats(steady)
    finest_ids = set(select_finest_runs(merged)["run_id"])
    rows = to_records(
        select_steady_layers(merged).sort_values(["family", "mdot", "resolution"], kind="stable")
    )
    curves: dict[tuple[int, ViewKey], FamilyCurves] = defaultdict(
        lambda: FamilyCurves([], defaultdict(list), {})
    )
    for fit in to_records(relation[relation["finest"]]):
        curves[get_family_view_key(fit)].fits[fit["mode"]] = fit
    other_grids = defaultdict(list)
    for row in rows:
        if row["harmonic"] == 1 and row["trusted"] and row["run_id"] not in finest_ids:
            other_grids[get_family_view_key(row), row["mdot"], row["mode"]].append(row)
    for row in rows:
        if row["run_id"] not in finest_ids or not (row["luminosity_erg_s"] or 0) > 0:
            continue
        layers, peaks, fits = curves[get_family_view_key(row)]
        if not layers or layers[-1]["run_id"] != row["run_id"]:
            layers.append(row)
        if row["harmonic"] == 1:
            rate = get_rate_result(fits[row["mode"]], row["mdot"])
            grids = other_grids[get_family_view_key(row), row["mdot"], row["mode"]]
            added = {"verdict": rate.verdict, "sequences": rate.sequences, "other_grids": grids}
            peaks[row["mode"]].append(row | added)
    return {key: curves[key] for key in sorted(curves) if curves[key].layers}


def compute_distance_factor(steady: pd.DataFrame) -> float | None:
    """Return luminosity / flux = 4πd² in cm², or None if `steady` has no flux."""
    ratios = (steady["luminosity_erg_s"] / steady["flux_erg_s_cm2"]).dropna()
    return float(ratios.iloc[0]) if len(ratios) else None


def get_family_view_key(row: Record) -> tuple[int, ViewKey]:
    return row["family"], get_view(row)
