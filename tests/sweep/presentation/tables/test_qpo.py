"""The frequency–luminosity table, in its data files and in compiled LaTeX."""

import itertools
import re
import subprocess

import pandas as pd
import pytest
from astropy.table import Table
from report_study import FAMILIES, TESTED_DRAG, TYPED, build_family_campaign
from requirements import require_program
from synthetic_layers import RATES, SyntheticLayers, compute_frequency, compute_luminosity

from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.catalogue.gathered import STEADY
from spreadlayer.sweep.catalogue.gathering import write_data_files
from spreadlayer.sweep.catalogue.loading import ResultTables, load_table
from spreadlayer.sweep.presentation.tables import latex, qpo
from spreadlayer.sweep.presentation.tables.registry import DERIVED_TABLES
from spreadlayer.sweep.presentation.tables.row_selection import apply_display_rules
from spreadlayer.sweep.presentation.tables.writers import write_table_files

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("families")]


@pytest.fixture(scope="module")
def output_directory(tmp_path_factory):
    return build_family_campaign(tmp_path_factory.mktemp("families"), sigmas=(1e3, 1e4)).output


def write_qpo_table(layers, output_directory):
    layers.write_tables(output_directory)
    results = ResultTables(output_directory)
    table = pd.read_csv(write_table_files(qpo.TABLE, results[qpo.TABLE], results))
    return table, (output_directory / "qpo_table.tex").read_text()


def test_each_rate_and_mode_has_one_row_at_the_finest_resolution(output_directory):
    table = pd.read_csv(output_directory / "qpo_table.csv")
    assert set(table["observer_deg"]) == {70} and set(table["resolution"]) == {96}
    assert list(table["rate_as_typed"].map(TYPED)) == list(table["mdot"])
    assert len(table) == 10 * 4 * 2 - 2
    main = table[table["mode_name"] == "m = 1"]
    expected = compute_frequency(main["mdot"], main["drag_coefficient"].map(FAMILIES))
    assert list(main["peak_hz"]) == pytest.approx(list(expected))
    assert list(main["luminosity_erg_s"]) == pytest.approx(list(compute_luminosity(main["mdot"])))
    assert list(main["exponent"]) == pytest.approx([0.3] * len(main))
    assert list(main["mdot_exponent"]) == pytest.approx([0.3 * 0.8] * len(main))
    assert list(main["quality_err"] / main["quality"]) == pytest.approx([0.1] * len(main), 1e-3)
    unconverged = main[main["verdict_at_rate"] == "not converged"]
    assert set(zip(unconverged["drag_coefficient"], unconverged["mdot"], strict=True)) == {
        (TESTED_DRAG, 2e-8)
    }
    assert re.search(
        "not converged at 1 Edd.*no interval at 0.25 Edd.*Next, ", unconverged["conclusion"].iloc[0]
    )


def test_rate_without_a_peak_has_an_upper_limit_and_columns_have_units(output_directory):
    table = Table.read(output_directory / "qpo_table.ecsv")
    assert list(table["rms_limit"][table["detected"] == 0]) == [4e-4, 4e-4]
    assert table["flux_err_erg_s_cm2"].unit == "erg / (s cm2)" and table["peak_hz"].unit == "Hz"


def test_latex_contains_the_star_fits_limits_and_flags(output_directory):
    text = (output_directory / "qpo_table.tex").read_text()
    caption = re.search(r"\\caption\{(.*)\}\\label", text)[1]
    for fragment in (r"1.6 $M_\odot$", "11 km", "620 Hz", r"70$^\circ$", "3.6 kpc"):
        assert fragment in caption
    assert text.count("$a = 0.30") == text.count("$b = 0.24") == 20
    assert text.count("$<0.040$") == text.count(r"2 Edd$^{\ddagger}$") == 2
    assert text.count("has not converged at 1 Edd") == 2
    assert r"$2\times10^{-8}$ $M_\odot$" in text and "and the tolerance 5" in text
    assert r"$\alpha$ is the coefficient of" in text and "$i$ is the coefficient" not in text
    assert "CPU" not in re.sub(r"(?<!\\)%.*", "", text)


@pytest.mark.parametrize("options", ["10pt", "12pt", "twocolumn"])
def test_every_table_compiles_without_overflow(output_directory, options):
    names = ("qpo_table", "relation", "steady", "convergence", "frequency_luminosity")
    inputs = "".join(rf"\input{{{name}}}" for name in names)
    start = rf"\documentclass[{options}]{{article}}\begin{{document}}Text."
    (output_directory / "paper.tex").write_text(start + inputs + r"\end{document}")
    command = [require_program("pdflatex"), "-halt-on-error", "-interaction=batchmode", "paper.tex"]
    subprocess.run(command, cwd=output_directory, check=True, capture_output=True)
    log = (output_directory / "paper.log").read_text(errors="replace")
    assert not re.search("Overfull|Float too large|Missing character", log)
    for name in names:
        text = (output_directory / f"{name}.tex").read_text()
        assert "11 km" in text and "U+" not in text and "None" not in text
        assert not re.search(r"[1-9](\.?\d){4}", text)
        assert "Continued." in text or name not in ("qpo_table", "steady")


