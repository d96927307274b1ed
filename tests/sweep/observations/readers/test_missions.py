"""Mission file conventions: clock markers, CCD GTIs, extracted lists and multiple files."""

import numpy as np
import pytest
from astropy.io import fits
from observed_files import STEP, build_gti_hdu, generate_arrival_times, write_fits

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.observations.readers.lightcurves import layout, open_observation

COUNTS = np.random.default_rng(0).poisson(2, 8192).astype(float)
TIME = STEP * np.arange(len(COUNTS))
EVENTS = generate_arrival_times(np.random.default_rng(1), COUNTS)


@pytest.fixture(params=[2**18, 3000])
def block_size(request, monkeypatch):
    monkeypatch.setattr(layout, "BLOCK_ROWS", request.param)


def read_counts(path, **options):
    """Return all counts, the intervals of good time, and the notes."""
    with open_observation(path, **options) as observation:
        (photons,) = observation.photons
        counts = [photons.read(i, 0, length) for i, length in enumerate(photons.lengths)]
    good = np.c_[photons.starts, photons.starts + photons.lengths * photons.step]
    return np.concatenate(counts), good, "\n".join(observation.notes)


def write_columns(path, columns, *extensions, **keywords):
    table = fits.BinTableHDU.from_columns([fits.Column(n, f, array=x) for n, f, x in columns])
    table.header.update(keywords)
    fits.HDUList([fits.PrimaryHDU(), table, *extensions]).writeto(path)
    return path


@pytest.mark.parametrize("column_format", ["16X", "24X", "16L"])
def test_rxte_clock_markers_are_excluded(tmp_path, block_size, column_format):
    times = np.r_[TIME[::64], np.repeat(TIME, COUNTS.astype(int))]
    bits = np.random.default_rng(2).random((len(times), int(column_format[:2]))) < 0.5
    bits[:, 0] = np.arange(len(times)) >= 128
    order = np.argsort(times, kind="stable")
    columns = [("TIME", "D", times[order]), ("Event", column_format, bits[order])]
    template = "(M[1]{1},D[0:4]{3},C[0:63]{6})^(M[127]{8},S[Zero]{8})"
    cards = {"EXTNAME": "XTE_SE", "TIMEDEL": STEP, "TEVTB2": template}
    counts, _, notes = read_counts(
        write_columns(tmp_path / "a", columns, build_gti_hdu((0, 1)), **cards)
    )
    np.testing.assert_array_equal(counts, COUNTS)
    assert "excluded 128 rows" in notes and "clock markers" in notes and "repeat" not in notes
    cards["TEVTB2"] = "(D[0:3]{2},C[0:255]{8})"  # without the token, every row is a photon
    assert read_counts(write_columns(tmp_path / "b", columns, build_gti_hdu((0, 1)), **cards))[
        0
    ].sum() == len(times)


@pytest.mark.parametrize("stated_gtis", [[(0, 10_000)], [(i, i + 1) for i in range(0, 10_000, 2)]])
def test_gti_is_trimmed_to_the_span_of_the_events(tmp_path, block_size, stated_gtis):
    counts, good, notes = read_counts(
        write_fits(tmp_path / "a", {"TIME": 5000 + EVENTS}, build_gti_hdu(*stated_gtis))
    )
    np.testing.assert_allclose(good, [[5000, 5001]], atol=1e-3, rtol=0)
    assert counts.sum() == pytest.approx(len(EVENTS), abs=5)
    assert f"{np.diff(stated_gtis).sum() - 1} s of the {np.diff(stated_gtis).sum()} s" in notes


def test_long_gap_in_gti_is_excluded_and_off_pulse_phases_are_kept(tmp_path, block_size):
    times = EVENTS[(EVENTS < 0.25) | (EVENTS > 0.5)]
    _, good, notes = read_counts(write_fits(tmp_path / "a", {"TIME": times}, build_gti_hdu((0, 1))))
    np.testing.assert_allclose(good, [[0, 0.25], [0.5, 1]], atol=1e-3)
    assert "0.25" in notes and "so they are excluded" in notes
    times = EVENTS[(EVENTS + 0.004) % 0.0125 < 0.008]
    _, good, notes = read_counts(write_fits(tmp_path / "a", {"TIME": times}, build_gti_hdu((0, 1))))
    assert good.tolist() == [[0, 1]] and "count as a rate of zero" in notes


def test_persistent_emission_around_a_burst_has_no_gaps(tmp_path):
    times = np.sort(np.r_[np.random.default_rng(3).uniform(0, 100, 2000), 50 + EVENTS])
    assert len(read_counts(write_fits(tmp_path / "a", {"TIME": times}), max_hz=10)[1]) == 1


