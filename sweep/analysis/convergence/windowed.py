"""Convergence over the time windows that runs of different resolutions have in common.

Track numbers are not comparable across runs, and the strongest peak of one run may be the second
of another. Modes are therefore matched by azimuthal order and by frequency at equal time.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spreadlayer.sweep.analysis.convergence import criteria
from spreadlayer.sweep.analysis.convergence.criteria import Assessment
from spreadlayer.sweep.analysis.convergence.extrapolation import MIN_RESOLUTION_COUNT
from spreadlayer.sweep.analysis.convergence.results import Quantity, SequenceResult, SequenceSample
from spreadlayer.sweep.analysis.fits.regression import estimate_correlated_mean
from spreadlayer.sweep.analysis.reasons import Reason, ReasonCode
from spreadlayer.sweep.analysis.rows import Record, group_runs_by_resolution
from spreadlayer.sweep.analysis.views import CatalogueWindows, split_by_view
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS
from spreadlayer.sweep.catalogue.mode_tracking import format_azimuthal_order
from spreadlayer.sweep.timing import matching

LUMINOSITY = Quantity("luminosity", "luminosity_erg_s", "erg/s")
AT_EQUAL_TIME = Quantity("frequency_at_equal_time", "peak_hz", "Hz")
AT_EQUAL_LUMINOSITY = Quantity("frequency_at_equal_luminosity", "peak_hz", "Hz")
_FREQUENCIES = (AT_EQUAL_TIME, AT_EQUAL_LUMINOSITY)

#: The number of modes that are compared for one view.
MAX_MODES = 3

#: By ascending resolution.
type WindowsByResolution = dict[int, CatalogueWindows]


def assess_windowed_runs(
    catalogue: pd.DataFrame, runs: pd.DataFrame, tolerance: float
) -> Iterator[SequenceResult]:
    """Yield a sequence for each group of runs, view, quantity and mode."""
    views: dict[str, dict[tuple[Any, ...], CatalogueWindows]] = defaultdict(dict)
    for run_id, view, windows in split_by_view(catalogue):
        is_valid = windows.trusted & (windows["luminosity_erg_s"] > 0)
        views[run_id][view] = windows.select_rows(is_valid)
    names = runs.set_index("run_id").reindex(columns=["point_name"])["point_name"].dropna()
    for number, group in enumerate(group_runs_by_resolution(runs), start=1):
        name = names.get(group[min(group)], group[min(group)])
        for view in dict.fromkeys(view for run_id in group.values() for view in views[run_id]):
            trusted = {n: views[x][view] for n, x in group.items() if views[x].get(view)}
            for sequence in _assess_view(trusted, list(group), tolerance):
                samples = {n: x._replace(run_id=group[n]) for n, x in sequence.samples.items()}
                yield replace(sequence, samples=samples, group=number, view=view, point_name=name)


def _assess_view(
    runs: WindowsByResolution, attempted: list[int], tolerance: float
) -> Iterator[SequenceResult]:
    """Exclude short runs from the verdict. If too few remain, their changes are still listed."""
    spans = {n: x["t_stop_s"][-1] - x["t_start_s"][0] for n, x in runs.items()}
    min_span = THRESHOLDS.min_trusted_span_fraction * max(spans.values(), default=0) * (1 - 1e-6)
    long_runs = {n: runs[n] for n in runs if spans[n] >= min_span}
    excluded = [n for n in attempted if n not in long_runs]
    exclusion = Reason(ReasonCode.WINDOWED_RUNS_EXCLUDED, {"resolutions": excluded})
    sequences: Iterable[SequenceResult]
    if not runs:
        assessment = criteria.assess_missing_data(Reason(ReasonCode.NO_TRUSTED_WINDOWS), 0)
        sequences = [
            _build_empty_sequence(x, attempted, tolerance, assessment)
            for x in (LUMINOSITY, *_FREQUENCIES)
        ]
    elif len(long_runs) < MIN_RESOLUTION_COUNT <= len(runs):
        assessment = criteria.assess_too_few_resolutions(len(long_runs))
        sequences = (replace(x, rejection=assessment) for x in _assess_runs(runs, tolerance))
    else:
        has_enough = len(long_runs) >= MIN_RESOLUTION_COUNT
        sequences = _assess_runs(long_runs if has_enough else runs, tolerance)
    return (replace(x, exclusions=(exclusion,) if excluded else ()) for x in sequences)


def _build_empty_sequence(
    quantity: Quantity, resolutions: Iterable[int], tolerance: float, assessment: Assessment
) -> SequenceResult:
    samples = dict.fromkeys(resolutions, SequenceSample())
    return SequenceResult(quantity, samples, tolerance, assessment)


def _assess_runs(runs: WindowsByResolution, tolerance: float) -> Iterator[SequenceResult]:
    unique_windows = {n: windows.drop_duplicate_windows() for n, windows in runs.items()}
    yield _assess_quantity(LUMINOSITY, unique_windows, tolerance)
    tracks = _select_long_tracks(runs[max(runs)])
    if not tracks:
        reason = Reason(
            ReasonCode.NO_LONG_TRACK, {"count": THRESHOLDS.min_windows, "resolution": max(runs)}
        )
        has_any_track = any(map(_select_long_tracks, runs.values()))
        assessment = criteria.assess_missing_data(reason, len(runs) if has_any_track else 0)
        yield from (
            _build_empty_sequence(quantity, runs, tolerance, assessment)
            for quantity in _FREQUENCIES
        )
    for mode, track in enumerate(tracks if len(runs) > 1 else tracks[:1], start=1):
        matched = _match_track_across_resolutions(track, runs)
        mode_name = f"{format_azimuthal_order(track.azimuthal_m)} (track {mode})"
        for quantity in _FREQUENCIES:
            sequence = _assess_quantity(quantity, matched, tolerance)
            rejection = sequence.rejection
            if len(sequence.samples) < min(MIN_RESOLUTION_COUNT, len(runs)):
                missing = list(runs)[-len(sequence.samples) - 1]
                if missing not in matched:
                    code = ReasonCode.MODE_MISSING
                elif quantity == AT_EQUAL_TIME:
                    code = ReasonCode.TOO_FEW_SHARED_TIMES
                else:
                    code = ReasonCode.TOO_FEW_SHARED_LUMINOSITIES
                reason = Reason(code, {"resolutions": [missing]})
                rejection = criteria.assess_missing_data(reason, len(runs))
            samples = {
                n: sample._replace(azimuthal_m=track.azimuthal_m, mode_name=mode_name)
                for n, sample in sequence.samples.items()
            }
            yield SequenceResult(quantity, samples, tolerance, rejection, mode)


def _assess_quantity(
    quantity: Quantity, runs: WindowsByResolution, tolerance: float
) -> SequenceResult:
    """Compare at the common windows. A coarse run that removes too many of them is dropped."""
    common = _find_common_windows(quantity, runs)
    if quantity != LUMINOSITY and len(common) < len(runs[max(runs)]):
        finer = dict(list(runs.items())[1:])
        if len(common) < THRESHOLDS.min_windows or (
            len(finer) >= MIN_RESOLUTION_COUNT
            and 2 * len(common) < len(_find_common_windows(quantity, finer))
        ):
            return _assess_quantity(quantity, finer, tolerance)
    if not common:
        assessment = criteria.assess_missing_data(Reason(ReasonCode.NO_SHARED_WINDOWS), 0)
        return _build_empty_sequence(quantity, runs, tolerance, assessment)
    logs = [_interpolate_log_values(quantity, windows, common) for windows in runs.values()]
    values = [math.exp(log.mean()) for log in logs]
    changes: list[Record]
    errors: list[float | None] = [None] * len(runs)
    rejection = None
    if len(common) < THRESHOLDS.min_windows:
        changes = [{"change": math.expm1(np.mean(b - a))} for a, b in pairwise(logs)]
        if len(runs) >= MIN_RESOLUTION_COUNT:
            counts = {"required": THRESHOLDS.min_windows, "count": len(common)}
            reason = Reason(ReasonCode.TOO_FEW_WINDOWS, counts)
            rejection = criteria.assess_missing_data(reason, len(runs))
    else:
        pairs = [_compare_curves(common.index, b - a) for a, b in pairwise(logs)]
        changes = [cells for cells, _ in pairs]
        # Each run takes the error from the next finer one, and the finest that of the last pair.
        for index, (_, error) in enumerate(pairs + pairs[-1:]):
            errors[index] = values[index] * error
    span = {"t_start_s": common["t_start_s"][0], "t_stop_s": common["t_stop_s"][-1]}
    shared = SequenceSample(mdot=common.mdot, windows=len(common), **span)
    samples = {
        n: shared._replace(value=value, value_err=error, too_thick=runs[n].too_thick, **cells)
        for n, value, error, cells in zip(runs, values, errors, [{}, *changes], strict=True)
    }
    return SequenceResult(quantity, samples, tolerance, rejection)


def _compare_curves(index: np.ndarray, difference: np.ndarray) -> tuple[Record, float]:
    """Return the cells for `difference` = ln(finer/coarser), and the relative error of either run.

    The trend in time that the runs share is no error, so the error comes from their difference. It
    includes the slowly varying part of that, because curves that cross have equal means.
    """
    mean, mean_error, _ = estimate_correlated_mean(index, difference)
    scatter = math.sqrt(np.mean(np.diff(difference) ** 2) / 2)
    cells = {
        "change": math.expm1(mean),
        "change_err": math.exp(mean) * mean_error,
        "rms_change": math.sqrt(np.mean(difference**2)),
        "scatter": scatter,
    }
    slow_variance = max(float(difference.var()) - scatter**2, 0)
    return cells, math.sqrt((mean_error**2 + slow_variance) / 2)


def _find_common_windows(quantity: Quantity, runs: WindowsByResolution) -> CatalogueWindows:
    """Return the windows within every run's range, from the run that has the fewest of them."""

    def is_in_range(windows: CatalogueWindows, other: CatalogueWindows) -> np.ndarray:
        if quantity != AT_EQUAL_LUMINOSITY:
            return _is_within_windows(windows.time, other)
        values, limits = windows["luminosity_erg_s"], other["luminosity_erg_s"]
        return (limits.min() <= values) & (values <= limits.max())

    candidates = [
        windows.select_rows(np.all([is_in_range(windows, x) for x in runs.values()], axis=0))
        for windows in reversed(runs.values())
    ]
    return min(candidates, key=len)


