"""Tracking the peaks of steady runs across accretion rates, resolutions and families."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spreadlayer.sweep.campaign.thresholds import THRESHOLDS
from spreadlayer.sweep.catalogue.families import assign_cluster_rates
from spreadlayer.sweep.timing.matching import compute_match_cost, match_pairs

_VIEW_COLUMNS = ["observer_deg", "lightcurve", "band"]


class _ModePeak(NamedTuple):
    row_index: Any
    family: int
    run_id: str
    resolution: int
    log_rate: float
    log_spin: float
    view: int
    log_frequency: float
    relative_error: float
    order: int | None
    rms: float
    #: ln of the rms over that of the strongest peak of this order in this light curve.
    log_relative_rms: float
    trusted: bool

    @property
    def is_slow(self) -> bool:
        """Whether this is a slow mode of the whole belt, which is no kilohertz QPO candidate."""
        return not self.order and self.log_frequency < math.log(THRESHOLDS.max_slow_mode_hz)


@dataclass
class _TrackedMode:
    """One oscillation in one family. The cached properties are valid once tracking is complete."""

    peaks: list[_ModePeak] = field(default_factory=list)
    order: int | None = None
    #: ln(rate) → (resolution, view) → the first peak there.
    _index: dict[float, dict[tuple[int, int], _ModePeak]] = field(default_factory=dict)
    #: d ln f / d ln Ṁ so far, which separates two modes that approach each other.
    _slope: float = 0.0

    def add_peak(self, peak: _ModePeak) -> None:
        self.peaks.append(peak)
        self.order = peak.order if self.order is None else self.order
        is_new_rate = peak.log_rate not in self._index
        self._index.setdefault(peak.log_rate, {}).setdefault((peak.resolution, peak.view), peak)
        if is_new_rate and max(self._index) - min(self._index) > 0.1:
            x, y = np.array([(p.log_rate, p.log_frequency) for p in self.peaks]).T
            self._slope = float((x - x.mean()) @ y / (len(x) * x.var()))

    def find_nearest_peak(self, peak: _ModePeak) -> _ModePeak:
        """Return the mode's peak nearest to `peak` in rate, then in resolution, then in view."""
        peaks = self._index[min(self._index, key=lambda x: abs(x - peak.log_rate))].values()
        return min(peaks, key=lambda x: (abs(x.resolution - peak.resolution), x.view != peak.view))

    def compute_cost(self, peak: _ModePeak) -> float:
        """Return the squared distance of `peak` from this mode, in units of the maximum shift."""
        if compute_match_cost(0, 1, peak.order, self.order):
            return math.inf
        nearest = self.find_nearest_peak(peak)
        rate_shift = peak.log_rate - nearest.log_rate
        if nearest.run_id == peak.run_id or (rate_shift and nearest.resolution == peak.resolution):
            max_shift = math.log(THRESHOLDS.max_ratio_between_views)
        else:
            max_shift = math.log(THRESHOLDS.max_ratio_between_resolutions)
        max_shift += THRESHOLDS.max_rate_exponent * abs(rate_shift)
        error = math.hypot(nearest.relative_error, peak.relative_error)
        max_shift += THRESHOLDS.frequency_match_sigmas * error
        max_shift = min(max_shift, math.log(THRESHOLDS.max_ratio_between_rates))
        shift = peak.log_frequency - nearest.log_frequency
        if abs(shift) > max_shift:
            return math.inf
        residual = (shift - self._slope * rate_shift) / max_shift
        rms_cost = _compute_rms_cost(peak.log_relative_rms - nearest.log_relative_rms)
        order_cost = THRESHOLDS.unknown_order_cost * ((self.order is None) != (peak.order is None))
        if not rate_shift and nearest.resolution == peak.resolution and nearest.view == peak.view:
            # A replica with one blend of two peaks gives it to the stronger.
            rms_cost += THRESHOLDS.weaker_branch_cost * (nearest.log_relative_rms < 0)
        return residual**2 + rms_cost + order_cost + 0.25 * rate_shift**2

    @cached_property
    def mean_log_relative_rms(self) -> float:
        return fmean(peak.log_relative_rms for peak in self.peaks)

    @cached_property
    def peaks_by_rate(self) -> list[_ModePeak]:
        """The first peak at each rate."""
        return [next(iter(peaks.values())) for peaks in self._index.values()]


