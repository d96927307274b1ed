"""Mode numbering and selection across families, views and parent runs, on synthetic data."""

import pandas as pd
import pytest
from synthetic_layers import RATES, SyntheticLayers, compute_frequency

from spreadlayer.sweep.analysis import main_modes
from spreadlayer.sweep.analysis.curves import build_family_curves
from spreadlayer.sweep.analysis.replicas import merge_repeats, select_finest_runs
from spreadlayer.sweep.analysis.rows import group_runs_by_resolution, to_records
from spreadlayer.sweep.catalogue.families import assign_families, cluster_rates
from spreadlayer.sweep.catalogue.loading import ResultTables, load_runs, load_steady
from spreadlayer.sweep.catalogue.mode_tracking import build_mode_names, find_main_modes
from spreadlayer.sweep.presentation.messages import format_pooled_note
from spreadlayer.sweep.presentation.tables.relation import TABLE


def build_tables(layers, directory):
    layers.write_tables(directory)
    return ResultTables(directory)[TABLE], load_steady(directory)


def build_single_peak(mdot, shift=1.0):
    return [(shift * compute_frequency(mdot), 1, 0.01)]


def test_mode_number_identifies_one_order_and_branch_in_all_families(tmp_path):
    layers = SyntheticLayers()
    for mdot in RATES:
        m1_hz, m2_hz = compute_frequency(mdot, 700), compute_frequency(mdot, 1500)
        layers.add_run(mdot, [(m1_hz, 1, 0.02), (m2_hz, 2, 0.005), (65, 0, 0.1)])
        layers.add_run(mdot, [(0.5 * m1_hz, 1, 0.02), (900, 0, 0.002)], spin_period=0.006)
        layers.add_run(mdot, [(m2_hz, 2, 0.02), (1.1 * m1_hz, 1, 0.004)], drag_coefficient=1e-3)
    table, steady = build_tables(layers, tmp_path)
    names = {1: "m = 1", 2: "m = 2", 3: "m = 0", 4: "m = 0 (branch 2)"}
    assert build_mode_names(steady) == names
    assert list(steady["mode_name"]) == list(steady["mode"].map(names))
    assert list(steady["mode"]) == [1, 2, 4, 1, 3, 2, 1] * len(RATES)
    assert find_main_modes(steady) == {1: 1, 2: 1, 3: 2}
    assert list(table.loc[table["main"], "mode_name"]) == ["m = 1", "m = 1", "m = 2"]
    assert list(main_modes.select_primary_modes(table, steady)["mode"]) == [1, 2, 4, 1, 3, 2, 1]


def test_mode_tracking_prefers_a_strong_peak_to_a_closer_weak_one(tmp_path):
    layers = SyntheticLayers()
    layers.add_run(2.7e-8, [(806, 1, 0.014)], row={"observer_deg": 70.0})
    layers.add_run(4e-8, [(950, 1, 5e-4), (820, 1, 6e-5)], row={"observer_deg": 70.0})
    assert list(layers.write_tables(tmp_path)["mode"]) == [1, 1, 2]


def test_primary_view_is_the_one_with_fits(tmp_path):
    layers = SyntheticLayers()
    for mdot in RATES[:3]:
        unfitted_peaks = [(hz * (1 + 9 * mdot / 1e-8), m, 0.1) for hz, m in ((300, 2), (400, 3))]
        for sigma0 in (1e4, 1e5):
            layers.add_run(mdot, unfitted_peaks, sigma0=sigma0, row={"observer_deg": 30.0})
        layers.add_run(mdot, build_single_peak(mdot), sigma0=1e4, row={"observer_deg": 70.0})
        layers.add_run(mdot, [], sigma0=1e5, row={"observer_deg": 70.0})
    table, steady = build_tables(layers, tmp_path)
    assert main_modes.choose_primary_view(steady) == (70, "newtonian", "bolometric")
    assert set(main_modes.select_primary_modes(table, steady, max_modes=None)["observer_deg"]) == {
        70
    }


def test_nearly_equal_rates_are_merged(tmp_path):
    layers = SyntheticLayers()
    for mdot in (1e-8, 1.000001e-8, 2e-8):
        layers.add_run(mdot, build_single_peak(mdot))
    table, steady = build_tables(layers, tmp_path)
    (row,) = to_records(table)
    assert (row["rates"], row["exponent"]) == (2, None)
    notes = map(format_pooled_note, to_records(select_finest_runs(merge_repeats(steady))))
    assert [note or "" for note in notes] == ["the mean of 2 runs", ""]
    assert set(cluster_rates([0, 1, 1.015, 1.03, 1.045]).values()) == {0, 1, 1.03}


