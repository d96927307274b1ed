"""Steady peaks of known shape are found, and their errors match the scatter between seeds."""

import numpy as np
import pytest
from steady_peaks import (
    NOISE_SPECTRA,
    RMS,
    SIGNALS,
    STEP,
    find_steady_peaks,
    generate_masked_peak,
    measure_false_positive_rate,
    measure_recovery,
    measure_two_state_agreement,
)
from synthetic_curves import (
    build_time_grid,
    generate_coloured_noise,
    generate_lorentzian,
    generate_red_noise,
    generate_sinusoid,
)

from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.timing.steady_peaks import (
    add_drift_errors,
    assign_harmonic_numbers,
    compute_rms_limit,
    find_peaks_by_order,
)


@pytest.mark.parametrize("name", ["Lorentzian, Q = 25", "Lorentzian, Q = 5", "Gaussian, Q = 5"])
def test_stochastic_peak_is_one_detection_whose_errors_match_the_scatter(name):
    result = measure_recovery(name, 100)
    assert result["found"] == 1 and result["split"] <= 0.03
    assert result["frequency"] == pytest.approx(SIGNALS[name][1], abs=3)
    # A Lorentzian has up to 15% of its power in wings that lie under the continuum.
    expected = 0.95 if name.startswith("Lorentzian") else 1
    assert result["rms"] / RMS == pytest.approx(expected, abs=0.045)
    # 100 trials give the scatter to 7%. The jackknife omits the baseline's error, up to 10%.
    assert 0.8 < result["frequency scatter/error"] < 1.3
    assert 0.8 < result["rms scatter/error"] < 1.3
    if name.startswith("Lorentzian"):  # truncating the wings of a broad peak raises its coherence
        assert result["fwhm"] == pytest.approx(SIGNALS[name][2], rel=0.2)


def test_false_positive_rate_is_at_most_two_percent():
    assert np.mean([measure_false_positive_rate(name, 40) for name in NOISE_SPECTRA]) <= 0.02


def test_slow_cycle_does_not_mask_a_peak_with_a_thousandth_of_its_rms():
    rng, time = np.random.default_rng(3), build_time_grid(0.3, STEP)
    curve = (
        1 + generate_sinusoid(rng, time, 62, 0.2) + generate_lorentzian(rng, time, 900, 30, 2e-4)
    )
    slow, fast = find_steady_peaks(curve, STEP, AnalysisSettings())
    assert (slow.frequency, slow.rms) == pytest.approx((62, 0.2), rel=0.01)
    # Realisations of this Lorentzian scatter by 3 Hz, and by 10% in rms.
    assert fast.frequency == pytest.approx(900, abs=10)
    assert fast.rms == pytest.approx(2e-4, rel=0.3)


def test_phase_modulated_cycle_is_detected_in_six_periods():
    rng, time = np.random.default_rng(5), build_time_grid(0.1, STEP)
    detections = []
    for _ in range(40):
        phase = 2 * np.pi * (60 * time + rng.random()) + 0.8 * np.sin(2 * np.pi * 7 * time + 2)
        curve = 1 + 0.2 * np.sqrt(2) * np.sin(phase) + generate_lorentzian(rng, time, 0, 300, 0.06)
        detections += [
            (x.frequency, x.rms) for x in find_steady_peaks(curve, STEP, AnalysisSettings())[:1]
        ]
    assert len(detections) >= 36
    # The modulation shifts the frequency by up to 0.8 · 7 Hz.
    assert np.allclose(detections, (60, 0.2), rtol=(0.1, 0.15))


def test_band_limits_and_rms_floor_are_applied():
    rng, time = np.random.default_rng(4), build_time_grid(0.2, STEP)
    curve = 1 + sum(generate_sinusoid(rng, time, hz, rms) for hz, rms in [(90, 0.1), (700, 1e-3)])
    for settings, expected in [
        ({"steady_min_hz": 100}, [700]),
        ({"max_hz": 600}, [90]),
        ({"rms_floor": 0.01}, [90]),
    ]:
        peaks = find_steady_peaks(curve, STEP, AnalysisSettings(**settings))
        assert [round(peak.frequency) for peak in peaks] == expected
    assert find_steady_peaks(np.ones(2000), STEP, AnalysisSettings()) == []


def test_replicas_of_a_two_state_flow_agree_only_with_drift_errors():
    agreement = measure_two_state_agreement(50)
    assert agreement["frequency", "blocks"] < 0.8 < agreement["frequency", "full"]
    assert agreement["rms", "full"] > 0.85


def test_drift_errors_of_a_sinusoid_are_negligible():
    rng, time = np.random.default_rng(9), build_time_grid(0.1, STEP)
    (peak,) = find_steady_peaks(
        1 + generate_sinusoid(rng, time, 683, 0.02), STEP, AnalysisSettings()
    )
    with_drift = add_drift_errors(peak, STEP)
    assert with_drift.error < 0.5 and with_drift.rms_error < 0.02 * peak.rms
    assert with_drift.fwhm_error < peak.fwhm_error + 0.05 * peak.fwhm


