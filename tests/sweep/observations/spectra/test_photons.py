"""Timing of photon counts, checked against injected signals and against Stingray."""

import warnings

import numpy as np
import pandas as pd
import pytest
from observed_files import build_gti_hdu, generate_arrival_times, write_fits
from photon_trials import DETECTORS, STEP, analyse, detected, false_detections, poisson, qpo
from requirements import require_module

from spreadlayer.sweep.observations.readers.lightcurves import open_observation
from spreadlayer.sweep.observations.spectra import model as shapes
from spreadlayer.sweep.observations.spectra import segments
from spreadlayer.sweep.observations.spectra.leahy import compute_leahy_spectrum


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def assert_peak_matches(row, hz, rms):
    assert row["peak_hz"] == pytest.approx(hz, abs=3 * row["peak_err_hz"])
    assert row["rms"] == pytest.approx(rms, abs=3 * row["rms_err"])
    assert row["rms_err"] < 0.15 * rms


def test_a_weak_qpo_is_found_with_default_settings(rng):
    (row,) = analyse(poisson(rng, 64, 2000, qpo(rng, 64))).to_dict("records")
    assert_peak_matches(row, 830, 0.08)
    assert row["peak_err_hz"] < 1 and 5 < row["fwhm_hz"] < 13 and 6 < row["significance"] < 11
    assert row["leahy_noise"] == pytest.approx(2, abs=0.02) and row["exposure_s"] == 64


def test_default_windows_keep_the_weaker_of_twin_peaks(rng):
    rows = analyse(poisson(rng, 48, 1e4, qpo(rng, 48) + qpo(rng, 48, 1130, 80, 0.08)))
    tracks = [track for _, track in rows.sort_values("peak_hz").groupby("track", sort=False)]
    assert [len(track) for track in tracks] == [rows["t_start_s"].nunique()] * 2 != [1, 1]
    assert rows["twin_separation_hz"].mean() == pytest.approx(300, abs=15)


def test_a_drifting_qpo_is_one_peak_and_one_track(rng):
    time = STEP * np.arange(8 * 8192)
    counts = poisson(rng, 8, 1e4, 0.14 * np.sin(2 * np.pi * (800 * time + 2 * time**2)))
    assert len(analyse(counts, window=8)) == 1
    rows = analyse(counts)
    np.testing.assert_allclose(rows["peak_hz"], 800 + 2 * (rows.t_start_s + rows.t_stop_s), atol=2)
    assert len(rows) > 3 and set(rows["track"]) == {1}


@pytest.mark.parametrize("hz", [401, 401.2, 1900.5])
def test_a_strong_pulsation_has_its_rms_and_no_sidelobes(rng, hz):
    (row,) = analyse(poisson(rng, 8, 1e5, qpo(rng, 8, hz, 0, 0.3)), window=8).to_dict("records")
    assert (row["peak_hz"], row["rms"]) == (pytest.approx(hz, abs=0.05), pytest.approx(0.3, 0.03))


def test_the_error_of_a_weak_pulsation_covers_both_sides_of_its_bin(rng):
    hz = 400 + rng.choice([-0.3, 0.3], 25)
    rows = pd.concat(analyse(poisson(rng, 4, 2000, qpo(rng, 4, f, 0, 0.12)), window=4) for f in hz)
    deviations = (rows["peak_hz"] - hz).abs().to_numpy(float)
    assert deviations.max() > 0.4  # some fits pick the mirror solution
    assert np.all(deviations < 3 * rows["peak_err_hz"]) and rows["peak_err_hz"].median() < 0.3


def test_low_power_fluctuations_are_not_reported_as_dead_time(rng):
    notes = []
    rows = [analyse(poisson(rng, 1, 2000), notes, min_hz=10, max_hz=20) for _ in range(10)]
    assert pd.concat(rows)["leahy_noise"].min() < 1.7
    assert not any("dead time" in note for note in notes)


def test_qpo_is_recovered_on_red_noise(rng):
    red = sum(qpo(rng, 64, 0, fwhm, 0.1) for fwhm in (0.2, 2, 20))
    counts = poisson(rng, 64, 1e4, red + qpo(rng, 64, 5, 0.5, 0.1))
    (row,) = analyse(counts, window=64, min_hz=0.5, max_hz=100).to_dict("records")
    assert_peak_matches(row, 5, 0.1)


