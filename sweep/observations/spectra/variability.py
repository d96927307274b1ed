"""Default windows: as many as keep the peaks significant, and more while a peak drifts."""

import math
from collections.abc import Callable, Iterator
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from spreadlayer.sweep.campaign.analysis import DEFAULT_WINDOWS
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS
from spreadlayer.sweep.observations.readers.lightcurves.photon_counts import PhotonCounts
from spreadlayer.sweep.observations.spectra.leahy import generate_segment_powers
from spreadlayer.sweep.observations.spectra.model import lorentzian
from spreadlayer.sweep.observations.spectra.search import MIN_SIGMA, PhotonPeak, PhotonPeakSearch
from spreadlayer.sweep.observations.spectra.segments import Window
from spreadlayer.sweep.timing.rows import Row
from spreadlayer.sweep.timing.spectra import Floats

#: Single-trial significance that each steady peak should reach in one window.
TARGET_SIGMA = 8.0
#: A drifting peak is tracked in up to this many windows, while this fraction of them detect it.
MAX_WINDOWS, MIN_DETECTION_FRACTION = 320, 0.9
#: A peak drifts if its step between windows exceeds `_DRIFT_WIDTH_FRACTION` × width + 2 × error in
#: at least the fraction `_DRIFTING_STEP_FRACTION` of the steps.
_DRIFT_WIDTH_FRACTION, _DRIFTING_STEP_FRACTION = 0.25, 0.4
#: With fewer windows than this, a drift may be missed.
_MIN_TEST_WINDOWS = 4


class MeasuredWindow(NamedTuple):
    """A window, the cells common to its rows, its peaks, and the counts in each segment."""

    window: Window
    row: Row
    peaks: list[PhotonPeak]
    counts: np.ndarray
    #: Whether the two strongest peaks are simultaneous.
    has_twins: bool = False
    notes: tuple[str, ...] = ()


def choose_default_windows(
    exposure: MeasuredWindow, measure_windows: Callable[[list[Window]], Iterator[MeasuredWindow]]
) -> tuple[list[MeasuredWindow], bool]:
    """Return the windows for an exposure, and whether a peak still drifts within them.

    An exposure without a peak is not searched again, which would add false alarms.
    """
    if not exposure.peaks:
        return [exposure], False
    max_count = min(len(exposure.window), MAX_WINDOWS)
    steady_count = math.floor(
        (min(peak.single_sigma for peak in exposure.peaks) / TARGET_SIGMA) ** 2
    )
    window_count = min(steady_count, DEFAULT_WINDOWS, max_count)
    initial = [exposure]
    if window_count > 1:
        initial = list(measure_windows(np.array_split(exposure.window, window_count)))
    best = previous = initial
    while len(previous) < max_count and (
        len(previous) < _MIN_TEST_WINDOWS or has_drifting_peak(previous)
    ):
        window_count, finer = min(2 * len(previous), max_count), []
        for item in measure_windows(np.array_split(exposure.window, window_count)):
            finer.append(item)
            if _has_lost_peaks(finer, window_count, initial):
                return best, has_drifting_peak(previous) or has_drifting_peak(finer)
        if has_drifting_peak(previous) or has_drifting_peak(finer):
            best = finer
        previous = finer
    return best, has_drifting_peak(best)


def has_drifting_peak(windows: list[MeasuredWindow]) -> bool:
    """Whether the most significant peak drifts enough between windows to be broadened in them."""
    is_drift_step = []
    for before, after in pairwise(item for item in windows if item.peaks):
        old_peak = max(before.peaks, key=lambda peak: peak.single_sigma)
        new_peak = min(after.peaks, key=lambda peak: abs(peak.frequency - old_peak.frequency))
        width = max(min(old_peak.fwhm, new_peak.fwhm), 1 / before.row["segment_s"])
        min_step = _DRIFT_WIDTH_FRACTION * width + 2 * math.hypot(old_peak.error, new_peak.error)
        step_hz = abs(new_peak.frequency - old_peak.frequency)
        is_drift_step.append(
            min_step < step_hz < THRESHOLDS.max_track_step_fraction * old_peak.frequency
        )
    min_count = _DRIFTING_STEP_FRACTION * len(is_drift_step)
    return bool(is_drift_step) and sum(is_drift_step) >= min_count


def _has_lost_peaks(
    finer: list[MeasuredWindow], window_count: int, initial: list[MeasuredWindow]
) -> bool:
    """Whether `finer`, a prefix of `window_count` windows, already lacks too many detections.

    The reference is the rate of peaks in `initial`, and of twins if at least half have them.
    """
    reference_rates = np.mean([(bool(item.peaks), item.has_twins) for item in initial], axis=0)
    missing = np.sum([(not item.peaks, not item.has_twins) for item in finer], axis=0)
    is_lost = window_count - missing < MIN_DETECTION_FRACTION * reference_rates * window_count
    return bool(is_lost[0] or (is_lost[1] and reference_rates[1] >= 0.5))


#: Two peaks alternate if their overlap is below this value, and this many σ below 1.
MIN_OVERLAP, _OVERLAP_SIGMA = 0.7, 3.5
#: With fewer segments than this, the test may miss that peaks alternate.
_MIN_TEST_SEGMENTS = 16


def find_nonsimultaneous_pairs(
    photons: PhotonCounts, window: Window, search: PhotonPeakSearch, peaks: list[PhotonPeak]
) -> list[tuple[int, int]]:
    """Return the index pairs of the `peaks` that are not simultaneous."""
    if len(peaks) < 2 or len(window) < 2:
        return []
    powers, variances = _compute_peak_powers(photons, window, search, peaks)
    return [
        (i, j)
        for i, j in combinations(range(len(peaks)), 2)
        if _is_nonsimultaneous(powers[i], powers[j], float(variances[i] * variances[j]) ** 0.5)
    ]


