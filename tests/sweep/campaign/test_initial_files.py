"""`initial_file` in a campaign: its path, its axis, and the copy that a sweep keeps."""

import shutil
from pathlib import Path

import pytest
from flows import GRIDS, save_flow

from spreadlayer.core import Parameters, open_run, simulate
from spreadlayer.sweep import load_campaign, load_catalogue
from spreadlayer.sweep.catalogue.gathering import gather_campaign
from spreadlayer.sweep.launch.job_plan import JobPlan
from spreadlayer.sweep.launch.session import build_plan

STUDY = """
output: out
fixed: {initial_file: flow.npz, resolution: 16, duration: 2e-3}
runs: [{name: a}, {continue_from: a, duration: 4e-3}]
observers: [0]
"""


def test_paths_are_relative_to_the_campaign_and_equal_arrays_are_merged(load_text):
    Path("sub").mkdir()
    first, second = save_flow("sub/a.npz"), save_flow("sub/b.npz", *GRIDS["uneven"])
    shutil.copy(first, "sub/again.npz")
    Path("sub/c.yaml").write_text("initial_file: [none, a.npz, again.npz, b.npz]")
    campaign = load_campaign("sub/c.yaml")
    expected = [Parameters(initial_file=path).run_id for path in (None, first, second)]
    assert (list(campaign.by_id), campaign.varied) == (expected, ("initial_file",))
    assert list(load_campaign("sub/c.yaml", [f"initial_file={second}"]).by_id) == expected[2:]


def test_errors_name_the_line_and_the_key(get_load_error):
    save_flow("cold.npz", pressure=None)
    message = get_load_error(
        "runs:\n- {initial_file: missing.npz}\n- {name: a, initial_file: cold.npz}\n"
        "- {continue_from: a, initial_file: cold.npz, duration: 1}"
    )
    for line, expected in enumerate(("no such file", "no array named pressure", "its parent's")):
        location = f"campaign.yaml:{line + 2}: runs[{line + 1}].initial_file: "
        assert expected in message.split(location)[1].splitlines()[0]


@pytest.mark.slow
def test_sweep_uses_its_copy_after_the_file_is_deleted_and_the_project_moved(
    load_text, monkeypatch
):
    Path("study").mkdir()
    monkeypatch.chdir("study")
    save_flow("flow.npz")
    ids = list(load_text(STUDY).by_id)
    plan_path = build_plan(load_text(STUDY)).save()

    save_flow("flow.npz", *GRIDS["uneven"])
    assert not set(ids) & set(load_text(STUDY).by_id)
    assert "has changed since the last sweep" in load_text(STUDY).notes[0]
    Path("flow.npz").unlink()
    plan = JobPlan.load(plan_path)
    for run_id, task in plan.tasks.items():
        parent = plan.get_run_path(task.parent) if task.parent else None
        simulate(task.parameters, plan.get_run_path(run_id), start_from=parent)

    monkeypatch.chdir(Path.cwd().rename(Path.cwd().with_name("moved")))
    campaign = load_text(STUDY)
    assert list(campaign.by_id) == ids
    assert "flow.npz is missing" in campaign.notes[0]
    gather_campaign(campaign)
    catalogue = load_catalogue("out")
    with open_run(campaign.run_path(ids[0])) as run:
        digest = run.parameters.initial_file.digest
    assert set(catalogue["run_id"]) == set(ids)
    assert Path("out/runs.csv").read_text().count(f",flow.npz ({digest[:10]}),") == 2
    added = load_text(STUDY, {"inclination": 10}).runs[0].parameters
    assert simulate(added, "added.h5").status == "complete"