def test_qpo_is_recovered_on_dead_time_noise(rng):
    counts = detected(rng, 64, 600, *DETECTORS["2.5 ms, 2 detectors"])
    counts += poisson(rng, 64, 300, qpo(rng, 64, 830, 8, 0.45))
    (row,) = analyse(counts, notes := [], window=64).to_dict("records")
    assert_peak_matches(row, 830, 0.45 * 300 * 64 / counts.sum())
    assert any("dead time" in note for note in notes)


def test_upper_limit_bounds_the_rms_and_decreases_with_exposure(rng):
    limits = [
        analyse(poisson(rng, 16, 2000, qpo(rng, 16, 1800, 10, 0.05)))["rms_limit"][0]
        for _ in range(5)
    ]
    assert min(limits) > 0.05 and max(limits) < 0.12
    ratio = analyse(poisson(rng, 256, 2000))["rms_limit"][0] / np.mean(limits)
    assert ratio == pytest.approx(16**-0.25, rel=0.2)


@pytest.mark.slow
def test_false_alarm_rate_is_below_one_percent(rng):
    counts_by_case = [
        false_detections(rng, 12, 2, rate, name)
        for name in DETECTORS
        for rate in (10, 300, 2e3, 1e5)
    ]
    searched, false_count = np.sum(counts_by_case, axis=0)
    assert searched > 200 and false_count < 0.01 * searched


@pytest.mark.parametrize(("rate", "paralysable"), [(200, False), (1000, False), (400, True)])
def test_dead_time_modulation_is_not_detected_as_a_peak(rng, rate, paralysable):
    rows = analyse(detected(rng, 200, rate, 2.5e-3, paralysable, 1))
    assert not rows["detected"].any() and rows["rms_limit"].notna().all()


def test_saturated_detector_gives_a_note_and_no_measurement(rng):
    rows = analyse(detected(rng, 8, 1e4, 2.5e-3, False, 1), notes := [])
    assert not rows["detected"].any() and rows["rms_limit"].isna().all()
    assert any("cospectrum" in note for note in notes)


@pytest.mark.parametrize(("centre", "width"), [(100, 1e-6), (100.4, 1e-6), (100.4, 3)])
def test_the_line_shape_is_the_transform_of_its_autocorrelation(centre, width):
    lags, bins = np.linspace(-1, 1, 20_001), np.arange(95.0, 106)
    waves = np.cos(2 * np.pi * np.outer(bins - centre, lags))
    expected = np.trapezoid(np.exp(-np.pi * width * abs(lags)) * (1 - abs(lags)) * waves, lags)
    np.testing.assert_allclose(shapes.lorentzian(bins, centre, width), expected, atol=1e-6)


@pytest.mark.slow
def test_stingray_gives_the_same_spectrum_and_peak(rng, tmp_path):
    require_module("stingray")
    times = generate_arrival_times(rng, poisson(rng, 40, 4000, qpo(rng, 40, rms=0.1)))
    good = [(0, 17.5), (20.25, 40)]
    path = write_fits(tmp_path / "a.evt", {"TIME": times}, build_gti_hdu(*good))
    with open_observation(path) as observation:
        (photons,) = observation.photons
        window = segments.list_all_segments(photons, 8192)
        spectrum = compute_leahy_spectrum(photons, window, 8192)
        counts = np.concatenate([photons.read(*segment, 8192) for segment in window])
    (row,) = analyse(counts, window=36).to_dict("records")

    # Importing Stingray turns on NumPy's warnings, which must not outlast this test.
    with warnings.catch_warnings(action="ignore"), np.errstate():
        from astropy.modeling import models
        from stingray import AveragedPowerspectrum, EventList
        from stingray.modeling import fit_powerspectrum

        events = EventList(times, gti=np.array(good))
        reference = AveragedPowerspectrum.from_events(events, STEP, 1, norm="leahy", silent=True)
        model = models.Lorentz1D(2, 828, 10) + models.Const1D(2)
        np.random.seed(0)  # noqa: NPY002 (Stingray draws its starting point from this generator)
        height, hz, fwhm, _ = fit_powerspectrum(reference, model, [2, 828, 10, 2])[1].p_opt
    assert reference.m == len(window) == 36
    np.testing.assert_allclose(spectrum.power[1:4096], reference.power, rtol=1e-9)
    rms = np.sqrt(np.pi / 2 * height * fwhm / reference.nphots) / np.sinc(hz * STEP)
    assert row["peak_hz"] == pytest.approx(hz, abs=0.05)
    assert (row["fwhm_hz"], row["rms"]) == (pytest.approx(fwhm, 0.08), pytest.approx(rms, 0.02))