def assign_mode_numbers(steady: pd.DataFrame) -> pd.Series:
    """Return the column `mode` for the rows of steady.csv.

    A number identifies one m and branch in every family, at every rate and resolution and for
    every observer. Mode 1 is the main mode. A harmonic has the number of its fundamental.
    """
    peaks = _extract_peaks(steady)
    members = _pool_replica_peaks(peaks)
    branches = _match_branches([_track_modes(x) for x in _group_by_family([*members]).values()])
    branch_by_row = {
        x.row_index: i
        for i, modes in enumerate(branches)
        for mode in modes
        for pooled in mode.peaks
        for x in members[pooled]
    }
    ranks = {i: rank for rank, i in enumerate(_rank_modes(peaks, branch_by_row), start=1)}
    numbers = pd.Series({row: ranks[i] for row, i in branch_by_row.items()}, dtype="Int64")
    keys = [steady[name] for name in ("run_id", *_VIEW_COLUMNS, "fundamental_hz")]
    return numbers.reindex(steady.index).groupby(keys, dropna=False).transform("max")


def find_main_modes(steady: pd.DataFrame) -> dict[int, int]:
    """Return family → its main mode, for the families that have a peak."""
    by_family, modes = _group_by_family(_extract_peaks(steady)), steady["mode"].to_dict()
    return {family: _rank_modes(peaks, modes)[0] for family, peaks in by_family.items()}


def build_mode_names(steady: pd.DataFrame) -> dict[int, str]:
    """Return mode → "m = 1", "m = 1 (branch 2)" and so on. `steady` must be the whole table."""
    peaks = steady[steady["harmonic"].fillna(0) == 1]
    names, counts = {}, Counter[str]()
    for mode, order in peaks.groupby("mode")["azimuthal_m"].first().to_dict().items():
        name = format_azimuthal_order(order)
        counts[name] += 1
        names[int(str(mode))] = name + (f" (branch {counts[name]})" if counts[name] > 1 else "")
    return names


def format_azimuthal_order(order: int | None) -> str:
    return "mixed m" if pd.isna(order) else f"m = {order}"


def _extract_peaks(steady: pd.DataFrame) -> list[_ModePeak]:
    rows = steady[steady["harmonic"].fillna(0) == 1]
    if rows.empty:
        return []
    rms_by_order = rows.groupby(["run_id", *_VIEW_COLUMNS, "azimuthal_m"], dropna=False)["rms"]
    period = rows["spin_period"] if "spin_period" in rows else pd.Series(1.0, rows.index)
    table = rows.assign(
        row_index=rows.index,
        log_rate=np.log(assign_cluster_rates(steady)[rows.index].clip(lower=1e-300)),
        log_spin=-np.log(period.fillna(1e3)),
        view=rows.groupby(_VIEW_COLUMNS, sort=False).ngroup(),
        log_frequency=np.log(rows["peak_hz"]),
        relative_error=(rows["peak_err_hz"] / rows["peak_hz"]).fillna(0),
        order=rows["azimuthal_m"].astype(object).where(rows["azimuthal_m"].notna(), None),
        log_relative_rms=np.log(rows["rms"] / rms_by_order.transform("max")),
    )
    return list(map(_ModePeak, *(table[name].tolist() for name in _ModePeak._fields), strict=True))


def _group_by_family(peaks: list[_ModePeak]) -> dict[int, list[_ModePeak]]:
    by_family = defaultdict(list)
    for peak in peaks:
        by_family[peak.family].append(peak)
    return by_family


def _compute_rms_cost(log_ratio: float) -> float:
    """Return the cost of matching the strongest peak of an order with a much weaker one."""
    return max(abs(log_ratio) - math.log(THRESHOLDS.rms_ratio_tolerance), 0) ** 2


def _pool_replica_peaks(peaks: list[_ModePeak]) -> dict[_ModePeak, list[_ModePeak]]:
    """Match the peaks of replicas with each other. Return each mean peak → its members.

    Tracked one by one, the replicas of a peak could join different modes of other rates.
    """
    groups = defaultdict(list)
    for peak in peaks:
        groups[peak.family, peak.log_rate, peak.resolution].append(peak)
    members: dict[_ModePeak, list[_ModePeak]] = {}
    for group in groups.values():
        run_ids = {peak.run_id for peak in group}
        if len(run_ids) == 1:
            members |= {peak: [peak] for peak in group}
            continue
        for mode in _track_modes(group):
            for view in dict.fromkeys(peak.view for peak in mode.peaks):
                matched = [peak for peak in mode.peaks if peak.view == view]
                variance = sum(math.exp(2 * x.log_relative_rms) for x in matched) / len(run_ids)
                mean = matched[0]._replace(
                    run_id=min(run_ids),
                    order=mode.order,
                    log_frequency=fmean(x.log_frequency for x in matched),
                    log_relative_rms=math.log(variance) / 2,
                    trusted=any(x.trusted for x in matched),
                )
                members[mean] = matched
    return members


