"""Under `converge`, the results are those of a new directory, or the reused runs are listed."""

import functools
import random
import shutil
from contextlib import chdir, suppress
from pathlib import Path

import pytest
from converge_study import (
    LAYER,
    converge_in_process,
    list_decisions,
    load_point,
    run_reference_study,
    write_converge_campaign,
)
from studies import Study

from spreadlayer.core.storage.run_file.status import read_run_state
from spreadlayer.sweep import load_campaign
from spreadlayer.sweep.campaign.points import describe_reused_runs
from spreadlayer.sweep.catalogue import caching
from spreadlayer.sweep.catalogue.gathering import gather_campaign
from spreadlayer.sweep.launch import session
from spreadlayer.sweep.launch.output_locks import lock_sweep
from spreadlayer.sweep.launch.simulate import Simulator

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("converge")]

#: What a user may change between sweeps: keys of the campaign, and of `converge`.
EDITS = (
    ({}, {}),
    ({}, {"max_resolution": 24}),
    ({"replicas": 2}, {"max_cpu": "30 s"}),
    ({"fixed": LAYER | {"duration": 0.06}}, {}),
    ({"analysis": {"distance_kpc": 3}}, {}),
)


class KilledError(Exception):
    pass


@pytest.fixture(scope="module")
def run_cache(tmp_path_factory):
    """A directory of run files, and the measurements by their arguments."""
    return tmp_path_factory.mktemp("runs"), {}


@pytest.fixture(autouse=True)
def kill_countdown(run_cache, monkeypatch):
    """Compute each run and measurement once for all tests, since they are deterministic.

    Returns a list, from which each simulation pops an item. True kills it halfway.
    """
    (directory, measurements), countdown = run_cache, []
    simulate, measure = Simulator.simulate_run, caching.measure_open_run

    def simulate_once(simulator, run, path, *arguments):
        if read_run_state(path, run.duration).status == "complete":
            return simulate(simulator, run, path, *arguments)
        if countdown and countdown.pop(0):
            simulate_until_killed(simulator, run, path, *arguments)
        if (cached := directory / f"{run.run_id}-{run.duration}.h5").exists():
            path.parent.mkdir(exist_ok=True)
            shutil.copy(cached, path)
        state = simulate(simulator, run, path, *arguments)
        shutil.copy(path, cached)
        return state

    def simulate_until_killed(simulator, run, path, *arguments):
        stop_time = max(read_run_state(path).t_reached, run.start_time) + 5 * run.sample_interval

        def request_stop(job, solver, *_):
            job.deadline = 0 if solver.time >= stop_time else job.deadline

        with monkeypatch.context() as patch:
            patch.setattr("spreadlayer.core.simulation._REPORT_INTERVAL_S", 0)
            patch.setattr(
                "spreadlayer.core.simulation._SimulationJob._report_progress", request_stop
            )
            simulate(simulator, run, path, *arguments)
        raise KilledError

    def measure_once(run, *settings):
        key = run.run_id, run.t_reached, repr(settings[:3])
        return measurements.get(key) or measurements.setdefault(key, measure(run, *settings))

    run_reference_study()
    monkeypatch.setattr(Simulator, "simulate_run", simulate_once)
    monkeypatch.setattr(caching, "measure_open_run", measure_once)
    return countdown


@pytest.fixture
def study(tmp_path, monkeypatch):
    """A copy of the finished campaign, as the working directory."""
    monkeypatch.chdir(shutil.copytree(run_reference_study().directory, tmp_path / "copy"))
    return Study(Path.cwd())


@pytest.fixture(scope="module")
def sweep_new_directory(tmp_path_factory):
    @functools.cache
    def sweep(edit_index):
        study = Study(tmp_path_factory.mktemp("new"))
        edit_campaign(study, edit_index)
        converge_in_process(study)
        return read_results(study)

    return sweep


def edit_campaign(study, edit_index):
    campaign, converge = EDITS[edit_index]
    write_converge_campaign(study, campaign, **converge)


def read_results(study):
    """Return the decisions, steady.csv, and the id and duration of each run."""
    with chdir(study.directory):
        gather_campaign(load_campaign("campaign.yaml"))
    runs = study.read_table("runs.csv")
    durations = set(zip(runs.run_id, runs.duration, strict=True))
    return list_decisions(study), (study.output / "steady.csv").read_text(), durations


def remove_records(study):
    for name in ("points", ".workflow"):
        shutil.rmtree(study.output / name, ignore_errors=True)


def apply_random_change(study, rng, kill_countdown):
    """Return the study after one change, and the index of the campaign if that was edited."""
    runs, edit_index = sorted(study.output.glob("runs/*.h5")), None
    match rng.choice(["edit", "edit", "copy", "record", "run", "runs"]):
        case "edit":
            edit_campaign(study, edit_index := rng.randrange(len(EDITS)))
        case "copy":
            study = Study(shutil.copytree(study.directory, Path(f"{study.directory}-copy")))
        case "record":
            remove_records(study)
        case kind:
            for path in runs if kind == "runs" else rng.sample(runs, min(len(runs), 1)):
                path.unlink()
    kill_countdown[:] = rng.choice([[], [False] * rng.randrange(5) + [True]])
    with suppress(KilledError):
        converge_in_process(study)
    kill_countdown.clear()
    return study, edit_index