def _is_within_windows(time: np.ndarray, windows: CatalogueWindows) -> np.ndarray:
    index = np.searchsorted(windows["t_start_s"], time, side="right") - 1
    return (index >= 0) & (time <= windows["t_stop_s"][index])


def _interpolate_log_values(
    quantity: Quantity, windows: CatalogueWindows, target: CatalogueWindows
) -> np.ndarray:
    """Return ln(quantity) of `windows` at the times or luminosities of `target`."""
    y = np.log(windows[quantity.column])
    if quantity != AT_EQUAL_LUMINOSITY:
        return np.interp(target.time, windows.time, y)
    x = np.log(windows["luminosity_erg_s"])
    order = np.argsort(x, kind="stable")
    return np.interp(np.log(target["luminosity_erg_s"]), x[order], y[order])


def _select_long_tracks(windows: CatalogueWindows) -> list[CatalogueWindows]:
    tracks = [track for track in windows.tracks.values() if len(track) >= THRESHOLDS.min_windows]
    return sorted(tracks, key=lambda track: (-len(track), -track["rms"].mean()))[:MAX_MODES]


def _match_track_across_resolutions(
    track: CatalogueWindows, runs: WindowsByResolution
) -> WindowsByResolution:
    """Match a `track` of the finest run in successively coarser runs, until one has no match."""
    matched = {max(runs): track}
    for finer, coarser in pairwise(reversed(runs)):
        match = _find_matching_track(matched[finer], runs[finer], runs[coarser])
        if len(match) < THRESHOLDS.min_windows:
            break
        matched[coarser] = match
    return dict(sorted(matched.items()))


