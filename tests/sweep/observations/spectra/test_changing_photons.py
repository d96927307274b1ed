"""Drifting lines, bursts and short GTIs cause neither false twins nor diluted peaks."""

from pathlib import Path

import numpy as np
import pytest
from photon_trials import PATHS, STEP, analyse, moving, poisson, qpo, wandering

from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.observations.catalogue_rows import analyse_observation
from spreadlayer.sweep.observations.readers.lightcurves import Observation
from spreadlayer.sweep.observations.readers.lightcurves.photon_counts import PhotonCounts
from spreadlayer.sweep.observations.spectra import segments
from spreadlayer.sweep.observations.spectra.variability import find_bursts

TIME = STEP * np.arange(40 * 8192)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("kind", PATHS)
def test_twins_are_reported_only_for_two_drifting_lines(rng, kind):
    hz = moving(rng, 40, kind)
    lower, upper = wandering(rng, hz, 4, 0.08), wandering(rng, hz + 300, 30, 0.08)
    rows = analyse(poisson(rng, 40, 1e4, lower), window=40)
    assert rows["detected"].all() and rows["twin_separation_hz"].isna().all()
    rows = analyse(poisson(rng, 40, 1e4, lower + upper), window=10)
    assert rows["twin_separation_hz"].median() == pytest.approx(300, abs=25)


@pytest.mark.parametrize(
    ("second_hz", "peak_count", "note"), [(860, 1, "as one"), (1100, 2, "not twins")]
)
def test_alternating_peaks_are_not_twins(rng, second_hz, peak_count, note):
    hz = np.where(TIME % 8 < 4, 800, second_hz)
    rows = analyse(poisson(rng, 40, 8000, wandering(rng, hz, 4, 0.1)), notes := [], window=40)
    assert len(rows) == peak_count and rows["twin_separation_hz"].isna().all()
    assert any(note in each for each in notes)
    both = qpo(rng, 40, 800, 4, 0.07) + qpo(rng, 40, second_hz, 4, 0.07)
    rows = analyse(poisson(rng, 40, 8000, both), window=40)
    assert list(rows["twin_separation_hz"]) == pytest.approx([second_hz - 800] * 2, abs=2)


