import io
import subprocess

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from observed_files import read_lightcurves

from spreadlayer.core import Parameters, open_run, simulate
from spreadlayer.core.errors import SpreadlayerError

STEP = 5e-5
TIME = STEP * np.arange(200)


def compute_sine(time, frequency=700):
    return 6e36 * (1 + 1e-3 * np.sin(2 * np.pi * frequency * time))


def format_table(header, *columns, delimiter=","):
    text = io.StringIO()
    np.savetxt(text, np.column_stack(columns), "%.17g", delimiter, header=header, comments="")
    return text.getvalue()


@pytest.fixture
def read_curves(tmp_path):
    def read_curves(text, file_encoding="utf-8", **options):
        (tmp_path / "curve.txt").write_bytes(text.encode(file_encoding))
        return read_lightcurves(tmp_path / "curve.txt", **options)

    return read_curves


def has_note(curves, words):
    return any(words in note for note in curves.notes)


def test_lightcurve_command_output_round_trips(read_curves, tmp_path):
    simulate(Parameters(resolution=16, duration=0.002), tmp_path / "run.h5")
    command = ["spreadlayer", "lightcurve", tmp_path / "run.h5"]
    curves = read_curves(subprocess.run(command, check=True, capture_output=True, text=True).stdout)
    assert list(curves.columns) == ["L_0", "L_45", "L_90", "L_180"] and curves.notes == []
    with open_run(tmp_path / "run.h5") as run:
        np.testing.assert_allclose(curves.time, run.time, rtol=1e-12)
        np.testing.assert_allclose(curves.columns["L_45"], run.lightcurve(45), rtol=1e-10)


def test_uniform_light_curves_are_unchanged(read_curves):
    curves = read_curves(
        format_table("time_s,L_0,L_45", TIME, compute_sine(TIME), 2 * compute_sine(TIME))
    )
    assert (curves.step, curves.segments, curves.notes) == (STEP, (slice(0, 200),), [])
    assert list(curves.columns) == ["L_0", "L_45"]
    np.testing.assert_array_equal(curves.columns["L_45"], 2 * compute_sine(TIME))


