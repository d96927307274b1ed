"""Grids, ranges, listed runs, tables, continuation and overrides."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spreadlayer.core.observing.surface import DEFAULT_DEGREE
from spreadlayer.core.parameters import Parameters
from spreadlayer.sweep import load_campaign
from spreadlayer.sweep.campaign import load_campaign_from_mapping


def get_values(campaign, *names):
    rows = [tuple(getattr(run.parameters, name) for name in names) for run in campaign.runs]
    return rows if len(names) > 1 else [row[0] for row in rows]


def test_default_campaign(load_text):
    campaign = load_text("fixed: {mdot: 1e-3}")
    assert [run.parameters for run in campaign.runs] == [Parameters()]
    assert [observer.colatitude_deg for observer in campaign.observers] == [0, 45, 90, 180]
    assert campaign.run_path("x") == Path("results/campaign/runs/x.h5")
    assert (campaign.varied, campaign.notes) == ((), ())


@pytest.mark.parametrize(
    ("key", "axis", "values"),
    [
        ("mdot", "{from: 1e-5, to: 1e-2, count: 4, spacing: log}", [1e-5, 1e-4, 1e-3, 1e-2]),
        ("mdot", "[0, {from: 1e-2, to: 1e-4, count: 3, spacing: LOG}]", [0, 1e-2, 1e-3, 1e-4]),
        ("inclination", "{from: 0, to: 90°, count: 4}", [0, 30, 60, 90]),
        ("inclination", "{from: 0, to: 100, step: 45}", [0, 45, 90]),
        ("inclination", "{from: 0.3, to: 0, step: -0.1}", [0.3, 0.2, 0.1, 0]),
        ("perturbation", "{from: -0.1, to: 0.2, step: 0.1}", [-0.1, 0, 0.1, 0.2]),
        ("resolution", "{from: 32, to: 256x512, count: 4, spacing: log}", [32, 64, 128, 256]),
    ],
)
def test_range_values_are_exact(load_text, key, axis, values):
    assert get_values(load_text(f"grid:\n  {key}: {axis}"), key) == values


@settings(max_examples=40)
@given(st.floats(1e-9, 1e-5), st.floats(1e-4, 1), st.integers(2, 30))
def test_ranges_agree_with_numpy(first, last, count):
    for spacing, space in (("linear", np.linspace), ("log", np.geomspace)):
        axis = {"from": first, "to": last, "count": count, "spacing": spacing}
        values = get_values(load_campaign_from_mapping({"grid": {"mdot": axis}}, "x"), "mdot")
        np.testing.assert_allclose(values, space(first, last, count), rtol=2e-11)


@settings(max_examples=20)
@given(st.permutations([("mdot", [1e-4, 1e-3]), ("sigma0", [1e6, 1e8]), ("mass", [2, 1.4, 2.0])]))
def test_run_ids_are_independent_of_axis_order(axes):
    campaign = load_campaign_from_mapping({"grid": dict(axes)}, "x")
    assert sorted(campaign.by_id) == sorted(
        Parameters(mdot=mdot, sigma0=sigma0, mass=mass).run_id
        for mdot in (1e-4, 1e-3)
        for sigma0 in (1e6, 1e8)
        for mass in (1.4, 2)
    )
    assert campaign.varied == ("mdot", "sigma0", "mass")


def test_listed_runs_combine_with_the_grid_and_override_fixed(load_text):
    campaign = load_text(
        "grid: {inclination: [0, 30]}\nfixed: {sigma0: 1e6}\n"
        "runs: [{name: no, mdot: 1e-5}, {name: 1e3, mdot: 1e-8, sigma0: 1e4}]"
    )
    assert get_values(campaign, "mdot", "sigma0", "inclination") == [
        (1e-5, 1e6, 0), (1e-5, 1e6, 30), (1e-8, 1e4, 0), (1e-8, 1e4, 30),
    ]  # fmt: skip
    assert [run.name for run in campaign.runs] == ["no", "no", "1e3", "1e3"]


def test_duplicate_points_are_merged(load_text):
    campaign = load_text("runs: [{mdot: 1e-4}, {mdot: 0.0001, name: a}, {mdot: 1d-3}]")
    assert [(run.parameters.mdot, run.name) for run in campaign.runs] == [(1e-4, "a"), (1e-3, None)]
    assert campaign.notes == ("duplicate points run once",)


def test_points_that_differ_in_duration_or_output_settings_are_merged(load_text):
    campaign = load_text("grid: {duration: [0.1, 0.3, 0.2], snapshot_interval: [0.02, 0.005]}")
    assert get_values(campaign, "duration", "snapshot_interval") == [(0.3, 0.005)]
    assert "longest duration" in campaign.notes[0]


@pytest.mark.parametrize(
    "table",
    [
        b"name,mdot,sigma0,duration\na,1e-8,1e4,0.25\nb,1e-3,1e8,\n",
        b"\xef\xbb\xbfName;Mdot;SIGMA0;duration\r\na;1,00E-08;10000;0,25\r\n;;;\r\nb;0,001;1E+08;\r\n",
        "name\tmdot\tsigma0\tduration (ms)\na\t1d-8\t1e4\t250\nb\t1e-3\t1e8\t0.5 s\n".encode(
            "utf-16"
        ),
        b"My models\n\nname,mdot,sigma0 [kg/m2],duration,Notes\n"
        b"a,1e-8,10^5,1/4 s,cold\nb,1e-3,1e9,,\n",
    ],
    ids=["clean", "spreadsheet", "utf16-units", "title"],
)
def test_runs_are_read_from_a_table_relative_to_the_campaign(tmp_path, table):
    (tmp_path / "my runs.csv").write_bytes(table)
    (tmp_path / "c.yaml").write_text("runs: my runs.csv")
    assert [(run.name, run.parameters) for run in load_campaign(tmp_path / "c.yaml").runs] == [
        ("a", Parameters(model="paper", mdot=1e-8, sigma0=1e4, duration=0.25)),
        ("b", Parameters(mdot=1e-3, sigma0=1e8)),
    ]


CHAIN = """
grid: {inclination: [0, 45]}
fixed: {resolution: 32, sigma0: 1e6}
runs:
  - {name: fine, continue_from: off, resolution: 64, duration: 0.3}
  - {name: off, continue_from: on, mdot: 0, duration: 0.2}
  - {name: on, sigma0: 1e7, duration: 0.1}
