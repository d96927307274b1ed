"""Tables on disk, read back by `read_table`, by astropy and by the csv module."""

import csv

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.atomic import replace_file_atomically
from spreadlayer.sweep.io import formats
from spreadlayer.sweep.io.formats import read_table, write_table

SUFFIXES = ["csv", "ecsv", "parquet"]
FRAME = pd.DataFrame(
    {
        "name": ["=1+1", 'a,"b"', "007", "#é", "NA"],
        "peak_hz": [0.1 + 0.2, np.nan, 5.93e36, -1e-5, 3.0],
        "detected": [True, False, True, True, False],
    }
)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("row_count", [5, 0])
def test_table_round_trips_exactly(tmp_path, suffix, row_count):
    write_table(FRAME[:row_count], tmp_path / f"t.{suffix}")
    actual = read_table(tmp_path / f"t.{suffix}")
    pd.testing.assert_frame_equal(
        actual, FRAME[:row_count], check_exact=True, check_dtype=row_count > 0
    )


def test_astropy_reads_units_and_empty_cells(tmp_path):
    write_table(FRAME, tmp_path / "t.ecsv", {"peak_hz": "Hz"})
    table = Table.read(tmp_path / "t.ecsv", encoding="utf-8")
    assert table["peak_hz"].unit == u.Hz
    assert list(table["peak_hz"].mask) == [False, True, False, False, False]


@settings(max_examples=80)
@given(text=st.text("=+-@'\",;# \t\n1aé", min_size=1, max_size=6))
def test_text_round_trips_and_formulas_are_escaped(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "text.csv"
    write_table(pd.DataFrame({"name": [text], "x": [-1.0]}), path)
    with path.open(newline="", encoding="utf-8") as file:
        _, (cell, number, _) = csv.reader(file)
    assert not cell.lstrip().startswith(("=", "+", "-", "@"))
    assert number == "-1"
    assert list(read_table(path)["name"]) == [text]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_newer_format_version_is_rejected(tmp_path, monkeypatch, suffix):
    with monkeypatch.context() as patch:
        patch.setattr(formats, "FORMAT_VERSION", 2)
        write_table(FRAME, tmp_path / f"t.{suffix}")
    with pytest.raises(SpreadlayerError, match=r"format_version 2 is newer.*update"):
        read_table(tmp_path / f"t.{suffix}")


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("content", [b"", b"\xff\xfe\x00junk"])
def test_corrupt_table_error_names_the_file(tmp_path, suffix, content):
    (tmp_path / f"t.{suffix}").write_bytes(content)
    with pytest.raises(SpreadlayerError, match=rf"t\.{suffix}: not a readable table"):
        read_table(tmp_path / f"t.{suffix}")


def test_failed_write_keeps_the_old_file_and_leaves_no_temporary_file(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("old")
    with (
        pytest.raises(SpreadlayerError, match="No space"),
        replace_file_atomically(path) as temporary_path,
    ):
        temporary_path.write_text("partial")
        raise OSError(28, "No space left on device")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_floats_round_trip_bit_for_bit(tmp_path, suffix):
    frame = pd.DataFrame({"peak_hz": 10 ** np.random.default_rng(0).uniform(-12, 39, 500)})
    write_table(frame, tmp_path / f"t.{suffix}")
    assert list(read_table(tmp_path / f"t.{suffix}").peak_hz) == list(frame.peak_hz)