@pytest.mark.parametrize("file_encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_semicolon_table_with_decimal_commas_is_read(read_curves, file_encoding):
    options = {"encoding": "cp1252"} if file_encoding == "cp1252" else {}
    body = format_table("Zeit [ms];Stärke", 1e3 * TIME, compute_sine(TIME), delimiter=";").replace(
        ".", ","
    )
    curves = read_curves(
        f"Messung 3;\n;\n{body};\n".replace("\n", "\r\n"), file_encoding, **options
    )
    np.testing.assert_allclose(curves.time, TIME)
    np.testing.assert_array_equal(curves.columns["Stärke"], compute_sine(TIME))


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_ecsv_from_astropy_has_its_units_converted(read_curves, delimiter):
    text = io.StringIO()
    table = Table({"the flux": compute_sine(TIME) / 1e7, "time": 1e3 * TIME}, units=["W", "ms"])
    table.write(text, format="ascii.ecsv", delimiter=delimiter)
    curves = read_curves(text.getvalue())
    assert curves.step == STEP and curves.units == {"the flux": "erg/s"}
    np.testing.assert_allclose(curves.columns["the flux"], compute_sine(TIME))


@pytest.mark.parametrize("options", [{}, {"sep": "\t"}, {"sep": " ", "index_label": False}])
def test_pandas_index_column_is_not_the_time(read_curves, options):
    curves = read_curves(pd.DataFrame({"x": TIME, "y": compute_sine(TIME)}).to_csv(**options))
    assert curves.step == STEP and list(curves.columns) == ["y"]


def test_slayer_file_layout_is_read(read_curves):
    time = TIME + 0.05 * STEP * np.random.default_rng(1).uniform(size=200)
    header = (
        "#  pole-on, lat0=0.0rad, lon0=0.0rad \n"
        "#   time, s     effective luminosity, 10^37erg/s    total luminosity, 10^37 erg/s"
    )
    curves = read_curves(
        format_table(header, time, compute_sine(time) / 1e37, time + 1, delimiter=" ")
    )
    assert curves.units == {"effective luminosity": "erg/s"} and has_note(curves, "resampled")
    np.testing.assert_allclose(
        curves.columns["effective luminosity"], compute_sine(curves.time), 1e-7
    )


@pytest.mark.parametrize(
    ("header", "options", "names"),
    [
        ("", {}, ["column_2"]),
        ("# some,plain,remark", {}, ["column_2"]),
        ("# time,L_0,L_45", {}, ["L_0", "L_45"]),
        ("TIME,RATE,ERROR", {}, ["RATE"]),
        ("time,mass,Luminosity", {}, ["Luminosity"]),
        ("time,time-averaged flux,dead time", {}, ["time-averaged flux"]),
        ("time,0,45", {}, ["0", "45"]),
        ("t,rate (soft),rate (hard)", {}, ["rate (soft)", "rate (hard)"]),
        ("time,L_0,L_45", {"columns": ["l_45"]}, ["L_45"]),
        ("", {"columns": ["3", "2"]}, ["column_3", "column_2"]),
    ],
)
def test_column_selection(read_curves, header, options, names):
    curves = read_curves(
        format_table(header, TIME, compute_sine(TIME), 2 * compute_sine(TIME)), **options
    )
    assert list(curves.columns) == names and len(curves.time) == 200
    assert has_note(curves, "not analysed") == (len(names) == 1 and not options)


@pytest.mark.parametrize(
    ("name", "seconds"),
    [("time_ms", 1e-3), ("t/µs", 1e-6), ("Time in ks", 1e3), ("MJD", 86400), ("t [0.1 s]", 0.1)],
)
def test_time_units(read_curves, name, seconds):
    text = format_table(f"L,{name}", compute_sine(TIME), TIME / seconds)
    assert read_curves(text).step == pytest.approx(STEP)
    assert read_curves(text, time_unit="s").step == pytest.approx(STEP / seconds)


def test_assumed_time_unit_is_noted(read_curves):
    assert has_note(
        read_curves(format_table("time,L", TIME, compute_sine(TIME))), "taken as seconds"
    )


def test_large_time_offset_does_not_trigger_resampling(read_curves):
    curves = read_curves(format_table("time_s,L_0", 7e8 + TIME, compute_sine(TIME)))
    assert curves.notes == [] and curves.step == pytest.approx(STEP, rel=1e-4)


def test_resampling_keeps_the_amplitude_at_five_samples_a_period(read_curves):
    time = STEP * np.cumsum(np.random.default_rng(2).uniform(0.8, 1.2, 2000))
    curves = read_curves(format_table("time_s,L", time, compute_sine(time, 4000)))
    assert has_note(curves, "resampled") and curves.time[-1] <= time[-1] + 1e-3 * STEP
    np.testing.assert_allclose(np.diff(curves.time), curves.step)
    assert curves.columns["L"].std() == pytest.approx(6e33 / np.sqrt(2), rel=0.01)


@pytest.mark.parametrize("missing_count", [1, 30])
def test_gaps_are_split_bridged_or_rejected_and_always_reported(read_curves, missing_count):
    time = np.delete(TIME, slice(100, 100 + missing_count))
    text = format_table("time_s,L", time, compute_sine(time))
    split = read_curves(text)
    assert split.segments == (slice(0, 100), slice(100, 200 - missing_count)) and has_note(
        split, "1 gap"
    )
    np.testing.assert_allclose(split.time, time)
    bridged = read_curves(text, gaps="bridge")
    assert bridged.segments == (slice(0, 200),) and has_note(bridged, "bridged")
    np.testing.assert_allclose(bridged.columns["L"], np.interp(TIME, time, compute_sine(time)))
    with pytest.raises(SpreadlayerError, match=r"gap .* from 0\.00495 s .* line 102"):
        read_curves(text, gaps="refuse")


@pytest.mark.parametrize("missing", ["", "NaN", "#N/A"])
def test_a_missing_value_is_a_gap(read_curves, missing):
    curve = np.where(np.arange(200) == 50, np.nan, compute_sine(TIME))
    curves = read_curves(format_table("time_s,L", TIME, curve).replace("nan", missing))
    assert curves.segments == (slice(0, 50), slice(50, 199)) and has_note(curves, "line 52")


def test_reversed_and_duplicate_rows_are_corrected_and_noted(read_curves):
    time = np.insert(TIME, 7, TIME[7])[::-1]
    curves = read_curves(format_table("time_s,L", time, compute_sine(time)))
    np.testing.assert_array_equal(curves.columns["L"], compute_sine(TIME))
    assert has_note(curves, "reversed") and has_note(curves, "equal to the row before")


def test_rounded_values_are_noted(read_curves):
    assert has_note(
        read_curves(format_table("time_s,L", TIME, np.round(compute_sine(TIME), -34))), "few digits"
    )


@pytest.mark.parametrize(
    ("header", "time", "options", "message"),
    [
        ("t,L,M", np.round(TIME, 3), {}, "line 3: t repeats 0 s.*more digits"),
        ("t,L,M", np.r_[TIME[:120], TIME[100:180]], {}, "line 122: t decreases"),
        ("t,L,M", np.full(200, np.nan), {}, "only 0 complete rows"),
        ("t,L,M", np.r_[TIME[:-1], 1e6], {"gaps": "bridge"}, "bridge fills at most 50%"),
        ("MET,MJD,L", TIME, {}, "any of MET, MJD; choose with --time-column"),
        ("t [GM/c3],L,M", TIME, {}, "not a known time"),
        ("t [1000],L,M", TIME, {}, "not a known time"),
        ("t,L,L", TIME, {}, "given twice"),
        ("t,L,M", TIME, {"columns": ["K"]}, "matches no columns.*t, L, M"),
        ("t,L,M", TIME, {"columns": ["1"]}, "is the time"),
        ("t,L,M", TIME, {"gaps": "hide"}, "use split, bridge or refuse"),
        ("t,L,M", TIME, {"decimal": "dot"}, "use point or comma"),
    ],
)
def test_invalid_table_or_option_is_rejected(read_curves, header, time, options, message):
    with pytest.raises(SpreadlayerError, match=f"curve.txt: .*{message}"):
        read_curves(format_table(header, time, compute_sine(TIME), compute_sine(TIME)), **options)


def test_single_value_column_is_rejected(read_curves):
    with pytest.raises(SpreadlayerError, match="needs a time and a luminosity"):
        read_curves(format_table("L", compute_sine(TIME)))
