"""The terminal summary of a sweep with several families."""

import re

import pytest
from report_study import FAMILIES, build_family_campaign
from synthetic_layers import RATES, SyntheticLayers, compute_frequency

from spreadlayer.sweep.catalogue.loading import (
    ResultTables,
    get_shared_results,
    load_runs,
)
from spreadlayer.sweep.io.formats import write_table
from spreadlayer.sweep.presentation.tables import qpo, relation, steady_summary
from spreadlayer.sweep.presentation.tables.findings import CampaignFindings
from spreadlayer.sweep.presentation.tables.summary import format_campaign_summary
from spreadlayer.sweep.presentation.tables.writers import write_table_files


def build_summary(layers, directory):
    layers.write_tables(directory)
    return steady_summary.format_steady_summary(qpo.get_findings(ResultTables(directory)))


def parse_fit_rows(text):
    """Return the cells of each row of the table of fits."""
    table = text[text.index("f ~ L^a ~") :].split("\n\n")[0]
    return [
        re.split(r"\s\s+", line.strip()) for line in table.splitlines() if "  m = " in f"  {line}"
    ]


@pytest.mark.slow
def test_summary_lists_each_family_and_names_qpo_table_first(tmp_path):
    text = format_campaign_summary(build_family_campaign(tmp_path))
    assert text.isascii() and max(map(len, text.split("Files:")[0].splitlines())) <= 132
    assert re.findall(r"\w+\.csv", text)[0] == "qpo_table.csv"
    assert "qpo_table.csv" in text.split("Files:\n")[1].splitlines()[0]
    assert [cells[0].rstrip("#") for cells in parse_fit_rows(text)] == ["m = 1", "m = 2"] * len(
        FAMILIES
    )
    assert text.count("not converged to 5% at 1 of 4 rates, 3 untested") == 2
    assert "< 0.040" in text and "2 Edd#" in text and "# The layer is too thick" in text
    unwrapped = " ".join(text.split())
    assert (
        "has not converged at 1 Edd" in unwrapped
        and "no interval at 0.25 Edd, 0.5 Edd and 2" in unwrapped
    )
    assert re.search(r"Next, .* of CPU time\)", unwrapped)
    assert (
        "Of 5 families, the main mode has not converged in 1, and was not tested in 4" in unwrapped
    )


def test_modes_of_different_families_are_not_mixed(tmp_path):
    layers = SyntheticLayers()
    for rate in RATES:
        layers.add_run(rate, [(compute_frequency(rate, 700), 1, 0.02)], drag_coefficient=1e-4)
        layers.add_run(rate, [(compute_frequency(rate, 1600), 2, 0.02)], drag_coefficient=3e-5)
    text = build_summary(layers, tmp_path)
    peaks = re.findall(r"m = (\d) +([\d.]+) \+/-", text)
    assert len(peaks) == 10 and all((m == "2") == (float(hz) > 1200) for m, hz in peaks)
    assert "mode 1" not in text


def test_grid_spread_covers_all_pairs_of_trusted_runs(tmp_path):
    """The two coarser runs deviate from the finest in opposite directions, each by under 4%."""
    layers = SyntheticLayers()
    for rate in RATES[:3]:
        for resolution, shift in {48: 0.97, 64: 1.038, 96: 1}.items():
            layers.add_run(rate, [(shift * compute_frequency(rate), 1, 0.02)], resolution)
    text = build_summary(layers, tmp_path)
    assert "7.0" in parse_fit_rows(text)[0] and "between two trusted resolutions" in text


def test_summary_and_latex_name_the_observer_and_resolution_of_the_fit(tmp_path):
    layers = SyntheticLayers()
    for index, rate in enumerate(RATES):
        peak = [(compute_frequency(rate), 1, 0.02)]
        for resolution in (32, 48):
            layers.add_run(rate, peak, resolution, row={"observer_deg": 30.0})
            three_peaks = [
                *peak,
                (compute_frequency(rate, 900), 2, 0.03),
                (compute_frequency(rate, 1400), 3, 0.03),
            ]
            layers.add_run(
                rate, three_peaks if index < 2 else [], resolution, row={"observer_deg": 70.0}
            )
    text = build_summary(layers, tmp_path)
    assert text.count("at 48 latitudes, seen from 30 deg") == 2
    assert "a = 0.30. The exponent has no interval" in " ".join(text.split())
    results = ResultTables(tmp_path)
    write_table_files(relation.TABLE, results[relation.TABLE], results)
    latex = (tmp_path / "relation.tex").read_text()
    assert r"$N_\theta$~=~$48$" in latex and r"$0.300" in latex


def test_rms_limit_is_reported_despite_an_unreadable_run(tmp_path):
    layers = SyntheticLayers()
    missing = dict.fromkeys(["observer_deg", "lightcurve", "band", "luminosity_erg_s"])
    layers.add_run(
        1e-9, [], row=missing | {"steady": False, "trusted": False, "note": "unreadable"}
    )
    for rate in RATES[:2]:
        layers.add_run(rate, [], row={"rms_limit": 2e-4})
    text = build_summary(layers, tmp_path)
    assert "(1) unreadable" in text and "Untrusted" not in text
    assert text.endswith("No peak was detected in the steady layers above an rms of 0.02%.")


def test_typed_rate_is_shown_only_if_the_steady_span_has_it(tmp_path):
    layers, step = SyntheticLayers(), {"mdot_step_time": 0, "mdot_step_factor": 4}
    layers.add_run(8e-9, [(400, 1, 0.01)])
    layers.add_run(1.6e-8, [(600, 1, 0.01)], row={"mdot": 6.4e-8}, **step)
    layers.write_tables(tmp_path)
    runs = load_runs(tmp_path).assign(rate_as_typed=["0.5 Edd", "1 Edd"])
    write_table(runs, tmp_path / "runs.csv")
    results = ResultTables(tmp_path)
    write_table_files(qpo.TABLE, results[qpo.TABLE], results)
    terminal = steady_summary.format_steady_summary(
        CampaignFindings(results[relation.TABLE], results.steady, runs)
    )
    latex = (tmp_path / "qpo_table.tex").read_text()
    assert list(results[qpo.TABLE]["rate_as_typed"]) == ["0.5 Edd", "6.4e-8"]
    assert "0.5 Edd" in terminal and "6.4e-8" in terminal and "1 Edd" not in terminal
    assert "$6.40$" in latex and "1 Edd &" not in latex


def test_results_are_shared_until_a_gathered_table_changes(tmp_path):
    build_family_campaign(tmp_path)
    results = get_shared_results(tmp_path)
    assert get_shared_results(tmp_path) is results
    write_table(results.steady.head(1), tmp_path / "steady.csv")
    assert len(results.steady) > len(get_shared_results(tmp_path).steady) == 1
