"""Selection of the view, modes and resolutions for the summary, qpo_table and main figure."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import pandas as pd

from spreadlayer.sweep.analysis.relation import (
    group_peaks_by_mode,
    select_fitted_peaks,
    select_fundamentals,
)
from spreadlayer.sweep.analysis.replicas import merge_repeats, select_finest_runs
from spreadlayer.sweep.analysis.rows import (
    VIEW_COLUMNS,
    find_varied_parameters,
    find_varying_columns,
    to_records,
)
from spreadlayer.sweep.campaign.lineage import NON_PHYSICS_PARAMETERS
from spreadlayer.sweep.catalogue.lightcurve_models import keep_published_model
from spreadlayer.sweep.catalogue.mode_tracking import find_main_modes

MAX_MODES_PER_FAMILY = 4
#: These vary within a refined family, so they are labels only if no other parameter suffices.
_FALLBACK_LABELS = ("perturbation", "parent")


def select_steady_layers(steady: pd.DataFrame) -> pd.DataFrame:
    """Keep the rows of steady.csv whose run is steady and accretes."""
    return steady[steady["steady"] & (steady["mdot"] > 0)]


def filter_by_view(table: pd.DataFrame, view: Sequence[Any]) -> pd.DataFrame:
    """Keep the rows whose `VIEW_COLUMNS` equal `view`, and those of runs without a light curve."""
    is_in_view = (table[list(VIEW_COLUMNS)] == list(view)).all(axis=1)
    return table[is_in_view | table["observer_deg"].isna()]


def choose_primary_view(steady: pd.DataFrame) -> tuple[Any, ...] | None:
    """Return the values of `VIEW_COLUMNS` for a campaign's outputs, or None without light curves.

    Luminosities of different views cannot share an axis. Views with the published model are ranked
    by the number of families with a fit of the main mode, then of any mode, then by peak count.
    """
    merged = merge_repeats(steady)
    main_modes = find_main_modes(select_fundamentals(merged))
    modes_by_view = defaultdict(list)
    for (family, *view, mode), peaks in group_peaks_by_mode(select_finest_runs(merged)).items():
        modes_by_view[tuple(view)].append((family, mode == main_modes[family], peaks))

    def score_view(view: tuple[Any, ...]) -> tuple[float, ...]:
        modes = modes_by_view[view]
        fits = [(family, is_main) for family, is_main, x in modes if not select_fitted_peaks(x)[1]]
        trusted = [is_main for _, is_main, peaks in modes for peak in peaks if peak["trusted"]]
        return (
            sum(is_main for _, is_main in fits), len({family for family, _ in fits}),
            sum(trusted), len(trusted), sum(len(peaks) for *_, peaks in modes),
            sum(max(peak["rms"] for peak in peaks) for *_, peaks in modes),
        )  # fmt: skip

    views = keep_published_model(steady)[list(VIEW_COLUMNS)].dropna().drop_duplicates()
    return max((tuple(row.values()) for row in to_records(views)), key=score_view, default=None)


def select_primary_modes(
    relation: pd.DataFrame,
    steady: pd.DataFrame,
    view: Sequence[Any] | None = None,
    max_modes: int | None = MAX_MODES_PER_FAMILY,
) -> pd.DataFrame:
    """Return the `finest` rows of relation.csv in `view`, by default the primary view.

    Each family's main mode comes first, then its fitted modes. Unless `max_modes` is None, a family
    keeps at most that many, and drops minor modes detected at only one rate if any mode has more.
    """
    view = view or choose_primary_view(steady)
    rows = filter_by_view(relation[relation["finest"]], view) if view else relation.head(0)
    order = rows.assign(minor=~rows["main"], unfitted=rows["exponent"].isna())
    rows = rows.loc[order.sort_values(["family", "minor", "unfitted", "mode"]).index]
    if max_modes is None:
        return rows
    rate_count = rows["rates"] + rows["untrusted_rates"]
    is_persistent = rate_count >= rate_count.groupby(rows["family"]).transform("max").clip(upper=2)
    return rows[is_persistent | rows["main"]].groupby("family").head(max_modes)


def find_family_labels(table: pd.DataFrame) -> list[str]:
    """Return the parameters that distinguish the families of `table`."""
    excluded = {*NON_PHYSICS_PARAMETERS, "mdot", "resolution", "start_time", *_FALLBACK_LABELS}
    labels = [name for name in find_varied_parameters(table) if name not in excluded]
    first_rows = table.drop_duplicates("family") if "family" in table else table.head(1)
    for name in find_varying_columns(first_rows, _FALLBACK_LABELS):
        if not labels or first_rows.duplicated(labels).any():
            labels.append(name)
    return labels