@pytest.mark.parametrize("seed", range(4))
def test_any_history_gives_the_tables_of_a_new_directory_or_lists_the_reused_runs(
    seed, study, kill_countdown, sweep_new_directory
):
    rng, edit_index = random.Random(seed), 0
    for _ in range(3):
        study, new_index = apply_random_change(study, rng, kill_countdown)
        edit_index = edit_index if new_index is None else new_index
    converge_in_process(study)
    results, expected = read_results(study), sweep_new_directory(edit_index)
    reused = study.read_table("decisions.csv").query("action == 'reuse'")
    assert bool(describe_reused_runs([load_point(study)])) == (not reused.empty)
    if reused.empty:
        assert results == expected
    assert len(results[0]) <= 5
    assert set(reused.run_id) <= dict(results[2]).keys()
    assert {run_id for run_id in study.get_modification_times() if is_complete(study, run_id)} <= (
        dict(results[2]).keys()
    )

    remove_records(study)
    assert converge_in_process(study) == []
    assert read_results(study) == results


def is_complete(study, run_id):
    return read_run_state(study.get_run_path(run_id)).status == "complete"


@pytest.mark.parametrize("run_count", [1, 3])
def test_kill_with_a_lost_record_changes_nothing(run_count, tmp_path, kill_countdown):
    write_converge_campaign(study := Study(tmp_path))
    kill_countdown += [False] * run_count + [True]
    with pytest.raises(KilledError):
        converge_in_process(study)
    remove_records(study)
    converge_in_process(study)
    assert list_decisions(study) == list_decisions(run_reference_study())


def test_stored_runs_cost_nothing_under_a_lower_limit(study):
    before, (_, steady, _) = study.get_modification_times(), read_results(study)
    write_converge_campaign(study, max_cpu="1 s")
    remove_records(study)
    assert converge_in_process(study) == []
    assert (study.get_modification_times(), read_results(study)[1]) == (before, steady)
    assert describe_reused_runs([load_point(study)])


def test_lower_limit_holds_for_an_unfinished_run(tmp_path, kill_countdown):
    write_converge_campaign(study := Study(tmp_path))

    def kill_on_finest_grid(plan, task_id):
        kill_countdown[:] = [run.resolution == 32 for run in plan.tasks[task_id].ladder]

    with pytest.raises(KilledError):
        converge_in_process(study, kill_on_finest_grid)
    write_converge_campaign(study, max_resolution=24)
    converge_in_process(study)
    (unfinished_id,) = (x for x in study.get_modification_times() if "_n32_" in x)
    assert not is_complete(study, unfinished_id)
    read_results(study)
    assert study.read_table("runs.csv").resolution.max() == 24


def test_deleted_runs_are_simulated_as_in_a_new_directory(study, sweep_new_directory):
    edit_campaign(study, 3)
    converge_in_process(study)
    assert "stored run" in describe_reused_runs([load_point(study)])[0]
    for path in study.output.glob("runs/*.h5"):
        path.unlink()
    converge_in_process(study)
    assert read_results(study) == sweep_new_directory(3)


def test_copy_keeps_its_verdict_and_gather_recovers_a_lost_one(study, run_cli, monkeypatch):
    monkeypatch.chdir(study.directory)
    outcome = load_point(run_reference_study()).outcome
    assert f"  {outcome}\n" in run_cli("status", "campaign.yaml")[1]
    remove_records(study)
    assert run_cli("gather", "campaign.yaml", "--no-report")[0] == 0
    assert study.read_table("decisions.csv").reason.iloc[-1] == outcome.reason


def test_missing_surface_record_is_named_before_any_work(study, run_cli, monkeypatch):
    monkeypatch.chdir(study.directory)
    before = study.get_modification_times()
    write_converge_campaign(study, {"observers": [{"colatitude": 50, "disc": True}]})
    for command in ("plan", "sweep"):
        status, _, errors = run_cli(command, "campaign.yaml")
        assert (status, "needs the surface record" in errors) == (2, True)
    assert study.get_modification_times() == before


def test_second_sweep_says_that_one_is_running(study, run_cli, monkeypatch):
    monkeypatch.chdir(study.directory)
    with lock_sweep(study.output):
        status, _, errors = run_cli("sweep", "campaign.yaml")
    assert (status, "a sweep is running" in errors) == (2, True)


def test_finer_runs_of_a_plain_campaign_count(tmp_path):
    study = Study(tmp_path)
    plain_ids = study.write_campaign(fixed=LAYER, runs=[{"resolution": n} for n in (16, 24, 32)])
    study.simulate_all()
    write_converge_campaign(study, max_cpu="1 s")
    converge_in_process(study)
    read_results(study)
    assert set(plain_ids) <= set(study.read_table("steady.csv").run_id)
    assert set(plain_ids[1:]) <= {run.run_id for run in load_point(study).reused_runs}


def test_runs_without_their_parent_get_a_note(study):
    study.get_run_path(load_point(study).first_run.run_id).unlink()
    remove_records(study)
    assert any("excludes 2 stored runs" in x for x in load_campaign("campaign.yaml").notes)


def test_corrupt_run_is_reported_with_its_point(study, capsys):
    path = max(study.output.glob("runs/*.h5"))
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert converge_in_process(study) == []
    plan = session.build_plan(load_campaign("campaign.yaml"))
    plan.pending = tuple(plan.tasks)
    assert session.report_unfinished_runs(plan) == 1
    assert f"{path.name} is corrupt" in capsys.readouterr().err
