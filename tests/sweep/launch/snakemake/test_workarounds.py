"""The behaviour of Snakemake and its SLURM plugin that workarounds.py works around or relies on.

If a test here fails after an update, the workaround must be adapted or removed.
"""

import asyncio
import os
import subprocess
from pathlib import Path
from unittest.mock import MagicMock

import pytest
import snakemake
import snakemake_executor_plugin_slurm as plugin
import snakemake_executor_plugin_slurm_jobstep as jobstep

from spreadlayer.sweep.cli.doctor.probes import find_missing_names
from spreadlayer.sweep.launch.slurm.submission_retry import (
    TRANSIENT_REJECTION,
    extract_sbatch_error,
)
from spreadlayer.sweep.launch.snakemake import workarounds


@pytest.fixture
def stub_program(tmp_path, monkeypatch):
    """Return a function that replaces a SLURM program on PATH by a script."""
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)

    def write_stub(name, script):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)

    return write_stub


@pytest.fixture
def executor(tmp_path):
    """A mock `self` for the plugin's own methods."""
    executor = MagicMock(run_uuid="name", slurm_logdir=tmp_path, _failed_nodes=set())
    executor.get_status_command.return_value = "squeue"
    executor.get_account_arg = lambda job: iter([""])
    executor.get_partition_arg.return_value = ""
    executor.format_job_exec.return_value = "the command"
    executor.workflow.workdir_init = ""
    executor.workflow.executor_settings = plugin.ExecutorSettings(pass_command_as_script=True)
    executor._status_query_calls, executor.next_seconds_between_status_checks = 0, 1
    executor._status_query_min_seconds = executor._status_query_max_seconds = 0
    executor._preemption_warning, executor.max_array_size = False, 10
    return executor


def make_job():
    job = MagicMock(resources={}, threads=1, wildcards=[])
    job.name = "simulate"
    job.is_group.return_value = False
    return job


def is_job_still_active(executor):
    async def list_active_jobs():
        job = MagicMock(external_jobid="7", aux={})
        return [job async for job in plugin.Executor.check_active_jobs(executor, [job])]

    return bool(asyncio.run(list_active_jobs()))


@pytest.mark.parametrize(
    ("listing", "is_active"), [("", True), ("7|PREEMPTED", True), ("7|CANCELLED", False)]
)
def test_plugin_waits_for_purged_and_preempted_jobs(stub_program, executor, listing, is_active):
    stub_program("scontrol", "echo MinJobAge = 300 sec")
    stub_program("squeue", f"echo '{listing}'")
    assert is_job_still_active(executor) == is_active


def test_plugin_excludes_every_node_of_a_job_after_node_fail(stub_program, executor):
    stub_program("scontrol", "echo MinJobAge = 300 sec")
    stub_program("squeue", "echo '7|NODE_FAIL'")
    stub_program("sacct", "echo 'node[1-2]'")
    is_job_still_active(executor)
    assert executor._failed_nodes == {"node[1-2]"}


def test_plugin_fails_a_job_on_a_full_queue_and_quotes_sbatch(stub_program, executor):
    stub_program("sbatch", "echo 'sbatch: error: QOSMaxSubmitJobPerUserLimit' >&2; exit 1")
    plugin.Executor.run_job(executor, make_job())
    (_, message), _ = executor._report_job_error_threadsafe.call_args
    assert (
        TRANSIENT_REJECTION.search(extract_sbatch_error(message))[0]
        == "QOSMaxSubmitJobPerUserLimit"
    )


def test_plugin_gives_all_tasks_of_an_array_one_command(stub_program, executor, tmp_path):
    stub_program("sbatch", f"cat >'{tmp_path}/script'; echo 7")
    plugin.Executor.run_array_jobs(executor, [make_job(), make_job()])
    assert (tmp_path / "script").read_text().splitlines()[1] == "the command"


