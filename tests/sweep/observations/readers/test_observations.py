"""Counts round-trip through FITS, QDP, event lists and tables with rounded times."""

import io

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from observed_files import STEP, build_gti_hdu, generate_arrival_times, read_lightcurves, write_fits

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.io import progress
from spreadlayer.sweep.observations.readers.lightcurves import layout, open_observation
from spreadlayer.sweep.observations.readers.lightcurves.photon_counts import (
    intersect_intervals,
    is_in_intervals,
    merge_intervals,
)

COUNTS = np.random.default_rng(0).poisson(2, 8192).astype(float)
TIME = STEP * np.arange(len(COUNTS))
RATE = COUNTS / STEP
SINE = 1e37 * (1 + 0.01 * np.sin(2 * np.pi * 713 * TIME))


def read_intervals(path, **options):
    """Return (start in s, counts) for each good time interval, and the `PhotonCounts`."""
    with open_observation(path, **options) as observation:
        (photons,) = observation.photons
        counts = [photons.read(i, 0, length) for i, length in enumerate(photons.lengths)]
        return list(zip(photons.starts, counts, strict=True)), photons


def assert_intervals_equal(actual, *expected):
    assert len(actual) == len(expected)
    for (start, counts), (expected_start, expected_counts) in zip(actual, expected, strict=True):
        assert start == pytest.approx(expected_start, abs=1e-6, rel=0)
        np.testing.assert_allclose(counts, expected_counts, atol=1e-3)


@pytest.fixture
def write_table(tmp_path):
    def write_table(header, *columns, name="curve.csv", fmt="%.15g", delimiter=","):
        rows = np.column_stack(columns)
        np.savetxt(tmp_path / name, rows, fmt, delimiter, header=header, comments="")
        return tmp_path / name

    return write_table


@pytest.fixture(params=["whole", "in blocks"])
def block_size(request, monkeypatch):
    if request.param == "in blocks":
        monkeypatch.setattr(layout, "BLOCK_ROWS", 1000)


@pytest.mark.parametrize("name", ["curve.lc", "curve.gz"])
def test_ogip_light_curve_is_screened_by_gti_and_fracexp(tmp_path, block_size, name):
    exposure = np.ones(len(TIME))
    exposure[2000:3000], exposure[3000] = 0, 0.1
    rate = np.where(exposure == 1, RATE, 0)
    rate[6000] = np.nan
    columns = {"TIME": TIME + STEP / 2, "RATE": rate, "ERROR": rate**0.5, "FRACEXP": exposure}
    gtis = build_gti_hdu((5e8, 5e8 + 0.5), (5e8 + 0.625, 5e8 + 2))
    path = write_fits(tmp_path / name, columns, gtis, TIMEZERO=5e8, TIMEDEL=STEP, TUNIT2="count/s")
    actual, photons = read_intervals(path)
    bin_ranges = [(0, 2000), (3001, 4096), (5120, 6000), (6001, 8192)]
    assert_intervals_equal(actual, *((5e8 + a * STEP, COUNTS[a:b]) for a, b in bin_ranges))
    assert (photons.step, photons.value_per_count, photons.unit) == (STEP, 8192, "count/s")


@pytest.mark.parametrize(
    ("columns", "keywords", "start"),
    [
        ({"TIME": TIME, "COUNTS": COUNTS.astype("u2")}, {"TIMEDEL": STEP, "TIMEPIXR": 0}, 0),
        ({"time": TIME, "rate": RATE}, {"TIMEZERI": 100, "TIMEZERF": 0.25}, 100.25),
        ({"TIME": TIME / 86400, "RATE": RATE}, {"TIMEUNIT": "d", "TIMEZERO": 2}, 172_800),
        ({"RATE": RATE}, {"TIMEDEL": STEP, "TIMEZERO": 7}, 7 - STEP / 2),
        ({"TIME": (500 + TIME * (1 + 1e-7)).astype("f4"), "RATE": RATE}, {}, 500),
        ({"TIME": TIME, "COUNTS": COUNTS / 2, "FRACEXP": 0.5 + 0 * TIME}, {}, 0),
    ],
)
def test_ogip_time_keywords_and_column_variants(tmp_path, block_size, columns, keywords, start):
    actual, photons = read_intervals(write_fits(tmp_path / "a.lc", columns, **keywords))
    assert_intervals_equal(actual, (start, COUNTS))
    assert photons.step == pytest.approx(STEP)


