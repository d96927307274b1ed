"""Classification of SLURM's rejections and pending reasons, and of fatal signals."""

import signal
import subprocess
import sys

import pytest

from spreadlayer.sweep.launch.exit_status import (
    describe_exit_status,
    log_exit_status,
    read_logged_exit_status,
)
from spreadlayer.sweep.launch.slurm.commands import JobState
from spreadlayer.sweep.launch.slurm.submission_retry import SubmissionBackoff


def format_plugin_error(error):
    """The plugin's message, whose copy of the sbatch call must not be matched as the error."""
    return (
        f"SLURM sbatch failed. The error message was 'sbatch: error: {error}'.\n"
        "    sbatch call:\n        sbatch -D '/Socket timed out/Invalid qos'\n"
    )


@pytest.mark.parametrize(
    "error",
    [
        "Rate limit exceeded, please retry later",
        "Rate limit exceeded, please retry momentarily",
        "Slurm backup controller in standby mode",
        "Controller is in standby mode, try a different controller",
        "Unable to create job record, try again",
        "MaxJobCount limit reached",
        "QOSMaxSubmitJobPerUserLimit\nJob violates accounting/QOS policy",
    ],
)
def test_transient_rejection_is_retried_indefinitely(error):
    backoff = SubmissionBackoff(10)
    assert all(
        backoff.handle_rejection("job", format_plugin_error(error)).seconds == 0 for _ in range(100)
    )


@pytest.mark.parametrize(
    "error",
    [
        "Invalid account or account/partition combination specified",
        "Invalid qos specification",
        "Requested node configuration is not available",
        "QOSMaxWallDurationPerJobLimit\nJob violates accounting/QOS policy",
    ],
)
def test_permanent_rejection_fails_immediately(error):
    assert SubmissionBackoff(10).handle_rejection("job", format_plugin_error(error)) is None


def test_unclassified_rejection_backs_off_until_a_job_is_accepted():
    backoff = SubmissionBackoff(10)
    delays = [
        backoff.handle_rejection(job, format_plugin_error(f"no entry at 12:0{job}"))
        for job in range(8)
    ]
    assert [delay and delay.seconds for delay in delays] == [10, 20, 40, 80, 160, 320, None, None]
    assert backoff.handle_rejection(8, format_plugin_error("another matter")).seconds == 10
    backoff.record_acceptance("a job that was never rejected")
    assert backoff.handle_rejection(9, format_plugin_error("no entry at 13:00")) is None
    backoff.record_acceptance(0)
    assert backoff.handle_rejection(9, format_plugin_error("no entry at 14:00")).seconds == 10
    assert (
        backoff.handle_rejection(
            9, format_plugin_error("no entry at 14:00"), retry_unclassified=False
        )
        is None
    )


BLOCKING_REASONS = """
QOSMinCpuNotSatisfied QOSMinMemory QOSNotAllowed AccountNotAllowed JobHoldMaxRequeue
MaxMemPerLimit JobHeldAdmin PartitionTimeLimit PartitionDown QOSMaxWallDurationPerJobLimit
AssocMaxCpuPerNode InvalidQOS BadConstraints DependencyNeverSatisfied AssocGrpCPUMinutesLimit
QOSGrpBillingMinutes AssocGrpWallLimit ReservationDeleted OfALaterVersion"""

NORMAL_REASONS = """
None Priority Resources BeginTime Dependency ReqNodeNotAvail QOSMaxJobsPerUserLimit
QOSMaxCpuPerUserLimit MaxCpuPerAccount AssocMaxJobsLimit AssocGrpCpuLimit QOSGrpMemLimit
AssocGrpCPURunMinutesLimit QOSResourceLimit"""


def test_only_pending_reasons_that_need_intervention_are_blocked():
    blocking = [
        *BLOCKING_REASONS.split(),
        "Job's QOS not permitted to use this partition (a allows b not c)",
    ]
    normal = [*NORMAL_REASONS.split(), "ReqNodeNotAvail, Reserved for maintenance"]
    assert [
        reason for reason in blocking + normal if JobState("PENDING", reason).is_blocked
    ] == blocking
    assert not JobState("RUNNING", "QOSNotAllowed").is_blocked


def test_signal_is_described_for_subprocess_and_shell_statuses():
    assert describe_exit_status(-signal.SIGILL) == describe_exit_status(128 + signal.SIGILL)
    assert "out of memory" in str(JobState("OUT_OF_MEMORY", "", 128 + signal.SIGKILL))
    assert "SIGTERM" not in str(JobState("PREEMPTED", "", 128 + signal.SIGTERM))
    for status in (1, 255):
        assert describe_exit_status(status) == f"its process exited with status {status}"


def test_log_gives_the_signal_of_its_last_process_only(tmp_path):
    log = tmp_path / "run.log"
    assert read_logged_exit_status(log) is None
    crash = (
        "import faulthandler, resource, signal, threading, time, yaml; faulthandler.enable(2);"
        "threading.Thread(target=time.sleep, args=[9]).start();"
        "resource.setrlimit(resource.RLIMIT_CORE, (0, 0)); signal.raise_signal(signal.SIGILL)"
    )
    with log.open("a") as file:
        subprocess.run([sys.executable, "-c", crash], stderr=file)
        assert read_logged_exit_status(log) == describe_exit_status(-signal.SIGILL)
        print("the next job began", file=file, flush=True)
        assert read_logged_exit_status(log) is None
    log_exit_status(log, 128 + signal.SIGKILL)
    assert read_logged_exit_status(log) == describe_exit_status(-signal.SIGKILL)
