"""Mode tracking across rates, power-law fits and verdicts, on synthetic layers."""

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from synthetic_layers import RATES, SyntheticLayers, compute_frequency, compute_luminosity

from spreadlayer.sweep.analysis.assessment import CampaignAssessment
from spreadlayer.sweep.analysis.main_modes import select_primary_modes
from spreadlayer.sweep.analysis.replicas import merge_repeats, select_finest_runs
from spreadlayer.sweep.analysis.rows import to_records
from spreadlayer.sweep.catalogue.gathered import STEADY
from spreadlayer.sweep.catalogue.loading import ResultTables, load_runs, load_steady
from spreadlayer.sweep.presentation.tables.convergence import build_convergence_table
from spreadlayer.sweep.presentation.tables.relation import TABLE
from spreadlayer.sweep.presentation.tables.writers import load_relation, write_table_files


def build_two_modes(mdot, shift=1.0):
    """The weaker mode overtakes the other in rms, and crosses it in frequency."""
    rising = (shift * compute_frequency(mdot), 1, 0.01 * compute_luminosity(mdot) / 2e37)
    return [rising, (shift * compute_frequency(mdot, 450, -0.1), 0, 0.02)]


@pytest.fixture
def layers():
    synthetic = SyntheticLayers()
    for mdot in RATES:
        synthetic.add_run(mdot, build_two_modes(mdot))
    return synthetic


def build_relation(layers, directory):
    layers.write_tables(directory)
    return load_relation(directory)


def test_crossing_modes_have_separate_fits(layers, tmp_path):
    layers.write_tables(tmp_path)
    results = ResultTables(tmp_path)
    write_table_files(TABLE, results[TABLE], results)
    write_table_files(STEADY, results.steady, results)
    table = pd.read_csv(tmp_path / "relation.csv").sort_values("azimuthal_m")
    assert list(table["exponent"]) == pytest.approx([-0.1, 0.3])
    assert list(table["rms_exponent"]) == pytest.approx([0, 1], abs=1e-9)
    assert list(table["quality_exponent"]) == pytest.approx([-0.1, 0.3])
    assert list(table["rates"]) == [5, 5] and set(table["verdict"]) == {"too few resolutions"}
    assert Table.read(tmp_path / "relation.ecsv")["pivot_erg_s"].unit == "erg / s"
    assert r"$0.3000\pm" in (tmp_path / "relation.tex").read_text()
    assert (tmp_path / "steady.tex").read_text().count(r"\pm") == 3 * 10


def test_mode_number_is_equal_across_resolutions_and_observers(layers, tmp_path):
    for mdot in RATES[::2]:
        layers.add_run(mdot, build_two_modes(mdot, 0.9)[::-1], resolution=48)
        layers.add_run(mdot, build_two_modes(mdot)[1:], row={"observer_deg": 0.0})
    steady = layers.write_tables(tmp_path)
    assert len(steady[["azimuthal_m", "mode"]].drop_duplicates()) == steady["mode"].nunique() == 2


def test_close_modes_are_not_swapped_and_a_distant_peak_is_a_new_mode(tmp_path):
    layers = SyntheticLayers()
    for mdot in RATES:
        layers.add_run(
            mdot, [(compute_frequency(mdot), 0, 0.01), (compute_frequency(mdot, 480), 0, 0.01)]
        )
    layers.add_run(1e-7, [(80, 0, 0.2)])
    table = build_relation(layers, tmp_path)
    assert list(table["rates"]) == [5, 5, 1]
    assert list(table["exponent"][:2]) == pytest.approx([0.3, 0.3])


