"""Grouping runs that differ only in given parameters, and clustering nearly equal rates."""

from collections import defaultdict
from collections.abc import Collection, Iterable

import pandas as pd

from spreadlayer.core.parameters import Parameters
from spreadlayer.core.parameters.parsing.fields import format_compact
from spreadlayer.sweep.campaign.lineage import RunLineage, format_rate_label
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS


def assign_families(runs: pd.DataFrame, ignored: Collection[str]) -> dict[str, int]:
    """Apply `RunLineage.assign_families` to the rows of runs.csv."""
    table = runs[[name for name in ("run_id", *Parameters.model_fields) if name in runs]]
    records = table.astype(object).where(table.notna(), None).to_dict("records")
    return RunLineage(records).assign_families(ignored)


def cluster_rates(rates: Iterable[float]) -> dict[float, float]:
    """Return rate → the lowest rate of its cluster, whose rates are too close to give a slope."""
    clusters: dict[float, float] = {}
    lowest = -1.0
    for rate in sorted(set(rates)):
        lowest = clusters[rate] = rate if rate > THRESHOLDS.same_rate_ratio * lowest else lowest
    return clusters


def assign_cluster_rates(steady: pd.DataFrame) -> pd.Series:
    """Return for each row of steady.csv the lowest rate of its cluster within its family."""
    pairs = list(zip(steady["family"].tolist(), steady["mdot"].tolist(), strict=True))
    rates = defaultdict(set)
    for family, rate in pairs:
        rates[family].add(rate)
    clusters = {family: cluster_rates(rates[family]) for family in rates}
    return pd.Series([clusters[family][rate] for family, rate in pairs], steady.index, float)


def fill_point_names(steady: pd.DataFrame) -> pd.DataFrame:
    """Name by rate and family the rows without a `point_name`, which earlier releases lack."""
    names = steady.reindex(columns=["point_name"])["point_name"].astype("str")
    if names.isna().any():
        rates = [format_rate_label(format_compact(x, 4)) for x in assign_cluster_rates(steady)]
        fallback = pd.Series(rates, steady.index, "str")
        if steady["family"].nunique() > 1:
            fallback += ", family " + steady["family"].astype("str")
        names = names.fillna(fallback)
    return steady.assign(point_name=names)
