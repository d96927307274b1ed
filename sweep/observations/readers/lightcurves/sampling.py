"""Resampling onto a uniform time grid, with gaps preserved."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

#: A step above this multiple of the median is a gap. One missing row doubles a step.
GAP_FACTOR = 1.75

#: Times within this fraction of a step from a uniform grid count as uniform.
UNIFORM_TOLERANCE = 1e-3


class ResampledCurves(NamedTuple):
    """`values` is (sample, curve). `shift` is the largest relative step deviation; 0 if uniform."""

    time: np.ndarray
    values: np.ndarray
    segments: tuple[slice, ...]
    shift: float


def find_gaps(time: np.ndarray) -> np.ndarray:
    """Return the index of each sample that is followed by a gap."""
    steps = np.diff(time)
    return np.flatnonzero(steps > GAP_FACTOR * np.quantile(steps, 0.5, method="lower"))


def compute_mean_step(time: np.ndarray, gaps: np.ndarray) -> float:
    """Return the mean step outside `gaps`, rounded to 12 significant digits."""
    return float(f"{np.delete(np.diff(time), gaps).mean():.12g}")


def resample_segments(
    time: np.ndarray, values: np.ndarray, gaps: np.ndarray, step: float
) -> ResampledCurves:
    """Resample each non-uniform segment between `gaps`.

    The interpolant is a cubic spline, which keeps 99% of the amplitude at five samples a
    period, where linear interpolation keeps 88%.
    """
    times, curves, max_deviation = [], [], 0.0
    tolerance = UNIFORM_TOLERANCE + 2 * float(np.spacing(np.abs(time).max())) / step
    for start, stop in pairwise([0, *(gaps + 1), len(time)]):
        offset, curve = time[start:stop] - time[start], values[start:stop]
        count = len(offset)
        if np.abs(offset / step - np.arange(count)).max() > tolerance:
            from scipy.interpolate import CubicSpline

            max_deviation = max(max_deviation, float(np.abs(np.diff(offset) / step - 1).max()))
            count = int(offset[-1] / step + tolerance) + 1
            curve = CubicSpline(offset, curve)(step * np.arange(count))
        times.append(time[start] + step * np.arange(count))
        curves.append(curve)
    edges = np.cumsum([0, *map(len, times)]).tolist()
    segments = tuple(slice(start, stop) for start, stop in pairwise(edges))
    return ResampledCurves(np.concatenate(times), np.concatenate(curves), segments, max_deviation)


def interpolate_gaps(
    time: np.ndarray, values: np.ndarray, gaps: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fill each gap by linear interpolation, with samples about `step` apart."""
    fills = [
        np.linspace(time[i], time[i + 1], round((time[i + 1] - time[i]) / step) + 1)[1:-1]
        for i in gaps
    ]
    filled = np.sort(np.concatenate([time, *fills]))
    return filled, np.column_stack([np.interp(filled, time, curve) for curve in values.T])


#: If the precision is comparable to the step, rounding resembles missing or repeated rows. This
#: many regularly spaced jumps are required to identify it as rounding.
MIN_ROUNDING_JUMPS = 8


def estimate_precision(times: np.ndarray) -> np.ndarray:
    """Return the value of the last saved digit of each time, or 0 if it is not resolved.

    It grows with the time for a fixed number of significant digits and in single precision.
    """
    magnitude = np.abs(times)
    precision = np.zeros(len(times))
    min_magnitude = magnitude[magnitude > 0].min(initial=np.inf)
    decades = np.floor(np.log10(np.maximum(magnitude, min_magnitude)))
    max_precision = np.inf
    for decade in np.unique(decades[np.isfinite(decades)]):
        in_decade = decades == decade
        sample = magnitude[in_decade][:: 1 + in_decade.sum() // 2000]
        sample = np.concatenate([sample, magnitude[in_decade][:200]])
        tolerance = 4 * np.spacing(sample.max())
        for unit in 10.0 ** np.arange(decade, decade - 15, -1):
            if (
                4 * tolerance < unit <= max_precision
                and np.abs(sample - np.round(sample / unit) * unit).max() <= tolerance
            ):
                precision[in_decade] = unit
                break
        max_precision = (
            10.1 * precision[in_decade][0]
            if in_decade.sum() > MIN_ROUNDING_JUMPS
            else 10 * max_precision
        )
    as_float32 = times.astype(np.float32)
    is_float32 = np.all(as_float32 == times)
    return np.maximum(precision, np.spacing(np.abs(as_float32))) if is_float32 else precision


def reconstruct_uniform_times(time: np.ndarray, precision: np.ndarray) -> np.ndarray | None:
    """Return uniform times, gaps included, that round to `time`; None if there are none.

    Also return None if `time` is already uniform. `precision` comes from `estimate_precision`.
    """
    steps = np.diff(time)
    median_precision = float(np.median(precision))
    median_step = float(np.quantile(steps, 0.5, method="lower"))
    if (
        median_step <= 0
        or steps.min() < 0
        or precision.max() <= UNIFORM_TOLERANCE * median_step / 2
    ):
        return None
    precision = np.maximum(precision, median_precision)
    # Rounding produces two step lengths that differ by the precision. A gap exceeds both.
    has_short_steps = np.sum(steps < median_step - median_precision / 2) >= MIN_ROUNDING_JUMPS
    short_step = median_step - median_precision if has_short_steps else median_step
    is_contiguous = steps <= np.maximum(
        short_step + 1.5 * precision[1:], min(GAP_FACTOR * median_step, 1.5 * short_step)
    )
    if np.ptp(steps[is_contiguous]) <= 4 * np.spacing(np.abs(time).max()):
        return None
    offset = time - time[0]
    segment_ids = np.r_[0, np.cumsum(~is_contiguous)]
    counts = np.bincount(segment_ids)

    def subtract_segment_means(values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(segment_ids, values) / counts)[segment_ids]

    index = subtract_segment_means(np.arange(len(time), dtype=float))
    centred_time = subtract_segment_means(offset)
    mean_step = steps[is_contiguous].mean()
    if np.ptp(centred_time - mean_step * index) <= UNIFORM_TOLERANCE * median_step:
        return None
    step = index @ centred_time / (index @ index)
    step = _snap_step(step, precision.max() / np.sqrt(index @ index))
    residual = centred_time - step * index
    is_coarse = precision.max() > step / 2
    jump_count = np.sum(np.abs(steps[is_contiguous] - median_step) > median_precision / 2)
    if is_coarse and jump_count < MIN_ROUNDING_JUMPS:
        return None
    tolerance = (0.6 if is_coarse else 0.8) * np.maximum(precision, precision.max() / 10)
    if np.any(np.abs(residual) > tolerance + 2 * np.spacing(np.abs(time))):
        return None
    uniform_time = time - residual
    # A first time of 0 is exact.
    return uniform_time + residual[0] if time[0] == 0 else uniform_time


def _snap_step(step: float, tolerance: float) -> float:
    """Return a round step (1/8192, 0.00025, 1/3000) within `tolerance` of `step`, else `step`."""
    candidates = (2.0 ** round(np.log2(step)), float(f"{step:.3g}"), 1 / float(f"{1 / step:.3g}"))
    return next((candidate for candidate in candidates if abs(candidate - step) <= tolerance), step)
