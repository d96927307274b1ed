"""The rms and the lag of a peak in energy bands, for signals with known ones."""

import numpy as np
import pytest

from spreadlayer.sweep.timing.band_response import measure_band_response

INTERVAL, SIZE, PEAK_HZ, FWHM_HZ = 1e-4, 4000, 700.0, 60.0
FREQUENCY = np.fft.rfftfreq(2 * SIZE, INTERVAL)


def generate_qpo(rng, delays):
    """Return one Lorentzian QPO of about unit rms, delayed by each of `delays` in s."""
    amplitudes = rng.normal(size=(len(FREQUENCY), 2)) @ [1, 1j] / (FREQUENCY - PEAK_HZ - 30j)
    shifts = np.exp(-2j * np.pi * np.outer(delays, FREQUENCY))
    return np.fft.irfft(amplitudes * shifts)[:, :SIZE] / np.fft.irfft(amplitudes).std()


def test_later_maximum_is_a_positive_lag():
    time = INTERVAL * np.arange(SIZE)
    delays, amplitudes = np.array([20e-6, 120e-6, -30e-6]), np.array([0.01, 0.03, 0.08])
    waves = np.cos(2 * np.pi * 713 * (time - delays[:, None]))
    other_peak = 0.2 * np.cos(2 * np.pi * 1426 * time)
    bands = np.array([[5], [1], [1e-3]]) * (1 + amplitudes[:, None] * waves + other_peak)
    response = measure_band_response(bands, 1 + 0.02 * waves[0], INTERVAL, 713, 0.5)
    assert response.lag_s == pytest.approx([0, 100e-6, -50e-6], abs=1e-8)
    assert response.rms_ratio == pytest.approx([0.5, 1.5, 4], rel=1e-3)
    assert response.lag_s[0] == response.lag_err_s[0] == 0


def test_errors_match_scatter_of_partly_coherent_bands():
    rng, responses = np.random.default_rng(0), []
    for _ in range(200):
        soft, hard = generate_qpo(rng, [0, 80e-6])
        hard = 2 * (0.96 * hard + 0.28 * generate_qpo(rng, [0])[0])
        bands = 1 + 0.02 * np.array([soft, hard])
        responses.append(measure_band_response(bands, bands[0], INTERVAL, PEAK_HZ, FWHM_HZ))
    ratio, ratio_err, lag, lag_err = np.array(responses)[:, :, 1].T
    assert (ratio.mean(), lag.mean()) == pytest.approx((2, 80e-6), rel=0.02)
    assert np.sqrt(np.mean(lag_err**2)) == pytest.approx(lag.std(), rel=0.2)
    assert np.sqrt(np.mean(ratio_err**2)) == pytest.approx(ratio.std(), rel=0.2)
