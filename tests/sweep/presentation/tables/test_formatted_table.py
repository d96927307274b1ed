"""Terminal and LaTeX output that is derived from a table declaration."""

import dataclasses
import math
import re
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from requirements import require_program

from spreadlayer.sweep.catalogue.declaration import Column, Table
from spreadlayer.sweep.catalogue.loading import ResultTables
from spreadlayer.sweep.io.amounts import format_count, format_percent
from spreadlayer.sweep.presentation.formatting import (
    format_range,
    format_unit,
    format_with_error,
    shorten_names,
)
from spreadlayer.sweep.presentation.tables.formatted_table import build_formatted_table
from spreadlayer.sweep.presentation.tables.latex import render_latex_table
from spreadlayer.sweep.presentation.tables.latex_escape import typeset_text
from spreadlayer.sweep.presentation.tables.plain_text import align_columns
from spreadlayer.sweep.presentation.tables.terminal import format_text_table
from spreadlayer.sweep.presentation.tables.writers import write_table_files

WAVES = Table(
    "waves",
    "Waves",
    {
        "growth": Column(unit="1/s", heading="growth", error="growth_err", meaning="of Σ₀ ∝ eᵃ"),
        "growth_err": Column(),
        "power_min": Column(unit="erg/s", heading="power"),
        "power_max": Column(),
        "fraction": Column(heading="fraction", digits=2, percent=True),
        "fraction_limit": Column(),
        "unstable": Column("bool", heading="unstable"),
        "hidden": Column(),
    },
    make=lambda results: pd.DataFrame(),
)
ROWS = pd.DataFrame(
    {
        "mdot": [1.93438e-8, 4e-8], "mass": 1.4, "radius": 12.0, "spin_period": 0.0025,
        "growth": [669.775, -3.0], "growth_err": [0.095, 0.42], "power_min": [2e37, 3e37],
        "power_max": [2.5e37, 3e37], "fraction": [0.05, None], "fraction_limit": [None, 0.001],
        "unstable": [True, False], "hidden": 7.0,
    }
)  # fmt: skip


def test_declaration_determines_headings_units_errors_ranges_and_limits():
    fields = {
        f.column.heading: (f.unit, *f.cells) for f in build_formatted_table(WAVES, ROWS).fields
    }
    assert fields == {
        "Ṁ": ("M☉ yr⁻¹", "1.93e-8", "4e-8"),
        "growth": ("s⁻¹", "669.8 ± 0.1", "-3.0 ± 0.4"),
        "power": ("10³⁷ erg s⁻¹", "2.00–2.50", "3.00"),
        "fraction": ("%", "5.0", "< 0.10"),
        "unstable": ("", "yes", "no"),
    }


def test_terminal_table_is_ascii():
    text = format_text_table(WAVES, ROWS, max_rows=1)
    assert text.isascii()
    assert [re.split(r"\s\s+", line.strip()) for line in text.splitlines()] == [
        ["Waves"],
        ["mdot [Msun/yr]", "growth [1/s]", "power [1e37 erg/s]", "fraction [%]", "unstable"],
        ["1.93e-8", "669.8 +/- 0.1", "2.00-2.50", "5.0", "yes"],
        ["1 more row is in waves.csv."],
    ]


def test_wide_and_long_latex_table_keeps_all_values_and_fits_the_page(tmp_path):
    extra = {f"x{n}": Column(heading=f"extra {n}", digits=6) for n in range(20)}
    table = Table("waves", "Waves", {**WAVES.columns, **extra}, WAVES.make)
    rows = pd.concat([ROWS] * 40, ignore_index=True)
    values = np.arange(100_001, 100_001 + 80 * 20).reshape(20, 80) / 100
    write_table_files(
        table, rows.assign(**dict(zip(extra, values, strict=True))), ResultTables(tmp_path)
    )
    text = (tmp_path / "waves.tex").read_text()
    assert sorted(map(float, re.findall(r"\$(1\d{3}\.\d\d)\$", text))) == list(values.flat)
    assert r"1.4 $M_\odot$ and 12 km that spins at 400 Hz" in text
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\begin{document}\input{waves}\end{document}"
    )
    command = [require_program("pdflatex"), "-halt-on-error", "-interaction=batchmode", "paper.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert not re.search("Overfull|Float too large", (tmp_path / "paper.log").read_text("latin-1"))


def test_labels_are_chosen_before_rows_are_filtered():
    table = dataclasses.replace(WAVES, shown=lambda rows: rows.head(1))
    title = format_text_table(table, ROWS.assign(drag_coefficient=[1e-4, 1e-3])).splitlines()[0]
    assert title == "Waves, drag_coefficient 1e-4"


def test_close_rates_get_enough_digits_to_differ():
    rows = ROWS.assign(mdot=[1e-8, 1.00001e-8])
    assert build_formatted_table(WAVES, rows).fields[0].cells == ["1e-8", "1.00001e-8"]


def test_rounding_preserves_value_and_error_within_tolerance():
    rng = np.random.default_rng(1)
    for value, relative_error in 10 ** rng.uniform((-3, -6), (4, 0.5), (2000, 2)):
        text = format_with_error(value, relative_error * value, " ")
        rounded, error = map(float, text.split())
        assert abs(rounded - value) <= 0.51 * error and error >= 0.85 * relative_error * value
        assert len(text.split()[0].replace(".", "").strip("0")) <= 4


@pytest.mark.parametrize(
    ("actual", "expected"),
    [
        (format_with_error(1579.2, 147.0, "±"), "1580±150"),
        (format_with_error(0.0, 0.0, "±"), "0.000±0.001"),
        (format_with_error(2.0, math.inf, "±"), "2.00"),
        (format_range(-0.5, 0.25, "–"), "-0.500 to 0.250"),
        (format_count(1, "peak"), "1 peak"),
        (format_count(1200, "peak"), "1,200 peaks"),
        (format_percent(1.13), "110%"),
        (format_percent(0.006), "0.6%"),
        (format_unit("erg/(s cm2)"), "erg s⁻¹ cm⁻²"),
        (
            typeset_text("a in f ∝ Lᵃ at 1e-8, 5% of a run"),
            r"$a$ in $f$ $\propto$ $L^a$ at $10^{-8}$, 5\% of a run",
        ),
    ],
)
def test_number_and_unit_formats(actual, expected):
    assert actual == expected


def test_alignment_handles_wide_characters_and_removes_control_codes():
    lines = align_columns(
        ["name", "n", "empty"], [["星", "1", ""], ["a\x1b[2J", "22", ""]], ["name"]
    )
    assert lines == ["name    n", "星      1", "a [2J  22"]


def test_long_names_that_differ_in_the_middle_keep_that_part_in_latex():
    names = [f"reference-model-with-{word}-drag-at-the-default-grid" for word in ("weak", "high")]
    text = render_latex_table(WAVES, ROWS.assign(name=names))
    assert "weak" in text and "high" in text and names[0] not in text


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.sampled_from(["a", "b", "a" * 13]), max_size=8).map("".join)))
def test_shortened_names_are_distinct(names):
    labels = shorten_names(names, 24)
    assert len(set(labels.values())) == len(set(names))
    assert all(labels[name] == name for name in names if len(name) <= 24)
