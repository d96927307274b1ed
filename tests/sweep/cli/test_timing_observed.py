"""`spreadlayer timing` on observers' files."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from observed_files import STEP, build_gti_hdu, generate_arrival_times, write_fits
from photon_trials import poisson, qpo

from spreadlayer.sweep.observations.readers.lightcurves import layout
from spreadlayer.sweep.observations.spectra import leahy

RNG = np.random.default_rng(0)
COUNTS = poisson(RNG, 1, 4e4, qpo(RNG, 1, rms=0.25))
TIME = STEP * np.arange(len(COUNTS))
SINE = 1 + 0.01 * np.sqrt(2) * np.sin(2 * np.pi * 713 * TIME)
CGS = ["luminosity_erg_s", "luminosity_std_erg_s", "flux_erg_s_cm2"]
#: Real event lists from the test data of PINT, which are not distributed with this project.
MISSIONS = Path(__file__).resolve().parents[4] / "shared" / "reference" / "events"


def write_table(header, *columns, fmt="%.15g"):
    np.savetxt("a.csv", np.column_stack(columns), fmt, ",", header=header, comments="")
    return "a.csv"


@pytest.mark.parametrize(("stride", "fmt"), [(2, "%.4f"), (1, "%.6f")])
def test_rounded_times_give_no_spurious_peaks(run_timing, stride, fmt):
    path = write_table("time,L", TIME[:1640:stride], 1e37 * SINE[:1640:stride], fmt=[fmt, "%.10e"])
    rows, notes = run_timing(path, "--window", 0.19)
    assert list(rows["peak_hz"]) == [pytest.approx(713, abs=1e-3)] and "rounded" in notes


@pytest.mark.parametrize(
    ("name", "level", "filled_columns"),
    [
        ("flux", 8e-9, []),
        ("L", 1, []),
        ("rate (ct/s)", 100, []),
        ("flux (erg/cm2/s)", 8e-9, CGS[2:]),
        ("L (ERG/S)", 1, CGS),
        ("L", 1e37, CGS),
        ("L_45_20-50keV", 1e20, CGS),
        ("L_45_disc_20-50keV", 1e20, CGS),
    ],
)
def test_cgs_columns_are_filled_only_for_known_units(run_timing, name, level, filled_columns):
    rows, _ = run_timing(
        write_table(f"time,{name}", TIME[:400], level * SINE[:400]), "--window", 400 * STEP
    )
    assert list(rows[CGS].dropna(axis=1)) == filled_columns
    assert rows[CGS[0] if filled_columns == CGS else "mean"][0] == pytest.approx(
        level, rel=1e-3, abs=0
    )
    assert rows["rms"][0] == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize(("values", "hz"), [(COUNTS / STEP, 830), (SINE, 713)])
def test_mean_subtracted_curve_has_a_frequency_and_no_rms(run_timing, values, hz):
    whole, _ = run_timing(write_table("time,rate", TIME, values), "--window", 0.5)
    rows, notes = run_timing(
        write_table("time,rate", TIME, values - values.mean()), "--window", 0.5
    )
    assert list(rows["peak_hz"]) == pytest.approx(list(whole["peak_hz"]), abs=0.01)
    assert len(rows) == 2 and np.all(abs(rows["peak_hz"] - hz) < 3 * rows["peak_err_hz"] + 1e-3)
    assert rows["rms"].isna().all() and "no fractional rms" in notes


def test_bins_without_exposure_do_not_lower_the_mean(run_timing):
    exposed = TIME < 0.625
    path = write_table("TIME,RATE,FRACEXP", TIME, exposed * COUNTS / STEP, exposed)
    rows, _ = run_timing(path, "--window", 1)
    assert list(rows["mean"]) == [pytest.approx(COUNTS[exposed].mean() / STEP)]


def test_every_format_gives_the_same_peak(run_timing, tmp_path):
    events = {"TIME": generate_arrival_times(np.random.default_rng(1), COUNTS)}
    paths = [
        write_table("TIME,COUNTS", TIME, COUNTS),
        write_fits(tmp_path / "a.lc.gz", {"TIME": TIME, "RATE": COUNTS / STEP}),
        write_fits(tmp_path / "a.evt", events, build_gti_hdu((0, 1))),
    ]
    results = pd.concat(run_timing(path, "--window", 1, "--segment", "250 ms")[0] for path in paths)
    for name, expected in (("peak_hz", 830), ("rms", 0.25), ("segment_s", 0.25)):
        assert list(results[name]) == pytest.approx([results[name].iloc[0]] * 3)
        assert results[name].iloc[0] == pytest.approx(
            expected, rel=0.15 if name == "rms" else 0.005
        )


def test_slow_pulsar_is_found_across_short_gtis(run_timing, tmp_path):
    rng = np.random.default_rng(2)
    times = np.sort(rng.uniform(0, 3000, 60_000))
    times = times[rng.uniform(0, 2, len(times)) < 1 + 0.3 * np.sin(2 * np.pi * 0.37 * times)]
    good = build_gti_hdu(*((start, start + 170) for start in range(0, 3000, 300)))
    path = write_fits(tmp_path / "a.evt", {"TIME": times}, good)
    rows, _ = run_timing(path, "--min-hz", 0.1, "--max-hz", 5, "--window", 1500)
    assert list(rows["peak_hz"]) == pytest.approx([0.37] * 2, abs=0.003)
    assert list(rows["rms"]) == pytest.approx([0.3 / np.sqrt(2)] * 2, rel=0.15)
    assert list(rows["t_start_s"]) == [0, 1500] and list(rows["exposure_s"]) == [850, 850]


@pytest.mark.parametrize(
    ("name", "hz", "seconds", "rate", "rms", "band"),
    [
        ("B1509_RXTE_short.fits", 6.596, 3500, 7.4, 0.15, (1, 20)),
        ("sgr1830kgfilt.evt", 0.096, 980, 9.5, 0.33, (0.05, 1)),
    ],
)
def test_pulsars_are_found_in_every_window(
    run_timing, tmp_path, name, hz, seconds, rate, rms, band
):
    """Search a synthetic event list, and also the real one that it imitates if present."""
    rng = np.random.default_rng(5)
    times = np.sort(rng.uniform(0, seconds, round(2 * rate * seconds)))
    times = times[rng.uniform(0, 2, len(times)) < 1 + 2**0.5 * rms * np.sin(2 * np.pi * hz * times)]
    synthetic = write_fits(tmp_path / name, {"TIME": times}, build_gti_hdu((0, seconds)))
    for path in (synthetic, *MISSIONS.glob(name)):
        rows, _ = run_timing(path, "--min-hz", band[0], "--max-hz", band[1])
        first = rows.drop_duplicates("t_start_s")
        assert np.all(abs(first["peak_hz"] - hz) < 3 * first["peak_err_hz"] + 2e-5)
        assert np.all(first["peak_err_hz"] < 1 / first["segment_s"])  # less than one Fourier bin
        assert first["rms"].mean() == pytest.approx(rms, rel=0.1)
        multiples = rows["peak_hz"] / hz
        assert np.all(abs(multiples - multiples.round()) < 0.003)
        assert not run_timing(path)[0]["detected"].any()  # outside the default band


def test_method_option_overrides_noise_detection(run_timing):
    noisy = SINE + 0.03 * np.random.default_rng(3).normal(size=len(TIME))
    rows, _ = run_timing(write_table("time,x", TIME, noisy), "--method", "photons", "--window", 1)
    assert list(rows["rms"]) == [pytest.approx(0.01, rel=0.1)] and rows["significance"][0] > 10
    rows, _ = run_timing(write_table("time,counts", TIME[:400], COUNTS[:400]), "--method", "smooth")
    assert "significance" not in rows and rows["fpds_max_hz"].notna().all()


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (COUNTS, ["--segment", "2"], "use 0.004 s to 1 s"),
        (COUNTS, ["--segment", "0"], "use 0.004 s to 1 s"),
        (COUNTS, ["--window", "1e-3"], "use at least"),
        (COUNTS, ["--max-hz", "5000"], "use less than 3277"),
        (SINE, ["--segment", "0.5"], "add --method photons"),
        (np.where(np.arange(8192) % 20, COUNTS, np.nan), [], "longest gap-free interval"),
    ],
)
def test_invalid_option_or_file_gives_one_error(run_cli, values, options, message):
    status, out, err = run_cli("timing", write_table("time,x", TIME, values), *options)
    assert (status, out) == (2, "") and message in err and len(err.splitlines()) == 1


def test_photon_timing_does_not_import_run_libraries(tmp_path):
    path = write_fits(tmp_path / "a.lc", {"TIME": TIME, "COUNTS": COUNTS})
    command = [sys.executable, "-X", "importtime", "-m", "spreadlayer.sweep.cli", "timing", path]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert loaded & {"pandas", "scipy.signal", "scipy.stats", "h5py"} == {"pandas"}


@pytest.mark.slow
@pytest.mark.parametrize("as_events", [False, True])
def test_memory_does_not_grow_with_the_exposure(run_timing, tmp_path, monkeypatch, as_events):
    monkeypatch.setattr(layout, "BLOCK_ROWS", 2**13)
    monkeypatch.setattr(leahy, "BATCH_BINS", 2**14)
    rng, peaks = np.random.default_rng(4), []
    for seconds in (10, 10, 100):  # the first loads the libraries
        counts = poisson(rng, seconds, 8000)
        binned = {"TIME": STEP * np.arange(len(counts)), "COUNTS": counts}
        write_fits(
            tmp_path / "a.fits",
            {"TIME": generate_arrival_times(rng, counts)} if as_events else binned,
        )
        tracemalloc.start()
        run_timing("a.fits")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


def test_split_event_lists_give_the_same_rows_as_one_list(run_timing, run_cli, tmp_path):
    times = generate_arrival_times(np.random.default_rng(1), COUNTS)
    for name, start, stop in (("whole", 0, 1), ("a", 0, 0.5), ("b", 0.5, 1)):
        file_times = times[(times > start) & (times < stop)]
        write_fits(tmp_path / name, {"TIME": file_times}, build_gti_hdu((start, stop)))
    whole, parts = (
        run_timing(*files)[0].drop(columns="run_id") for files in (["whole"], ["b", "a"])
    )
    pd.testing.assert_frame_equal(parts, whole)
    assert whole["detected"].all()
    assert "pass it alone" in run_cli("timing", "a", "run.h5")[2]
