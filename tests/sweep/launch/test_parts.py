"""The logic of the launchers that can be tested without a simulation."""

import errno
import math
import os
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.io_retry import translate_os_errors
from spreadlayer.core.storage.filesystem.signals import StopRequest
from spreadlayer.core.storage.run_file.status import RunState
from spreadlayer.sweep import load_campaign
from spreadlayer.sweep.campaign import load_campaign_from_mapping
from spreadlayer.sweep.campaign.shipped import find_shipped_campaign
from spreadlayer.sweep.launch import simulate
from spreadlayer.sweep.launch.completion_markers import CompletionMarkerStore
from spreadlayer.sweep.launch.installed import copy_workflow
from spreadlayer.sweep.launch.job_plan import MAX_BATCHES, JobPlan
from spreadlayer.sweep.launch.mpi.farm.coordinator import MAX_ATTEMPTS, RunQueue
from spreadlayer.sweep.launch.mpi.farm.world import count_launched_ranks, divide_cores
from spreadlayer.sweep.launch.slurm.resources import MAX_STALLED_RETRIES, RetryHistory
from spreadlayer.sweep.launch.slurm.settings import ClusterSettings, load_cluster
from spreadlayer.sweep.launch.snakemake import monitor


@settings(max_examples=50)
@given(st.data())
def test_queue_yields_each_run_once_by_descending_weight_after_its_parent(data):
    weights = {str(i): w for i, w in enumerate(data.draw(st.lists(st.floats(0, 99), max_size=12)))}
    parents = {
        name: data.draw(st.sampled_from([None, "finished earlier", *list(weights)[:i]]))
        for i, name in enumerate(weights)
    }
    queue, waiting, running = RunQueue(weights, parents), set(weights), []
    while waiting or running:
        ready = {name for name in waiting if parents[name] not in {*waiting, *running}}
        if running and (not ready or data.draw(st.booleans())):
            assert ready or queue.pop_next_run() is None
            queue.mark_finished(running.pop(data.draw(st.integers(0, len(running) - 1))))
        else:
            name = queue.pop_next_run()
            assert name in ready
            assert weights[name] == max(weights[other] for other in ready)
            waiting.remove(name)
            running.append(name)
    assert queue.unfinished_count == 0


def test_queue_drops_run_after_max_attempts():
    queue, attempt_count = RunQueue({"a": 1.0}, {"a": None}), 0
    while queue.pop_next_run():
        attempt_count += 1
        queue.retry_run("a")
    assert attempt_count == MAX_ATTEMPTS


@settings(max_examples=50)
@given(st.lists(st.booleans(), max_size=60), st.floats(60, 1e6))
def test_job_is_retried_while_it_progresses_and_runtime_stays_within_limit(advances, max_seconds):
    history, seconds_left, stall_count = RetryHistory(), 1e5, 0
    history.record_attempt(1, seconds_left)
    for attempt, advanced in enumerate(advances, start=2):
        seconds_left, stall_count = (
            (seconds_left - 1, 0) if advanced else (seconds_left, stall_count + 1)
        )
        history.record_attempt(attempt, seconds_left)
        assert (history.allowed_retries >= attempt) == (stall_count < MAX_STALLED_RETRIES)
        assert 60 <= 60 * history.compute_runtime_minutes(max_seconds) <= max_seconds


def test_eviction_consumes_no_retry_and_keeps_resources():
    history = RetryHistory()
    history.record_attempt(1, 100)
    first = history.compute_runtime_minutes(1e6), history.compute_memory_mb(100)
    for attempt in range(2, 20):
        history.evicted.add(attempt - 1)
        history.record_attempt(attempt, 100)
        assert history.allowed_retries == attempt - 1 + MAX_STALLED_RETRIES
        assert (history.compute_runtime_minutes(1e6), history.compute_memory_mb(100)) == first


