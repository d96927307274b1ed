"""The Leahy-normalised power spectrum of a window, averaged over its segments."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from spreadlayer.sweep.observations.readers.lightcurves.photon_counts import PhotonCounts
from spreadlayer.sweep.observations.spectra.segments import Window
from spreadlayer.sweep.timing.spectra import Floats

#: This many bins are read and transformed at a time.
BATCH_BINS = 2**19
#: Number of subsegments between which count-rate variations are measured.
_SUBSEGMENT_COUNT = 16


@dataclass(frozen=True)
class LeahySpectrum:
    """`power[j]` belongs to the frequency j / `seconds`, and is 2 for Poisson noise.

    A segment has `length` bins of `step` seconds. `mean` and `std` are counts in a bin. `averages`
    is the effective number of segments, which is lower if bright segments dominate the average.
    """

    power: Floats
    step: float
    length: int
    averages: float
    mean: float
    std: float
    has_mean: bool
    #: The counts in each segment.
    counts: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def seconds(self) -> float:
        return self.length * self.step

    def to_squared_rms(self, area: Floats | float, centre: Floats | float) -> Floats:
        """Convert power summed over bins to (rms/mean)², undoing the smoothing by the time bins."""
        return area / (self.mean * self.length * np.sinc(centre / self.length) ** 2)


def compute_leahy_spectrum(
    photons: PhotonCounts,
    window: Window,
    length: int,
    report_progress: Callable[[float], None] | None = None,
) -> LeahySpectrum:
    """Return 2 Σ|a_j|² / Σ counts over the window's segments (Leahy et al. 1983).

    Mean-subtracted counts are normalised by their variance instead. `report_progress` receives the
    completed fraction of the window.
    """
    power = np.zeros(length // 2 + 1)
    totals = []
    sum_of_squares = pair_count = 0.0
    subsegment_length, done_count = length // _SUBSEGMENT_COUNT, 0
    for counts, powers in generate_segment_powers(photons, window, length):
        if report_progress:
            report_progress(done_count / len(window))
        done_count += len(counts)
        power += powers.sum(axis=0)
        totals.append(counts.sum(axis=1))
        sum_of_squares += np.vdot(counts, counts)
        subsegments = counts[:, : subsegment_length * _SUBSEGMENT_COUNT]
        sums = subsegments.reshape(-1, subsegment_length).sum(axis=1)
        pair_count += np.vdot(sums, sums - 1)
    bin_count = len(window) * length
    segment_counts = np.concatenate(totals)
    mean = float(segment_counts.sum()) / bin_count
    variance = max(sum_of_squares / bin_count - mean**2, 0.0)
    averages = float(len(window))
    if has_mean := photons.has_mean and mean > 0:
        averages /= max(
            1.0, pair_count / (len(window) * _SUBSEGMENT_COUNT * (mean * subsegment_length) ** 2)
        )
    scale = mean if has_mean else variance
    power *= 2 / (scale * bin_count) if scale else 0
    return LeahySpectrum(
        power, photons.step, length, averages, mean, variance**0.5, has_mean, segment_counts
    )


def generate_segment_powers(
    photons: PhotonCounts, window: Window, length: int
) -> Iterator[tuple[Floats, Floats]]:
    """Yield the counts and their |a_j|² as (segment, bin), in batches of contiguous segments."""
    batch_size = max(1, BATCH_BINS // length)
    is_discontinuous = (np.diff(window[:, 0]) != 0) | (np.diff(window[:, 1]) != length)
    for contiguous in np.split(window, np.flatnonzero(is_discontinuous) + 1):
        for i in range(0, len(contiguous), batch_size):
            segment_count = min(batch_size, len(contiguous) - i)
            interval, first_bin = contiguous[i]
            counts = photons.read(interval, first_bin, segment_count * length).reshape(-1, length)
            amplitudes = fft.rfft(counts)
            yield counts, amplitudes.real**2 + amplitudes.imag**2
