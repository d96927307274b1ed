"""Steady-state detection on series with a known relaxation."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from synthetic_curves import build_time_grid, generate_lorentzian

from spreadlayer.core import Parameters
from spreadlayer.core.storage.run_file.steady_span import (
    MAX_DRIFT_FRACTION,
    compute_mean_error,
    detect_run_steady_state,
    detect_steady_state,
)

DT = 2e-4
TIME = build_time_grid(0.4, DT)


def build_relaxation(time_scale, time=TIME):
    return 1 - 0.8 * np.exp(-time / time_scale)


@pytest.mark.parametrize("time_scale", [0.005, 0.02, 0.05])
def test_span_starts_when_slowest_series_nears_limit(time_scale):
    start_index = detect_steady_state(
        {"mass": build_relaxation(time_scale / 3), "energy": build_relaxation(time_scale)}, DT
    ).start_index
    assert build_relaxation(time_scale)[start_index] > 1 - MAX_DRIFT_FRACTION
    assert TIME[start_index] < time_scale * np.log(0.8 / (MAX_DRIFT_FRACTION / 2)) + 0.4 / 30


def test_constant_series_is_steady_from_start():
    assert (
        detect_steady_state({"mass": np.ones(2000), "luminosity": np.zeros(2000)}, DT).start_index
        == 0
    )


def test_overshoot_is_excluded_from_span():
    values = build_relaxation(0.01) + 0.3 * np.exp(-(((TIME - 0.1) / 0.02) ** 2))
    assert 0.125 < TIME[detect_steady_state({"energy": values}, DT).start_index] < 0.16


@pytest.mark.parametrize("frequency_hz", [17, 40, 63, 80, 100])
def test_limit_cycle_is_steady(frequency_hz):
    values = build_relaxation(0.02) * (1 + 0.4 * np.sin(2 * np.pi * frequency_hz * TIME + 1))
    start_index = detect_steady_state(
        {"mass": build_relaxation(0.02), "luminosity": values}, DT, 0.03
    ).start_index
    assert 0.07 < TIME[start_index] < 0.15


def test_flicker_is_steady_and_mean_error_matches_scatter():
    rng = np.random.default_rng(1)
    curves = [1 + generate_lorentzian(rng, TIME, 0, 50, 0.05) for _ in range(200)]
    assert (
        np.mean([detect_steady_state({"L": curve}, DT).start_index is not None for curve in curves])
        > 0.95
    )
    estimated_error = np.sqrt(np.mean([compute_mean_error(curve) ** 2 for curve in curves]))
    assert estimated_error == pytest.approx(np.std([curve.mean() for curve in curves]), rel=0.15)


@pytest.mark.parametrize("time_scale", [0.12, 0.3, 1.0])
def test_slow_relaxation_is_steady_only_after_suggested_span(time_scale):
    detection = detect_steady_state(
        {"mass": build_relaxation(0.01), "energy": build_relaxation(time_scale)}, DT
    )
    assert detection.start_index is None and detection.reason.startswith(
        "the energy still rises by"
    )
    assert detection.suggested_span < 12 * time_scale
    assert detect_steady_state(
        {"energy": build_relaxation(time_scale, build_time_grid(detection.suggested_span, DT))}, DT
    ).start_index


def test_drift_is_detected_in_noise_and_extrapolated_to_relaxation_time():
    noisy = 1 - TIME + generate_lorentzian(np.random.default_rng(2), TIME, 80, 10, 0.1)
    assert "falls" in detect_steady_state({"luminosity": noisy}, DT).reason
    drifting = {"mass": 1 + 0.02 * TIME}
    assert detect_steady_state(drifting, DT, relaxation_time=0.03).start_index == 0
    assert detect_steady_state(drifting, DT, relaxation_time=10).suggested_span == 80


def test_short_run_is_not_classified_as_steady():
    assert detect_steady_state({"mass": np.ones(150)}, DT) == (
        None,
        "the drift test requires 0.04 s and 120 samples",
        0.12,
    )


def test_drift_above_100_percent_is_formatted_without_exponent():
    reason = detect_steady_state({"mass": TIME**10}, DT).reason
    assert re.fullmatch(r"the mass still rises by [1-9]\d0% in the last [\d.]+ s", reason)


def detect_continued_run(amplitude, duration=0.4, **values):
    """`amplitude` gives the relative amplitude of a wave against the time since the restart."""
    values = {"parent": "parent", "start_time": 1, "duration": 1 + duration} | values
    time = build_time_grid(duration + DT, DT)
    run = SimpleNamespace(
        parameters=Parameters(mdot=1e-8, sample_interval=DT, **values),
        series=lambda name: np.ones(len(time)),
        lightcurve=lambda observer: 1 + amplitude(time) * np.sin(2 * np.pi * 480 * time),
    )
    return detect_run_steady_state(run, len(time))


@pytest.mark.parametrize(("depletion_time", "expected_s"), [(0.03, 0.09), (0.06, 0.18)])
def test_continued_run_drops_three_depletion_times(depletion_time, expected_s):
    detection = detect_continued_run(lambda time: 0.05, depletion_time=depletion_time)
    assert detection.start_index * DT == pytest.approx(expected_s)
    assert detect_continued_run(lambda time: 0.05, parent=None, start_time=0).start_index == 0


@pytest.mark.parametrize("parent_amplitude", [0, 0.15])
@pytest.mark.parametrize("memory_s", [0.11, 0.2])
def test_spin_up_lasts_while_the_amplitude_is_the_parents(parent_amplitude, memory_s):
    detection = detect_continued_run(lambda t: np.where(t < memory_s, parent_amplitude, 0.05))
    assert memory_s <= detection.start_index * DT <= memory_s + 0.011


def test_later_burst_is_not_dropped():
    detection = detect_continued_run(lambda t: np.where(abs(t - 0.1) < 0.05, 0.15, 0.05))
    assert detection.start_index * DT == pytest.approx(0.09)


@pytest.mark.parametrize(("memory_s", "duration"), [(0, 0.05), (0, 0.12), (0.11, 0.14)])
def test_short_continued_run_names_a_sufficient_length(memory_s, duration):
    def compute_amplitude(time):
        return np.where(time < memory_s, 0.15, 0.05)

    start_index, reason, span = detect_continued_run(compute_amplitude, duration)
    assert start_index is None and "remembers its parent" in reason
    assert detect_continued_run(compute_amplitude, span).start_index * DT >= max(memory_s, 0.09)
