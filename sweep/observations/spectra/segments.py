"""Division of good time into segments (one FFT each) and windows (averages of segments).

Lengths are in bins. A window is an array with one row (interval index, first bin) per segment.
"""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.fft import prev_fast_len

from spreadlayer.sweep.campaign.analysis import MIN_CYCLES, MIN_SAMPLES, AnalysisSettings
from spreadlayer.sweep.observations.readers.lightcurves.photon_counts import PhotonCounts

Window = NDArray[np.int64]

#: The longest segment, which bounds the memory.
MAX_BINS = 2**21
#: A default segment spans at least this many cycles of `max_hz` and of `min_hz`.
CYCLES_AT_MAX_HZ, CYCLES_AT_MIN_HZ = 2000, 16
#: Segments are shortened until they cover this fraction of the good time.
TARGET_COVERAGE = 0.9
#: The lowest frequencies of the band are dropped only to reach this coverage.
MIN_SEGMENT_COVERAGE = 0.75
#: A length that divides the longest interval is used if it increases the coverage by this much.
_MIN_COVERAGE_GAIN = 0.05


def choose_segment_length(photons: PhotonCounts, analysis: AnalysisSettings) -> int:
    """Return a segment length in bins that resolves the band and covers most of the good time."""
    step, gti_lengths = photons.step, photons.lengths
    min_hz = max(analysis.min_hz, 1 / (MAX_BINS * step))
    seconds = max(CYCLES_AT_MAX_HZ / analysis.max_hz, CYCLES_AT_MIN_HZ / min_hz)
    target_length = min(round(2 ** math.ceil(math.log2(seconds)) / step), MAX_BINS)
    if analysis.window is not None:
        window = count_bins(analysis.window, step)
        target_length = window // math.ceil(window / target_length)
        gti_lengths = np.minimum(gti_lengths, window)
    target_length = min(target_length, int(gti_lengths.max()))
    resolving_length = (
        CYCLES_AT_MIN_HZ / 2 / (analysis.min_hz * step) if analysis.min_hz else target_length / 16
    )
    compute_coverage = partial(_compute_coverage, gti_lengths)
    shorter_lengths = (
        prev_fast_len(math.ceil(target_length * 2 ** (-i / 8)), real=True) for i in range(1, 80)
    )
    longest = int(gti_lengths.max())
    dividing_length = longest // math.ceil(longest / target_length)
    lengths = [length for length in (dividing_length, *shorter_lengths) if length >= MIN_SAMPLES]
    if (
        dividing_length >= max(MIN_SAMPLES, resolving_length)
        and compute_coverage(dividing_length) > compute_coverage(target_length) + _MIN_COVERAGE_GAIN
    ):
        target_length = dividing_length
    best = max(
        [target_length, *(length for length in lengths if length >= resolving_length)],
        key=lambda length: min(compute_coverage(length), TARGET_COVERAGE),
    )
    # The upper half of the band is always resolved.
    min_length = 2 * MIN_CYCLES / (analysis.max_hz * step)
    return max(
        [best, *(length for length in lengths if length >= min_length)],
        key=lambda length: min(compute_coverage(length), MIN_SEGMENT_COVERAGE),
    )


def choose_resolving_length(
    photons: PhotonCounts, analysis: AnalysisSettings, frequency: float
) -> int | None:
    """Return the length with the best coverage that resolves `frequency`, or None if none fits."""
    max_length = min(int(photons.lengths.max()), MAX_BINS)
    if analysis.window is not None:
        max_length = min(max_length, count_bins(analysis.window, photons.step))
    min_length = (MIN_CYCLES + 2) / (frequency * photons.step)
    lengths = (prev_fast_len(math.ceil(min_length * 2 ** (i / 8)), real=True) for i in range(9))
    return max(
        (length for length in lengths if length <= max_length),
        key=partial(_compute_coverage, photons.lengths),
        default=None,
    )


def _compute_coverage(gti_lengths: NDArray[np.integer], length: int) -> float:
    """Return the fraction of the good time that fills whole segments of `length` bins."""
    return 1 - float((gti_lengths % length).sum() / gti_lengths.sum())


def list_all_segments(photons: PhotonCounts, length: int) -> Window:
    """Return the whole exposure as one window."""
    interval_indices = np.flatnonzero(photons.lengths >= length).tolist()
    return np.concatenate(
        [_split_interval(i, 0, photons.lengths[i], length) for i in interval_indices]
    )


def split_by_duration(photons: PhotonCounts, length: int, seconds: float) -> list[Window]:
    """Return windows that span at most `seconds`, each from the first good time after the last.

    A last window with under half of the segments of the one before is dropped.
    """
    span = max(count_bins(seconds, photons.step), length)
    windows: list[list[Window]] = []
    end = -math.inf
    for gti_index in np.flatnonzero(photons.lengths >= length).tolist():
        start, gti_length, first_bin = (photons.starts[gti_index], photons.lengths[gti_index], 0)
        while first_bin + length <= gti_length:
            remaining_bins = np.round((end - start) / photons.step) - first_bin
            if remaining_bins < length:
                end, remaining_bins = start + (first_bin + span) * photons.step, span
                windows.append([])
            stop_bin = int(min(first_bin + remaining_bins, gti_length))
            windows[-1].append(_split_interval(gti_index, first_bin, stop_bin, length))
            first_bin += length * len(windows[-1][-1])
    merged = [np.concatenate(parts) for parts in windows]
    return merged[:-1] if len(merged) > 1 and 2 * len(merged[-1]) < len(merged[-2]) else merged


def _split_interval(gti_index: int, first_bin: int, stop_bin: int, length: int) -> Window:
    first_bins = np.arange(first_bin, stop_bin - length + 1, length)
    return np.column_stack([np.full_like(first_bins, gti_index), first_bins])


def count_bins(seconds: float, step: float) -> int:
    """Return the number of whole bins of width `step` in `seconds`, with a tolerance of 0.02."""
    return math.floor(seconds / step + 0.02)
