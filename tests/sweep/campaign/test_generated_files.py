"""Campaigns and run tables that programs write, and the key `user`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.campaign import load_campaign_from_snakemake, load_user_config


def get_values(campaign, *names):
    return [tuple(getattr(run.parameters, name) for name in names) for run in campaign.runs]


@pytest.mark.parametrize("separator", [" ", ",", ", "])
@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_runs_from_savetxt(load_text, separator, delimiter):
    names, rows = ("mdot", "resolution", "tracer"), [(2e-9, 48, True), (7e-9, 96, False)]
    np.savetxt("runs.txt", rows, delimiter=delimiter, header="A survey\n" + separator.join(names))
    assert get_values(load_text("runs: runs.txt"), *names) == rows


def test_single_column_from_savetxt(load_text):
    np.savetxt("runs.txt", [4, 8], header="spin_period (ms)")
    assert get_values(load_text("runs: runs.txt"), "spin_period") == [(0.004,), (0.008,)]


def test_units_below_a_commented_header_apply(load_text):
    np.savetxt("runs.txt", [(1.6, 250)], header="mass duration\n[Msun] [ms]")
    assert get_values(load_text("runs: runs.txt"), "mass", "duration") == [(1.6, 0.25)]
    np.savetxt("rates.txt", [(0, 1e-3), (500, 2e-3)], header="time mdot\nms Msun/yr")
    campaign = load_text("mdot_table: rates.txt")
    assert campaign.runs[0].parameters.mdot_table == ((0, 1e-3), (0.5, 2e-3))


def test_header_row_takes_precedence_over_a_comment(load_text):
    Path("runs.txt").write_text("# radius mass\nmass radius\n1.6 11\n")
    assert get_values(load_text("runs: runs.txt"), "mass", "radius") == [(1.6, 11)]


@pytest.mark.parametrize("separator", [",", " "])
def test_pandas_index_columns_are_ignored(load_text, separator):
    frame = pd.DataFrame({"mass": [1.3, 1.8], "resolution": [48, 96]})
    for _ in range(3):  # each round trip adds an index column
        frame.to_csv("runs.csv")
        frame = pd.read_csv("runs.csv")
        frame.to_csv("runs.csv", index=False, sep=separator)
        campaign = load_text("runs: runs.csv")
        assert get_values(campaign, "mass", "resolution") == [(1.3, 48), (1.8, 96)]
        assert not campaign.notes


def test_data_column_without_a_heading_is_reported(load_text):
    Path("runs.csv").write_text("mass,Unnamed: 1,radius\n1.3,48,11\n1.8,96,12\n")
    assert load_text("runs: runs.csv").notes == (
        "runs.csv: column_2 has no heading, and is ignored",
    )


@pytest.mark.parametrize("value", [np.float64(1.5), [np.int64(2)], np.ones(2), range(1, 3)])
def test_tag_of_a_python_object_is_named(get_load_error, value):
    message = get_load_error(yaml.dump({"grid": {"mass": value}}))
    assert "mass: has the unsupported YAML tag '!!python/object/apply:" in message
    assert ".tolist()" in message
    assert "\n" not in message


def test_tags_of_plain_data_are_accepted(load_text):
    text = yaml.dump({"mass": (1.3, 1.8)}) + "radius: !!float 11"
    assert get_values(load_text(text), "mass", "radius") == [(1.3, 11), (1.8, 11)]


def test_unknown_top_level_key_points_to_user(get_load_error):
    assert "`user: {star: ...}`" in get_load_error("star: &star {mass: 1.6}\nfixed: *star")
    assert "user" not in get_load_error("fixed: {star: 1}")
    Path("campaign.yaml").write_text("mass: 1.6")
    with pytest.raises(SpreadlayerError, match=r"`user=\{theme: \.\.\.\}`"):
        load_campaign_from_snakemake([], ["theme=light"], "campaign.yaml")


def test_user_does_not_change_the_campaign(load_text):
    expected = load_text("fixed: {mass: 1.6}")
    user = f"{{a: &a {{mass: 1.6}}, mdot: [1,05], b: !custom x, [c]: {'x' * 5000}}}"
    assert load_text(f"user: {user}\nfixed: *a") == expected
    assert load_text("fixed: {mass: 1.6}", {"user": object()}) == expected
    entries = ["user={a: [", "user=2"]
    assert load_campaign_from_snakemake([], entries, "campaign.yaml") == expected


def test_anchor_under_user_is_validated_where_it_is_used(get_load_error):
    assert "decimal comma" in get_load_error("user: {rates: &rates [0,001]}\nmdot: *rates")


def test_user_config_has_yaml_types(load_text):
    expected = {"user": {"dpi": 300, "Labels": ["a\xa0b", None], "draft": True}}
    load_text("mass:\xa01.6\n" + yaml.dump(expected, allow_unicode=True))
    assert load_user_config([], None, "campaign.yaml") == expected
    assert load_user_config([], ["campaign=campaign.yaml"], "other.yaml") == expected
    assert load_user_config(["campaign.yaml"], None, "other.yaml") == {}
    load_text("user: !custom x")
    with pytest.raises(SpreadlayerError, match=r"campaign\.yaml: user: .*!custom"):
        load_user_config([], None, "campaign.yaml")