def confirm_twin_peaks(windows: list[MeasuredWindow]) -> list[bool]:
    """Return for each window whether its twin peaks are significant, given the window count.

    Noise occasionally adds a peak beside a true one, and a line may jump within a short window. The
    separation must therefore recur, unless the window is long and both peaks are significant after
    the correction for the number of windows.
    """
    if len(windows) < 2:
        return [item.has_twins for item in windows]
    min_sigma = -special.ndtri(special.ndtr(-MIN_SIGMA) / len(windows))
    separations = np.array(
        [
            abs(item.peaks[0].frequency - item.peaks[1].frequency) if item.has_twins else np.nan
            for item in windows
        ]
    )

    def is_significant_alone(item: MeasuredWindow) -> bool:
        return len(item.window) >= _MIN_TEST_SEGMENTS and all(
            peak.sigma >= min_sigma for peak in item.peaks[:2]
        )

    def is_recurrent(separation: float) -> bool:
        return bool(
            np.sum(abs(separations / separation - 1) < THRESHOLDS.max_track_step_fraction) > 1
        )

    return [
        item.has_twins and (is_significant_alone(item) or is_recurrent(window_separation))
        for item, window_separation in zip(windows, separations, strict=True)
    ]


def _compute_peak_powers(
    photons: PhotonCounts, window: Window, search: PhotonPeakSearch, peaks: list[PhotonPeak]
) -> tuple[Floats, Floats]:
    """Return the power above the noise as (peak, segment), and its variance in a steady window."""
    spectrum = search.spectrum
    centres, widths = np.array([(peak.frequency, peak.fwhm) for peak in peaks]).T * spectrum.seconds
    distances = np.abs(np.arange(len(spectrum.power)) - centres[:, None])
    # Each bin is assigned to one peak, which keeps their noise independent.
    is_peak_bin = (distances <= widths[:, None] + 1) & (distances == distances.min(axis=0))
    bins = np.flatnonzero(is_peak_bin[:, 1:].any(axis=0)) + 1
    lines = [lorentzian(bins.astype(float), *line) for line in zip(centres, widths, strict=True)]
    weights = np.array(lines) * is_peak_bin[:, bins]
    noise = weights @ search.fit.evaluate_continuum(bins)
    scale = spectrum.mean if spectrum.has_mean else spectrum.std**2
    excess_powers = []
    for counts, power in generate_segment_powers(photons, window, spectrum.length):
        level = counts.mean(axis=1) / scale if spectrum.has_mean else 1
        excess_powers.append(
            weights @ power[:, bins].T * 2 / (scale * spectrum.length) - noise[:, None] * level
        )
    averages = spectrum.averages
    squares = spectrum.power[bins] ** 2 * len(window) / (averages + 1)
    return np.hstack(excess_powers), weights**2 @ squares


def _is_nonsimultaneous(first_power: Floats, second_power: Floats, noise: float) -> bool:
    """Test the overlap in 2, 4, 8, … parts. Shorter parts resolve faster drift, with more noise."""
    segment_count, product = len(first_power), first_power.mean() * second_power.mean()
    if min(first_power.mean(), second_power.mean()) <= 0:
        return False
    for part_count in 2 ** np.arange(1, int(np.log2(segment_count)) + 1):
        edges = np.linspace(0, segment_count, part_count + 1).round().astype(int)
        a, b = (np.add.reduceat(power, edges[:-1]) for power in (first_power, second_power))
        overlap = (a * b / np.diff(edges)).sum() / segment_count / product
        error = (part_count - 1) ** 0.5 * noise / (segment_count * product)
        if overlap < min(MIN_OVERLAP, 1 - _OVERLAP_SIGMA * error):
            return True
    return False


#: The baseline rate is a running median over this many seconds, and at least this many segments.
BASELINE_WINDOW_S, _MIN_BASELINE_SEGMENTS = 600.0, 9
#: A burst peak exceeds this multiple of the baseline, and lies this many σ above it.
BURST_PEAK_RATIO, _BURST_PEAK_SIGMA = 1.5, 8.0
#: A burst ends when the rate falls below this multiple of the baseline.
BURST_TAIL_RATIO = 1.1
#: Events with a shorter recurrence time, in s, are intrinsic variability, such as pulses.
MIN_RECURRENCE_S = 150.0


def find_bursts(counts: Floats, segment_seconds: float) -> NDArray[np.integer]:
    """Return each segment's burst number, or 0, from `counts` in segments of `segment_seconds`."""
    filter_size = max(round(BASELINE_WINDOW_S / segment_seconds), _MIN_BASELINE_SEGMENTS) | 1

    def compute_running_median(values: Floats) -> Floats:
        if len(values) <= filter_size:
            return np.full(len(values), np.median(values))
        return ndimage.median_filter(values, filter_size, mode="reflect")

    baseline = compute_running_median(counts)
    scatter = np.maximum(
        1.48 * compute_running_median(np.abs(counts - baseline)), np.sqrt(np.abs(baseline) + 1)
    )
    is_peak = counts > np.maximum(
        BURST_PEAK_RATIO * baseline, baseline + _BURST_PEAK_SIGMA * scatter
    )
    excess_labels = ndimage.label(counts > BURST_TAIL_RATIO * baseline)[0]
    is_burst = np.isin(excess_labels, excess_labels[is_peak & (excess_labels > 0)])
    is_burst[:-1] |= is_burst[1:]  # include the segment of the rise
    burst_numbers, burst_count = ndimage.label(is_burst)
    is_rare = (
        burst_count <= 1 + len(counts) * segment_seconds / MIN_RECURRENCE_S and not is_burst.all()
    )
    return burst_numbers * is_rare