def test_simulation_retries_transient_io_errors(plan, monkeypatch):
    errors = [errno.EIO, errno.ESTALE]

    def simulate_with_errors(*arguments, **options):
        if errors:
            with translate_os_errors(plan.output):
                raise OSError(errors[0], os.strerror(errors.pop(0)))
        return RunState("complete")

    def run_and_read_marker():
        assert simulate.run_to_completion(plan, plan.pending[0], 1, math.inf, StopRequest())
        return CompletionMarkerStore(plan).read_run_marker(plan.pending[0])

    monkeypatch.setattr(simulate, "simulate", simulate_with_errors)
    monkeypatch.setattr(simulate, "DISK_RETRY_DELAYS_S", (0, 0))
    assert run_and_read_marker().status == "complete"
    errors += [errno.EIO] * 3
    assert "Input/output error" in run_and_read_marker().reason
    errors += [errno.EDQUOT]
    assert "free disk space" in run_and_read_marker().reason


def test_progress_is_logged_only_on_change(plan, monkeypatch, capsys):
    monkeypatch.setattr(monitor, "LOG_INTERVAL_BOUNDS_S", (0, 0))
    sweep_monitor = monitor.SweepMonitor(plan)
    sweep_monitor.update_display(force=True)
    sweep_monitor.update_display(force=True)
    for run_id in plan.pending:
        CompletionMarkerStore(plan).record_run(run_id, "complete")
    sweep_monitor.update_display(force=True)
    lines = [line for line in capsys.readouterr().err.splitlines() if "%" in line]
    assert [line.split(",")[0] for line in lines] == [
        "0%: 0 of 3 runs completed",
        "100%: measuring",
    ]


def test_cores_are_divided_only_among_ranks_with_same_affinity():
    unbound = ("a", frozenset(range(8)))
    assert divide_cores(unbound, [unbound, unbound, ("b", unbound[1])]) == 4
    bound = [("a", frozenset({0, 1})), ("a", frozenset({2, 3}))]
    assert divide_cores(bound[0], bound) == 2
    assert divide_cores(bound[0], [bound[0]] * 5) == 1


def test_only_launcher_variables_set_rank_count():
    assert count_launched_ranks({"SLURM_NTASKS": "8"}) is None
    assert count_launched_ranks({"SLURM_STEP_NUM_TASKS": "3"}) == 3
    assert count_launched_ranks({"SLURM_STEP_NUM_TASKS": "1", "PMI_SIZE": "4"}) == 4


@pytest.mark.parametrize(
    "text",
    ["24 h", "1440min", "1440 m", "1 day", "86400 seconds", "24:00:00", "1-00:00:00", "'24H'"],
)
def test_longest_job_accepts_common_formats(tmp_path, text):
    (tmp_path / "c.yaml").write_text(f"Longest-Job: {text}\naccount: 0123\npartition:\n")
    assert load_cluster(tmp_path / "c.yaml") == ClusterSettings(longest_job=86400, account="0123")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("longest_job: 24", "longest_job: must be >= 1 min, with a unit"),
        ("longest_job: 24:00", "longest_job: must be >= 1 min"),
        ("longest_job: 24 km", "longest_job: must be >= 1 min"),
        ("partiton: a", "partiton: unknown key; use partition"),
        ("farm_ranks: many", "farm_ranks: must be an integer"),
        ("max_queued_jobs: 0", "max_queued_jobs: must be an integer >= 1"),
        ("measure_in_queue: maybe", "measure_in_queue: must be true or false"),
        ("farm_launcher: srun it's", "farm_launcher: must be a command"),
        ("version: 2", "update spreadlayer"),
        ("- a", "key: value"),
        ("a: [", "not valid YAML"),
    ],
)
def test_invalid_cluster_setting_error_names_file_key_and_fix(tmp_path, text, expected):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(SpreadlayerError, match=rf"c\.yaml.*{expected}"):
        load_cluster(tmp_path / "c.yaml")