"""


def test_children_inherit_from_their_parents_at_each_grid_point(load_text):
    campaign = load_text(CHAIN)
    assert [run.name for run in campaign.runs] == ["on", "on", "off", "off", "fine", "fine"]
    assert get_values(campaign, "mdot", "sigma0", "resolution", "start_time")[::2] == [
        (1e-3, 1e7, 32, 0), (0, 1e7, 32, 0.1), (0, 1e7, 64, 0.2),
    ]  # fmt: skip
    assert get_values(campaign, "inclination") == [0, 45] * 3
    assert [run.parent for run in campaign.runs] == [None, None, *list(campaign.by_id)[:4]]


def test_longer_parent_keeps_its_id_and_changes_its_childrens_ids(load_text):
    before, after = load_text(CHAIN), load_text(CHAIN.replace("duration: 0.1", "duration: 0.15"))
    assert before.by_id.keys() & after.by_id.keys() == set(list(before.by_id)[:2])


def test_grid_of_children_has_one_parent(load_text):
    parent, *children = load_text(
        "runs:\n- {name: warm, duration: 0.1}\n"
        "- {continue_from: warm, duration: 0.2, mdot: [0, 1e-2], inclination: [0, 10, 20]}"
    ).runs
    assert [child.parent for child in children] == [parent.run_id] * 6


@pytest.mark.parametrize(
    "table",
    [
        "0 1e-3\n0.1 3e-3\n0.4 3e-3\n",
        "time (ms);mdot\n0;0,001\n100;0,003\n400;0,003\n",
        "mdot,flux,time\n1e-3,7,0\n3e-3,7,0.1\n3e-3,7,0.4\n",
    ],
)
def test_rate_table_sets_mdot_to_its_mean(tmp_path, table):
    (tmp_path / "rate.txt").write_text(table)
    (tmp_path / "c.yaml").write_text("fixed: {mdot_table: rate.txt}")
    rows = ((0, 1e-3), (0.1, 3e-3), (0.4, 3e-3))
    assert get_values(load_campaign(tmp_path / "c.yaml"), "mdot_table", "mdot") == [(rows, 2.75e-3)]


def test_child_mdot_replaces_the_inherited_rate_table(load_text):
    campaign = load_text(
        "fixed: {mdot_table: [[0, 0], [1 s, 2e-3]]}\n"
        "runs: [{name: a}, {continue_from: a, mdot: 0, duration: 1}]"
    )
    assert get_values(campaign, "mdot", "mdot_table") == [(1e-3, ((0, 0), (1, 2e-3))), (0, None)]


def test_surface_is_recorded_only_for_observers_that_need_it(load_text):
    assert get_values(load_text("observers: 45"), "surface_degree") == [0]
    observers = "observers: [0, 0.0, {colatitude: [0, 45], relativistic: on, band: 2-10 keV}]\n"
    campaign = load_text(observers)
    labels = [observer.label for observer in campaign.observers]
    assert labels == ["L_0", "L_0_rel_2-10keV", "L_45_rel_2-10keV"]
    assert get_values(campaign, "surface_degree") == [DEFAULT_DEGREE]
    assert get_values(load_text(observers + "surface_degree: 7"), "surface_degree") == [7]


def test_overrides_replace_a_key_in_every_section(load_text):
    text = (
        "grid: {mdot: [1e-4, 1e-3]}\nfixed: {inclination: 10, mass: 2}\nanalysis: {max_peaks: 2}\n"
        "runs: [{resolution: 128}, {resolution: 256}]"
    )
    options = ["MDOT=5e-4", "inclination=[0,45]", "resolution=32", "window=20 ms", "output=a #1: b"]
    campaign = load_text(text, options)
    assert get_values(campaign, "mdot", "inclination", "resolution", "mass") == [
        (5e-4, 0, 32, 2), (5e-4, 45, 32, 2),
    ]  # fmt: skip
    assert (campaign.analysis.window, campaign.analysis.max_peaks) == (0.02, 2)
    assert campaign.output == Path("a #1: b")
    assert get_values(load_text(text, {"fixed": {"mdot": 5e-4}}), "mdot") == [5e-4, 5e-4]
