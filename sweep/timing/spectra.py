"""Power spectra of evenly sampled light curves, in (rms/mean)²/Hz."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from spreadlayer.sweep.campaign.thresholds import THRESHOLDS

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]

#: Degree of the polynomial trend that is subtracted.
TREND_DEGREE = 3
#: The lowest Fourier bin that detrending leaves nearly unchanged.
FIRST_BIN = 3
#: Power below this, in (rms/mean)² per bin, is rounding error.
POWER_FLOOR = 1e-32
#: Independent averages per half-overlapping Hann segment (Welch 1967).
OVERLAP_EFFICIENCY = 18 / 19
#: A window length within this many samples below an integer is rounded up.
_ROUNDING_TOLERANCE = 0.02


@dataclass(frozen=True)
class Peak:
    """A detection: centroid, its standard error and FWHM in Hz, and fractional rms."""

    frequency: float
    error: float
    fwhm: float
    rms: float


def split_into_windows(sample_count: int, sample_interval: float, window: float) -> list[slice]:
    """Return consecutive slices of `window` s, rounded down to samples; drop the remainder."""
    length = max(1, math.floor(window / sample_interval + _ROUNDING_TOLERANCE))
    return [slice(start, start + length) for start in range(0, sample_count - length + 1, length)]


def compute_raw_spectrum(luminosity: Floats, sample_interval: float) -> tuple[Floats, Floats]:
    """Return frequency and PDS = 2T |Σ L e^(−2πift) / Σ L|², with no taper or detrending.

    This is the paper's spectrum times the length T, so that Σ PDS Δf = (rms/mean)². The zero
    frequency is omitted, and the Nyquist bin, which has no negative counterpart, counts once.
    """
    size = len(luminosity)
    amplitudes = np.fft.rfft(luminosity / luminosity.mean() - 1)
    power = 2 * sample_interval / size * np.abs(amplitudes) ** 2
    return _to_one_sided(power, size, sample_interval)


def compute_power_spectrum(luminosity: Floats, sample_interval: float) -> tuple[Floats, Floats]:
    """Return frequency and the PDS after detrending, under a Hann taper."""
    size = len(luminosity)
    power = compute_tapered_power(luminosity / luminosity.mean() - 1)
    return _to_one_sided(power * size * sample_interval, size, sample_interval)


def compute_welch_spectrum(
    curve: Floats, sample_interval: float, length: int
) -> tuple[Floats, Floats]:
    """Return frequency and the mean power of half-overlapping Hann segments of `length` samples.

    The first and last bins are doubled like the others, to avoid spurious minima.
    """
    taper = np.sin(np.pi * np.arange(length) / length) ** 2
    segments = sliding_window_view(curve, length)[:: length - length // 2]
    power = np.mean(np.abs(np.fft.rfft(segments * taper)) ** 2, axis=0)
    density = np.maximum(power * 2 * sample_interval / (taper @ taper), POWER_FLOOR)
    return np.fft.rfftfreq(length, sample_interval).astype(float), density


def rebin_spectrum(frequency: Floats, power: Floats) -> tuple[Floats, Floats]:
    """Average a spectrum over logarithmic bins with Δ ln f = 0.02."""
    log_bins = np.floor(np.log(frequency) / 0.02)
    _, bins, counts = np.unique(log_bins, return_inverse=True, return_counts=True)
    return np.bincount(bins, frequency) / counts, np.bincount(bins, power) / counts


def subtract_linear_trend(luminosity: Floats) -> Floats:
    """Return the curve without its least-squares slope. The mean is unchanged."""
    time = np.linspace(-1, 1, len(luminosity))
    return luminosity - time * float(time @ luminosity) / float(time @ time)


def find_fpds_maximum(
    luminosity: Floats, sample_interval: float, min_hz: float, max_hz: float
) -> float:
    """Return the paper's estimator: the frequency in the band where f × PDS is largest.

    As in the authors' code, a linear trend is subtracted first, and there is no taper.
    It is NaN for a constant curve, and if the band contains no bin.
    """
    frequency, power = compute_raw_spectrum(subtract_linear_trend(luminosity), sample_interval)
    in_band = (frequency >= min_hz * (1 - 1e-9)) & (frequency <= max_hz * (1 + 1e-9))
    if not in_band.any() or np.ptp(luminosity) == 0:
        return np.nan
    return float(frequency[in_band][np.argmax((frequency * power)[in_band])])


def compute_tapered_amplitudes(curves: Floats) -> Complexes:
    """Return the Fourier amplitudes Z along the last axis, scaled so that Σ|Z|² is the variance.

    The trend is fitted under the same Hann taper, so that an initial transient does not bias it.
    """
    taper, trend_basis = _build_taper_and_trend_basis(curves.shape[-1])
    tapered = curves * taper
    return np.fft.rfft(tapered - tapered @ trend_basis @ trend_basis.T)


def compute_tapered_power(curves: Floats) -> Floats:
    """Return |Z|², the variance per bin."""
    return np.abs(compute_tapered_amplitudes(curves)) ** 2


def compute_segment_amplitudes(curve: Floats, segment_count: int) -> tuple[Complexes, int]:
    """Return Z of 2·`segment_count` − 1 half-overlapping segments, and their length in samples.

    The even rows do not overlap one another (Welch 1967).
    """
    length = len(curve) // segment_count
    starts = np.arange(2 * segment_count - 1) * length // 2
    return compute_tapered_amplitudes(curve[starts[:, None] + np.arange(length)]), length


def mask_local_maxima(power: Floats) -> NDArray[np.bool_]:
    """Return whether each bin of `power[..., 1:-1]` is a local maximum."""
    return (power[..., 1:-1] > power[..., :-2]) & (power[..., 1:-1] >= power[..., 2:])


def find_prominent_maxima(power: Floats, min_ratio: float) -> list[tuple[int, float]]:
    """Return the index and width in bins of each maximum that is `min_ratio` times its base.

    The base is the higher of the two minima that separate it from higher bins or from the ends, and
    the width is taken midway between base and maximum. `scipy.signal` has the same definitions,
    but importing it takes longer than measuring a run.
    """

    def find_base(side: Floats) -> float:
        return float(side[: int(np.argmax(side > side[0])) or None].min())

    def find_crossing(side: Floats, height: float) -> float:
        index = int(np.argmax(side <= height))
        return float(index - (height - side[index]) / (side[index - 1] - side[index]))

    lowest_base = np.maximum(np.minimum.accumulate(power), np.minimum.accumulate(power[::-1])[::-1])
    is_candidate = mask_local_maxima(power) & (power >= min_ratio * lowest_base)[1:-1]
    maxima = []
    for index in (1 + np.flatnonzero(is_candidate)).tolist():
        sides = power[index::-1], power[index:]
        if power[index] >= min_ratio * (base := max(map(find_base, sides))):
            height = (power[index] + base) / 2
            maxima.append((index, sum(find_crossing(side, height) for side in sides)))
    return maxima


def build_tukey_window(size: int, taper_fraction: float = THRESHOLDS.taper_fraction) -> Floats:
    """Return a symmetric window, whose two cosine tapers together cover `taper_fraction` of it."""
    edge_distance = np.minimum(np.arange(size), np.arange(size)[::-1]) / (size - 1)
    return np.sin(np.pi * np.minimum(edge_distance / taper_fraction, 0.5)) ** 2


def interpolate_maximum(power: Floats, index: int) -> float:
    """Return the fractional bin of the maximum at `index`; exact for a Hann-tapered sinusoid."""
    below, centre, above = np.sqrt(power[index - 1 : index + 2]).tolist()
    return float(index + 2 * (above - below) / (below + 2 * centre + above or 1))


@lru_cache(maxsize=16)
def _build_taper_and_trend_basis(size: int) -> tuple[Floats, Floats]:
    """Return the scaled Hann taper, and an orthonormal basis of the tapered polynomials."""
    phase = np.arange(size) / size
    taper = np.sin(np.pi * phase) ** 2
    polynomials = np.polynomial.legendre.legvander(2 * phase - 1, TREND_DEGREE)
    trend_basis = np.linalg.qr(taper[:, None] * polynomials)[0]
    return taper * np.sqrt(2 / (size * np.sum(taper**2))), trend_basis


def _to_one_sided(power: Floats, size: int, sample_interval: float) -> tuple[Floats, Floats]:
    if size % 2 == 0:
        power[-1] /= 2
    return np.arange(1, len(power), dtype=np.float64) / (size * sample_interval), power[1:]
