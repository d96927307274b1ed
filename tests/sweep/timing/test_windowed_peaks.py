"""The peak finder on seeded curves with known signals."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from peak_trials import (
    NULL_CURVES,
    RMS,
    SIGNALS,
    measure_false_positive_rate,
    measure_recovery,
    measure_twin_detection_rate,
)
from synthetic_curves import STEP, build_time_grid, generate_lorentzian, generate_sinusoid

from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.timing.windowed_peaks import find_peaks

TIME = build_time_grid(0.025)


def measure_sinusoids(lines, base=1.0, time=TIME, **analysis):
    """Return the peaks of `base` times a sum of sinusoids, given as frequency → rms."""
    rng = np.random.default_rng(0)
    curve = base * (1 + sum(generate_sinusoid(rng, time, hz, rms) for hz, rms in lines.items()))
    return find_peaks(curve, time[1], AnalysisSettings(**analysis))


def get_frequencies(peaks):
    return [peak.frequency for peak in peaks]


@pytest.mark.parametrize("name", SIGNALS)
def test_error_coverage_matches_the_nominal_probability(name):
    # Expected: 68% and 95%. The bounds are three standard errors of 120 trials, 13% and 6%,
    # and for the tail of an error that is itself estimated, as in Student's t, 3% more.
    result = measure_recovery(name, 120)
    assert result.found > 0.85
    assert result.extra < 0.05
    assert 0.55 < result.within_one < 0.81
    assert result.within_two > 0.86
    assert result.rms == pytest.approx(RMS, rel=0.15)


def test_error_of_a_sinusoid_is_near_the_cramer_rao_bound():
    bound = np.sqrt(12 / len(TIME)) / (2 * np.pi * 0.025) * 0.01
    assert bound < measure_recovery("sinusoid, 1% white noise", 30).error < 1.7 * bound


def test_broad_qpo_in_a_long_window_is_one_peak_with_the_injected_fwhm():
    result = measure_recovery("Lorentzian, 60 Hz", 20, window=0.5)
    assert (result.found, result.extra) == (1, 0)
    assert result.fwhm == pytest.approx(60, rel=0.15)
    assert result.rms == pytest.approx(RMS, rel=0.05)


@pytest.mark.parametrize("name", NULL_CURVES)
def test_false_positive_rate_on_noise_and_trends_is_below_one_percent(name):
    assert measure_false_positive_rate(name, 300) < 0.01


@pytest.mark.parametrize(("fwhm", "window"), [(0, 0.025), (10, 0.025), (50, 0.25)])
def test_twin_peaks_separated_by_300_hz_are_both_detected(fwhm, window):
    assert measure_twin_detection_rate(fwhm, 25, window) > 0.9


@settings(max_examples=40)
@given(hz=st.floats(250, 1990), log_rms=st.floats(-5, -2), log_scale=st.floats(-12, 38))
def test_sinusoid_is_measured_to_a_thousandth_of_a_bin(hz, log_rms, log_scale):
    (peak,) = measure_sinusoids({hz: 10**log_rms}, base=10**log_scale)
    assert peak.frequency == pytest.approx(hz, abs=0.04)
    assert peak.rms == pytest.approx(10**log_rms, rel=0.01)
    assert peak.fwhm == pytest.approx(4)


@pytest.mark.parametrize("hz", [220, 232, 236, 240, 246])
def test_sinusoid_of_six_cycles_is_measured_to_a_four_hundredth_of_a_bin(hz):
    (peak,) = measure_sinusoids({hz: 0.01})
    assert peak.frequency == pytest.approx(hz, abs=0.1)
    assert peak.rms == pytest.approx(0.01, rel=0.01)


def test_weak_line_is_detected_while_the_luminosity_doubles():
    (peak,) = measure_sinusoids({913: 1e-5}, base=2 - np.exp(-TIME / 0.03))
    assert peak.frequency == pytest.approx(913, abs=2)


def test_drifting_line_is_one_peak_at_its_mean_frequency():
    curve = 1 + generate_sinusoid(np.random.default_rng(0), TIME, 640, 1e-3, drift=1600)
    (peak,) = find_peaks(curve, STEP, AnalysisSettings())
    assert peak.frequency == pytest.approx(640, abs=peak.error)
    assert peak.error < 8
    assert 20 < peak.fwhm < 60
    assert peak.rms == pytest.approx(1e-3, rel=0.03)


def test_strongest_lines_are_returned_by_descending_rms():
    lines = {352: 1e-2, 530: 2e-4, 704: 3e-3, 1056: 1e-4, 1408: 3e-5, 1760: 1e-5}
    assert get_frequencies(measure_sinusoids(lines)) == pytest.approx([352, 704, 530], abs=0.5)
    all_peaks = measure_sinusoids(lines, max_peaks=10)
    assert get_frequencies(all_peaks) == pytest.approx([352, 704, 530, 1056, 1408, 1760], abs=1)
    assert [peak.rms for peak in all_peaks] == pytest.approx(sorted(lines.values())[::-1], rel=0.05)


def test_long_window_resolves_close_lines():
    peaks = measure_sinusoids({800: 1e-3, 830: 7e-4}, time=build_time_grid(0.5))
    assert get_frequencies(peaks) == pytest.approx([800, 830], abs=0.05)


def test_coherent_line_is_detected_next_to_a_broad_qpo():
    rng, time = np.random.default_rng(4), build_time_grid(0.5)
    curve = (
        1 + generate_lorentzian(rng, time, 900, 80, 1e-3) + generate_sinusoid(rng, time, 401, 3e-4)
    )
    broad, narrow = find_peaks(curve, STEP, AnalysisSettings())
    assert broad.frequency == pytest.approx(900, abs=3 * broad.error)
    assert narrow.frequency == pytest.approx(401, abs=0.2)


@pytest.mark.parametrize("hz", [20, 55, 90, 130, 2010, 2050, 2130, 2500, 9990])
def test_lines_outside_the_band_give_no_peak_at_its_edges(hz):
    assert measure_sinusoids({hz: 1e-2}) == []


@pytest.mark.parametrize(("hz", "expected_count"), [(590, 0), (610, 1), (990, 1), (1010, 0)])
def test_band_limits_are_exact(hz, expected_count):
    assert len(measure_sinusoids({hz: 1e-3}, min_hz=600, max_hz=1000)) == expected_count


def test_aliased_harmonic_is_excluded():
    coarse_time = build_time_grid(0.1, step=2e-4)
    assert get_frequencies(
        measure_sinusoids({1130: 1e-2, 3 * 1130: 1e-3}, time=coarse_time)
    ) == pytest.approx([1130])
    unrelated = measure_sinusoids({1130: 1e-2, 1650: 1e-3}, time=coarse_time)
    assert get_frequencies(unrelated) == pytest.approx([1130, 1650], abs=0.1)


@pytest.mark.parametrize("level", [1.0, 0.1, 5.93e36])
def test_constant_curve_has_no_peak(level):
    assert find_peaks(np.full(500, level), STEP, AnalysisSettings(rms_floor=1e-12)) == []


def test_line_below_rms_floor_is_excluded():
    lines = {700: 1e-4, 1200: 5e-7}
    assert get_frequencies(measure_sinusoids(lines)) == pytest.approx([700], abs=0.1)
    assert get_frequencies(measure_sinusoids(lines, rms_floor=1e-7)) == pytest.approx(
        [700, 1200], abs=0.1
    )


@settings(max_examples=150)
@given(
    size=st.integers(32, 900),
    seed=st.integers(0, 10_000),
    kind=st.sampled_from(["spike", "steps", "square", "lognormal", "rounded"]),
    min_hz=st.sampled_from([0, 100, 1900]),
    max_hz=st.sampled_from([1950, 2000, 8000]),
)
def test_any_curve_gives_finite_peaks_within_the_band(size, seed, kind, min_hz, max_hz):
    rng, k = np.random.default_rng(seed), np.arange(size)
    curve = {
        "spike": 1 + 1e6 * (k == rng.integers(size)),
        "steps": 1.0 + np.cumsum(rng.uniform(size=size) < 0.02),
        "square": 1.0 + k // rng.integers(1, 30) % 2,
        "lognormal": rng.lognormal(0, 8, size),
        "rounded": np.round(1 + 1e-4 * np.sin(k * rng.uniform(0, 3)), 4),
    }[kind]
    for peak in find_peaks(curve, STEP, AnalysisSettings(min_hz=min_hz, max_hz=max_hz)):
        assert min_hz <= peak.frequency <= max_hz
        assert all(0 < value < np.inf for value in (peak.error, peak.fwhm, peak.rms))
