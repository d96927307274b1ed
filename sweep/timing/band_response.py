"""The amplitude and the lag of one peak in light curves of several energy bands.

As for observed data, powers and cross spectra are summed over the peak (Uttley et al. 2014,
A&A Rev. 22, 72, section 2). Here the sums run over time, on band-pass filtered analytic signals, so
that blocks of time give the errors. Simulated light curves have no photon noise to subtract.
"""

from typing import NamedTuple

import numpy as np

from spreadlayer.sweep.timing.spectra import Floats, build_tukey_window

#: The pass band has at least as many Fourier bins, so that the blocks are nearly independent.
_BLOCK_COUNT = 8


class BandResponse(NamedTuple):
    """One value for each band, with standard errors."""

    #: The fractional rms over that of the whole light curve.
    rms_ratio: Floats
    rms_ratio_err: Floats
    #: Positive if the band lags the first band. It is ambiguous by whole periods.
    lag_s: Floats
    lag_err_s: Floats


def measure_band_response(
    bands: Floats, total: Floats, sample_interval: float, peak_hz: float, fwhm_hz: float
) -> BandResponse:
    """Measure the frequencies `peak_hz` ± `fwhm_hz`.

    `bands` has the shape (band, time), and `total` is the light curve in which the peak was found.
    All must have positive means.
    """
    curves, size = np.vstack([total, bands]), len(total)
    tapered = (curves / curves.mean(axis=1, keepdims=True) - 1) * build_tukey_window(size)
    frequency = np.fft.fftfreq(size, sample_interval)
    half_width = max(fwhm_hz, _BLOCK_COUNT / 2 * frequency[1])
    is_passed = (np.abs(frequency - peak_hz) <= half_width) & (frequency > 0)
    signals = np.fft.ifft(np.fft.fft(tapered) * is_passed)

    starts = np.arange(_BLOCK_COUNT) * size // _BLOCK_COUNT
    power = np.add.reduceat(np.abs(signals) ** 2, starts, axis=1)
    cross = np.add.reduceat(signals[1] * signals[1:].conj(), starts, axis=1)
    cross[0] = power[1]  # without the rounding error in its imaginary part
    # Each block's contribution to the errors of ln(power ratio) and of the phase, to first order.
    power_fraction = power / power.sum(axis=1, keepdims=True)
    ratio_residuals = power_fraction[1:] - power_fraction[0]
    phase_residuals = (cross / cross.sum(axis=1, keepdims=True)).imag
    ratio_err, phase_err = np.sqrt(_BLOCK_COUNT) * np.std(
        [ratio_residuals / 2, phase_residuals], axis=2, ddof=1
    )
    ratio = np.sqrt(power[1:].sum(axis=1) / power[0].sum())
    omega = 2 * np.pi * peak_hz
    return BandResponse(
        ratio, ratio * ratio_err, np.angle(cross.sum(axis=1)) / omega, phase_err / omega
    )
