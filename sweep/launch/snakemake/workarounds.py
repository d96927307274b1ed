"""Everything that depends on private behaviour of Snakemake or of its SLURM plugin,
apart from `scheduler`.

test_workarounds.py fails when a reason given here no longer applies. `spreadlayer doctor` checks
the private names, which sweep/cli/doctor/probes.py lists.
"""

import asyncio
import contextlib
import os
import shlex
import subprocess
import sys
import threading
import time
from base64 import urlsafe_b64encode
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import snakemake_executor_plugin_slurm as slurm_plugin
from snakemake_executor_plugin_slurm import Executor as PluginExecutor
from snakemake_executor_plugin_slurm.submit_string import get_submit_command
from snakemake_interface_executor_plugins.registry import ExecutorPluginRegistry

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.access import list_directory, list_files_recursively
from spreadlayer.sweep.io.process import NOTE_PREFIX
from spreadlayer.sweep.launch import exit_status
from spreadlayer.sweep.launch.slurm import commands
from spreadlayer.sweep.launch.slurm.settings import SETTINGS_FILE
from spreadlayer.sweep.launch.slurm.submission_retry import SubmissionBackoff

STATE_DIRECTORY = Path(".snakemake")

#: The interval between polls of the queue grows to this multiple of the profile's initial one.
MAX_POLL_FACTOR = 6


def drop_locks(path_prefix: str) -> None:
    """Delete Snakemake's locks on paths that start with `path_prefix`, like `nolock`."""
    for lock in list_directory(STATE_DIRECTORY / "locks", "*.lock"):
        with contextlib.suppress(FileNotFoundError):
            if any(path.startswith(path_prefix) for path in lock.read_text().splitlines()):
                lock.unlink()


def drop_incomplete_marks(outputs: Iterable[str]) -> None:
    """Clear the "incomplete" flag of `outputs` whose runs finished after their job was stopped.

    Snakemake would force those jobs. It does not follow a forced job through an `ancient` input,
    so it would then run nothing else, and report success.
    """
    directory = STATE_DIRECTORY / "incomplete"
    # A flag's name is the output's path in base 64. A long one is split into @-directories.
    flag_files = {
        "".join(part.lstrip("@") for part in path.relative_to(directory).parts): path
        for path in list_files_recursively(directory)
    }
    for output in outputs:
        if flag_file := flag_files.get(urlsafe_b64encode(output.encode()).decode()):
            flag_file.unlink(missing_ok=True)


def replace_mtime_checks(
    workflow: Any, marker_directory: Path, list_stale: Callable[[bool], Iterable[Path]]
) -> None:
    """Let the markers in `marker_directory` alone decide which of their jobs run.

    Snakemake would accept a stale table that is named as a target, and fail a job whose input has
    a timestamp in the future. `list_stale` returns the outputs to force. It is called before the
    DAG is built, with whether jobs will be executed, which `--dry-run` and `--dag` do not.
    """
    build_dag = workflow._build_dag

    def build_dag_with_forced_jobs() -> None:
        will_execute = workflow.executor_plugin is not None and not workflow.dryrun
        workflow.dag.forcefiles.update(map(str, list_stale(will_execute)))
        check_output_mtime = workflow.dag.check_output_mtime

        async def check_other_jobs(job: Any, outputs: Any) -> None:
            if not any(Path(file).is_relative_to(marker_directory) for file in job.output):
                await check_output_mtime(job, outputs)

        workflow.dag.check_output_mtime = check_other_jobs
        build_dag()

    workflow._build_dag = build_dag_with_forced_jobs


def detect_report(workflow: Any) -> Callable[[], bool]:
    """Return a function that tells whether Snakemake is building the DAG for `--report`."""
    create_report, is_called = workflow.create_report, threading.Event()

    def create_detected_report(*arguments: Any, **options: Any) -> None:
        is_called.set()
        create_report(*arguments, **options)

    workflow.create_report = create_detected_report
    return is_called.is_set


def allow_retries(rule: Any, retries: int) -> None:
    """Raise a rule's retry limit. It is constant in Snakemake, but a run may need many jobs.

    A rule has one limit for all its runs, so a run that makes no progress may get more jobs than
    `MAX_STALLED_RETRIES` allows it.
    """
    rule.restart_times = max(rule.restart_times, retries)


def limit_login_cores(workflow: Any) -> int:
    """Register `local-cores`, which Snakemake ignores, as the resource `login_cores`."""
    cores = workflow.resource_settings.local_cores or 1
    workflow.register_resource("login_cores", cores)
    return cores


def reject_module(workflow: Any) -> None:
    """Snakemake ignores the `onstart` of a module, which passes the plan to the jobs."""
    if not workflow.modifier.is_main_snakefile():
        raise SpreadlayerError(
            f"{workflow.main_snakefile}: module: spreadlayer's rules cannot be used as a module, "
            "since Snakemake would skip their hooks; replace `module` and `use rule` with "
            '`include: "path/to/Snakefile"`'
        )