def test_children_of_two_parents_are_two_families_with_one_mode(tmp_path):
    layers = SyntheticLayers()
    for parent in [layers.add_run(mdot, []) for mdot in (1e-9, 1e-7)]:
        for mdot in RATES[:3]:
            layers.add_run(mdot, build_single_peak(mdot), parent=parent, start_time=0.1)
    table, _ = build_tables(layers, tmp_path)
    assert table[["family", "mode", "rates"]].to_numpy().tolist() == [[2, 1, 3], [3, 1, 3]]
    assert main_modes.find_family_labels(table) == ["parent"]


def test_children_with_their_parents_rates_are_one_family(tmp_path):
    layers = SyntheticLayers()
    for mdot in RATES:
        parent = layers.add_run(mdot, [])
        layers.add_run(
            mdot, build_single_peak(mdot), parent=parent, start_time=0.1, drag_coefficient=1e-3
        )
    assert list(build_tables(layers, tmp_path)[0]["rates"]) == [5]


def test_children_of_parents_with_different_resolutions_are_separate_families(tmp_path):
    layers = SyntheticLayers()
    for resolution in (48, 64):
        parent = layers.add_run(1e-8, [], resolution)
        for mdot in (1e-8, 2e-8):
            layers.add_run(mdot, [], 96, parent=parent, start_time=0.1)
    layers.write_tables(tmp_path)
    families = assign_families(load_runs(tmp_path), ["mdot", "resolution"])
    assert list(families.values()) == [1, 2, 2, 1, 3, 3]


@pytest.fixture
def refined_layers():
    """Each rate is refined to a different resolution. The coarsest grid has a 10% bias."""
    layers = SyntheticLayers()
    for mdot, finest in zip(RATES, (192, 192, 256, 128, 256), strict=True):
        origin = {}
        for n in (n for n in (96, 128, 192, 256) if n <= finest):
            row = {"trusted": (mdot, n) != (RATES[-1], 256)}
            peaks = build_single_peak(mdot, 0.998 if n == 96 else 1 if row["trusted"] else 1.2)
            origin = {
                "parent": layers.add_run(mdot, peaks, n, row=row, **origin),
                "start_time": n / 1e3,
            }
    return layers


def test_primary_relation_uses_the_finest_trusted_run_of_each_rate(refined_layers, tmp_path):
    table, steady = build_tables(refined_layers, tmp_path)
    assert set(steady["family"]) == {1} and main_modes.find_family_labels(steady) == []
    groups = group_runs_by_resolution(load_runs(tmp_path))
    assert [max(group) for group in groups] == [192, 192, 256, 128, 256]
    assert list(table["resolution"].fillna(0)) == [96, 128, 192, 256, 0]
    (row,) = to_records(main_modes.select_primary_modes(table, steady))
    assert (row["resolution_min"], row["resolution_max"], row["rates"]) == (128, 256, 5)
    assert (row["exponent"], row["mdot_exponent"]) == pytest.approx((0.3, 0.3 * 0.8))
    assert (row["verdict"], row["untested_mdot"], row["start_time"]) == ("converged", "3.2e-8", 0)
    (curves,) = build_family_curves(table, steady).values()
    points = pd.DataFrame(curves.peaks[row["mode"]])
    coarser_hz = [rows[-1]["peak_hz"] for rows in points["other_grids"]]
    assert list(points["resolution"]) == [192, 192, 256, 128, 192]
    assert list(points["peak_hz"] / coarser_hz - 1) == pytest.approx([0, 0, 0, 1 / 499, 0])
    assert list(points["verdict"] == "converged") == [True, True, True, False, True]
    best_rows = to_records(select_finest_runs(merge_repeats(steady)))
    assert best_rows == to_records(
        points[[*steady.columns, "replica_count", "detection_count", "reasons"]]
    )


def test_independent_replica_is_averaged_and_its_scatter_increases_the_error(tmp_path):
    layers = SyntheticLayers()
    parent = layers.add_run(1e-8, [(500, 1, 0.07)], 64)
    layers.add_run(1e-8, [(492, 1, 0.07)], 96, parent=parent, start_time=0.2, seed=1)
    layers.add_run(1e-8, [(518, 1, 0.07)], 96, parent=parent, start_time=0.2, seed=2)
    table, steady = build_tables(layers, tmp_path)
    (point,) = to_records(select_finest_runs(merge_repeats(steady)))
    assert (point["peak_hz"], point["peak_err_hz"]) == pytest.approx((505, 13 * 4.53 / 2), 1e-3)
    assert list(table["rates"]) == [1, 1]
    assert len(group_runs_by_resolution(load_runs(tmp_path))) == 1