def test_smooth_curve_is_read_from_fits_ascii_table(tmp_path):
    columns = [
        fits.Column(n, "D25.17", u, array=x) for n, u, x in (("TIME", "s", TIME), ("L", "W", SINE))
    ]
    fits.TableHDU.from_columns(columns).writeto(tmp_path / "a.fits")
    curves = read_lightcurves(tmp_path / "a.fits")
    np.testing.assert_allclose(curves.columns["L"], 1e7 * SINE)
    assert curves.units == {"L": "erg/s"}


@pytest.mark.parametrize("gti_keywords", [{"TIMEZERO": 100.0}, {}])
@pytest.mark.parametrize("shuffled", [False, True])
def test_events_are_filtered_by_gti_and_channel(tmp_path, block_size, shuffled, gti_keywords):
    rng = np.random.default_rng(1)
    times = np.r_[generate_arrival_times(rng, COUNTS), rng.uniform(0, 1, 5000)]
    channels = np.r_[rng.integers(30, 33, len(times) - 5000), rng.choice([29, 33], 5000)]
    order = rng.permutation(len(times)) if shuffled else np.argsort(times)
    columns = {"TIME": times[order], "PHA": 0 * order, "PI": channels[order], "UNDER_COUNT": order}
    gtis = (
        build_gti_hdu((0.5, 0.75), (0, 0.25), (0.75, 1), **gti_keywords),
        build_gti_hdu((0.125, 1), **gti_keywords),
    )
    path = write_fits(tmp_path / "a.evt", columns, *gtis, EXTNAME="EVENTS", TIMEZERO=100.0)
    actual, photons = read_intervals(path, channels=(30, 32))
    assert_intervals_equal(actual, (100.125, COUNTS[1024:2048]), (100.5, COUNTS[4096:]))
    assert photons.band == "PI 30-32"


@pytest.mark.parametrize("header", ["TIME,PI", "time,energy", "time"])
def test_gaps_are_detected_in_text_event_list(write_table, block_size, header):
    times = generate_arrival_times(
        np.random.default_rng(2), np.where((TIME < 0.4) | (TIME > 0.6), COUNTS, 0)
    )
    actual, _ = read_intervals(
        write_table(header, *[times, np.arange(len(times)) % 7][: header.count(",") + 1])
    )
    assert [start for start, _ in actual] == pytest.approx([0, 0.6], abs=1e-3)
    assert sum(counts.sum() for _, counts in actual) == pytest.approx(len(times), abs=20)


@pytest.mark.parametrize("rate", [300, 30_000])
@pytest.mark.parametrize(("tick", "fmt"), [(1e-4, "%.4f"), (2.0**-16, "%.9f"), (3e-5 / 7, "%.12f")])
def test_event_bin_width_is_a_multiple_of_the_clock_tick(write_table, tick, fmt, rate):
    times = np.cumsum(np.random.default_rng(3).exponential(1 / rate, 5000))
    _, photons = read_intervals(write_table("time", 1000 + np.round(times / tick) * tick, fmt=fmt))
    assert photons.step / tick == pytest.approx(int(STEP / tick), rel=1e-5)


def test_events_on_a_binary_clock_are_restored_from_rounded_times(write_table):
    times = np.repeat(TIME, COUNTS.astype(int))
    ((start, counts),), _ = read_intervals(write_table("time", 1000 + times, fmt="%.4f"))
    first = round((start - 1000) / STEP + 0.5)
    np.testing.assert_array_equal(counts, COUNTS[first : first + len(counts)])
    assert len(counts) > 8180


@pytest.mark.parametrize(
    ("commands", "columns"),
    [
        ("READ SERR 1 2\n!", [TIME, STEP / 2 + 0 * TIME, RATE, RATE**0.5]),
        ("read serr 2\n@plot.pco\nLABEL X Time (s)\nskip on", [TIME, RATE, RATE**0.5]),
        ("READ TERR 1 2", [TIME, 0 * TIME, 0 * TIME, RATE, RATE**0.5, -(RATE**0.5)]),
        ("READ SERR 1 2\n! Time dT Rate Error", [TIME, STEP / 2 + 0 * TIME, RATE, RATE**0.5]),
        ("! no commands", [TIME, RATE, 2 * RATE]),
    ],
)
def test_qdp_separator_splits_intervals(write_table, commands, columns):
    path = write_table(commands, *columns, name="a.qdp", delimiter=" ")
    lines = path.read_text().splitlines()
    lines.insert(-1000, "NO " * len(columns))
    lines[-1] += " ! the end"
    path.write_text("\n".join(lines))
    assert_intervals_equal(
        read_intervals(path)[0], (0, COUNTS[:-1000]), (TIME[-1000], COUNTS[-1000:])
    )