def test_bin_width_is_at_least_the_binary_clock_tick(tmp_path):
    with open_observation(write_fits(tmp_path / "a", {"TIME": EVENTS * 512 // 1 / 512})) as actual:
        assert actual.photons[0].step == 1 / 512


def test_intervals_between_narrow_pulses_are_not_gaps(tmp_path):
    times = np.sort(np.arange(3000) // 10 + np.random.default_rng(3).uniform(0, 0.02, 3000))
    assert len(read_counts(write_fits(tmp_path / "a", {"TIME": times}), max_hz=10)[1]) == 1


SUBSPACE = {
    "DSTYP1": "CCDNR", "DSVAL1": "7", "2DSVAL1": "4",
    "DSTYP2": "TIME", "DSREF2": ":GTI00003", "2DSREF2": ":GTI00103",
}  # fmt: skip


@pytest.mark.parametrize(
    ("column", "tables", "cards"),
    [
        ("CCDNR", [{"name": "STDGTI07"}, {"name": "STDGTI04"}], {}),
        ("ccd_id", [{"CCD_ID": 7, "EXTVER": 7}, {"CCD_ID": 4, "EXTVER": 4}], {}),
        ("CCDNR", [{"name": "GTI00003"}, {"name": "GTI00103"}], SUBSPACE),
        ("PI", [{"name": "STDGTI07"}, {"name": "STDGTI04"}], {}),
    ],
)
def test_gti_of_the_ccd_with_most_events_is_used(tmp_path, block_size, column, tables, cards):
    ccd_ids = np.where((EVENTS < 0.04) & (np.arange(len(EVENTS)) % 2 == 0), 7, 4)
    good = (
        build_gti_hdu((0, 0.04), **tables[0]),
        build_gti_hdu((0, 0.875), **tables[1]),
        build_gti_hdu((0, 0.75), name="USERGTI"),
    )
    path = write_fits(tmp_path / "a", {column: ccd_ids, "TIME": EVENTS}, *good, **cards)
    counts, _, notes = read_counts(path)
    np.testing.assert_array_equal(counts, COUNTS[:6144])
    assert f"excluded {COUNTS[6144:].sum():,.0f} photons" in notes
    assert ("CCD 4" in notes) == (column != "PI")


@pytest.mark.parametrize(("column_format", "suffixed_format"), [("I", "I2"), ("E", "1E3.2")])
def test_tform_suffix_is_accepted(tmp_path, column_format, suffixed_format):
    columns = [("Channel", column_format, 1 + (EVENTS > 0.5)), ("TIME", "D", EVENTS)]
    path = write_columns(tmp_path / "a", columns, build_gti_hdu((0, 1)))
    path.write_bytes(
        path.read_bytes().replace(*(f"'{x:8}'".encode() for x in (column_format, suffixed_format)))
    )
    counts, _, notes = read_counts(path, channels=(2, 2))
    np.testing.assert_array_equal(counts, COUNTS * (TIME >= 0.5))
    assert f"excluded {COUNTS[:4096].sum():,.0f} events" in notes


@pytest.mark.parametrize("name", ["RATE", "COUNTS"])
def test_uniformly_low_exposure_bins_are_kept(tmp_path, block_size, name):
    rng = np.random.default_rng(4)
    starts, exposures = np.arange(4000.0), rng.uniform(0.3, 0.6, 4000)
    exposures[2000] = 0.05
    good = build_gti_hdu(*np.c_[starts + 0.1, starts + 0.1 + exposures])
    rates = (counts := rng.poisson(1000 * exposures)) / exposures
    columns = {"TIME": starts + 0.5, name: rates if name == "RATE" else counts}
    actual, intervals, notes = read_counts(write_fits(tmp_path / "a", columns, good, TIMEDEL=1.0))
    assert intervals.tolist() == [[0, 2000], [2001, 4000]] and "excluded 1 row" in notes
    np.testing.assert_allclose(actual / actual.mean(), np.delete(rates, 2000) / 1000, rtol=0.01)


@pytest.mark.parametrize(
    ("commands", "row"),
    [
        ("READ S 1 2", "{} 6e-5 {} {} 1"),
        ("READ SERR 1,2", "{} 6e-5 {} {} 1"),
        ("read se 2, 1 ! both", "{}, 6e-5 {},{}\t1"),
        ("READ S 1\nREAD T 2", "{} 6e-5 {} -\n {} -1"),
        ("READ SERR 1\nREAD SERR 2", "{},6e-5,{},{}"),
    ],
)
def test_qdp_syntax_variants_are_read(tmp_path, commands, row):
    rows = zip(TIME[:500], COUNTS / STEP, COUNTS**0.5 / STEP, strict=False)
    (tmp_path / "a.txt").write_text("\n".join([commands, *(row.format(*each) for each in rows)]))
    np.testing.assert_allclose(read_counts(tmp_path / "a.txt")[0], COUNTS[:500])


@pytest.mark.parametrize("commands", ["READ SERR", "READ SERR 1 y", "READ S 1\nREAD T 1"])
def test_invalid_qdp_read_command_is_rejected(tmp_path, commands):
    np.savetxt(tmp_path / "a.qdp", np.ones((9, 5)), header=commands, comments="")
    with pytest.raises(SpreadlayerError, match=r"a\.qdp: .*READ SERR"):
        read_counts(tmp_path / "a.qdp")


@pytest.mark.parametrize("header", ["", "toa", "n/a", "# from the second orbit"])
def test_single_column_of_increasing_times_is_an_event_list(tmp_path, header):
    np.savetxt(tmp_path / "a.txt", EVENTS[:2000], "%.9f", header=header, comments="")
    counts, good, _ = read_counts(tmp_path / "a.txt")
    assert counts.sum() == pytest.approx(2000, abs=5)
    np.testing.assert_allclose(good, [EVENTS[[0, 1999]]], atol=2 * STEP)
    np.savetxt(tmp_path / "a.txt", COUNTS[:2000], header=header, comments="")
    with pytest.raises(SpreadlayerError, match="needs a time and a luminosity"):
        read_counts(tmp_path / "a.txt")


@pytest.mark.parametrize("tick", [1e-9, 2.0**-17, 2.0**-12])
def test_duplicate_events_are_reported_unless_explained_by_the_tick(tmp_path, tick):
    times = np.round(np.sort(np.random.default_rng(5).uniform(0, 5, 5000)) / tick) * tick
    assert "repeat" not in read_counts(write_fits(tmp_path / "a", {"TIME": times}))[2]
    if tick == 1e-9:
        path = write_fits(tmp_path / "a", {"TIME": np.r_[times, times[4000:]]})
        assert "1,000 events (16.7%) repeat" in read_counts(path)[2]


def test_consecutive_or_simultaneous_event_lists_are_merged(tmp_path, block_size):
    def write_events(name, times, start, stop, zero=0):
        good = build_gti_hdu((start - zero, stop - zero), TIMEZERO=zero)
        return write_fits(tmp_path / name, {"TIME": times - zero}, good, TIMEZERO=zero)

    paths = (
        write_events("b", EVENTS[EVENTS > 0.4], 0.5, 1, 0.25),
        write_events("a", EVENTS[EVENTS < 0.5], 0, 0.5),
    )
    counts, good, notes = read_counts(paths)
    np.testing.assert_array_equal(counts, COUNTS)
    assert good.tolist() == [[0, 1]] and "overlap" not in notes and "b: excluded" in notes
    counts, _, notes = read_counts(
        [write_events("a", EVENTS[::2], 0, 1), write_events("b", EVENTS[1::2], 0, 1)]
    )
    np.testing.assert_array_equal(counts, COUNTS)
    assert "overlap by 1 s" in notes


def test_binned_files_are_concatenated_in_time_order(tmp_path):
    late = write_fits(tmp_path / "b", {"TIME": 5 + TIME[:3000], "RATE": COUNTS[:3000] / STEP})
    early = write_fits(tmp_path / "a", {"TIME": TIME, "RATE": COUNTS / STEP})
    counts, good, _ = read_counts([late, early])
    np.testing.assert_allclose(counts, np.r_[COUNTS, COUNTS[:3000]])
    assert good[:, 0].tolist() == [0, 5]


CURVE = {"TIME": TIME, "COUNTS": COUNTS}


@pytest.mark.parametrize(
    ("first_columns", "second_columns", "cards", "message"),
    [
        ({"TIME": EVENTS}, CURVE, {}, "one kind at a time"),
        ({"TIME": EVENTS}, {"TIME": EVENTS}, {"MJDREFI": 56658}, "its MJDREF differs"),
        ({"TIME": EVENTS}, {"TIME": EVENTS}, {"TIMEREF": "SOLARSYSTEM"}, "its TIMEREF"),
        ({"TIME": EVENTS.round(4)}, {"TIME": EVENTS // STEP * STEP}, {}, "incommensurate"),
        (CURVE, CURVE, {}, "overlap"),
        (CURVE, CURVE | {"TIME": 9 + 2 * TIME}, {}, "bin width differ"),
        (CURVE, {"TIME": TIME, "L": 2 + np.sin(TIME)}, {}, "only photon counts"),
    ],
)
def test_incompatible_files_are_rejected(tmp_path, first_columns, second_columns, cards, message):
    first = write_fits(tmp_path / "a", first_columns, MJDREF=49353.0007, TIMEREF="LOCAL")
    with pytest.raises(SpreadlayerError, match=message):
        read_counts([first, write_fits(tmp_path / "b", second_columns, **cards)])
    with pytest.raises(SpreadlayerError, match="given twice"):
        read_counts([first, tmp_path / "." / "a"])
