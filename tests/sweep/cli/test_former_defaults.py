"""The commands on output directories that each release wrote under its own defaults."""

import re
import shutil
from pathlib import Path

import pytest
from converge_study import converge_in_process
from requirements import require_module
from studies import Study

from spreadlayer.core import open_run
from spreadlayer.sweep import load_campaign, load_catalogue
from spreadlayer.sweep.catalogue.loading import load_runs
from spreadlayer.sweep.launch import steps
from spreadlayer.sweep.launch.job_plan import JobPlan
from spreadlayer.sweep.launch.session import build_plan, open_sweep

DATA = Path(__file__).parents[2] / "core/data/former-defaults"
REQUIRED_LINES = {
    "aae9fe2/real": ["model: paper", "scheme: 1"],
    "aae9fe2/sink": ["model: paper", "equations: paper", "scheme: 1"],
    "024c979/real": ["model: paper"],
    "024c979/sink": ["model: paper", "equations: paper"],
    "757be25/real": ["model: paper"],
    "757be25/sink": ["model: paper", "equations: paper"],
    "757be25/converge": ["model: paper", "equations: paper"],
}
all_releases = pytest.mark.parametrize("case", REQUIRED_LINES)


@pytest.fixture
def output(case, tmp_path):
    """Copy the case into the working directory of `run_cli`, as campaign.yaml and its output."""
    shutil.copyfile(DATA / f"{case}.yaml", tmp_path / "campaign.yaml")
    return shutil.copytree(DATA / case, tmp_path / Path(case).name)


def read_tree(directory):
    return {path: path.is_file() and path.read_bytes() for path in directory.rglob("*")}


def get_stored_ids(output):
    return {path.stem for path in output.glob("runs/*.h5")}


@all_releases
def test_plan_and_sweep_fail_until_the_required_lines_are_added(run_cli, case, output, tmp_path):
    before = read_tree(tmp_path)
    for command in ("plan", "sweep"):
        status, printed, errors = run_cli(command, "campaign.yaml")
        assert (status, printed, errors.count("\n")) == (2, "", 1)
        assert re.findall(r"`(\w+: \w+)`", errors) == REQUIRED_LINES[case]
        assert "name a new `output`" in errors
    assert read_tree(tmp_path) == before

    with Path("campaign.yaml").open("a") as file:
        print(*REQUIRED_LINES[case], sep="\n", file=file)
    campaign = load_campaign("campaign.yaml")
    assert set(campaign.by_id) == get_stored_ids(output)
    if campaign.converge is None:  # a point is reassessed, from its stored runs
        with open_sweep(plan := build_plan(campaign)):
            assert plan.pending == ()
    for run in campaign.runs:
        with open_run(campaign.run_path(run.run_id)) as stored:
            assert stored.parameters == run.parameters


@all_releases
def test_status_and_the_loaders_open_the_stored_results(run_cli, case, output):
    stored_ids = get_stored_ids(output)
    status, printed, errors = run_cli("status", "campaign.yaml", "--csv")
    assert (status, printed.count(",complete,")) == (0, len(stored_ids))
    assert f"`{REQUIRED_LINES[case][0]}`" in errors
    assert set(load_runs(output).run_id) == set(load_catalogue(output).run_id) == stored_ids


@all_releases
def test_a_queued_job_plans_the_stored_runs(output, run_cli):
    (path,) = output.glob(".workflow/plans/*.json")
    assert set(JobPlan.load(path).to_campaign().by_id) == get_stored_ids(output)


@pytest.mark.parametrize("case", ["757be25/converge"])
def test_a_queued_step_of_converge_asks_for_a_restart(output, monkeypatch, capsys):
    (path,) = output.glob(".workflow/plans/*.json")
    monkeypatch.setenv("SPREADLAYER_PLAN", str(path))
    monkeypatch.setattr("sys.argv", ["steps", "simulate", min(get_stored_ids(output)), "--step=0"])
    with pytest.raises(SystemExit) as caught:
        steps.main()
    assert caught.value.code == 2
    assert "restart the sweep, which keeps the stored runs" in capsys.readouterr().err


@pytest.mark.parametrize("case", ["757be25/converge"])
def test_converge_reuses_every_stored_run(run_cli, case, output, tmp_path):
    before = {path: path.read_bytes() for path in output.glob("runs/*.h5")}
    with Path("campaign.yaml").open("a") as file:
        print(*REQUIRED_LINES[case], "replicas: 1", sep="\n", file=file)
    converge_in_process(Study(tmp_path))
    status, _, errors = run_cli("gather", "campaign.yaml", "--no-report")
    assert (status, "use 2 stored runs" in errors) == (0, True)
    runs = load_runs(output).set_index("run_id")
    assert list(runs.duration[[path.stem for path in before]]) == [0.3, 0.3]
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.parametrize("case", ["aae9fe2/sink", "757be25/real"])
def test_gather_and_plot_use_the_stored_runs(run_cli, output):
    assert run_cli("gather", "campaign.yaml", "--no-report")[0] == 0
    assert set(load_catalogue(output).run_id) == get_stored_ids(output)
    run_id = min(get_stored_ids(output))
    status, _, errors = run_cli(
        "plot", "campaign.yaml", "lightcurves", "--run", run_id, "-o", "a.pdf"
    )
    assert (status, Path("a.pdf").exists()) == (0, True), errors


@pytest.mark.parametrize("case", ["aae9fe2/sink"])
@pytest.mark.parametrize("setting", ["model=steady", "mdot=1e-8", "scheme=2"])
def test_gather_keeps_the_tables_if_the_campaign_has_no_stored_run(run_cli, output, setting):
    before = read_tree(output)
    assert run_cli("gather", "campaign.yaml", f"--set={setting}")[0] == 2
    assert read_tree(output) == before


@pytest.mark.parametrize("case", ["757be25/sink"])
def test_gather_keeps_the_tables_if_no_run_can_be_measured(run_cli, output):
    next(output.glob("runs/*.h5")).write_text("not HDF5")
    before = {path: path.read_bytes() for path in output.glob("*.csv")}
    status, _, errors = run_cli("gather", "campaign.yaml")
    assert (status, "are left unchanged" in errors) == (2, True)
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.parametrize("case", ["aae9fe2/sink", "024c979/sink", "757be25/sink"])
def test_run_lists_the_keys_required_to_resume_a_stored_file(run_cli, case, output):
    (path,) = output.glob("runs/*.h5")
    settings = "resolution=16 sample_interval=1e-4 mdot=2e-8 sigma0=1e4 duration=1.1ms"
    settings += " depletion_time=30ms" + ("" if "aae9fe2" in case else " keep_background=true")
    command = ["run", "-o", path, *(f"--set={setting}" for setting in settings.split())]
    before = read_tree(output)
    status, _, errors = run_cli(*command)
    keys = [line.replace(": ", "=") for line in REQUIRED_LINES[case]]
    assert (status, read_tree(output)) == (2, before)
    assert sorted(re.findall(r"\w+=\w+", errors.partition("; add ")[2])) == sorted(keys)
    assert run_cli(*command, *(f"--set={key}" for key in keys))[0] == 0
    with open_run(path) as run:
        assert (run.run_id, len(run.time)) == (path.stem, 12)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["757be25/sink"])
def test_farm_fails_without_the_required_lines(output, tmp_path):
    require_module("mpi4py")
    before = read_tree(output)
    printed = Study(tmp_path).run_command("spreadlayer", "farm", "campaign.yaml", status=2)
    assert "add `model: paper` and `equations: paper`" in printed
    assert read_tree(output) == before
