"""Selection of the observer, the families, the points and the modes of a campaign's figures."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.storage.filesystem.access import path_exists
from spreadlayer.sweep.analysis.curves import FamilyCurves, ViewKey
from spreadlayer.sweep.analysis.main_modes import choose_primary_view, find_family_labels
from spreadlayer.sweep.analysis.rows import VIEW_COLUMNS, Record, to_records
from spreadlayer.sweep.campaign import read_assignments
from spreadlayer.sweep.campaign.model import get_run_path
from spreadlayer.sweep.presentation.figures.chart import Array, NoPlotDataError
from spreadlayer.sweep.presentation.formatting import format_cell, format_observer

#: The selector of every mode that has a fit, with the remaining peaks as small dots.
ALL_MODES = "all"
#: With `ALL_MODES`, modes that are neither main nor fitted are added up to this number.
_DEFAULT_MODE_COUNT = 3


class ObservedSeries(NamedTuple):
    """One observed QPO. Each quantity is a pair (values, errors), and `rms` is a fraction."""

    name: str
    brightness: tuple[Array, Array]
    frequency: tuple[Array, Array]
    rms: tuple[Array, Array]


@dataclass(frozen=True)
class Observations:
    """Observed QPOs to overlay. Brightness is a flux in erg/(s cm²) or a luminosity in erg/s."""

    series: list[ObservedSeries]
    is_flux: bool
    band: str
    #: Given rows of relation.csv and steady.csv, returns the view that fits the data best, if any.
    find_best_view: Callable[[pd.DataFrame, pd.DataFrame], ViewKey | None]


@dataclass(frozen=True)
class FigureSelection:
    """The options of a campaign's figures. An empty one selects the default."""

    #: Family numbers, or settings such as "sigma0=1e4,drag_coefficient=1e-3".
    families: Sequence[str] = ()
    #: Mode numbers or names.
    modes: Sequence[str] = ()
    #: The candidates of `select_view`.
    observers: Sequence[Observer] = ()
    #: Whether x is flux. By default x is the quantity of `observations`, or else luminosity.
    flux: bool | None = None
    #: Families that differ only in one of these parameters share a stack.
    by: Sequence[str] = ()
    observations: Observations | None = None
    #: Names of points, or parts of them such as "L = 0.2 Edd".
    points: Sequence[str] = ()
    #: Each of these runs selects its point.
    run_ids: Sequence[str] = ()


def list_views(steady: pd.DataFrame) -> list[ViewKey]:
    return list(steady[list(VIEW_COLUMNS)].dropna().drop_duplicates().itertuples(False, None))


def select_view(
    relation: pd.DataFrame, steady: pd.DataFrame, selection: FigureSelection, families: list[int]
) -> ViewKey:
    """Return the view that fits the observations best, or else the primary view."""
    available = list_views(steady)
    requested = [(each.colatitude_deg, each.kind, each.band) for each in selection.observers]
    if unknown := [format_observer(view) for view in requested if view not in available]:
        labels = "; ".join(map(format_observer, available))
        raise NoPlotDataError(f"--observer: the campaign has {labels}, not {unknown[0]}")
    if requested:
        steady = steady[pd.MultiIndex.from_frame(steady[list(VIEW_COLUMNS)]).isin(requested)]
    steady, relation = (rows[rows["family"].isin(families)] for rows in (steady, relation))
    best_view = None
    if selection.observations and len(list_views(steady)) > 1:
        best_view = selection.observations.find_best_view(relation, steady)
    return best_view or choose_primary_view(steady) or ()


def select_families(
    settings: dict[int, Record], parameters: list[str], selectors: Sequence[str]
) -> list[int]:
    """Return the families that match `selectors`. `parameters` are those that distinguish them."""
    selected: dict[int, None] = {}
    for selector in selectors:
        values = _parse_family_selector(selector) if "=" in selector else {}
        if unknown := [name for name in values if name not in parameters]:
            varied = ", ".join(parameters)
            reason = f"the families differ in {varied}" if varied else "there is only one family"
            raise NoPlotDataError(f"--family: {reason}; remove {unknown[0]}")
        matches = [
            family
            for family, row in settings.items()
            if (values and all(_is_same_value(row[name], value) for name, value in values.items()))
            or selector.strip() == str(family)
        ]
        if not matches:
            examples = [_format_family(*item, parameters) for item in list(settings.items())[:8]]
            hint = f"use {', '.join(examples)}" + ", …" * (len(settings) > 8)
            raise NoPlotDataError(f"--family: {selector!r} matches no steady family; {hint}")
        selected |= dict.fromkeys(matches)
    return list(selected or settings)


