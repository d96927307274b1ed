"""`spreadlayer timing`, on tables and on run files."""

import numpy as np
import pandas as pd
import pytest
from synthetic_curves import build_time_grid, generate_sinusoid

from spreadlayer.core import Parameters, simulate

pytestmark = pytest.mark.xdist_group("timing")


def write_curve(directory, time, hz=733.0, header="", base=1e37):
    curve = base * (
        1 + time - time[0] + generate_sinusoid(np.random.default_rng(0), time, hz, 1e-3)
    )
    np.savetxt(directory / "curve.dat", np.column_stack([time, curve]), header=header, comments="")
    return directory / "curve.dat"


@pytest.fixture(scope="module")
def run_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "run.h5"
    simulate(Parameters(resolution=16, duration=0.04, mdot=1e-5), path)
    return path


def test_uneven_time_steps_are_resampled_with_a_note(run_timing, tmp_path):
    time = np.cumsum(np.random.default_rng(1).uniform(4.8e-5, 5.2e-5, 2100))
    rows, notes = run_timing(write_curve(tmp_path, time), "--window", "25 ms")
    np.testing.assert_allclose(rows["peak_hz"], [733] * 4, atol=1)
    assert "resampled" in notes
    assert rows["trusted"].isna().all()


def test_no_window_crosses_a_gap(run_timing, tmp_path):
    time = np.concatenate([build_time_grid(0.06), 0.5 + build_time_grid(0.05)])
    rows, notes = run_timing(write_curve(tmp_path, time), "--window", 0.025)
    assert list(rows["t_start_s"]) == pytest.approx([0, 0.025, 0.5, 0.525])
    assert list(rows["track"]) == [1, 1, 2, 2]
    assert "gap" in notes


def test_low_sampling_rate_narrows_the_default_band_with_a_note(run_timing, tmp_path):
    rows, notes = run_timing(
        write_curve(tmp_path, build_time_grid(1, 1e-3), hz=311), "--window", 0.5
    )
    np.testing.assert_allclose(rows["peak_hz"], [311] * 2, atol=0.01)
    assert "100–400 Hz" in notes


def test_count_rates_give_no_flux(run_timing, tmp_path):
    rows, notes = run_timing(
        write_curve(tmp_path, build_time_grid(0.02), header="time rate[ct/s]", base=100)
    )
    assert rows["detected"].all() and rows["flux_erg_s_cm2"].isna().all()
    assert "ct/s" in notes


def test_curve_with_non_positive_mean_is_not_searched(run_timing, tmp_path):
    rows, notes = run_timing(write_curve(tmp_path, build_time_grid(0.02), base=-1))
    assert list(rows["detected"]) == [False]
    assert "not positive" in notes


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--window", "5"], "--window: 5 s is longer"),
        (["--window", "1e-4"], "use at least"),
        (["--window", "-1"], "--window"),
        (["--window", "nan"], "--window"),
        (["--window", "3 km"], "--window"),
        (["--max-hz", "20 kHz"], "use less than 8000"),
        (["--min-hz", "3000"], "--max-hz"),
        (["--max-peaks", "0"], "--max-peaks"),
        (["--observer", "45"], "only for run files"),
    ],
)
def test_invalid_option_gives_one_message(run_cli, tmp_path, options, expected):
    status, out, err = run_cli("timing", write_curve(tmp_path, build_time_grid(0.05)), *options)
    assert (status, out) == (2, "")
    assert expected in err and len(err.splitlines()) == 1


@pytest.mark.parametrize("name", ["none.h5", "none.csv", "."])
def test_missing_file_is_named_in_the_error(run_cli, tmp_path, name):
    status, _, err = run_cli("timing", tmp_path / name)
    assert status == 2 and str(tmp_path / name) in err


def test_run_and_its_exported_light_curves_give_the_same_peaks(
    run_cli, run_timing, run_file, tmp_path
):
    (tmp_path / "curves.csv").write_text(run_cli("lightcurve", run_file)[1])
    direct, exported = run_timing(run_file)[0], run_timing(tmp_path / "curves.csv")[0]
    shared = ["observer_deg", "t_start_s", "luminosity_erg_s", "peak_hz", "rms", "fpds_max_hz"]
    pd.testing.assert_frame_equal(direct[shared], exported[shared], rtol=1e-4)
    assert direct["detected"].any()


def test_run_file_is_detected_by_its_content(run_timing, run_file, tmp_path):
    (tmp_path / "renamed").write_bytes(run_file.read_bytes())
    rows, _ = run_timing(tmp_path / "renamed", "--observer", "60")
    assert set(rows["observer_deg"]) == {60}


def test_relativistic_observer_requires_a_surface_record(run_cli, run_file):
    status, _, err = run_cli(
        "timing", run_file, "--observer", "{colatitude: 45, relativistic: true}"
    )
    assert status == 2 and "surface_degree" in err