def reject_job_arrays(workflow: Any) -> None:
    """The plugin would run the first task's command in every task of an array."""
    if getattr(workflow.executor_settings, "array_jobs", None):
        raise SpreadlayerError(
            "--slurm-array-jobs: job arrays are not supported; omit the option, and set "
            f"max_queued_jobs in {SETTINGS_FILE} or use the slurm-mpi profile to queue fewer jobs"
        )


@dataclass(frozen=True)
class ExecutorPolicy:
    max_queued_jobs: int | None
    #: Describes how a job that ended early is resumed; returns None if its end is an error.
    describe_continuation: Callable[[Any, commands.JobState], str | None]


def install_executor(policy: ExecutorPolicy) -> None:
    """Replace the plugin's executor with `Executor`, for profiles with `executor: slurm`."""
    plugin: Any = ExecutorPluginRegistry().get_plugin("slurm")
    plugin.executor, Executor.policy = Executor, policy
    # The plugin would refuse to start on a site that disables job arrays, even if it uses none.
    slurm_plugin.get_max_array_size = lambda: sys.maxsize


def run_in_queue(workflow: Any, job: Any, script: str, log: Path) -> bool:
    """Run `script` with the sbatch options of `job`, wait for it, and return whether it succeeded.

    This is for `onerror`, when Snakemake no longer schedules jobs.
    """
    executor = workflow.scheduler._executor
    if not isinstance(executor, Executor):
        return False
    parameters = {
        "run_uuid": executor.run_uuid,
        "slurm_logfile": executor.slurm_logdir / "%j.log",
        "comment_str": log.stem,
        "account": next(executor.get_account_arg(job)),
        "partition": executor.get_partition_arg(job),
        "workdir": workflow.workdir_init,
    }
    sbatch = get_submit_command(job, parameters, workflow.executor_settings)
    wrapped = shlex.quote(f"({script}) >>{shlex.quote(str(log))} 2>&1")
    with log.open("wb") as stream:
        command = f"{sbatch} --wait --wrap={wrapped}"
        return subprocess.call(command, shell=True, stdout=subprocess.DEVNULL, stderr=stream) == 0