def test_fit_excludes_harmonics_untrusted_runs_and_other_families(layers, tmp_path):
    base = {"harmonic": 2, "fundamental_hz": compute_frequency(RATES[0])}
    layers.add_run(RATES[0], [(2 * compute_frequency(RATES[0]), 2, 1e-3)], row=base)
    layers.add_run(9e-8, build_two_modes(9e-8, 1.1), row={"trusted": False})
    layers.add_run(2e-8, build_two_modes(2e-8, 1.1), sigma0=1e5)
    steady = layers.write_tables(tmp_path)
    assert steady.groupby("azimuthal_m")["mode"].first()[[1, 2]].nunique() == 1
    table = load_relation(tmp_path)
    row = table[(table["family"] == 1) & (table["azimuthal_m"] == 1)].squeeze()
    assert (row["rates"], row["untrusted_rates"], row["trusted"]) == (5, 1, False)
    assert row["exponent"] == pytest.approx(0.3) and row["mdot_max"] == RATES[-1]
    assert set(table.loc[table["family"] == 2, "note"]) == {"an exponent requires 3 trusted rates"}


@pytest.mark.parametrize(
    ("shifts", "brighter", "verdict", "note"),
    [
        ((0.98, 1.002), 1.0, "converged", None),
        ((0.8, 1.1), 1.0, "not converged", "the 95% interval is ±18%, and the tolerance 5%"),
        ((0.98, 1.002), 1.2, "converged", None),
        ((None, 1.002), 1.0, "not converged", "the mode is not found at 64 latitudes"),
    ],
)
def test_relation_has_the_verdict_of_its_frequency(
    layers, tmp_path, shifts, brighter, verdict, note
):
    for mdot in RATES[::2]:
        layers.add_run(mdot, build_two_modes(mdot, shifts[0]) if shifts[0] else [], resolution=64)
        layers.add_run(mdot, build_two_modes(mdot, shifts[1]), resolution=192, brighter=brighter)
    table = build_relation(layers, tmp_path)
    rows = table[table["resolution"] == 96]
    assert list(rows["verdict"]) == [verdict] * 2 and list(rows["tested_rates"]) == [3, 3]
    assert list(rows["note"].fillna("")) == [note or ""] * 2
    assert list(rows["largest_change"]) == pytest.approx([shifts[1] - 1] * 2)
    assert list(rows["grid_spread"]) == pytest.approx([shifts[1] / (shifts[0] or 1) - 1] * 2)
    runs = load_runs(tmp_path)
    assessment = CampaignAssessment(load_steady(tmp_path), runs)
    convergence = build_convergence_table(pd.DataFrame(), runs, assessment)
    finest = convergence[convergence["resolution"] == 192].groupby("quantity")
    assert set(finest.get_group("steady_frequency")["verdict"]) == {verdict}
    assert np.allclose(finest.get_group("steady_luminosity")["change"], brighter - 1)


def test_primary_modes_come_from_one_bolometric_view(layers, tmp_path):
    for mdot in RATES:
        stronger = [(hz, m, 3 * rms) for hz, m, rms in build_two_modes(mdot)]
        layers.add_run(mdot, stronger, brighter=0.1, row={"band": "10-30 keV"})
        layers.add_run(mdot, stronger[1:], brighter=0.5, row={"observer_deg": 0.0})
    modes = select_primary_modes(build_relation(layers, tmp_path), load_steady(tmp_path))
    assert modes[["observer_deg", "band"]].to_numpy().tolist() == [[60, "bolometric"]] * 2


def test_fit_uses_the_finest_peak_of_each_steady_rate(layers, tmp_path):
    layers.add_run(RATES[0], build_two_modes(RATES[0], 0.9), resolution=48)
    layers.add_run(9e-8, [], row={"steady": False, "luminosity_erg_s": None})
    layers.add_run(2e-8, build_two_modes(2e-8), row={"limiter": "cavity_fraction"})
    table, steady = build_relation(layers, tmp_path), load_steady(tmp_path)
    modes = select_primary_modes(table, steady)
    assert list(modes["resolution"]) == [96, 96] and set(modes["limiter"]) == {"cavity_fraction"}
    for row in to_records(modes):
        points = select_finest_runs(merge_repeats(steady)).query(f"mode == {row['mode']}")
        law = row["pivot_hz"] * (points["luminosity_erg_s"] / row["pivot_erg_s"]) ** row["exponent"]
        assert len(points) == 6 and np.allclose(law, points["peak_hz"])
