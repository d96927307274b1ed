"""The peaks of time windows: detection, azimuthal numbers, and tracks across windows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from spreadlayer.sweep.campaign.analysis import MIN_CYCLES, AnalysisSettings
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS
from spreadlayer.sweep.timing.line_search import LineSearch, SpectralLine
from spreadlayer.sweep.timing.matching import compute_match_cost, match_pairs
from spreadlayer.sweep.timing.spectra import Floats, Peak, compute_tapered_power, mask_local_maxima

#: Minimum number of bins across the band in the coarsest spectrum.
_MIN_BINS = 32


def find_peaks(
    luminosity: Floats, sample_interval: float, analysis: AnalysisSettings
) -> list[Peak]:
    """Return up to `max_peaks` peaks of a window with a positive mean, strongest first."""
    peaks = find_all_peaks(luminosity, sample_interval, analysis, reject_aliases=True)
    return peaks[: analysis.max_peaks]


def find_all_peaks(
    luminosity: Floats, sample_interval: float, analysis: AnalysisSettings, *, reject_aliases: bool
) -> list[Peak]:
    """Return every fitted peak of one window, which can be a few more than `max_peaks`.

    With `reject_aliases`, peaks at aliased harmonics of a stronger line are excluded.
    """
    duration = len(luminosity) * sample_interval
    curve = luminosity / luminosity.mean() - 1
    min_hz = max(analysis.min_hz, MIN_CYCLES / duration)
    if curve.std() < analysis.rms_floor or min_hz >= analysis.max_hz:
        return []
    lines = sorted(_find_lines(curve, sample_interval, analysis), key=lambda x: -x.variance)
    min_fwhm = THRESHOLDS.min_width_bins / duration
    return [
        Peak(float(x.frequency), float(x.error), max(x.fwhm, min_fwhm), math.sqrt(x.variance))
        for rank, x in enumerate(lines)
        if min_hz <= x.frequency <= analysis.max_hz
        and x.variance >= analysis.rms_floor**2
        and not (reject_aliases and any(_is_alias(x, y, sample_interval) for y in lines[:rank]))
    ]


def _find_lines(
    curve: Floats, sample_interval: float, analysis: AnalysisSettings
) -> list[SpectralLine]:
    """Search from coarse to fine resolution, so that each line is fitted where it spans few bins.

    A line wider than a bin is resolved, and joins the continuum of finer levels. A narrower one is
    fitted again with segments twice as long.
    """
    bin_count = max((analysis.max_hz - analysis.min_hz) * len(curve) * sample_interval, _MIN_BINS)
    level_count = int(math.log2(bin_count / _MIN_BINS)) + 1
    threshold = THRESHOLDS.log_likelihood_margin + math.log(bin_count * level_count)
    lines: list[SpectralLine] = []
    for level in reversed(range(level_count)):
        resolved = [line for line in lines if line.fwhm > line.bin_width]
        search = LineSearch(curve, sample_interval, 2**level, analysis, resolved)
        finer_lines = [
            x
            for x in search.find_lines(threshold)
            if x.frequency >= max(THRESHOLDS.min_quality * x.fwhm, MIN_CYCLES * x.bin_width)
        ]
        lines = [line for line in lines if not _is_superseded(line, finer_lines)] + finer_lines
    return lines


def _is_superseded(line: SpectralLine, finer_lines: list[SpectralLine]) -> bool:
    radius = max(line.fwhm, line.bin_width)
    variance = sum(x.variance for x in finer_lines if abs(x.frequency - line.frequency) < radius)
    return variance > (line.variance / 2 if line.fwhm > line.bin_width else 0)


def _is_alias(line: SpectralLine, stronger: SpectralLine, sample_interval: float) -> bool:
    """Whether `line` matches the alias of a harmonic of `stronger` above the Nyquist frequency."""
    numbers = np.arange(2, THRESHOLDS.max_aliased_harmonic + 1)
    true_hz = numbers * stronger.frequency
    aliased_hz = np.abs(true_hz - np.round(true_hz * sample_interval) / sample_interval)
    tolerance = THRESHOLDS.frequency_match_sigmas * np.hypot(line.error, numbers * stronger.error)
    tolerance += THRESHOLDS.min_width_bins * line.bin_width
    is_match = np.abs(aliased_hz - line.frequency) < tolerance
    return bool(np.any(is_match & (true_hz > 0.5 / sample_interval)))


def assign_azimuthal_numbers(
    peaks: Sequence[Peak], by_order: Floats, sample_interval: float
) -> list[int | None]:
    """Return each peak's m, or None if no order dominates.

    `by_order` is one window of the light curve, with shape (time, m). If any orders have a local
    maximum at the peak, only those count, which excludes the wings of stronger lines.
    """
    if not peaks:
        return []
    power = compute_tapered_power(by_order.T / (by_order.sum(axis=1).mean() or 1))
    maxima = np.zeros_like(power)
    maxima[:, 1:-1] = mask_local_maxima(power) * (power[:, :-2] + power[:, 1:-1] + power[:, 2:])
    frequency = np.fft.rfftfreq(len(by_order), sample_interval)
    orders = []
    for peak in peaks:
        in_peak = np.abs(frequency - peak.frequency) <= frequency[1] + peak.fwhm / 2
        variances = maxima[:, in_peak].sum(axis=1)
        if variances.max() < THRESHOLDS.min_local_maximum_fraction * peak.rms**2:
            variances = power[:, in_peak].sum(axis=1)
        is_dominant = variances.max() > THRESHOLDS.dominant_power_fraction * variances.sum()
        orders.append(int(variances.argmax()) if is_dominant else None)
    return orders


@dataclass
class _Track:
    number: int
    peak: Peak
    order: int | None
    time: float


class PeakTracker:
    """Assigns track numbers, from 1, to the peaks of successive windows of `window` s."""

    def __init__(self, window: float):
        self._window = window
        self._active_tracks: list[_Track] = []
        self._track_count = 0

    def assign_tracks(self, time: float, peaks: list[Peak], orders: list[int | None]) -> list[int]:
        """Return the track number of each peak of the window that starts at `time`."""
        min_time = time - (THRESHOLDS.max_track_gap_windows + 1.5) * self._window
        self._active_tracks = [track for track in self._active_tracks if track.time > min_time]
        pairs = list(zip(peaks, orders, strict=True))
        matches = match_pairs(pairs, self._active_tracks, partial(self._compute_cost, time))
        numbers = []
        for (peak, order), track in zip(pairs, matches, strict=True):
            if track is None:
                self._track_count += 1
                self._active_tracks.append(track := _Track(self._track_count, peak, order, time))
            track.peak, track.time = peak, time
            track.order = track.order if order is None else order
            numbers.append(track.number)
        return numbers

    def _compute_cost(self, time: float, pair: tuple[Peak, int | None], track: _Track) -> float:
        (peak, order), last = pair, track.peak
        max_shift = 1 / self._window + last.fwhm + peak.fwhm
        max_shift += THRESHOLDS.track_drift_fraction * last.frequency
        max_shift = min(max_shift, THRESHOLDS.max_track_step_fraction * last.frequency)
        cost = compute_match_cost(peak.frequency - last.frequency, max_shift, order, track.order)
        gap_windows = (time - track.time) / self._window - 1
        return cost + gap_windows / (2 * THRESHOLDS.max_track_gap_windows)