def test_strongest_peak_is_listed_even_if_it_occurs_at_one_rate(tmp_path):
    layers = SyntheticLayers()
    for rate in (5e-9, 1e-8, 2e-8):
        layers.add_run(rate, [(compute_frequency(rate), 1, 0.01)])
    layers.add_run(4e-8, [(1500.0, 3, 0.05), (1900.0, 4, 0.001)])
    layers.add_run(
        8e-8, [], row={"steady": False, "luminosity_erg_s": None, "note": "L still rises"}
    )
    table, text = write_qpo_table(layers, tmp_path)
    assert list(table["mode_name"].fillna("")) == ["m = 1"] * 3 + ["m = 3", ""]
    assert "(1 in all) are only in the data files" in text
    assert "$8.00$$^{(1)}$" in text and "(1)~$L$ still rises." in text


def test_latex_abbreviates_mode_names(tmp_path):
    layers = SyntheticLayers()
    for rate in (5e-9, 1e-8):
        layers.add_run(rate, [(400.0, 1, 0.05), (900.0, 1, 0.02), (1500.0, None, 0.01)])
    table, text = write_qpo_table(layers, tmp_path)
    assert set(table["mode_name"]) == {"m = 1", "m = 1 (branch 2)", "mixed m"}
    assert text.count("& 1b &") == text.count("& mixed &") == 2
    assert "Letters distinguish" in text and text.count("requires 3 trusted rates") == 1


def build_ladders(resolutions=(48, 96, 192)):
    """Three rates with two replicas, a faint mode, an unresolved width and an untrusted rate."""
    layers = SyntheticLayers()
    for rate, n, seed in itertools.product(RATES[:4], resolutions, (0, 1)):
        hz = compute_frequency(rate) * (1 + 0.002 * seed)
        row = {"trusted": rate != RATES[3], "fwhm_err_hz": 200.0 if rate == RATES[0] else 4.0}
        layers.add_run(rate, [(hz, 1, 0.05), (3 * hz, 0, 3e-5)], n, row=row, seed=seed)
    return layers


def test_latex_leads_with_the_limits_and_omits_faint_modes(tmp_path):
    table, text = write_qpo_table(build_ladders(), tmp_path)
    rows = [line.split(" & ") for line in text.splitlines() if " & 1 & " in line]
    assert [row[0] for row in rows] == ["$0.400$", "$0.800$", "$1.60$", "$3.20$$^{*}$"]
    for row, expected in zip(rows[:3], table.query("main").itertuples(), strict=False):
        value, above, below = map(float, re.findall(r"[\d.]+", row[3]))
        assert [value, value - below, value + above] == pytest.approx(
            [expected.extrapolated_hz, expected.extrapolated_low_hz, expected.extrapolated_high_hz],
            abs=0.5,
        )
    assert rows[3][3] == "--" and rows[0][5].startswith("$>")
    assert len(table) == 8 and " & 0 & " not in text and "(4 in all)" in text
    assert r"$a_\infty =$~$0.30" in text and r"converged to 5\% at all 3 trusted rates" in text


def test_latex_of_one_grid_states_that_there_is_no_interval(tmp_path):
    table, text = write_qpo_table(build_ladders([96]), tmp_path)
    assert table.filter(like="extrapolated").isna().all(axis=None)
    assert "No value has an interval" in text and r"tolerance of 5\%" in text


def test_caption_has_the_star_name_as_literal_text(tmp_path):
    steady = build_ladders([96]).write_tables(tmp_path)
    analysis = AnalysisSettings(star_name="4U 1728-34 & $x_1").model_dump()
    write_data_files(STEADY, steady, tmp_path, {"analysis": analysis})
    text = qpo.TABLE.tex((results := ResultTables(tmp_path))[qpo.TABLE], results)
    assert r"on 4U 1728-34 \& \$x\_1, modelled as a neutron star of 1.4" in text


@pytest.mark.parametrize("resolutions", [(96,), (48, 96, 192)])
def test_ecsv_converts_to_the_machine_readable_format_and_back(tmp_path, resolutions):
    expected, _ = write_qpo_table(build_ladders(resolutions), tmp_path)
    table = Table.read(tmp_path / "qpo_table.ecsv")
    assert all(column.description for column in table.itercols())
    table.write(tmp_path / "table.mrt", format="ascii.mrt")
    assert (tmp_path / "table.mrt").read_bytes().isascii()
    converted = Table.read(tmp_path / "table.mrt", format="ascii.mrt")
    assert converted["mdot"].unit == "solMass/yr"
    assert list(converted["run_id"]) == list(expected["run_id"])
    numbers = expected.select_dtypes(["number", "bool"]).drop(columns="format_version")
    for name, values in numbers.dropna(axis=1, how="all").items():
        actual = converted.to_pandas()[name].astype(float)
        assert list(actual) == pytest.approx(list(values.astype(float)), 1e-6, 0, nan_ok=True)


def test_empty_table_states_that_no_run_is_steady(tmp_path):
    layers = SyntheticLayers()
    layers.add_run(0, [])
    table, text = write_qpo_table(layers, tmp_path)
    assert table.empty and "No accreting run has become steady." in text


@pytest.mark.parametrize("name", ["steady", "relation", "convergence", "frequency_luminosity"])
def test_stored_csv_renders_the_same_latex_rows(output_directory, name):
    def extract_rows(text):
        return [line for line in text.splitlines() if " & " in line and r"\pm" in line]

    table = {table.name: table for table in (*DERIVED_TABLES, STEADY)}[name]
    text = latex.render_latex_table(apply_display_rules(table), load_table(table, output_directory))
    assert table.title in text and extract_rows(text) == extract_rows(
        (output_directory / f"{name}.tex").read_text()
    )
