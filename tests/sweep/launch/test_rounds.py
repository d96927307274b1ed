"""The rounds of `converge` with real runs, through Snakemake and the farm on this machine."""

import os
import shutil
import signal
import zipfile
from contextlib import chdir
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
from requirements import require_module, require_program
from small_runs import assert_same_run
from studies import Study, wait_for_result

from spreadlayer.core import simulate
from spreadlayer.core.stability import analysis as stability
from spreadlayer.sweep import load_campaign, load_steady
from spreadlayer.sweep.campaign.points import RunSpec
from spreadlayer.sweep.catalogue import caching
from spreadlayer.sweep.catalogue.gathering import gather_campaign
from spreadlayer.sweep.cli.formatting.status import format_status
from spreadlayer.sweep.launch import rounds
from spreadlayer.sweep.launch.installed import copy_workflow
from spreadlayer.sweep.launch.job_plan import RunTask

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("converge")]


@pytest.fixture
def study(tmp_path):
    """A copy of the finished campaign."""
    return Study(shutil.copytree(run_reference_study().directory, tmp_path / "copy"))


def test_killed_sweep_resumes_to_the_same_result(tmp_path):
    study, reference = Study(tmp_path / "it's here"), run_reference_study()
    write_converge_campaign(study)
    with study.start_command("spreadlayer", "sweep", "campaign.yaml") as sweep:
        wait_for_result(lambda: len(study.get_modification_times()) > 1 or sweep.poll())
        os.killpg(sweep.pid, signal.SIGKILL)
    output = study.run_sweep()
    assert list_decisions(study) == list_decisions(reference)
    assert study.get_modification_times().keys() == reference.get_modification_times().keys()
    for run_id in reference.get_modification_times():
        assert_same_run(study.get_run_path(run_id), reference.get_run_path(run_id))

    point, decisions = load_point(study), study.read_table("decisions.csv")
    assert f"round 2, {point.name}: {point.rounds[1]}" in output
    assert f"{point.name}: {point.outcome}" in output
    assert "stored run" not in output
    assert list(decisions.action[[0, len(decisions) - 1]]) == ["start", point.outcome.action]
    assert set(decisions["round"].dropna()) == set(range(1, len(point.rounds)))
    assert set(decisions.point_name) == {point.name}
    assert decisions.spent_cpu_s.sum() == pytest.approx(study.read_table("runs.csv").cpu_s.sum())
    assert set(load_steady(study.output).family) == {1}
    assert point.outcome.luminosity in set(study.read_table("convergence.csv").verdict)

    (study.output / "logs/snakemake.log").unlink()
    assert f"1 point: 1 {point.outcome.action}" in study.run_sweep()
    assert not (study.output / "logs/snakemake.log").exists()


@pytest.mark.mpi
def test_farm_makes_the_same_decisions(tmp_path):
    require_module("mpi4py")
    study = Study(tmp_path)
    write_converge_campaign(study)
    command = require_program("mpiexec"), "-n", "2", "spreadlayer", "farm", "campaign.yaml"
    assert "ladders to simulate in round 2" in study.run_command(*command)
    assert list_decisions(study) == list_decisions(run_reference_study())


def test_plain_snakemake_rebuilds_or_has_nothing_to_do_and_reports_the_main_results(study):
    copy_workflow(study.directory)
    before = study.get_modification_times()
    command = "snakemake", "-c1", "results/figures/convergence.pdf"
    assert "rule gather" in study.run_command(*command, "--forceall")
    assert (study.output / "figures/convergence.pdf").read_bytes().startswith(b"%PDF")
    assert "Nothing to be done" in study.run_command(*command)
    assert study.get_modification_times() == before
    study.run_command("snakemake", "--report", "report.zip")
    with zipfile.ZipFile(study.directory / "report.zip") as archive:
        names = {Path(name).name for name in archive.namelist()}
    assert {"qpo_table.csv", "qpo_table.tex", "convergence.png", "spectrum.png"} <= names


def test_ladder_that_keeps_crashing_does_not_block_the_other_points(study):
    layer = {key: value for key, value in LAYER.items() if key != "mdot"}
    write_converge_campaign(study, {"fixed": layer, "grid": {"mdot": [3e-8, 4e-8]}})
    for run in load_point(run_reference_study()).rounds[-2].planned_runs:
        study.get_run_path(run.run_id).unlink()
    copy_workflow(study.directory)
    wrapper = """("sh", "-c", 'case "$*" in *mdot4e-8*) exit 3;; esac; exec env "$@"', "sh")"""
    snakefile = study.directory / "Snakefile"
    override = f"jobs.step_command = ('env', *{wrapper}, *jobs.step_command[1:])\n\nrule all:"
    snakefile.write_text(snakefile.read_text().replace("rule all:", override))
    output = study.run_command("snakemake", "-c1", "results/decisions.csv", status=1)
    assert "1 of 2 points could not be finished" in output
    actions = study.read_table("decisions.csv").groupby("point").action.last()
    assert list(actions) == [load_point(run_reference_study()).outcome.action, "going on"]