class _TrackSample(NamedTuple):
    track: int
    log_frequency: float
    order: int | None

    def compute_cost(self, other: _TrackSample) -> float:
        step = self.log_frequency - other.log_frequency
        max_step = math.log(THRESHOLDS.max_ratio_between_resolutions)
        return matching.compute_match_cost(step, max_step, self.order, other.order)


def _sample_tracks(run: CatalogueWindows, times: np.ndarray) -> list[list[_TrackSample]]:
    """Return the tracks of `run` that are active at each of `times`."""
    samples: list[list[_TrackSample]] = [[] for _ in times]
    for number, track in run.tracks.items():
        logs = np.interp(times, track.time, np.log(track["peak_hz"])).tolist()
        for index in np.flatnonzero(_is_within_windows(times, track)).tolist():
            samples[index].append(_TrackSample(number, logs[index], track.azimuthal_m))
    return samples


def _find_matching_track(
    mode: CatalogueWindows, finer: CatalogueWindows, coarser: CatalogueWindows
) -> CatalogueWindows:
    """Join the tracks of `coarser` that pair with `mode` of `finer` in a majority of windows."""
    times, mode_tracks = coarser.drop_duplicate_windows().time, set(mode["track"].tolist())
    votes: Counter[int] = Counter()
    samples = zip(_sample_tracks(coarser, times), _sample_tracks(finer, times), strict=True)
    for peaks, candidates in samples:
        if any(candidate.track in mode_tracks for candidate in candidates):
            matches = matching.match_pairs(peaks, candidates, _TrackSample.compute_cost)
            for peak, match in zip(peaks, matches, strict=True):
                votes[peak.track] += 1 if match and match.track in mode_tracks else -1
    is_selected = np.zeros(len(coarser), dtype=bool)
    for number, count in votes.most_common():
        start_times = set(coarser.tracks[number]["t_start_s"])
        if count > 0 and start_times.isdisjoint(coarser["t_start_s"][is_selected]):
            is_selected |= coarser["track"] == number
    return coarser.select_rows(is_selected).drop_duplicate_windows()