def select_points(steady: pd.DataFrame, selection: FigureSelection) -> list[str]:
    """Return the names of the selected points, by family and rate."""
    rows = steady.sort_values(["family", "mdot"], kind="stable")
    settings = {row["family"]: row for row in to_records(rows.drop_duplicates("family"))}
    families = select_families(settings, find_family_labels(steady), selection.families)
    names = list(rows.loc[rows["family"].isin(families), "point_name"].unique())
    selected = set(rows.loc[rows["run_id"].isin(selection.run_ids), "point_name"])
    for selector in selection.points:
        parts = _split_point_name(selector)
        matches = [name for name in names if parts == _split_point_name(name)]
        matches = matches or [name for name in names if parts < _split_point_name(name)]
        if not matches:
            examples = "; ".join(names[:8]) + "; …" * (len(names) > 8)
            raise NoPlotDataError(f"--point: {selector!r} matches no point; use one of {examples}")
        selected.update(matches)
    return [name for name in names if name in selected or not selected]


def select_modes(
    families: dict[int, FamilyCurves], names: dict[int, str], selectors: Sequence[str]
) -> dict[int, list[int]]:
    """Return for each family the modes that get a colour: by default its main one."""
    fits = {
        n: [family.fits[mode] for mode in sorted(family.peaks)] for n, family in families.items()
    }
    if not selectors:
        return {
            n: ([x["mode"] for x in sorted(fits[n], key=lambda x: not x["main"])])[:1] for n in fits
        }
    all_fits = [fit for each in fits.values() for fit in each]
    available, selected = sorted({fit["mode"] for fit in all_fits}), set()
    for selector in selectors:
        key = _normalise_name(selector)
        matches = {n for n in available if key in (str(n), _normalise_name(names[n]))}
        if selector == ALL_MODES:
            matches = {x["mode"] for x in all_fits if x["main"] or x["exponent"] is not None}
            recurring = {x["mode"] for x in all_fits if x["rates"] + x["untrusted_rates"] > 1}
            candidates = sorted((recurring or set(available)) - matches)
            matches.update(candidates[: max(_DEFAULT_MODE_COUNT - len(matches), 0)])
        if not matches:
            examples = ", ".join(f"{mode} ({names[mode]})" for mode in available[:12])
            raise NoPlotDataError(
                f"--mode: {selector!r} matches no mode; use one of {examples}, or {ALL_MODES}"
            )
        selected |= matches
    return dict.fromkeys(families, sorted(selected))


def require_run_files(directory: Path, run_ids: Sequence[str]) -> None:
    for path in (get_run_path(directory, run_id) for run_id in run_ids):
        if not path_exists(path):
            raise NoPlotDataError(
                f"it requires the run files, but runs/{path.name} is missing; restore it, or run "
                "`spreadlayer sweep`"
            )


def _split_point_name(name: str) -> set[str]:
    return set(_normalise_name(name).split(","))


def _parse_family_selector(selector: str) -> dict[str, Any]:
    try:
        return read_assignments(selector.split(","), option="--family")
    except SpreadlayerError as error:
        raise NoPlotDataError(str(error)) from None


def _is_same_value(cell: Any, value: Any) -> bool:
    """A float also matches its rounding to the three digits that a figure prints."""
    if isinstance(cell, float) and isinstance(value, float):
        return math.isclose(cell, value, rel_tol=1e-5) or format_cell(cell, 3) == format_cell(value)
    return bool(cell == value)


def _format_family(family: int, row: Record, parameters: list[str]) -> str:
    settings = ",".join(f"{name}={format_cell(row[name])[:20] or 'none'}" for name in parameters)
    return f"{family} ({settings})" if settings else str(family)


def _normalise_name(name: str) -> str:
    return re.sub(r"[\s()]", "", name.lower())