def _track_modes(peaks: list[_ModePeak]) -> list[_TrackedMode]:
    """Match the peaks of each light curve of a family one to one with its modes so far.

    The resolution with the most trusted rates comes first, as it has the smallest rate spacing.
    """
    rate_counts = Counter(n for n, _ in {(x.resolution, x.log_rate) for x in peaks if x.trusted})
    first = max((x.resolution for x in peaks), key=lambda n: (rate_counts[n], n))

    def compute_sort_key(x: _ModePeak) -> tuple[float, int, float, str, int]:
        return abs(math.log(x.resolution / first)), x.resolution, x.log_rate, x.run_id, x.view

    modes: list[_TrackedMode] = []
    for _, group in groupby(sorted(peaks, key=compute_sort_key), key=compute_sort_key):
        curve_peaks = list(group)
        matches = match_pairs(curve_peaks, modes, lambda peak, mode: mode.compute_cost(peak))
        for peak, mode in zip(curve_peaks, matches, strict=True):
            if mode is None:
                modes.append(mode := _TrackedMode())
            mode.add_peak(peak)
    return modes


def _match_branches(families: list[list[_TrackedMode]]) -> list[list[_TrackedMode]]:
    """Match each family's modes one to one with the branches so far, best-sampled family first."""
    branches: list[list[_TrackedMode]] = []
    for modes in sorted(families, key=lambda modes: -max(len(x.peaks_by_rate) for x in modes)):
        matches = match_pairs(modes, branches, _compute_branch_cost)
        for mode, branch in zip(modes, matches, strict=True):
            if branch is None:
                branches.append(branch := [])
            branch.append(mode)
    return branches


def _compute_branch_cost(mode: _TrackedMode, branch: list[_TrackedMode]) -> float:
    """Compare `mode` with the first mode of `branch`, where their rates are nearest."""
    first = branch[0]
    if mode.order != first.order or mode.peaks[0].is_slow != first.peaks[0].is_slow:
        return math.inf
    pairs = ((x, first.find_nearest_peak(x)) for x in mode.peaks_by_rate)
    peak, other = min(pairs, key=lambda pair: abs(pair[0].log_rate - pair[1].log_rate))
    max_shift = math.log(THRESHOLDS.max_ratio_between_families)
    max_shift += abs(peak.log_spin - other.log_spin)
    rate_term = THRESHOLDS.max_rate_exponent * abs(peak.log_rate - other.log_rate)
    max_shift += min(rate_term, math.log(THRESHOLDS.max_ratio_between_rates))
    shift = peak.log_frequency - other.log_frequency
    cost = compute_match_cost(shift, max_shift, mode.order, first.order)
    cost += _compute_rms_cost(mode.mean_log_relative_rms - first.mean_log_relative_rms)
    # Prefer pairs in which both modes are detected at many rates.
    return cost - 1 / math.sqrt(1 + 16 / (len(mode.peaks_by_rate) * len(first.peaks_by_rate)))


def _rank_modes(peaks: list[_ModePeak], mode_by_row: dict[Any, int]) -> list[int]:
    """Return the modes of `peaks` by descending score, with the slow modes last.

    In each run, a mode scores √(rms / maximum rms), where slow and fast peaks have separate maxima.
    The scores are averaged over the runs of each family and rate, and then summed.
    """
    max_rms: dict[tuple[str, bool], float] = defaultdict(lambda: THRESHOLDS.ranking_rms_floor)
    for x in peaks:
        max_rms[x.run_id, x.is_slow] = max(max_rms[x.run_id, x.is_slow], x.rms)
    run_scores: dict[tuple[int, int, float], dict[str, float]] = defaultdict(dict)
    slow_votes: Counter[int] = Counter()
    for x in peaks:
        mode = int(mode_by_row[x.row_index])
        scores = run_scores[mode, x.family, x.log_rate]
        weight = 1 if x.trusted else THRESHOLDS.untrusted_peak_weight
        score = math.sqrt(x.rms / max_rms[x.run_id, x.is_slow]) * weight
        scores[x.run_id] = max(scores.get(x.run_id, 0), score)
        slow_votes[mode] += 1 if x.is_slow else -1
    run_counts = Counter(key[:2] for key in {(x.family, x.log_rate, x.run_id) for x in peaks})
    totals: dict[int, float] = defaultdict(float)
    for (mode, family, rate), scores in run_scores.items():
        totals[mode] += sum(scores.values()) / run_counts[family, rate]
    return sorted(totals, key=lambda mode: (slow_votes[mode] > 0, -totals[mode]))
