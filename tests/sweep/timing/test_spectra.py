"""Normalisation of the spectra, and the covariance of a line, against independent references."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from requirements import require_module
from scipy import signal
from synthetic_curves import STEP, build_time_grid, generate_sinusoid

from spreadlayer.sweep.timing.line_fit import LineCovarianceModel
from spreadlayer.sweep.timing.spectra import (
    build_tukey_window,
    compute_power_spectrum,
    compute_raw_spectrum,
    find_fpds_maximum,
    find_prominent_maxima,
)


@given(size=st.integers(2, 500), taper_fraction=st.floats(0.01, 1))
def test_tukey_window_matches_scipy(size, taper_fraction):
    expected = signal.windows.tukey(size, taper_fraction)
    assert build_tukey_window(size, taper_fraction) == pytest.approx(expected, abs=1e-12)


@given(size=st.integers(3, 300), min_ratio=st.floats(1.01, 100), seed=st.integers(0, 1000))
def test_prominent_maxima_match_scipy(size, min_ratio, seed):
    rng = np.random.default_rng(seed)
    power = np.exp(rng.normal(size=size).cumsum()) * rng.exponential(size=size)
    power = np.maximum(power, np.quantile(power, 0.2))  # plateaus, as at POWER_FLOOR
    indices = signal.find_peaks(np.log(power), prominence=np.log(min_ratio))[0]
    maxima = find_prominent_maxima(power, min_ratio)
    assert [index for index, _ in maxima] == indices.tolist()
    assert [width for _, width in maxima] == pytest.approx(signal.peak_widths(power, indices)[0])


@settings(max_examples=40)
@given(size=st.integers(8, 700), step=st.floats(1e-6, 1), seed=st.integers(0, 1000))
def test_raw_spectrum_integrates_to_the_variance(size, step, seed):
    curve = 1e37 * np.random.default_rng(seed).lognormal(size=size)
    frequency, power = compute_raw_spectrum(curve, step)
    assert power.sum() * frequency[0] == pytest.approx(curve.var() / curve.mean() ** 2, rel=1e-10)


@pytest.mark.filterwarnings("ignore")
def test_raw_spectrum_equals_stingrays_fractional_rms_spectrum():
    require_module("stingray")
    with np.errstate():  # the import turns on NumPy's warnings
        import stingray

    time = build_time_grid(0.05)
    counts = np.random.default_rng(0).poisson(500 + 80 * np.sin(2 * np.pi * 730 * time))
    expected = stingray.Powerspectrum(stingray.Lightcurve(time, counts, dt=STEP), norm="frac")
    frequency, power = compute_raw_spectrum(counts.astype(float), STEP)
    np.testing.assert_allclose(frequency[:-1], expected.freq, rtol=1e-9)
    np.testing.assert_allclose(power[:-1], expected.power, rtol=1e-8)


@settings(max_examples=30)
@given(hz=st.floats(300, 9000))
def test_tapered_spectrum_preserves_line_variance_and_removes_the_trend(hz):
    time = build_time_grid(0.025)
    ramp = 20 * (time - time.mean())
    curve = 1 + ramp + ramp**3 + generate_sinusoid(np.random.default_rng(0), time, hz, 1e-4)
    frequency, power = compute_power_spectrum(curve, STEP)
    assert power.sum() * frequency[0] == pytest.approx(1e-8, rel=1e-3)


def test_fpds_maximum_weights_power_by_frequency_within_the_band():
    rng, time = np.random.default_rng(0), build_time_grid(0.025)
    lines = {400: 1.0, 1200: 0.7, 3000: 5.0}
    curve = 1 + sum(generate_sinusoid(rng, time, hz, 1e-3 * rms) for hz, rms in lines.items())
    assert find_fpds_maximum(curve, STEP, 100, 2000) == pytest.approx(1200)
    assert find_fpds_maximum(curve, STEP, 100, 1000) == pytest.approx(400)
    assert np.isnan(find_fpds_maximum(np.full(500, 0.1), STEP, 100, 2000))


LINE = np.array([[5.3, np.log(2.0), np.log(0.8), np.log(0.3)]])


def test_line_covariance_equals_the_double_sum_over_time():
    t = (np.arange(600) + 0.5) / 600
    lag = t[:, None] - t
    time_covariance = 2 * np.exp(
        2j * np.pi * 5.3 * lag - np.pi * 0.8 * abs(lag) - 0.6 * (np.pi * lag) ** 2
    )
    taper = np.sin(np.pi * t) ** 2 / np.sqrt(3 / 8)
    transform = taper * np.exp(-2j * np.pi * np.outer(np.arange(12), t)) / len(t)
    expected = transform @ time_covariance @ transform.conj().T
    np.testing.assert_allclose(
        LineCovarianceModel(12).compute_covariance(LINE), expected, atol=2e-5
    )


def test_derivatives_of_the_covariance_equal_finite_differences():
    model = LineCovarianceModel(12)
    halves = model.compute_half_derivatives(LINE, np.eye(12))
    for delta, half in zip(1e-6 * np.eye(4), halves, strict=True):
        difference = (
            model.compute_covariance(LINE + delta) - model.compute_covariance(LINE - delta)
        ) / 2e-6
        np.testing.assert_allclose(half + half.T, difference, atol=1e-7)


def test_fpds_maximum_is_not_shifted_by_linear_trend():
    time = build_time_grid(0.025)
    curve = 1 + 4 * time + generate_sinusoid(np.random.default_rng(0), time, 600, 1e-4)
    assert find_fpds_maximum(curve, STEP, 100, 2000) == pytest.approx(600)
