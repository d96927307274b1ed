"""Steady-state detection from a run's mass, energy and luminosity.

A steady run may oscillate or flicker. Only the means over many cycles must have stopped drifting.
A continued run first drops its spin-up, during which it remembers its parent.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from spreadlayer.core.parameters import Parameters
from spreadlayer.core.storage.header import Floats, RunData

#: The series that must all be steady.
STEADY_STATE_SERIES = ("mass", "energy", "luminosity")
#: The maximum drift of a series during the steady span, as a fraction of its mean.
MAX_DRIFT_FRACTION = 0.02
#: The maximum drift if it is within `DRIFT_SIGMA` standard errors of zero.
MAX_NOISY_DRIFT_FRACTION = 0.1
#: The number of standard errors above which a drift is significant.
DRIFT_SIGMA = 3.0
#: The minimum length of the steady span in s. It also covers at least a third of the run.
MIN_STEADY_SPAN_S = 0.04
#: The number of equal intervals of the run, at whose boundaries the steady span may start.
INTERVAL_COUNT = 30
#: The number of block means of the steady span from which drifts and errors are estimated.
BLOCK_COUNT = 8
#: The minimum number of samples of a steady run.
MIN_SAMPLE_COUNT = 4 * INTERVAL_COUNT
#: The minimum spin-up in depletion times, after which e⁻³ = 5% of the parent's matter is left.
SPIN_UP_DEPLETION_TIMES = 3
#: The length in s of the moving window in which the amplitude of the waves is measured.
AMPLITUDE_WINDOW_S = 0.02
#: The spin-up lasts until that amplitude is within this fraction of its final value, plus a
#: fractional rms that is too weak for a peak.
AMPLITUDE_TOLERANCE, AMPLITUDE_FLOOR = 0.2, 1e-4


class SteadyStateDetection(NamedTuple):
    """The first sample of the steady span, or else a reason and a suggested run length in s."""

    start_index: int | None
    reason: str = ""
    suggested_span: float | None = None


def get_spin_up_time(parameters: Parameters) -> float:
    """Return the minimum time in s that a continued run with these parameters drops."""
    return max(SPIN_UP_DEPLETION_TIMES * (parameters.depletion_time or 0), MIN_STEADY_SPAN_S)


def detect_run_steady_state(run: RunData, sample_count: int) -> SteadyStateDetection:
    """Apply `detect_steady_state` to the first `sample_count` samples, after any spin-up."""
    parameters = run.parameters
    if sample_count < 2:
        return SteadyStateDetection(None, "the run has no samples")
    is_accreting = bool(run.series("mdot")[sample_count - 1] > 0)
    if is_accreting and parameters.depletion_time is None:
        return SteadyStateDetection(None, "without a depletion_time the mass grows indefinitely")
    relaxation_time = max(parameters.depletion_time or 0, parameters.turn_on if is_accreting else 0)
    series = {name: run.series(name)[:sample_count].astype(float) for name in STEADY_STATE_SERIES}
    dt = parameters.sample_interval
    if parameters.parent is None:
        return detect_steady_state(series, dt, relaxation_time)
    # The ratio cancels the variability of the total luminosity, and leaves that of the waves.
    total = series["luminosity"]
    waves = run.lightcurve(90.0)[:sample_count] / np.where(total > 0, total, np.inf)
    minimum_index = math.ceil(get_spin_up_time(parameters) / dt - 1e-6)
    first = max(minimum_index, find_amplitude_settling_index(waves, dt))
    min_count = max(math.ceil(MIN_STEADY_SPAN_S / dt - 1e-6) + 1, MIN_SAMPLE_COUNT)
    # The final amplitude is that of the last third, so it is unknown if that has not settled.
    if sample_count - first < min_count or first > max(minimum_index, 2 * sample_count // 3):
        reason = f"the run remembers its parent for {first * dt:.2g} s, and is too short after that"
        return SteadyStateDetection(None, reason, (first + max(first, 3 * min_count)) * dt)
    start, reason, span = detect_steady_state(
        {name: values[first:] for name, values in series.items()}, dt, relaxation_time
    )
    return SteadyStateDetection(
        None if start is None else first + start, reason, span and first * dt + span
    )


def find_amplitude_settling_index(curve: Floats, dt: float) -> int:
    """Return the sample at which the moving rms of `curve` first reaches that of its last third.

    This is the first crossing of the mean, with a tolerance. Later excursions are variability of
    the steady flow, and dropping them would bias its rms.
    """
    length = max(round(AMPLITUDE_WINDOW_S / dt), 2)
    if len(curve) < 2 * length:
        return 0
    centred = curve - curve[-length:].mean()
    sums = np.cumsum(np.pad([centred, centred**2], ((0, 0), (1, 0))), axis=1)
    mean, mean_square = (sums[:, length:] - sums[:, :-length]) / length
    variance = np.maximum(mean_square - mean**2, 0)
    final = math.sqrt(variance[2 * len(variance) // 3 :].mean())
    excess = np.sqrt(variance) - final
    is_settled = np.sign(excess[0]) * excess <= AMPLITUDE_TOLERANCE * final + AMPLITUDE_FLOOR
    return 0 if is_settled[0] else int(is_settled.argmax()) + length // 2


def detect_steady_state(
    series: Mapping[str, Floats], dt: float, relaxation_time: float = 0.0
) -> SteadyStateDetection:
    """Find the steady span of positive `series`, which are sampled every `dt` seconds.

    `relaxation_time` is the run's longest known time scale, in s. If the span is shorter, a drift
    is extrapolated to that time, so that a slow relaxation is not classified as steady.
    """
    sample_count = len(next(iter(series.values())))
    elapsed = (sample_count - 1) * dt
    default_span = max(2 * elapsed, 8 * relaxation_time, 3 * MIN_STEADY_SPAN_S)
    max_start_fraction = 1 + 1e-9 - MIN_STEADY_SPAN_S / max(elapsed, dt)
    max_start = min(2 * INTERVAL_COUNT // 3, math.floor(INTERVAL_COUNT * max_start_fraction))
    if max_start < 0 or sample_count < MIN_SAMPLE_COUNT:
        reason = f"the drift test requires {MIN_STEADY_SPAN_S:g} s and {MIN_SAMPLE_COUNT} samples"
        return SteadyStateDetection(None, reason, max(default_span, MIN_SAMPLE_COUNT * dt))
    series = {name: values for name, values in series.items() if np.ptp(values) > 0}
    start = max((_find_transient_end(values, max_start) for values in series.values()), default=0)
    start_index = start * (sample_count - 1) // INTERVAL_COUNT
    span = (sample_count - 1 - start_index) * dt
    extrapolation = max(1.0, relaxation_time / span)
    drifts = {
        name: drift
        for name, values in series.items()
        if (drift := _measure_significant_drift(values[start_index:], extrapolation)) is not None
    }
    if not drifts:
        return SteadyStateDetection(start_index)
    name = max(drifts, key=lambda name: abs(drifts[name]))
    trend = "rises" if drifts[name] > 0 else "falls"
    percent = float(f"{100 * abs(drifts[name]):.2g}")
    reason = f"the {name} still {trend} by {percent:g}% in the last {span:.2g} s"
    spans = [2 * elapsed * _estimate_relative_settling_time(series[name]) for name in drifts]
    return SteadyStateDetection(None, reason, max(default_span, *spans))


def compute_mean_error(values: Floats) -> float:
    """Return the standard error of the mean of a steady series, by the method of batch means."""
    return float(_compute_block_means(values, BLOCK_COUNT).std(ddof=1) / math.sqrt(BLOCK_COUNT))


def _compute_block_means(values: Floats, block_count: int) -> Floats:
    return np.array([block.mean() for block in np.array_split(values, block_count)])


def _find_transient_end(values: Floats, max_start: int) -> int:
    """Return the number of leading intervals whose removal minimises the mean's standard error.

    This is the marginal standard error rule of White (1997). `MAX_DRIFT_FRACTION` / 2 is added to
    the scatter in quadrature, because a noise-free relaxation would otherwise have no minimum.
    """
    means = _compute_block_means(values, INTERVAL_COUNT)
    floor = (MAX_DRIFT_FRACTION / 2 * means[max_start:].mean()) ** 2
    variances = [(means[n:].var() + floor) / (INTERVAL_COUNT - n) for n in range(max_start + 1)]
    return int(np.argmin(variances))


def _measure_significant_drift(values: Floats, extrapolation: float) -> float | None:
    """Return the relative change of a linear fit to `values`, or None if it is within tolerance."""
    means = _compute_block_means(values, BLOCK_COUNT) / np.abs(values).mean()
    (drift, _), covariance = np.polyfit(np.arange(BLOCK_COUNT) / BLOCK_COUNT, means, 1, cov=True)
    noise_limit = min(DRIFT_SIGMA * math.sqrt(covariance[0, 0]), MAX_NOISY_DRIFT_FRACTION)
    is_tolerable = abs(drift) <= noise_limit or abs(drift) * extrapolation <= MAX_DRIFT_FRACTION
    return None if is_tolerable else float(drift)


def _estimate_relative_settling_time(values: Floats) -> float:
    """Return the time, in run lengths, to relax to within `MAX_DRIFT_FRACTION` / 2 of the limit.

    An exponential is fitted to the means of the last three quarters; 0 if it does not decay.
    """
    _, early, middle, late = _compute_block_means(values, 4)
    ratio = (late - middle) / (middle - early) if middle != early else 0.0
    if not 0 < ratio < 0.99:
        return 0.0
    remainder = (late - middle) * ratio / (1 - ratio)
    return 7 / 8 + math.log(MAX_DRIFT_FRACTION / 2 * abs(late / remainder)) / math.log(ratio) / 4
