"""Which stored runs block a campaign, and which lines the error names."""

import re
import shutil
from pathlib import Path

import pytest

from spreadlayer.core import simulate
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep import load_campaign
from spreadlayer.sweep.campaign import load_campaign_from_mapping, stored_runs
from spreadlayer.sweep.campaign.preflight import raise_if_blocked
from spreadlayer.sweep.catalogue.gathering import gather_campaign
from spreadlayer.sweep.catalogue.loading import load_runs

DATA = Path(__file__).parents[2] / "core" / "data"
OLD_IDS = ["mdot1e-3_sigma1e8_i0_n16_1771e1813e", "mdot0_sigma1e8_i0_n16_133b949857"]
OUT = Path("out")
PAPER = {"model": "paper", "equations": "paper"}
STEADY_PHYSICS = {
    "sigma0": 1e4,
    "drag_coefficient": 1e-4,
    "depletion_time": 0.03,
    "keep_background": True,
    "turn_on": 0.01,
}


@pytest.fixture
def load_old(tmp_path, monkeypatch):
    """Work in a copy of a campaign that was swept before scheme 2, and load it with overrides."""
    monkeypatch.chdir(shutil.copytree(DATA / "format1-campaign", tmp_path / "study"))
    return lambda **overrides: load_campaign("campaign.yaml", overrides)


@pytest.fixture
def load_new(tmp_path):
    """Return a function that loads a campaign from keys, always with the same output."""
    return lambda **keys: load_campaign_from_mapping(
        {"output": str(tmp_path), **keys}, "campaign.yaml"
    )


def get_named_lines(campaign):
    """Return the `key: value` lines in the error, or none if the campaign may be swept."""
    try:
        raise_if_blocked(campaign)
    except SpreadlayerError as error:
        assert "name a new `output`" in str(error)
        return re.findall(r"`(\w+: [^`]+)`", str(error))
    return []


def create_placeholders(campaign):
    """Create an empty checkpoint directory for each run, which is matched by its name."""
    for run_id in campaign.by_id:
        Path(f"{campaign.run_path(run_id)}.checkpoints").mkdir(parents=True, exist_ok=True)


def simulate_and_gather(campaign):
    for run in campaign.runs:
        parent = campaign.run_path(run.parent) if run.parent else None
        simulate(run.parameters, campaign.run_path(run.run_id), start_from=parent)
    gather_campaign(campaign)


def delete_outputs_except(name):
    for path in OUT.iterdir():
        if path.name != name:
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def test_blocked_campaign_opens_its_stored_runs(load_old):
    campaign = load_old()
    assert (list(campaign.by_id), campaign.output) == (OLD_IDS, OUT)
    assert get_named_lines(campaign) == ["scheme: 1"]
    assert (list(load_old(scheme=1).by_id), load_old(scheme=1).notes) == (OLD_IDS, ())


def test_stored_child_alone_blocks_the_campaign(load_old):
    load_old().run_path(OLD_IDS[0]).unlink()
    assert get_named_lines(load_old()) == ["scheme: 1"]


def test_added_runs_do_not_get_scheme_1_implicitly(load_old):
    assert get_named_lines(load_old(inclination=[0, 10, 20, 30])) == ["scheme: 1"]


def test_unrelated_runs_of_scheme_1_neither_block_nor_set_the_scheme(load_old):
    campaign = load_old(inclination=20)
    assert (get_named_lines(campaign), campaign.notes) == ([], ())
    assert {run.parameters.scheme for run in campaign.runs} == {2}


@pytest.mark.parametrize(
    "remaining", ["runs", "runs.csv", "catalogue.csv", "catalogue.parquet", "catalogue.ecsv"]
)
def test_scheme_2_does_not_replace_results_of_scheme_1(load_old, remaining):
    delete_outputs_except(remaining)
    assert get_named_lines(load_old(scheme=2)) == ["scheme: 1"]
    assert get_named_lines(load_old(scheme=2, output="new")) == []


def test_existing_scheme_directory_is_suggested_as_output(load_old):
    create_placeholders(load_old(scheme=2, output="out/scheme-2"))
    assert get_named_lines(load_old(scheme=2)) == ["scheme: 1", "output: out/scheme-2"]
    assert get_named_lines(load_old(scheme=2, output="out/scheme-2")) == []


