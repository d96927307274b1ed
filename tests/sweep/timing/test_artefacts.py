"""Lines of the time-step rate and aliases are excluded, and physical peaks are kept."""

import math

import numpy as np
import pandas as pd
import pytest
from steady_peaks import find_steady_peaks

from spreadlayer.core import Parameters, open_run, simulate
from spreadlayer.core.observing.observer import Observer
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.catalogue.measure import measure_open_run
from spreadlayer.sweep.catalogue.single_file import analyse_run
from spreadlayer.sweep.catalogue.steady import build_steady_rows
from spreadlayer.sweep.timing.artefacts import Artefact, estimate_step_phase
from spreadlayer.sweep.timing.rows import SampledLightCurve, SimulationContext
from spreadlayer.sweep.timing.spectra import split_into_windows
from spreadlayer.sweep.timing.windowed_peaks import find_peaks

DURATION = 0.1


def make_times(sample_interval):
    return np.arange(round(DURATION / sample_interval)) * sample_interval


def make_line(time, frequency, rms):
    return math.sqrt(2) * rms * np.cos(2 * np.pi * frequency * time + 1)


def make_step_residual(step_phase, rms):
    """Return a parabola in each step, with zero mean."""
    fraction = step_phase % 1
    return rms * math.sqrt(180) * (fraction * (1 - fraction) - 1 / 6)


def measure_peaks(time, orders, step_phase=None, **settings):
    """Return the steady rows, the window rows and the notes for m → fractional variation."""
    sample_interval, analysis = time[1], AnalysisSettings(**settings)
    by_order = 1e37 * np.transpose([(m == 0) + orders.get(m, 0 * time) for m in range(9)])
    step_counts = None if step_phase is None else np.floor(step_phase)
    simulation = SimulationContext(
        Parameters(sample_interval=sample_interval), by_order, np.inf, step_counts
    )
    curve = SampledLightCurve(time, by_order.sum(axis=1), sample_interval, simulation)
    steady = build_steady_rows(curve, slice(0, len(time)), analysis)
    windows = curve.generate_rows(
        split_into_windows(len(time), sample_interval, DURATION / 4), analysis
    )
    return steady, list(windows), curve.notes


def get_frequencies(rows):
    return sorted(row["peak_hz"] for row in rows if row["detected"])


@pytest.mark.parametrize("steps_per_sample", [0.0731, 0.4583, 3.3719])
def test_step_phase_is_recovered_from_its_integer_part_across_a_rate_change(steps_per_sample):
    samples = np.arange(4000)
    step_phase = 0.3 + steps_per_sample * (samples + 0.02 * np.maximum(samples - 1700, 0))
    error = estimate_step_phase(np.floor(step_phase)) - step_phase
    assert np.median(np.abs(error)) < 0.005 and np.abs(error).max() < 0.5


@pytest.mark.parametrize("seed", range(12))
def test_step_lines_are_excluded_at_any_step_rate_and_sample_interval(seed):
    rng = np.random.default_rng(seed)
    time = make_times(rng.choice([2e-5, 5e-5, 1e-4, 1.3e-4, 2e-4]))
    step_rate = np.exp(rng.uniform(np.log(1e3), np.log(4e4)))
    # Odd seeds move to the next time-step level.
    level_change = seed % 2 * (2 ** (1 / 32) - 1) * np.maximum(time - rng.uniform(0, DURATION), 0)
    step_phase = step_rate * (time + level_change) + rng.uniform()
    residual = make_step_residual(step_phase, 10 ** rng.uniform(-4, -2.7))
    steady, windows, _ = measure_peaks(time, {0: residual}, step_phase)
    assert get_frequencies(steady) == get_frequencies(windows) == []


def test_step_line_above_the_threshold_gives_an_upper_limit_and_a_note():
    time = make_times(1e-4)
    orders = {0: make_step_residual(4583 * time, 2e-3)}
    unfiltered = find_steady_peaks(1 + orders[0], 1e-4, AnalysisSettings())[0]
    assert unfiltered.frequency == pytest.approx(10_000 - 2 * 4583, abs=1) and unfiltered.rms > 1e-4
    (row,), windows, notes = measure_peaks(time, orders, 4583 * time)
    assert (row["detected"], row["note"], notes) == (
        False,
        Artefact.STEP_LINE,
        [Artefact.STEP_LINE],
    )
    assert row["rms_limit"] > 1e-4
    assert all(math.isnan(window["fpds_max_hz"]) for window in windows)


@pytest.mark.parametrize("step_rate", [4583, 9166])
@pytest.mark.parametrize(("order", "rms"), [(0, 0.02), (0, 2e-3), (1, 3e-4)])
def test_qpo_at_an_alias_of_the_step_rate_is_kept(step_rate, order, rms):
    time = make_times(1e-4)
    orders = {0: make_step_residual(step_rate * time, 1e-4)}
    orders[order] = orders.get(order, 0) + make_line(time, 834, rms)
    steady, windows, _ = measure_peaks(time, orders, step_rate * time)
    assert get_frequencies(steady) == pytest.approx([834], abs=0.5)
    assert steady[0]["rms"] == pytest.approx(rms, abs=1e-4)  # the step residual adds to it
    if order == 0:
        assert get_frequencies(windows) == pytest.approx([834] * 4, abs=0.5)