def test_qdp_exposure_column_and_missing_value_exclude_rows(write_table):
    rate = np.where(TIME == 0.25, np.nan, RATE)
    path = write_table("READ SERR 1 2", TIME, 0 * TIME, rate, RATE**0.5, TIME < 0.5, delimiter=" ")
    path.write_text(path.read_text().replace("nan", "NO"))
    assert_intervals_equal(
        read_intervals(path)[0], (0, COUNTS[:2048]), (0.25 + STEP, COUNTS[2049:4096])
    )


@pytest.mark.parametrize("missing", [[], [3000], range(3000, 3500)])
@pytest.mark.parametrize(
    ("start", "step", "fmt"),
    [
        (0, 2 * STEP, "%.4f"),
        (0, STEP, "%.6f"),
        (0, STEP, "%.6g"),
        (0.3, 1 / 3000, "%.5f"),
        (2.5e8, STEP, "%.5f"),
    ],
)
def test_rounded_times_are_reconstructed_as_uniform(write_table, start, step, fmt, missing):
    time = np.delete(start + step * np.arange(len(SINE)), list(missing))
    curves = read_lightcurves(
        write_table("time,L", time, np.delete(SINE, list(missing)), fmt=[fmt, "%.17g"])
    )
    np.testing.assert_array_equal(curves.columns["L"], np.delete(SINE, list(missing)))
    np.testing.assert_allclose(curves.time - start, time - start, atol=0.02 * step, rtol=0)
    assert len(curves.segments) == 1 + bool(missing)


@pytest.mark.parametrize(("step", "fmt"), [(STEP, "%.4f"), (1 / 1024, "%.3f"), (1 / 512, "%.3f")])
def test_rounding_comparable_to_the_step_creates_no_gaps(write_table, step, fmt):
    time = 2.5e8 + step * np.arange(len(COUNTS))
    actual, photons = read_intervals(write_table("TIME,COUNTS", time, COUNTS, fmt=[fmt, "%d"]))
    np.testing.assert_array_equal(actual[0][1], COUNTS)
    assert photons.step == pytest.approx(step, rel=1e-7)


@pytest.mark.parametrize("missing", [1, 20])
def test_missing_rows_with_exact_times_remain_gaps(write_table, missing):
    kept_rows = np.sort(np.random.default_rng(4).permutation(2000)[missing:])
    curves = read_lightcurves(write_table("time,L", kept_rows / 1000, SINE[kept_rows]))
    assert curves.step == 1e-3 and len(curves.segments) == 1 + np.sum(np.diff(kept_rows) > 1)


NOISE = np.random.default_rng(5).normal(size=len(TIME))


@pytest.mark.parametrize(
    ("header", "columns", "per_count"),
    [
        ("t,flux", [COUNTS * 1.6384e-9], 1.6384e-9),
        ("", [COUNTS], 1),
        ("t,x", [RATE - RATE.mean()], 8192),
        ("t,counts", [1.0 * (np.arange(8192) == 4000)], 1),
        ("t,rate", [RATE * (1.1 + 0.1 * TIME)], 8192),
        ("t,rate,error", [1e4 + 300 * NOISE, 300 + 0 * NOISE], 9),
        ("t,L", [SINE * (1 + 0.01 * NOISE)], None),
        ("t,L", [np.round(SINE, -34)], None),
        ("t,counts", [np.round(SINE / 1e33)], None),
        ("t,x", [np.round(100 + NOISE, 2)], None),
        ("t,rate", [SINE / 1e35], None),
        ("READ SERR 2", [SINE + 1e34 * NOISE, 1e34 + 0 * NOISE], None),
    ],
)
def test_photon_counts_are_detected_from_their_noise(write_table, header, columns, per_count):
    with open_observation(write_table(header, TIME, *columns)) as observation:
        actual = [photons.value_per_count for photons in observation.photons]
    assert actual == ([pytest.approx(per_count, rel=0.01)] if per_count else [])
    assert (observation.curves is None) == bool(per_count)


@pytest.mark.parametrize(
    "header", ["t,timedel,y,yerr", "t,bkg_rate,rate,error1", "t,xerr,y,exposure", "t,PI,counts,e"]
)
def test_bin_metadata_columns_are_not_selected(write_table, header):
    curves = read_lightcurves(write_table(header, TIME, NOISE, SINE, NOISE))
    assert list(curves.columns) == [header.split(",")[2]]


