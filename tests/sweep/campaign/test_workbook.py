"""A workbook gives the runs that the same table gives as CSV."""

import datetime
import zipfile
from pathlib import Path

import openpyxl
import pytest

from spreadlayer.core.parameters import Parameters

HEADER = ["Name", "MDOT", "Duration (ms)", "mass", "heating", "notes"]
ROWS = [["thin; a", 1e-8, 320, 1.234, True, 'a "note"\n# 2'], [2, "0.002", None, 2, False, None]]
EXPECTED = [
    ("thin; a", Parameters(model="paper", mdot=1e-8, duration=0.32, mass=1.234)),
    ("2", Parameters(mdot=2e-3, mass=2, heating=False)),
]


def build_workbook(rows):
    workbook = openpyxl.Workbook()
    for row in rows:
        workbook.active.append(row)
    return workbook


def get_named_runs(campaign):
    return [(run.name, run.parameters) for run in campaign.runs]


@pytest.mark.parametrize(
    "rows",
    [
        [HEADER, *ROWS],
        [["My study"], [], *[[None, *row] for row in (HEADER, ROWS[0], [], ROWS[1])]],
        [[*HEADER[:2], "duration", *HEADER[3:]], [None, "Msun/yr", "ms"], *ROWS],
    ],
    ids=["plain", "titled and indented", "row of units"],
)
def test_layouts_give_the_same_runs(load_text, rows):
    build_workbook(rows).save("runs.xlsx")
    campaign = load_text("model: paper\nruns: runs.xlsx")
    assert (get_named_runs(campaign), campaign.notes) == (EXPECTED, ())


def test_single_column_and_rate_table_are_read(load_text):
    build_workbook([["mass"], [1.234], [2]]).save("runs.xlsx")
    build_workbook([["time", "mdot"], [0, 1e-3], [0.5, 2e-3]]).save("rates.xlsx")
    campaign = load_text("runs: runs.xlsx\nmdot_table: rates.xlsx")
    assert [run.parameters.mass for run in campaign.runs] == [1.234, 2]
    assert campaign.runs[0].parameters.mdot_table == ((0, 1e-3), (0.5, 2e-3))


def test_extra_worksheets_hidden_rows_and_merged_cells_are_handled(load_text):
    workbook = build_workbook([HEADER, *ROWS])
    workbook.active.merge_cells("C2:C3")
    workbook.active.row_dimensions[3].hidden = True
    workbook.create_sheet("Cover", 0).append(["Prepared for the group"])
    workbook.save("runs.xlsx")
    campaign = load_text("model: paper\nruns: runs.xlsx")
    assert [run.parameters.duration for run in campaign.runs] == [0.32, 0.32]
    assert campaign.notes == (
        "runs.xlsx: its hidden rows are read too",
        "runs.xlsx: of its 2 worksheets, only 'Sheet' is read",
    )


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("=B2*2", "the formula in B3 has no stored value"),
        ("#DIV/0!", "runs.xlsx:3: mdot: '#DIV/0!' is not a number"),
        (datetime.date(2020, 3, 1), "runs.xlsx:3: mdot: '2020-03-01"),
    ],
)
def test_non_numeric_cell_is_rejected(get_load_error, cell, expected):
    build_workbook([["name", "mdot"], ["a", 1e-3], ["b", cell]]).save("runs.xlsx")
    assert expected in get_load_error("runs: runs.xlsx")


def test_empty_foreign_and_truncated_files_are_rejected(get_load_error):
    build_workbook([]).save("empty.xlsx")
    assert "is empty" in get_load_error("runs: empty.xlsx")
    with zipfile.ZipFile("runs.ods", "w") as archive:
        archive.writestr("content.xml", "<a/>")
    assert "save it as an .xlsx workbook or as CSV" in get_load_error("runs: runs.ods")
    Path("truncated.xlsx").write_bytes(Path("empty.xlsx").read_bytes()[:-200])
    assert "is corrupt" in get_load_error("runs: truncated.xlsx")
