"""Significant maxima of any shape in the averaged spectrum of a steady light curve."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from spreadlayer.sweep.campaign.thresholds import THRESHOLDS
from spreadlayer.sweep.timing import spectra
from spreadlayer.sweep.timing.spectra import Floats, compute_welch_spectrum

#: A peak with fewer cycles in the span has no minimum below it in the finest averaged spectrum.
_SLOW_CYCLES = 16
#: Trial widths of such a peak, in bins of the periodogram of the whole span.
_SLOW_WIDTHS = (2, 3, 4, 6)
#: Minimum number of bins up to `max_hz` in the coarsest spectrum.
_MIN_BINS = 16


class PeakCandidate(NamedTuple):
    """A frequency range, and the fraction of the power above the baseline at each frequency."""

    frequency: Floats
    excess_fraction: Floats


class _LocalMaximum(NamedTuple):
    centre_hz: float
    width: float
    frequency: Floats
    power: Floats

    def is_separated_from(self, other: _LocalMaximum) -> bool:
        return abs(self.centre_hz - other.centre_hz) > max(self.width, other.width)


def find_peak_candidates(
    curve: Floats, sample_interval: float, max_hz: float, p_value: float
) -> list[PeakCandidate]:
    """Return the candidates in the spectrum of a zero-mean curve, in order of frequency.

    The segment length is halved repeatedly, to find narrow peaks first and then broad ones. Two
    maxima are separate only if the minimum between them is significant too. A lower false-alarm
    probability `p_value` requires both higher maxima and deeper minima.
    """
    maxima: list[_LocalMaximum] = []

    def add_maxima(new_maxima: Iterable[_LocalMaximum]) -> None:
        maxima.extend([x for x in new_maxima if all(map(x.is_separated_from, maxima))])

    length = len(curve) // THRESHOLDS.min_segments
    while True:
        add_maxima(_find_significant_maxima(curve, sample_interval, length, max_hz, p_value))
        length //= 2
        if max_hz * length * sample_interval < _MIN_BINS:
            break
    add_maxima(_find_low_frequency_maxima(curve, sample_interval, p_value))
    maxima.sort(key=lambda x: x.centre_hz)
    centres = [-np.inf, *(x.centre_hz for x in maxima), np.inf]
    return [_extract_peak_candidate(x, centres[i], centres[i + 2]) for i, x in enumerate(maxima)]


def _find_significant_maxima(
    curve: Floats, sample_interval: float, length: int, max_hz: float, p_value: float
) -> list[_LocalMaximum]:
    """Return the maxima whose prominence in ln(power) exceeds the range of gamma noise."""
    frequency, power = compute_welch_spectrum(curve, sample_interval, length)
    average_count = spectra.OVERLAP_EFFICIENCY * (2 * len(curve) // length - 1)
    bin_count = max(max_hz * length * sample_interval, _MIN_BINS)
    upper = special.gammainccinv(average_count, p_value / bin_count)
    # Squared, because the first bin is real: half the degrees of freedom give deeper minima.
    lower_tail = (p_value / THRESHOLDS.false_alarm_probability) ** 2 / len(power)
    lower = special.gammaincinv(average_count, lower_tail)
    return [
        _LocalMaximum(frequency[index], width * frequency[1], frequency, power)
        for index, width in spectra.find_prominent_maxima(power, upper / lower)
    ]


def _find_low_frequency_maxima(
    curve: Floats, sample_interval: float, p_value: float
) -> list[_LocalMaximum]:
    """Return the most significant range of low bins of the periodogram, if any.

    Its mean power must exceed that of all lower bins, and that of the next higher ones, in an
    F test against white noise. Red noise is still less likely to pass.
    """
    tapered = (curve - curve.mean()) * spectra.build_tukey_window(len(curve) + 1, 0.1)[:-1]
    power = np.maximum(np.abs(np.fft.rfft(tapered)) ** 2, spectra.POWER_FLOOR)
    if len(power) < 3 * _SLOW_CYCLES:
        return []
    ranges = [(n, n + width) for width in _SLOW_WIDTHS for n in range(3, _SLOW_CYCLES - width)]
    starts, stops = np.array(ranges).T
    bins = np.arange(2 * _SLOW_CYCLES)

    def average_power(low: np.ndarray, high: np.ndarray) -> Floats:
        # A cumulative sum would lose the weak bins next to a strong one to rounding.
        return ((low[:, None] <= bins) & (bins < high[:, None])) @ power[bins] / (high - low)

    def run_f_test(low: np.ndarray, high: np.ndarray) -> Floats:
        ratio = average_power(starts, stops) / average_power(low, high)
        return special.fdtrc(2 * (stops - starts), 2 * (high - low), ratio)

    below, above = run_f_test(np.ones_like(starts), starts), run_f_test(stops, stops + _SLOW_CYCLES)
    p_values = np.maximum(below, above)
    if p_values.min() > p_value:
        return []
    start, stop = ranges[int(p_values.argmin())]
    centre = np.average(np.arange(start, stop), weights=power[start:stop])
    duration = len(curve) * sample_interval
    spectrum = compute_welch_spectrum(curve, sample_interval, len(curve) // 2)
    return [_LocalMaximum(centre / duration, (stop - start) / duration, *spectrum)]


def _extract_peak_candidate(maximum: _LocalMaximum, min_hz: float, max_hz: float) -> PeakCandidate:
    """Return the range between the adjacent minima, with an exponential baseline through them.

    A narrow line can lie on a broad pedestal, as when a flow is phase-locked for part of the span.
    The pedestal is then included, because the line alone is not reproducible between replicas.
    """
    centre_hz, width, frequency, power = maximum

    def find_minimum(low: float, high: float) -> int:
        indices = np.flatnonzero((frequency >= low) & (frequency <= high))
        if not len(indices):  # the interval of a low-frequency maximum can lie between two bins
            return int(np.argmin(np.abs(frequency - (low + high) / 2)))
        return int(indices[np.argmin(power[indices])])

    def find_edges(radius: float) -> list[int]:
        low, high = max(min_hz, centre_hz - radius), min(max_hz, centre_hz + radius)
        return [find_minimum(low, centre_hz), find_minimum(centre_hz, high)]

    narrow = find_edges(THRESHOLDS.peak_extent_widths * width)
    wide = find_edges(THRESHOLDS.pedestal_extent_fraction * centre_hz)
    edges = wide if power[narrow].max() > THRESHOLDS.pedestal_ratio * power[wide].max() else narrow
    bins = slice(edges[0], edges[1] + 1)
    baseline = np.exp(np.interp(frequency[bins], frequency[edges], np.log(power[edges])))
    return PeakCandidate(frequency[bins], np.maximum(1 - baseline / power[bins], 0))