EVENTS = {"TIME": generate_arrival_times(np.random.default_rng(6), COUNTS[:500])}
CURVE = {"TIME": TIME, "RATE": RATE}


@pytest.mark.parametrize(
    ("columns", "extensions", "options", "message"),
    [
        ({"CHANNEL": TIME, "COUNTS": COUNTS}, [], {}, "image or a spectrum"),
        ({"TIME": TIME, "RATE": np.c_[RATE, RATE]}, [], {}, "is a vector column"),
        (CURVE, [build_gti_hdu((50, 60))], {}, "no good time interval overlaps"),
        (CURVE, [build_gti_hdu((0, 0.2), (0.3, 1))], {"gaps": "refuse"}, "1 gap"),
        (CURVE, [], {"channels": (1, 2)}, "only for event lists"),
        (CURVE, [], {"decimal": "comma"}, "only for text"),
        (CURVE, [], {"method": "fast"}, "use photons or smooth"),
        (CURVE | {"TIME": TIME + 0.3 * STEP * (NOISE > 0)}, [], {}, "uneven bins"),
        ({"TIME": TIME[:0], "RATE": RATE[:0]}, [], {}, "only 0 complete rows"),
        ({"TIME": TIME[:0]}, [], {}, "too few events"),
        (EVENTS, [], {"channels": (1, 2)}, "no PI or PHA column"),
        (EVENTS, [], {"channels": (2, 1)}, "lower channel first"),
        (EVENTS, [], {"max_hz": 1e13}, "lower --max-hz"),
        (EVENTS, [], {"method": "smooth"}, "is an event list"),
        (EVENTS | {"PI": 0 * EVENTS["TIME"]}, [], {"channels": (1, 2)}, "no events in PI 1-2"),
    ],
)
def test_invalid_fits_file_or_option_is_rejected(tmp_path, columns, extensions, options, message):
    with pytest.raises(SpreadlayerError, match=f"a.fits: .*{message}"):
        read_intervals(write_fits(tmp_path / "a.fits", columns, *extensions), **options)


@pytest.mark.parametrize("name", ["a.fits", "a.gz"])
@pytest.mark.parametrize("byte_count", [200, 4000, 8000, -4000])
def test_truncated_fits_file_is_rejected(tmp_path, name, byte_count):
    path = write_fits(tmp_path / name, CURVE, build_gti_hdu((0, 0.5)))
    path.write_bytes(path.read_bytes()[:byte_count])
    with pytest.raises(SpreadlayerError, match=f"{name}: .*again"):
        read_intervals(path)


def test_ambiguous_table_is_rejected(write_table):
    with pytest.raises(SpreadlayerError, match=r"spaced at random.*TIME and PI"):
        read_intervals(write_table("", EVENTS["TIME"], NOISE[: len(EVENTS["TIME"])]))
    with pytest.raises(SpreadlayerError, match="needs a time and a luminosity"):
        read_intervals(write_table("time", TIME, fmt="%.4f"))
    with pytest.raises(SpreadlayerError, match="READ SERR 1 2 needs more columns"):
        read_intervals(write_table("READ SERR 1 2", TIME, RATE, RATE, delimiter=" "))


INTERVALS = st.lists(st.tuples(st.integers(0, 20), st.integers(0, 20)), max_size=6)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(INTERVALS, INTERVALS)
def test_interval_intersection_matches_pointwise_membership(first_set, second_set):
    times = np.arange(21) + 0.5
    expected = [
        all(any(a < t < b for a, b in each) for each in (first_set, second_set)) for t in times
    ]
    sets = [
        merge_intervals(np.array(each, float).reshape(-1, 2)) for each in (first_set, second_set)
    ]
    assert is_in_intervals(times, intersect_intervals(*sets)).tolist() == expected


def test_progress_is_shown_only_after_the_delay(write_table, monkeypatch):
    path = write_table("t,counts", TIME, COUNTS)
    for delay, expected in ((1e6, ""), (0, "reading: 0%\n")):
        monkeypatch.setattr(progress, "DISPLAY_DELAY_S", delay)
        monkeypatch.setattr(progress, "LOG_INTERVAL_S", 1e6)
        monkeypatch.setattr("sys.stderr", log := io.StringIO())
        with progress.display_progress():
            read_intervals(path)
        assert log.getvalue() == expected
