"""Simulated replicas and copies, from the campaign to the pooled rows and spectra."""

import numpy as np
import pytest

from spreadlayer.core import open_run, simulate
from spreadlayer.sweep.analysis.replicas import merge_repeats, pool_spectra
from spreadlayer.sweep.analysis.rows import to_records
from spreadlayer.sweep.campaign import load_campaign_from_mapping
from spreadlayer.sweep.catalogue.gathering import gather_campaign
from spreadlayer.sweep.catalogue.loading import load_steady
from spreadlayer.sweep.catalogue.steady import compute_mean_spectrum, steady_spectrum
from spreadlayer.sweep.presentation.messages import format_pooled_note

CHILD = {"continue_from": "parent", "resolution": 20, "duration": 0.13}
#: A child ignores `perturbation`, so "prefix" is the start of "copy".
CAMPAIGN = {
    "fixed": {
        "mdot": 1e-9, "depletion_time": 0.005, "turn_on": 0, "sample_interval": 2e-4,
        "profile_interval": 1, "tracer": False,
    },
    "runs": [
        {"name": "parent", "resolution": 16, "duration": 0.03},
        CHILD | {"name": "prefix"},
        CHILD | {"name": "copy", "perturbation": 0.1, "duration": 0.14},
        CHILD | {"name": "replica", "seed": 1},
    ],
    "observers": [60],
}  # fmt: skip


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    directory = tmp_path_factory.mktemp("pooling")
    mapping = CAMPAIGN | {"output": str(directory)}
    campaign = load_campaign_from_mapping(mapping, directory / "campaign.yaml")
    for run in campaign.runs:
        parent_path = run.parent and campaign.run_path(run.parent)
        simulate(run.parameters, campaign.run_path(run.run_id), start_from=parent_path)
    gather_campaign(campaign)
    return campaign


def test_prefix_is_a_copy_and_another_seed_is_not(campaign):
    steady = load_steady(campaign)
    assert set(steady["family"]) == {1} and set(steady["point_name"]) == {"mdot = 1e-9"}
    row = to_records(merge_repeats(steady).query("resolution == 20"))[0]
    assert (row["name"], row["replica_count"]) == ("copy", 2)
    assert "excluded as duplicates: 1 of 3 runs" in format_pooled_note(row)


def test_pooled_spectrum_of_copies_is_that_of_the_longest(campaign):
    rows = {row["name"]: row for row in to_records(load_steady(campaign).query("steady"))}
    with open_run(campaign.run_path(rows["copy"]["run_id"])) as run:
        expected = steady_spectrum(run, 60)
    actual = pool_spectra(campaign.output, [rows["prefix"], rows["copy"]], 60)
    np.testing.assert_array_equal(actual, expected)


def test_mean_spectrum_weights_the_variances_by_length():
    curves = [
        1 + rms * np.sqrt(2) * np.sin(2 * np.pi * 500 * 1e-4 * np.arange(size))
        for rms, size in ((0.03, 1000), (0.07, 3000))
    ]
    frequency, power = compute_mean_spectrum(curves, 1e-4)
    assert power.sum() * frequency[0] == pytest.approx((0.03**2 + 3 * 0.07**2) / 4, rel=0.01)