def test_plugin_refuses_to_start_without_job_arrays(stub_program, executor, monkeypatch):
    stub_program("scontrol", "echo MaxArraySize = 0")
    monkeypatch.setattr(plugin, "get_max_array_size", plugin.utils.get_max_array_size)
    with pytest.raises(plugin.WorkflowError, match="Array job submission is effectively disabled"):
        plugin.Executor.__post_init__(executor)


def test_plugin_removes_slurm_variables_inside_a_job(executor, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", "somewhere")
    monkeypatch.setenv("SLURM_JOB_NODELIST", "node[1-2]")
    executor.format_job_exec.return_value = f"env >'{tmp_path}/seen'"
    jobstep.Executor.run_job(executor, MagicMock(resources={"mpi": "mpiexec"}))
    seen = {line.partition("=")[0] for line in (tmp_path / "seen").read_text().splitlines()}
    assert "PATH" in seen
    assert not seen & {"SLURM_CONF", "SLURM_JOB_NODELIST"}


def test_snakemake_never_reads_local_cores():
    package = Path(snakemake.__file__).parent
    users = {path.name for path in package.rglob("*.py") if b"local_cores" in path.read_bytes()}
    assert users == {"cli.py", "types.py"}


def test_polling_may_start_before_the_plugin_is_initialised(monkeypatch):
    """This happens on a busy login node. An exception would end the polling of all jobs."""

    async def poll_once(executor):
        return [job async for job in executor.check_active_jobs([])]

    monkeypatch.setattr(plugin.Executor, "__init__", lambda self, *_: setattr(self, "wait", True))
    workflow = MagicMock(executor_settings=plugin.ExecutorSettings())
    assert asyncio.run(poll_once(workarounds.Executor(workflow, MagicMock()))) == []


@pytest.mark.parametrize(
    ("error", "retry_time"), [("QOSMaxSubmitJobPerUserLimit", 0), ("unclassified error", 10)]
)
def test_rejection_pauses_submissions_until_a_later_poll(monkeypatch, error, retry_time):
    monkeypatch.setattr(plugin.Executor, "__init__", lambda self, *_: setattr(self, "wait", True))
    monkeypatch.setattr(workarounds, "time", clock := MagicMock())
    settings = plugin.ExecutorSettings(init_seconds_before_status_checks=10)
    executor = workarounds.Executor(MagicMock(executor_settings=settings), MagicMock())
    executor.logger, executor.run_job_pre = MagicMock(), MagicMock()
    executor.policy = MagicMock(max_queued_jobs=None)
    submission_times = []

    def reject_job(job):
        submission_times.append(clock.monotonic())
        assert len(submission_times) <= 2
        executor.report_job_error(MagicMock(job=job, external_jobid=None), error)

    executor.run_job = reject_job
    clock.monotonic.return_value = 0
    executor.run_jobs([MagicMock(priority=0, restart_times=3) for _ in range(3)])
    assert submission_times == [0]
    for poll_time in sorted({0, retry_time}):
        clock.monotonic.return_value = poll_time
        executor._submit_pending_jobs()
    assert submission_times == [0, retry_time]


def test_every_private_name_and_overridden_method_exists():
    assert list(find_missing_names()) == []


@pytest.mark.slow
def test_locks_and_incomplete_flags_of_a_killed_snakemake_are_removed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    long_name = "/".join(["subdir" * 10] * 5)
    Path("Snakefile").write_text(
        f"rule a:\n  output: 'short', '{long_name}'\n  shell: 'sleep 1; kill -9 $PPID'\n"
    )
    subprocess.run(["snakemake", "--cores", "1"], capture_output=True)

    def count_files(directory):
        return sum(path.is_file() for path in (workarounds.STATE_DIRECTORY / directory).rglob("*"))

    assert (count_files("incomplete"), count_files("locks")) == (2, 1)
    workarounds.drop_incomplete_marks(["short", long_name])
    workarounds.drop_locks("short")
    assert (count_files("incomplete"), count_files("locks")) == (0, 0)
