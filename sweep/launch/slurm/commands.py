"""SLURM queries: partition limits, remaining job time, job states and test submissions."""

import math
import os
import re
import shutil
import subprocess
import time
from collections.abc import Collection
from dataclasses import dataclass

from spreadlayer.sweep.launch.exit_status import describe_exit_status, get_fatal_signal

#: A job stops computing a tenth of its time limit early, clipped to these bounds in s, to write
#: its checkpoint.
MARGIN_BOUNDS = (15.0, 300.0)

#: A job in any other state, known or not, is polled until SLURM purges it.
_TERMINAL_STATES = {
    "BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY",
    "PREEMPTED", "REVOKED", "TIMEOUT", "PURGED",
}  # fmt: skip
_STARTED_STATES = {"CONFIGURING", "RUNNING", "COMPLETING", "SUSPENDED", "SIGNALING", "STAGE_OUT"}

#: Pending reasons that clear with time or when other jobs end. SLURM has about 200 reasons and
#: sites add their own, so any other is assumed to require intervention.
_NORMAL_PENDING_REASON = re.compile(
    r"None|\(null\)|Priority|Resources|BeginTime|Dependency|Licenses|Reservation|Prolog|Cleaning"
    r"|SchedDefer|WaitingForScheduling|NodeDown|FedJobLock|BurstBuffer(?:Resources|StageIn)"
    r"|ReqNodeNotAvail.*|Nodes required for job are DOWN.*"
    r"|(?:Association|QOS)(?:Job|Resource)Limit|\w*Max\w+Per(?:User|Account)\w*"
    r"|AssocMax(?:Jobs|SubmitJob)Limit"
    # A group's limits on concurrent use, but not its cumulative limits (Wall, Minutes).
    r"|(?:Assoc|QOS)Grp(?:\w+RunMinutes\w*|(?!Wall|\w*Minutes)\w+)"
)


@dataclass(frozen=True)
class JobState:
    """SLURM's state name and reason for a job, and the exit status of its batch script."""

    name: str
    reason: str = ""
    exit_status: int = 0

    @property
    def has_ended(self) -> bool:
        return self.name in _TERMINAL_STATES

    @property
    def is_blocked(self) -> bool:
        """Whether the job is pending for a reason that requires intervention."""
        if self.name in _STARTED_STATES or self.has_ended or not self.reason:
            return False
        return not _NORMAL_PENDING_REASON.fullmatch(self.reason)

    @property
    def was_evicted(self) -> bool:
        return self.name in ("PREEMPTED", "NODE_FAIL", "BOOT_FAIL")

    @property
    def has_crashed(self) -> bool:
        """Whether the job's own process failed, other than by a resumable stop."""
        return self.name in ("FAILED", "OUT_OF_MEMORY") and self.exit_status != os.EX_TEMPFAIL

    @property
    def was_killed_by_signal(self) -> bool:
        """Excludes the signals with which SLURM cancels or preempts a job."""
        return self.has_crashed and get_fatal_signal(self.exit_status) is not None

    def __str__(self) -> str:
        if self.was_killed_by_signal:
            return f"ended as {self.name}: {describe_exit_status(self.exit_status)}"
        if self.name == "FAILED" and not self.has_crashed:
            return "stopped after writing a checkpoint"
        return "has left the queue" if self.name == PURGED.name else f"ended as {self.name}"


#: The state of a job that SLURM no longer lists, from MinJobAge seconds after its end.
PURGED = JobState("PURGED")


def parse_time(text: str) -> float | None:
    """Convert SLURM's `[[days-]hours:]minutes:seconds` to s; None for any other format."""
    match = re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)", text.strip())
    if match is None:
        return None
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return float(((days * 24 + hours) * 60 + minutes) * 60 + seconds)


def query_partition_time_limit(partition: str | None) -> float:
    """Return the time limit in s of a partition, or of the default one; inf if it has none."""
    limits = [parse_time(limit) or math.inf for limit in _query_partition_field(partition, "%l")]
    return min(limits, default=math.inf)


def count_partition_nodes(partition: str | None) -> int:
    """Return the number of nodes in a partition, or in the default one; 0 if it is unknown."""
    return min(map(int, _query_partition_field(partition, "%D")), default=0)


def _query_partition_field(partition: str | None, field: str) -> list[str]:
    lines = run_query("sinfo", "--noheader", "--all", f"--format=%P {field}").stdout.splitlines()
    return [
        value
        for name, _, value in (line.partition(" ") for line in lines)
        if (name.rstrip("*") in partition.split(",") if partition else name.endswith("*"))
    ]


def query_stop_time(retry_timeout_s: float = 0.0) -> float:
    """Return the `time.time()` at which this job must stop computing; inf without a time limit.

    A failing squeue is retried for `retry_timeout_s`.
    """
    job_id = os.environ.get("SLURM_JOB_ID")
    if not job_id or shutil.which("squeue") is None:
        return math.inf
    deadline = time.monotonic() + retry_timeout_s
    while True:
        query_time = time.time()  # a delayed response may describe the time of the request
        result = run_query("squeue", "--noheader", "--all", f"--jobs={job_id}", "--format=%L %l")
        if result.returncode == 0 or time.monotonic() >= deadline:
            break
        time.sleep(30)
    remaining, limit = (parse_time(text) for text in [*result.stdout.split(), "", ""][:2])
    if remaining is None or limit is None:
        return math.inf
    return query_time + remaining - min(max(limit / 10, MARGIN_BOUNDS[0]), MARGIN_BOUNDS[1])


def query_job_states(name: str, clusters: Collection[str] = ()) -> dict[str, JobState] | None:
    """Return the states of the user's jobs `name` by job id; None if squeue fails."""
    # --all includes hidden partitions.
    options = ["--noheader", "--all", "--me", "--states=all", f"--name={name}"]
    if cluster_names := ",".join(clusters) or os.environ.get("SBATCH_CLUSTERS"):
        options.append(f"--clusters={cluster_names}")
    result = run_query("squeue", *options, "--Format=JobID:|,State:|,exit_code:|,Reason:")
    if result.returncode:
        return None
    states = {}
    for row in result.stdout.splitlines():
        job_id, state, code, reason, *_rest = (cell.strip() for cell in f"{row}|||".split("|"))
        status, colon, _ = code.partition(":")  # without a colon, it is a waitpid status
        exit_status = int(status) >> (0 if colon else 8) if status.isdigit() else 0
        states[job_id] = JobState(state, reason, exit_status)
    return states


def query_rejection(options: list[str]) -> str | None:
    """Return sbatch's error for a test submission with `options`; None if it is accepted."""
    result = run_query("sbatch", "--test-only", *options, "--wrap=true")
    if result.returncode == 0:
        return None
    return "; ".join(line for line in result.stderr.splitlines() if line.strip())


def run_query(*command: str) -> subprocess.CompletedProcess[str]:
    """Run `command` with a 60 s timeout, without the user's SQUEUE_* and SINFO_* variables."""
    if shutil.which(command[0]) is None:
        return subprocess.CompletedProcess(command, 127, "", f"{command[0]} is not on PATH")
    ignored_prefixes = ("SQUEUE_", "SINFO_")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(ignored_prefixes)}
    try:
        return subprocess.run(
            command, env=environment, input="", capture_output=True, errors="replace", timeout=60
        )
    except subprocess.TimeoutExpired:
        return subprocess.CompletedProcess(command, 124, "", f"{command[0]} timed out after 60 s")