def test_fwhm_drift_error_of_a_stochastic_peak_matches_rayleigh_statistics():
    rng, time = np.random.default_rng(9), build_time_grid(0.1, STEP)
    broad_peak = generate_coloured_noise(
        rng, time, lambda f: np.exp(-(((f - 500) / 60) ** 2)), 0.05
    )
    peak = find_steady_peaks(1 + broad_peak, STEP, AnalysisSettings())[0]
    added_variance = add_drift_errors(peak, STEP).fwhm_error ** 2 - peak.fwhm_error**2
    assert np.sqrt(added_variance) / peak.fwhm == pytest.approx(
        np.sqrt(4 / np.pi - 1), rel=0.3
    )  # Rayleigh


def test_rms_of_a_narrow_line_includes_its_pedestal():
    rng, time = np.random.default_rng(10), build_time_grid(0.5, STEP)
    broad_peak = generate_coloured_noise(
        rng, time, lambda f: np.exp(-(((f - 500) / 100) ** 2)), 0.05
    )
    peak = find_steady_peaks(
        1 + broad_peak + generate_sinusoid(rng, time, 492, 0.06), STEP, AnalysisSettings()
    )[0]
    assert peak.rms == pytest.approx(np.hypot(broad_peak.std(), 0.06), rel=0.1)


def list_orders_and_frequencies(peaks):
    return [(order, round(peak.frequency, -2)) for peak, order in peaks]


def test_search_by_order_detects_a_peak_masked_by_noise_in_another_order():
    rng, time = np.random.default_rng(6), build_time_grid(0.1, STEP)
    total_count = by_order_count = 0
    for _ in range(20):
        components = generate_masked_peak(rng, time)
        total_count += any(
            x.frequency > 400
            for x in find_steady_peaks(1 + components.sum(1), STEP, AnalysisSettings())
        )
        peaks = find_peaks_by_order(components, 1.0, STEP, AnalysisSettings())
        by_order_count += any(m == 1 and abs(x.frequency - 700) < 70 for x, m in peaks)
    assert total_count < 10 and by_order_count == 20


def test_false_positive_rate_of_six_orders_is_at_most_two_percent():
    assert (
        np.mean([measure_false_positive_rate(name, 20, 0.1, orders=6) for name in NOISE_SPECTRA])
        <= 0.02
    )


def test_only_phase_locked_components_of_two_orders_are_merged():
    rng, time = np.random.default_rng(7), build_time_grid(0.2, STEP)
    first, second = (generate_lorentzian(rng, time, 600, 60, 0.01) for _ in range(2))
    ((peak, order),) = find_peaks_by_order(np.c_[0.5 * first, first], 1.0, STEP, AnalysisSettings())
    assert order == 1 and peak.rms == pytest.approx(1.5 * first.std(), rel=0.1)
    assert list_orders_and_frequencies(
        find_peaks_by_order(np.c_[first, first], 1.0, STEP, AnalysisSettings())
    ) == [(None, 600)]
    peaks = find_peaks_by_order(np.c_[0.5 * second, first], 1.0, STEP, AnalysisSettings())
    assert list_orders_and_frequencies(peaks) == [(1, 600), (0, 600)]


@pytest.mark.parametrize("hz", [25, 700, 1995])
def test_rms_limit_includes_lines_in_the_band_but_no_trend_or_other_line(hz):
    rng, time = np.random.default_rng(8), build_time_grid(0.3, STEP)
    baseline = 1 + 0.1 * time + generate_sinusoid(rng, time, 3000, 0.01)
    assert compute_rms_limit(baseline, STEP, AnalysisSettings()) == AnalysisSettings().rms_floor
    limit = compute_rms_limit(
        baseline + generate_sinusoid(rng, time, hz, 1e-4), STEP, AnalysisSettings()
    )
    assert limit == pytest.approx(1e-4 / baseline.mean(), rel=0.01)


@pytest.mark.parametrize("cycle_count", [4.05, 4.15, 4.25])
def test_low_frequency_line_between_two_bins_is_measured(cycle_count):
    time = np.arange(2000) * 5e-5
    luminosity = 1 + 0.01 * np.cos(2 * np.pi * cycle_count * time / 0.1)
    (peak,) = find_steady_peaks(luminosity, 5e-5, AnalysisSettings())
    assert peak.frequency == pytest.approx(cycle_count / 0.1, rel=0.05)


TIME = build_time_grid(0.5, STEP)


def measure_harmonics(rng, curve):
    """Return k and the fundamental's frequency for each peak, by ascending frequency."""
    peaks = find_steady_peaks(
        1 + curve + generate_red_noise(rng, TIME, 1, 1e-3), STEP, AnalysisSettings()
    )
    peaks.sort(key=lambda peak: peak.frequency)
    return [(k, base.frequency) for k, base in assign_harmonic_numbers(peaks)]


def test_phase_locked_harmonics_are_assigned_even_if_stronger_than_the_fundamental():
    rng = np.random.default_rng(1)
    phase = 2 * np.pi * 400 * TIME + np.cumsum(rng.normal(0, 0.05, TIME.size))
    curve = 0.02 * np.cos(phase) + 0.03 * np.sin(2 * phase) + 0.01 * np.cos(3 * phase)
    assert measure_harmonics(rng, curve) == [(k, pytest.approx(400, abs=4)) for k in (1, 2, 3)]


def test_independent_peak_at_twice_the_frequency_is_not_a_harmonic():
    rng = np.random.default_rng(2)
    curve = generate_lorentzian(rng, TIME, 400, 20, 0.03) + generate_lorentzian(
        rng, TIME, 800, 40, 0.02
    )
    assert measure_harmonics(rng, curve) == [(1, pytest.approx(hz, abs=8)) for hz in (400, 800)]
