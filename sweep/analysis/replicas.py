"""Pooling of replicas: runs with the same family, rate and resolution.

benchmarks/replicas.py tests the pooled errors on simulated runs.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from statistics import NormalDist, fmean
from typing import Any

import numpy as np
import pandas as pd
import scipy  # submodules load lazily

from spreadlayer.core.observing.observer import Observer
from spreadlayer.sweep.analysis.reasons import Reason, ReasonCode
from spreadlayer.sweep.analysis.rows import (
    Record,
    get_view,
    merge_limiter_names,
    to_records,
)
from spreadlayer.sweep.campaign.model import get_run_path
from spreadlayer.sweep.catalogue.families import assign_cluster_rates
from spreadlayer.sweep.timing.spectra import Floats

#: The measured columns of steady.csv, each mapped to its error column.
ERROR_COLUMNS = {
    "luminosity_erg_s": "luminosity_err_erg_s",
    "peak_hz": "peak_err_hz",
    "fwhm_hz": "fwhm_err_hz",
    "rms": "rms_err",
}
#: Columns without an error that are averaged too.
_MEAN_COLUMNS = ("flux_erg_s_cm2", "total_luminosity_erg_s", "star_share")
_MEASUREMENT_COLUMNS = ("t_start_s", "t_stop_s", *ERROR_COLUMNS, *ERROR_COLUMNS.values())
_TWO_SIGMA_QUANTILE = NormalDist().cdf(2)


def pool_values(
    values: Sequence[float], errors: Sequence[float], spans: Sequence[float] | None = None
) -> tuple[float, float]:
    """Return the mean of independent replicas and its error. `spans` are their lengths, in s.

    The weights are the spans, since a run that is locked in one state has the smallest `errors`.
    The error is the standard error from the scatter, times t/2, where t is Student's two-sigma
    quantile for 2(n − 1) degrees of freedom. Two sets of n replicas then agree within two errors
    in 95% of cases, whatever `errors` are. Those only set a minimum.

    >>> print("{:.0f} ± {:.0f}".format(*pool_values([476, 485, 503, 504], [11, 11, 11, 11])))
    492 ± 9
    """
    count = len(values)
    if count == 1:
        return values[0], errors[0]
    weights = spans or [1.0] * count
    mean = fmean(values, weights)
    scatter = math.sqrt(fmean([(x - mean) ** 2 for x in values], weights) / (count - 1))
    factor = float(scipy.special.stdtrit(2 * (count - 1), _TWO_SIGMA_QUANTILE)) / 2
    minimum = math.hypot(*(w * x for w, x in zip(weights, errors, strict=True))) / sum(weights)
    return mean, max(factor * scatter, minimum)


def drop_duplicate_runs(rows: Iterable[Record]) -> list[Record]:
    """Keep one row for each distinct solution, that with the latest `t_stop_s`, in the given order.

    `rows` share a family and a resolution. Rows of earlier releases have no `solution_digest`, and
    are duplicates if their measurements are equal.
    """
    kept: dict[Hashable, Record] = {}
    for row in rows:
        key = row.get("solution_digest") or tuple(map(row.get, _MEASUREMENT_COLUMNS))
        if (row.get("t_stop_s") or 0) > (kept.setdefault(key, row).get("t_stop_s") or 0):
            kept[key] = row
    return list(kept.values())


def pool_rows(rows: Sequence[Record], view_rows: Iterable[Record] = ()) -> Record:
    """Return the first of `rows`, which are one peak of each replica, with pooled values.

    `view_rows` are any rows of all the replicas in this view. They supply the replicas that lack
    the peak, which count in the luminosity and the rms. `replica_count` is the number of distinct
    solutions, and `detection_count` the number of those with the peak.
    """
    by_run = {row["run_id"]: row for row in rows}
    digests = {row.get("solution_digest") for row in rows} - {None}
    others = {
        row["run_id"]: row
        for row in view_rows
        if row["run_id"] not in by_run and row.get("solution_digest") not in digests
    }
    peaks = drop_duplicate_runs(by_run.values())
    absent = drop_duplicate_runs(others.values())
    replicas = [*peaks, *absent]
    is_peak = peaks[0].get("peak_hz") is not None
    pooled = peaks[0] | {"replica_count": len(replicas), "detection_count": is_peak * len(peaks)}
    if len(replicas) == 1:
        return pooled
    for name, error in ERROR_COLUMNS.items():
        sample = replicas if name == "luminosity_erg_s" else peaks
        if any(row.get(name) is None for row in sample):
            continue
        if name == "rms":
            pooled[name], pooled[error] = _pool_rms(peaks, absent)
        else:
            values, errors = [x[name] for x in sample], [x.get(error) or 0 for x in sample]
            pooled[name], pooled[error] = pool_values(values, errors, _get_spans(sample))
    for name, sample in [*((name, replicas) for name in _MEAN_COLUMNS), ("fundamental_hz", peaks)]:
        if all(row.get(name) is not None for row in sample):
            pooled[name] = fmean([row[name] for row in sample], _get_spans(sample))
    if pooled.get("fwhm_hz"):
        pooled["quality"] = pooled["peak_hz"] / pooled["fwhm_hz"]
    if pooled.get("rms_limit"):
        pooled["rms_limit"] = max(row.get("rms_limit") or 0 for row in replicas)
    pooled["limiter"] = merge_limiter_names(row.get("limiter") for row in peaks)
    pooled["too_thick"] = any(row.get("too_thick") for row in replicas)
    return pooled


def _get_spans(rows: Sequence[Record]) -> list[float]:
    """Return the length of each steady span in s, or equal lengths if one is unknown."""
    spans = [(row.get("t_stop_s") or 0) - (row.get("t_start_s") or 0) for row in rows]
    return spans if min(spans) > 0 else [1.0] * len(rows)


def _pool_rms(peaks: Sequence[Record], absent: Sequence[Record]) -> tuple[float, float]:
    """Return the peak's rms in the pooled spectrum, which is the root of the mean variance.

    In a replica that lacks the peak, the variance is taken as uniform between zero and a limit:
    that of the weakest detection, or the replica's `rms_limit` if it is lower.
    """
    weakest = min(row["rms"] for row in peaks)
    limits = [min(weakest, row.get("rms_limit") or weakest) ** 2 for row in absent]
    variances = [row["rms"] ** 2 for row in peaks] + [limit / 2 for limit in limits]
    errors = [2 * row["rms"] * (row.get("rms_err") or 0) for row in peaks] + [0.0] * len(absent)
    spans = _get_spans([*peaks, *absent])
    variance, error = pool_values(variances, errors, spans)
    # The errors of the assumed variances may all have one sign.
    assumed_error = fmean([0.0] * len(peaks) + limits, spans) / math.sqrt(12)
    return math.sqrt(variance), math.hypot(error, assumed_error) / (2 * math.sqrt(variance))


def merge_repeats(steady: pd.DataFrame) -> pd.DataFrame:
    """Return steady.csv with one run for each family, rate cluster and resolution.

    The replicas of the highest `_rank_run_quality` are pooled under the first's id. Added are the
    columns `replica_count`, `detection_count`, and `reasons`, which describe the pooling.
    """
    keys = [steady["family"], assign_cluster_rates(steady), steady["resolution"]]
    run_counts = steady.groupby(keys)["run_id"].transform("nunique")
    counts: dict[str, Any] = {"replica_count": 1, "detection_count": steady["peak_hz"].notna()}
    steady = steady.assign(**counts, reasons=None).astype(dict.fromkeys(counts, "Int64"))
    if not (is_repeated := run_counts > 1).any():
        return steady
    rank = _rank_run_quality(steady)
    selected = is_repeated & (rank == rank.groupby(keys).transform("max"))
    groups: dict[Any, dict[Any, Record]] = defaultdict(dict)
    group_keys = zip(*(key[selected].tolist() for key in [*keys, run_counts]), strict=True)
    records = to_records(steady[selected])
    for key, label, row in zip(group_keys, steady.index[selected], records, strict=True):
        groups[key][label] = row
    merged: dict[Any, Record] = {}
    for (*_, run_count), rows in groups.items():
        merged |= _merge_repeat_rows(rows, run_count)
    means = pd.DataFrame(list(merged.values()), list(merged)).astype(steady.dtypes.to_dict())
    return pd.concat([steady[~is_repeated], means]).sort_index()


def _rank_run_quality(steady: pd.DataFrame) -> pd.Series:
    """Return 2 for the rows of runs that are steady and trusted, 1 if only steady, and else 0."""
    return steady["steady"].astype(int) * (1 + steady["trusted"].astype(int))


def _merge_repeat_rows(rows: dict[Any, Record], run_count: int) -> dict[Any, Record]:
    """Pool each peak of each view. `run_count` includes the runs of a lower quality rank."""
    row_by_run = {row["run_id"]: row for row in rows.values()}
    distinct = drop_duplicate_runs(row_by_run.values())
    first, distinct_ids = distinct[0], {row["run_id"] for row in distinct}
    counts = {
        ReasonCode.REPLICAS_POOLED: len(distinct) if len(distinct) > 1 else 0,
        ReasonCode.DUPLICATES_EXCLUDED: len(row_by_run) - len(distinct),
        ReasonCode.INVALID_REPLICAS_EXCLUDED: run_count - len(row_by_run),
    }
    reasons = [Reason(code, {"count": n, "total": run_count}) for code, n in counts.items() if n]
    views: dict[Any, dict[Any, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for label, row in rows.items():
        if row["run_id"] in distinct_ids:
            views[get_view(row)][row["mode"], row["harmonic"]].append(label)
    merged = {}
    for peaks in views.values():
        view_rows = [rows[label] for labels in peaks.values() for label in labels]
        for (mode, _), labels in peaks.items():
            if mode is None and len(peaks) > 1:
                continue
            row = pool_rows([rows[label] for label in labels], view_rows)
            row |= {"run_id": first["run_id"], "mdot": first["mdot"]}
            row["reasons"] = list(reasons)
            if 0 < row["detection_count"] < row["replica_count"]:
                values = {"count": row["detection_count"], "total": row["replica_count"]}
                row["reasons"].append(Reason(ReasonCode.PARTLY_DETECTED, values))
            merged[labels[0]] = row
    return merged


def select_finest_runs(steady: pd.DataFrame) -> pd.DataFrame:
    """Of the rows of `merge_repeats`, keep each rate's finest run of the highest quality rank."""
    rank = _rank_run_quality(steady) * 10**6 + steady["resolution"]
    keys = [steady["family"], assign_cluster_rates(steady)]
    return steady[rank == rank.groupby(keys).transform("max")]


def pool_spectra(
    directory: Path, rows: Iterable[Record], observer: Observer | float
) -> tuple[Floats, Floats]:
    """Return frequency in Hz and the replicas' mean power in (rms/mean)²/Hz, weighted by span.

    `rows` are any rows in steady.csv of one point's steady replicas on one grid, and `directory`
    is the campaign's output. The frequency resolution is that of the shortest replica.
    """
    from spreadlayer.core.storage.run_file.reader import open_run
    from spreadlayer.sweep.catalogue.steady import compute_mean_spectrum

    curves = []
    for row in drop_duplicate_runs({row["run_id"]: row for row in rows}.values()):
        with open_run(get_run_path(directory, row["run_id"])) as run:
            interval = run.parameters.sample_interval
            times = np.array([row["t_start_s"], row["t_stop_s"]]) - interval / 2
            curves.append(run.lightcurve(observer)[slice(*np.searchsorted(run.time, times))])
    return compute_mean_spectrum(curves, interval)