def test_twins_in_short_windows_require_recurrence(rng):
    lower, upper = (qpo(rng, 12, hz, 4, 0.1) for hz in (800, 1100))
    for windows in ([2], [2, 4]):
        is_on = np.isin(TIME[: len(lower)] // 2, windows)
        rows = analyse(poisson(rng, 12, 2e4, lower + upper * is_on), window=2)
        assert len(rows) == 6 + len(windows)
        assert rows["twin_separation_hz"].count() == 4 * (len(windows) - 1)


@pytest.mark.parametrize(
    ("pulse_hz", "numbers"),
    [(29.6, [1, 2, 5, 6]), (13.1, [1, 9, 11]), (41.3, [2, 5, 7]), (150.3, [1, 2]), (90, [1, 2, 5])],
)
def test_harmonics_of_a_pulsation_are_not_twins(rng, pulse_hz, numbers):
    pulses = sum(qpo(rng, 8, number * pulse_hz, 0, 0.1) for number in numbers)
    rows = analyse(poisson(rng, 8, 1e4, pulses), notes := [], window=8)
    assert sorted(rows["peak_hz"]) == pytest.approx(pulse_hz * np.array(numbers[-2:]), abs=0.7)
    assert rows["twin_separation_hz"].isna().all()
    assert any(f"one pulsation, near {pulse_hz:.2g} Hz" in note for note in notes)


@pytest.mark.parametrize(
    ("lower_hz", "upper_hz", "fwhm", "pulse_hz"),
    [(600, 900, 0, 37), (750, 900, 0, 37), (600, 900, 6, 300), (750, 900, 6, 150)],
)
def test_twins_at_an_integer_ratio_are_kept(rng, lower_hz, upper_hz, fwhm, pulse_hz):
    twins = qpo(rng, 8, lower_hz, fwhm, 0.12) + qpo(rng, 8, upper_hz, fwhm, 0.12)
    counts = poisson(rng, 8, 1e4, twins + qpo(rng, 8, pulse_hz, 0, 0.1))
    rows = analyse(counts, window=8, min_hz=400)
    assert list(rows["twin_separation_hz"]) == pytest.approx([upper_hz - lower_hz] * 2, abs=3)


def test_drift_is_tracked_despite_a_weak_average_peak(rng):
    rows = analyse(poisson(rng, 40, 7000, wandering(rng, 800 + 1.5 * TIME, 4, 0.08)))
    midpoints = (rows["t_start_s"] + rows["t_stop_s"]) / 2
    np.testing.assert_allclose(rows["peak_hz"], 800 + 1.5 * midpoints, atol=4)
    assert len(rows) >= 8 and set(rows["track"]) == {1} and rows["quality"].median() > 100
    assert rows["rms"].median() == pytest.approx(0.08, rel=0.15)


def test_steady_line_has_no_drift_note(rng):
    rows = analyse(poisson(rng, 40, 4000, qpo(rng, 40)), notes := [])
    assert rows["detected"].all() and not any("drifts" in note for note in notes)


@pytest.mark.parametrize("window", [None, 40])
def test_burst_is_separated_from_persistent_emission(rng, window):
    burst = 12 * np.clip(TIME - 15, 0, 1) * np.exp(-np.clip(TIME - 16, 0, None) / 1.5)
    variation = qpo(rng, 40, 800, 5, 0.08) + burst * (1 + qpo(rng, 40, 581, 0, 0.06))
    rows = analyse(poisson(rng, 40, 5000, variation), notes := [], window=window)
    persistent, burst_rows = (rows[(rows["peak_hz"] - hz).abs() < 3] for hz in (800, 581))
    persistent = persistent[persistent["track"] == 1]
    assert (
        persistent["rms"].mean() == pytest.approx(0.08, rel=0.1) and persistent["mean"].max() < 5200
    )
    assert burst_rows["t_start_s"].min() >= 14 and burst_rows["t_stop_s"].max() <= 25
    assert rows["twin_separation_hz"].isna().all()
    assert rows.drop_duplicates("t_start_s")["exposure_s"].sum() == 40
    assert any("a burst or flare from 14 s" in note for note in notes)


def test_pulses_steps_and_red_noise_are_not_bursts(rng):
    time = np.arange(3000)
    red = np.exp(np.convolve(rng.normal(size=3019), np.ones(20), "valid") / 20)
    for rate in (0.05, 2, 1000 * red, 100 + 900 * (time % 50 < 5), np.where(time < 2000, 100, 400)):
        assert not find_bursts(rng.poisson(rate, 3000).astype(float), 1.0).any()
    two_burst_rate = 100 + 900 * (time % 1000 // 10 == 70) * (time < 2000)
    assert find_bursts(rng.poisson(two_burst_rate).astype(float), 1.0)[
        [705, 1200, 1705]
    ].tolist() == [1, 0, 2]


@pytest.mark.parametrize("min_hz", [0, 0.001, 0.01, 0.05])
def test_segments_cover_most_of_unequal_gtis(min_hz):
    lengths = 8 * np.array([50, 460, 120, 300, 90, 210, 380, 160, 250, 70])
    photons = PhotonCounts("x", 1 / 8, 1000.0 * np.arange(10), lengths, None, 1, "")
    length = segments.choose_segment_length(photons, AnalysisSettings(min_hz=min_hz, max_hz=2))
    assert (lengths // length * length).sum() >= 0.75 * lengths.sum()
    assert length / 8 > (60 if min_hz else 25)


def analyse_slow_pulsar(rng, hz, notes, segment=None):
    """Return the rows of a pulsar in GTIs that default segments of 72 s fill."""
    lengths = 8 * np.array([50, 460] + [76] * 14 + [151] * 3)
    starts = 1000.0 * np.arange(len(lengths))

    def read_counts(index, first_bin, bin_count):
        return counts[index, first_bin : first_bin + bin_count]

    time = starts[:, None] + np.arange(lengths.max()) / 8
    counts = rng.poisson(10 + 3 * np.sin(2 * np.pi * hz * time)).astype(float)
    photons = PhotonCounts("x", 1 / 8, starts, lengths, read_counts, 1, "count")
    analysis = AnalysisSettings(min_hz=0.01, max_hz=2, window=starts[-1])
    assert segments.choose_segment_length(photons, analysis) == 8 * 72
    observation = Observation([], None, [photons])
    return analyse_observation(Path("x"), observation, analysis, notes, segment)


@pytest.mark.parametrize("hz", [0.035, 0.0503, 0.057])
def test_segments_are_lengthened_for_a_line_at_their_lower_limit(rng, hz):
    (row,) = analyse_slow_pulsar(rng, hz, notes := []).to_dict("records")
    assert row["segment_s"] * hz > 5 and not any("biased" in note for note in notes)
    assert row["peak_hz"] == pytest.approx(hz, abs=3 * row["peak_err_hz"])


def test_line_at_the_lower_limit_of_given_segments_is_noted(rng):
    rows = analyse_slow_pulsar(rng, 0.0503, notes := [], segment=75)
    assert set(rows["segment_s"]) == {75}
    assert any("under 5 cycles in a segment" in note for note in notes)


def test_unused_time_and_excess_noise_are_noted(rng):
    analyse(2 * poisson(rng, 10.25, 2000), notes := [])
    assert any("0.25 s (2.4%) of the good time" in note for note in notes)
    assert any("2 times the Poisson level" in note for note in notes)