def test_corrupt_files_and_user_tables_imply_no_scheme(load_old):
    delete_outputs_except(None)
    (OUT / "runs.csv").write_text("name,mdot,resolution\na,1e-3,16\n")
    (OUT / "catalogue.parquet").write_text("truncated")
    (OUT / "runs").mkdir()
    (OUT / "runs" / "corrupt.h5").write_text("not HDF5")
    assert get_named_lines(load_old()) == get_named_lines(load_old(scheme=2)) == []


def test_scheme_axis_reuses_the_stored_runs(load_old):
    both = load_old(scheme=[1, 2])
    assert ([run.parameters.scheme for run in both.runs], both.notes) == ([1, 2, 1, 2], ())
    assert set(OLD_IDS) < set(both.by_id)
    create_placeholders(both)
    assert get_named_lines(load_old()) == get_named_lines(load_old(scheme=2)) == []


def test_listed_run_may_set_its_scheme(load_old):
    runs = [{"name": "a"}, {"continue_from": "a", "scheme": 2, "duration": 2e-3}]
    assert get_named_lines(load_old(runs=runs)) == ["scheme: 1"]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"mdot": [1e-3, 2e-3]}, []),
        ({"mdot": [1e-8, 2e-8]}, ["model: paper"]),
        ({"luminosity": "0.1 Edd"}, ["model: paper"]),
        ({"mdot": 1e-8, "depletion_time": 0.03}, ["model: paper", "equations: paper"]),
        ({"mdot": 1e-8, "duration": 0.2, **STEADY_PHYSICS}, ["equations: paper"]),
        ({"mdot": 1e-8, "window": 0.4}, ["model: paper"]),  # invalid for the steady duration
        (
            {"runs": [{"name": "a"}, {"continue_from": "a", "depletion_time": 1, "duration": 1}]},
            ["model: paper", "equations: paper"],
        ),
    ],
)
@pytest.mark.parametrize("scheme", [1, 2])
def test_suggested_lines_are_the_minimal_set_that_reuses_the_runs(load_new, keys, expected, scheme):
    stored = load_new(**keys, **PAPER, scheme=scheme)
    create_placeholders(stored)
    lines = get_named_lines(load_new(**keys))
    assert lines == expected + ["scheme: 1"] * (scheme == 1)
    amended = load_new(**keys, **dict(line.split(": ") for line in lines))
    assert (amended.runs, get_named_lines(amended)) == (stored.runs, [])


@pytest.mark.parametrize(
    "edit", [{"model": "steady"}, {"mdot": 3e-8}, {"sigma0": 1e5}, {"equations": "complete"}]
)
def test_deliberate_edit_is_not_blocked(load_new, edit):
    create_placeholders(load_new(mdot=[1e-8, 2e-8], **PAPER))
    assert get_named_lines(load_new(**{"mdot": [1e-8, 2e-8], **edit})) == []


def test_added_rate_that_changes_the_inferred_model_is_blocked(load_new):
    create_placeholders(load_new(mdot=1e-8))
    assert get_named_lines(load_new(mdot=[1e-8, 2e-8])) == []
    assert get_named_lines(load_new(mdot=[1e-8, 1e-6])) == ["model: steady"]


def test_changed_default_duration_is_blocked_although_the_ids_match(load_new):
    keys = {"mdot": 1e-8, "resolution": 16, "equations": "complete", **STEADY_PHYSICS}
    stored = load_new(**keys, model="paper")
    (run,) = stored.runs
    simulate(run.parameters, stored.run_path(run.run_id), max_wall_time=0)
    assert get_named_lines(load_new(**keys)) == ["model: paper"]
    assert get_named_lines(load_new(**keys, duration=0.2)) == []


def test_check_reads_one_header_for_any_run_count(load_new, monkeypatch):
    keys = {"mdot": {"from": 1e-9, "to": 3e-8, "count": 200}}
    create_placeholders(load_new(**keys))
    create_placeholders(load_new(mdot=1e-3))
    read_paths = []
    monkeypatch.setattr(stored_runs, "_read_parameters", read_paths.append)
    assert (get_named_lines(load_new(**keys)), len(read_paths)) == ([], 1)


@pytest.mark.slow
def test_stored_run_keeps_its_output_settings_with_a_note(load_old):
    simulate_and_gather(load_old(output="new", runs=[{}], tracer=False, moment_degree=4))
    simulate_and_gather(load_old(output="new", runs=[{}], duration=1.1e-3))
    (row,) = load_runs("new").to_dict("records")
    assert (row["status"], row["tracer"], row["moment_degree"]) == ("complete", False, 4)
    assert "the stored run keeps moment_degree = 4, tracer = false" in row["notes"]