def test_each_run_is_measured_once_and_by_its_own_job(tmp_path, monkeypatch):
    measure_open_run, plan_round, calls = (
        caching.measure_open_run,
        rounds.RoundPlanner.advance_rounds,
        [],
    )

    def record_measurement(run, observers, analysis, duration, *others):
        calls.append((run.run_id, duration))
        return measure_open_run(run, observers, analysis, duration, *others)

    def plan_without_measuring(planner):
        count, pending = len(calls), plan_round(planner)
        assert len(calls) == count
        return pending

    monkeypatch.setattr(caching, "measure_open_run", record_measurement)
    monkeypatch.setattr(rounds.RoundPlanner, "advance_rounds", plan_without_measuring)
    write_converge_campaign(study := Study(tmp_path))
    converge_in_process(study)
    with chdir(tmp_path):
        gather_campaign(load_campaign("campaign.yaml"))
    planned = [run for decision in load_point(study).rounds for run in decision.planned_runs]
    assert sorted(calls) == sorted((run.run_id, run.duration) for run in planned)


def test_child_is_simulated_again_although_its_parent_has_lost_the_snapshot(study):
    reference = run_reference_study()
    child = next(run for run in load_point(study).runs.values() if run.parent)
    parent = load_point(study).runs[child.parent].parameters
    for run_id in (child.run_id, child.parent):
        study.get_run_path(run_id).unlink()
    parent = parent.replace(duration=parent.duration + 1e-3, snapshot_interval=1)
    simulate(parent, study.get_run_path(child.parent))
    converge_in_process(study)
    assert_same_run(study.get_run_path(child.run_id), reference.get_run_path(child.run_id))
    assert load_point(study).outcome
    assert not list(study.output.glob("runs/*.parent"))


def test_progress_on_a_finer_grid_lowers_the_estimate_of_a_ladder(study):
    point = load_point(study)
    child = next(run for run in point.specs.values() if run.parent)
    ladder = (point.specs[child.parent], child)
    with chdir(study.directory):
        plan = rounds.JobPlan.from_campaign(load_campaign("campaign.yaml"))
        plan.tasks = {child.run_id: RunTask.from_ladder(point.first_run, ladder, 100.0, {})}
        estimates = []
        for run in reversed(ladder):
            estimates.append(plan.read_progress(child.run_id).seconds_left)
            plan.get_run_path(run.run_id).unlink()
        estimates.append(plan.read_progress(child.run_id).seconds_left)
    assert pytest.approx(0, abs=1e-9) == estimates[0] < estimates[1] < estimates[2]
    assert estimates[2] == pytest.approx(100)


@pytest.mark.parametrize(("resolution", "threads"), [(192, 1), (256, 2)])
def test_ladder_has_the_threads_of_its_finest_run(study, resolution, threads):
    first = load_point(study).first_run
    runs = (first.parameters, first.parameters.replace(resolution=resolution))
    ladder = tuple(map(RunSpec.from_parameters, runs))
    assert RunTask.from_ladder(first, ladder, 1.0, {}).threads == threads


def test_status_lists_the_rounds_and_their_table_requires_converge(study):
    with chdir(study.directory):
        campaign = load_campaign("campaign.yaml")
        status, point = format_status(campaign), load_point(study)
        assert f"Point {point.name}\n  round 1: {point.rounds[0]}\n" in status
        assert f"  {point.outcome}\n" in status
        assert f"1 point: 1 {point.outcome.action}" in status
        gather_campaign(campaign)
        assert (study.output / "decisions.csv").exists()
        gather_campaign(load_campaign("campaign.yaml", {"converge": False}))
        assert not (study.output / "decisions.csv").exists()


def test_point_starts_at_its_coarsest_resolution(tmp_path):
    path = tmp_path / "campaign.yaml"
    layer = f"output: {tmp_path}\nconverge: true\ndepletion_time: 0.03\nmdot: [1e-8, 2e-8]\n"
    for line, first in (("resolution: [96, 32]", 32), ("", 48)):
        path.write_text(layer + line)
        campaign = load_campaign(path)
        assert [run.parameters.resolution for run in campaign.runs] == [first] * 2
        assert any("coarsest" in note for note in campaign.notes) == bool(line)


def test_linearly_stable_point_ends_after_its_pilot_with_one_analysis(tmp_path, monkeypatch):
    analyse_stability, calls = stability.analyse_stability, []

    def record_analysis(*arguments, **options):
        calls.append(arguments)
        return analyse_stability(*arguments, **options)

    monkeypatch.setattr(stability, "analyse_stability", record_analysis)
    # 16 latitudes show a faint peak, which would require a second grid.
    quiet = {"inclination": 0, "mdot": 1e-9, "duration": 0.1, "resolution": 24}
    write_converge_campaign(study := Study(tmp_path), {"fixed": LAYER | quiet})
    assert len(converge_in_process(study)) == 1
    shutil.rmtree(study.output / "points")
    assert converge_in_process(study) == []
    assert "linearly stable" in load_point(study).outcome.reason
    assert len(calls) == 1