def test_step_sidebands_of_a_strong_qpo_are_excluded():
    time = make_times(1e-4)
    orders = {1: make_line(time, 610, 0.05) * (1 + make_step_residual(4583 * time, 0.05))}
    assert len(get_frequencies(measure_peaks(time, orders)[0])) > 1
    steady, windows, notes = measure_peaks(time, orders, 4583 * time)
    assert get_frequencies(steady + windows) == pytest.approx([610] * 5, abs=0.5)
    assert Artefact.STEP_LINE in notes


def test_step_lines_do_not_displace_a_weaker_physical_peak():
    time = make_times(1e-4)
    orders = {0: make_step_residual(9700 * time, 2e-3), 1: make_line(time, 1950, 3e-5)}
    _, windows, _ = measure_peaks(time, orders, 9700 * time, max_peaks=1)
    assert get_frequencies(windows) == pytest.approx([1950] * 4, abs=2)


def test_qpo_that_modulates_the_step_rate_is_kept():
    time = make_times(5e-5)
    step_phase = 9000 * time + make_line(time, 150, 0.6)
    noise = 1e-3 * np.random.default_rng(0).normal(size=len(time))
    steady, _, _ = measure_peaks(time, {0: make_line(time, 150, 2e-3) + noise}, step_phase)
    assert get_frequencies(steady) == pytest.approx([150], abs=1)


@pytest.mark.parametrize(
    ("fundamental", "numbers", "expected"),
    [
        (1370, range(1, 12), [1370]),
        (1370, range(1, 12, 2), [1370]),
        (2870, range(1, 8), []),  # the fundamental is above the band
    ],
)
def test_aliased_harmonics_are_excluded(fundamental, numbers, expected):
    time = make_times(1e-4)
    wave = sum(make_line(time, k * fundamental, 0.1 / k**2) for k in numbers)
    steady, windows, notes = measure_peaks(time, {0: wave})
    assert get_frequencies(steady) == pytest.approx(expected, abs=0.5)
    assert get_frequencies(windows) == pytest.approx(4 * expected, abs=0.5)
    assert notes == [Artefact.ALIAS]


def test_peak_at_the_alias_of_an_absent_harmonic_is_kept():
    time = make_times(1e-4)
    orders = {0: make_line(time, 1370, 0.1) + make_line(time, 10_000 - 7 * 1370, 0.01)}
    assert get_frequencies(measure_peaks(time, orders)[0]) == pytest.approx([410, 1370], abs=0.5)


@pytest.mark.parametrize(
    ("sample_interval", "frequency", "orders"),
    [(1e-3, 700, [0]), (1e-3, 700, [1]), (1e-3, 700, [0, 1]), (1e-4, 9700, [7, 8])],
)
def test_wave_above_the_nyquist_frequency_is_excluded(sample_interval, frequency, orders):
    time = np.arange(1000) * sample_interval
    waves = dict.fromkeys(orders, make_line(time, frequency, 0.01))
    (row,), windows, _ = measure_peaks(time, waves, max_hz=400)
    assert (row["detected"], row["note"], get_frequencies(windows)) == (False, Artefact.ALIAS, [])
    assert row["rms_limit"] == pytest.approx(0.01 * len(orders), rel=0.01)


def test_step_line_of_a_simulated_laminar_layer_is_excluded_from_all_tables(tmp_path):
    parameters = Parameters(
        mdot=1e-8, resolution=24, spin_period=1 / 550, equations="complete", sigma0=1e4,
        drag_coefficient=1e-3, depletion_time=0.03, keep_background=True, turn_on=0.01,
        duration=0.2, sample_interval=1e-4, tracer=False,
    )  # fmt: skip
    simulate(parameters, tmp_path / "run.h5")
    analysis, notes = AnalysisSettings(max_hz=4000), []
    with open_run(tmp_path / "run.h5") as run:
        step_rate = np.ptp(run.series("steps")[1000:]) / 0.1
        line = find_peaks(run.lightcurve(40)[1500:2000], 1e-4, analysis)[0]
        measurement = measure_open_run(run, [Observer(40)], analysis)
        table = analyse_run(run, [Observer(40)], analysis, notes)
    assert line.frequency == pytest.approx(step_rate, abs=20) and line.rms > 1e-4
    (row,) = measurement.steady
    assert (row["steady"], row["detected"], row["note"]) == (True, False, Artefact.STEP_LINE)
    assert Artefact.STEP_LINE in notes
    assert not table["detected"][table["t_start_s"] >= 0.1].any()
    assert pd.isna(table["fpds_max_hz"].iloc[-1])