def test_copied_workflow_keeps_edits_and_takes_precedence(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert load_cluster() == ClusterSettings()
    assert tmp_path / "Snakefile" in copy_workflow(tmp_path)
    (tmp_path / "cluster_profiles/cluster.yaml").write_text("account: mine")
    assert copy_workflow(tmp_path) == []
    assert load_cluster().account == "mine"
    assert (tmp_path / "slurm/config.yaml").is_file()


@pytest.fixture
def plan(tmp_path):
    runs = [
        {"name": "short", "duration": 0.1, "spin_period": None},
        {"name": "middle", "duration": 0.2, "mdot_table": [[0, 1e-3], [1, 1e-4]]},
        {"continue_from": "short", "duration": 0.5},
    ]
    observers = [0, {"colatitude": 45, "relativistic": True, "band": [2, 10]}]
    mapping = {"output": str(tmp_path), "runs": runs, "observers": observers}
    campaign = load_campaign_from_mapping(mapping, Path("campaign.yaml"))
    plan = JobPlan.from_campaign(campaign, ClusterSettings())
    plan.pending = tuple(plan.tasks)
    assert plan.to_campaign().runs == campaign.runs
    return plan


def test_plan_round_trip_preserves_campaign(plan):
    assert JobPlan.load(plan.save()).to_campaign() == plan.to_campaign()


def test_plan_stores_each_accretion_table_once(tmp_path):
    tables = [[[row / 1000, rate] for row in range(1000)] for rate in (1.25e-3, 3.75e-3)]
    runs = [
        {"inclination": inclination, **rate}
        for inclination in range(10)
        for rate in ({"mdot_table": tables[0]}, {"mdot": 1e-3}, {"mdot_table": tables[1]})
    ]
    mapping = {"output": str(tmp_path), "runs": runs}
    campaign = load_campaign_from_mapping(mapping, Path("campaign.yaml"))
    path = JobPlan.from_campaign(campaign).save()
    assert path.read_text().count("[0.777,") == len(tables)
    loaded = JobPlan.load(path)
    assert loaded.to_campaign().runs == campaign.runs
    loaded_tables = [task.values.get("mdot_table") for task in loaded.tasks.values()]
    assert len({id(table) for table in loaded_tables if table}) == len(tables)
    assert loaded.save() == path


def test_plan_of_version_3_with_inline_accretion_table_is_loaded(plan, tmp_path):
    plan.format_version = 3
    (tmp_path / "plan.json").write_text(plan.model_dump_json(exclude={"cluster": {"whole_cores"}}))
    assert JobPlan.load(tmp_path / "plan.json").to_campaign() == plan.to_campaign()


def test_plan_of_newer_version_is_rejected(plan):
    plan.format_version += 1
    with pytest.raises(SpreadlayerError, match="another version"):
        JobPlan.load(plan.save())


def test_short_parent_of_long_run_starts_first(plan):
    short, middle, child = plan.tasks
    weights = plan.critical_path_seconds
    assert plan.tasks[short].seconds < plan.tasks[middle].seconds < weights[short]
    assert math.isclose(weights[short], plan.tasks[short].seconds + plan.tasks[child].seconds)


@pytest.mark.parametrize(
    ("seconds", "core_count", "expected"),
    [
        ([100], 2, [2]),
        ([100], 1, [1]),
        ([100], 64, [2]),
        ([100, 100], 2, [1, 1]),
        ([100, 100], 4, [2, 2]),
        ([100, 10, 10], 2, [2, 1, 1]),
        ([100, 60, 60], 2, [1, 1, 1]),
        ([100, 100, 100], None, [2, 2, 2]),  # on a cluster
        ([0, 0], 2, [2, 2]),  # without estimates
    ],
)
def test_task_gets_a_second_thread_only_if_it_would_finish_last(
    plan, seconds, core_count, expected
):
    task = next(iter(plan.tasks.values()))
    plan.tasks = {
        str(index): task.model_copy(update={"threads": 2, "seconds": value})
        for index, value in enumerate(seconds)
    }
    plan.pending = tuple(plan.tasks)
    assert [plan.choose_thread_count(task_id, core_count) for task_id in plan.tasks] == expected


@pytest.mark.parametrize("count", [1, MAX_BATCHES, MAX_BATCHES + 1, 1234])
def test_every_run_is_measured_in_exactly_one_batch(plan, count):
    plan.tasks = dict.fromkeys(map(str, range(count)), next(iter(plan.tasks.values())))
    assert [run for batch in plan.batches.values() for run in batch] == list(plan.tasks)
    assert len(plan.batches) <= MAX_BATCHES


def test_demo_varies_rate_and_resolution():
    assert set(load_campaign(find_shipped_campaign("demo")).varied) == {"mdot", "resolution"}