class Executor(PluginExecutor):
    """The plugin's sbatch command, with a custom job script and custom queue polling."""

    policy: ExecutorPolicy

    def __init__(self, workflow: Any, logger: Any):
        self._slurm_conf = os.environ.get("SLURM_CONF")
        self._unsubmitted_jobs: list[Any] = []
        self._queued_jobs: dict[str, Any] = {}
        self._backoff_until: float | None = None
        self._logged_topics: set[str] = set()
        self._submission_lock = threading.RLock()
        self._initial_poll_interval = self._poll_interval = (
            workflow.executor_settings.init_seconds_before_status_checks
        )
        self._backoff = SubmissionBackoff(self._initial_poll_interval)
        workflow.executor_settings.pass_command_as_script = True
        super().__init__(workflow, logger)

    def __post_init__(self) -> None:
        if self._slurm_conf is not None:  # inside a job, the plugin has just dropped all SLURM_*
            os.environ["SLURM_CONF"] = self._slurm_conf
        super().__post_init__()

    def format_job_exec(self, job: Any) -> str:
        """Run a step directly from the batch script, where it has all the job's cores.

        The plugin would start two more Snakemake processes, and hide SLURM_CONF and the allocation.
        """
        if job.is_group() or job.params.get("step") is None:
            return super().format_job_exec(job)
        directories = sorted({str(Path(file).parent) for file in (*job.output, *job.log)})
        latency = self.workflow.execution_settings.latency_wait
        lines = (
            "trap : TERM USR1",  # SLURM kills the remaining processes when this shell exits
            f"export OMP_NUM_THREADS={job.threads}",
            shlex.join(["mkdir", "-p", "--", *directories]),
            shlex.join(["rm", "-f", "--", *map(str, job.output)]),
            f"for file in {shlex.join(map(str, job.input))}; do",
            f'  for _ in $(seq {latency}); do [ -e "$file" ] && break; sleep 1; done',
            "done",
            job.shellcmd,
        )
        return "\n".join(lines) + "\n"

    def get_account_arg(self, job: Any) -> Iterator[str]:
        """Leave the default account to SLURM. The plugin would guess one."""
        return super().get_account_arg(job) if job.resources.get("slurm_account") else iter([""])

    def run_jobs(self, jobs: list[Any]) -> None:
        for job in jobs:
            self.run_job_pre(job)
        with self._submission_lock:
            self._unsubmitted_jobs += jobs
            self._unsubmitted_jobs.sort(key=lambda job: job.priority, reverse=True)
            if self._backoff_until is None:
                self._submit_pending_jobs()

    def _submit_pending_jobs(self) -> None:
        """Submit until the queue is full. The plugin would fail each job that does not fit."""
        with self._submission_lock:
            if self._backoff_until is not None and time.monotonic() < self._backoff_until:
                return
            self._backoff_until = None
            while self.wait and self._unsubmitted_jobs and self._backoff_until is None:
                if len(self._queued_jobs) == self.policy.max_queued_jobs:
                    return
                self.run_job(self._unsubmitted_jobs.pop(0))

    def report_job_submission(self, job_info: Any, register_job: bool = True) -> None:
        self._queued_jobs[job_info.external_jobid] = job_info
        self._backoff.record_acceptance(job_info.job)
        super().report_job_submission(job_info, register_job)

    def report_job_error(self, job_info: Any, msg: str | None = None, **details: Any) -> None:
        job, delay = job_info.job, None
        if job_info.external_jobid is None:
            # Only the test job of `spreadlayer doctor` has no retries. It must fail promptly.
            delay = self._backoff.handle_rejection(
                job, msg or "", retry_unclassified=job.restart_times > 0
            )
        if delay is None:
            super().report_job_error(job_info, msg, **details)
            return
        # An unclassified rejection may be specific to this job, so the others go first.
        self._unsubmitted_jobs.insert(len(self._unsubmitted_jobs) if delay.seconds else 0, job)
        self._backoff_until = time.monotonic() + delay.seconds
        self._log_note_once(delay.note)

    async def check_active_jobs(self, active_jobs: list[Any]) -> AsyncIterator[Any]:
        """Yield the active jobs. The plugin would keep waiting for preempted and purged ones."""
        # Snakemake polls before the plugin's attributes exist; an error would silently end polling.
        states = None
        if active_jobs:
            states = commands.query_job_states(self.run_uuid, self._submitted_job_clusters)
        self._poll_interval = min(
            1.2 * self._poll_interval, MAX_POLL_FACTOR * self._initial_poll_interval
        )
        for info in active_jobs:
            state = None if states is None else states.get(info.external_jobid, commands.PURGED)
            if state is None:
                self._log_note_once("squeue failed; the jobs continue, and it will be retried")
            elif state.has_ended:
                self._poll_interval = self._initial_poll_interval
                self._handle_job_end(info, state)
                continue
            elif state.is_blocked:
                self._log_note_once(
                    f"SLURM job {info.external_jobid} is blocked: {state.reason}. It may never "
                    f"start; check {SETTINGS_FILE} and the profile, or ask the administrators",
                    topic=state.reason,
                )
            yield info
        self._submit_pending_jobs()

    def _handle_job_end(self, info: Any, state: commands.JobState) -> None:
        """Unlike the plugin, exclude no node after a failure: SLURM knows which one is down."""
        with self._submission_lock:
            del self._queued_jobs[info.external_jobid]
        job, log = info.job, info.aux["slurm_logfile"]
        # An I/O error must not end the polling: the job counts as unfinished and is retried.
        succeeded = state is commands.PURGED and all(map(os.path.exists, job.output))
        if succeeded or state.name == "COMPLETED":
            if not self.workflow.executor_settings.keep_successful_logs:
                with contextlib.suppress(OSError):
                    log.unlink()
            self.report_job_success(info)
        elif not job.is_group() and (action := self.policy.describe_continuation(job, state)):
            self._log_note_once(f"job {info.external_jobid} {state}; {action}")
            allow_retries(job.rule, job.attempt)
            self.workflow.scheduler.error_callback(job)  # which retries, and prints no error
        else:
            if state.was_killed_by_signal:
                for file in job.log:
                    exit_status.log_exit_status(Path(file), state.exit_status)
                self._log_note_once(f"job {info.external_jobid} {state}", topic=str(state))
            message = f"SLURM job {info.external_jobid} {state}. "
            self.report_job_error(info, msg=message, aux_logs=[str(log)])

    def cancel_jobs(self, active_jobs: list[Any]) -> None:
        """Cancel all queued jobs. `active_jobs` omits those that Snakemake is currently polling."""
        self.wait = False
        with self._submission_lock:
            super().cancel_jobs(list(self._queued_jobs.values()))

    async def sleep(self) -> None:
        wake_time = time.monotonic() + self._poll_interval
        while self.wait and time.monotonic() < wake_time:
            await asyncio.sleep(0.2)

    def _log_note_once(self, text: str, topic: str | None = None) -> None:
        """Log `text` once per `topic`, which defaults to `text`."""
        if (topic or text) not in self._logged_topics:
            self._logged_topics.add(topic or text)
            self.logger.warning(f"{NOTE_PREFIX}{text}")
