"""`spreadlayer sweep`: runs Snakemake as a subprocess, and prints progress and a summary."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import closing, suppress
from pathlib import Path

import psutil

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.access import is_file, make_directory, path_exists
from spreadlayer.core.storage.filesystem.signals import StopRequest
from spreadlayer.sweep.io.process import NOTE_PREFIX
from spreadlayer.sweep.launch import exit_status, session
from spreadlayer.sweep.launch.completion_markers import CompletionMarkerStore
from spreadlayer.sweep.launch.installed import SNAKEFILE, find_profile
from spreadlayer.sweep.launch.job_plan import COMMAND, LAUNCHED_VARIABLE, PLAN_VARIABLE, JobPlan
from spreadlayer.sweep.launch.permissions import check_snakemake_access
from spreadlayer.sweep.launch.slurm.settings import SETTINGS_FILE
from spreadlayer.sweep.launch.slurm.submission_retry import extract_sbatch_error
from spreadlayer.sweep.launch.snakemake.monitor import SweepMonitor

LOG_LINES_SHOWN = 15

#: A terminal sends SIGINT to Snakemake too. A second one would abort its cancellation of jobs.
SIGINT_GRACE_S = 10.0


def run_sweep(plan: JobPlan, profile: str, cores: int | None, dry_run: bool = False) -> int:
    """Execute `plan`, print its results, and return the exit status."""
    command = build_snakemake_command(profile, cores)
    check_snakemake_access()
    heading = f"{plan.source}: {len(plan.pending)} of {len(plan.tasks)} {plan.task_noun}"
    if completed_count := len(plan.tasks) - len(plan.pending):
        heading += f", {completed_count} already completed"
    print(heading, file=sys.stderr, flush=True)
    if dry_run:
        with tempfile.TemporaryDirectory() as directory:
            environment = build_environment(plan, Path(directory))
            return subprocess.run([*command, "--dry-run"], env=environment, check=False).returncode

    if not plan.pending and CompletionMarkerStore(plan).are_results_current():
        return session.print_sweep_summary(plan)
    environment = build_environment(plan)
    log = plan.get_log_path("snakemake")
    make_directory(log.parent)
    with log.open("wb") as stream, StopRequest() as stop:
        process = subprocess.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, stdout=stream, stderr=stream
        )
        _monitor_process(process, plan, stop, log)
    if stop.reason:
        print("Stopped. The same command resumes the runs from their checkpoints.", file=sys.stderr)
        return os.EX_TEMPFAIL
    if process.returncode == 0:
        return session.print_sweep_summary(plan)
    _report_failure(plan, log)
    return session.EXIT_UNFINISHED


def build_environment(plan: JobPlan, plan_directory: Path | None = None) -> dict[str, str]:
    """Save `plan`, and return the environment that passes its path to Snakemake."""
    return {**os.environ, PLAN_VARIABLE: str(plan.save(plan_directory)), LAUNCHED_VARIABLE: "1"}


def build_snakemake_command(profile: str, cores: int | None = None) -> list[str]:
    command = [sys.executable, "-P", "-m", "snakemake", "--snakefile", str(SNAKEFILE)]
    command += ["--profile", str(find_profile(profile)), "--workflow-profile", "none"]
    command += ["--nocolor", "--keep-going", "--nolock", "--rerun-triggers", "mtime"]
    if profile.startswith("slurm") and shutil.which("sbatch") is None:
        raise SpreadlayerError(
            f"--profile {profile}: sbatch is not on PATH; "
            "run this on a cluster's login node, or omit --profile to use this machine"
        )
    if profile == "local":
        command += ["--resources", f"mem_mb={psutil.virtual_memory().total // 10**6}"]
    if cores is not None:
        command += ["--cores", str(cores)]
    return command


def _monitor_process(
    process: subprocess.Popen[bytes], plan: JobPlan, stop: StopRequest, log: Path
) -> None:
    monitor, log_offset, interrupted = SweepMonitor(plan), 0, False
    with closing(monitor.display):
        while True:
            has_exited = process.poll() is not None
            if stop.reason and not interrupted and not has_exited:
                interrupted = True
                _interrupt_process(process, SIGINT_GRACE_S if "SIGINT" in stop.reason else 0)
            text, log_offset = _read_complete_lines(log, log_offset)
            for note in re.findall(f"(?m)^{NOTE_PREFIX}.*", text):
                monitor.display.print_line(note)
            monitor.update_display(force=has_exited)
            if has_exited:
                return
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.5)


def _read_complete_lines(log: Path, offset: int) -> tuple[str, int]:
    """Return the newline-terminated text after byte `offset`, and the offset of its end."""
    with suppress(OSError), log.open("rb") as file:
        file.seek(offset)
        lines, newline, _ = file.read().rpartition(b"\n")
        return lines.decode(errors="replace"), offset + len(lines + newline)
    return "", offset


def _interrupt_process(process: subprocess.Popen[bytes], delay: float) -> None:
    """After `delay` s, make Snakemake cancel its SLURM jobs, and local runs write checkpoints."""
    with suppress(subprocess.TimeoutExpired):
        process.wait(delay)
        return
    with suppress(psutil.Error):
        descendants = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        for descendant in descendants:
            with suppress(psutil.Error):
                if COMMAND[-1] in descendant.cmdline():
                    descendant.terminate()


def find_input_error(log_text: str) -> str | None:
    """Return the message of a `SpreadlayerError` that ended Snakemake before any job failed."""
    match = re.search("(?m)^spreadlayer: (.*)", log_text)
    return match[1] if match and "Error in rule" not in log_text else None


def _report_failure(plan: JobPlan, log: Path) -> None:
    """Print the tail of the log of the last failed job, or else of Snakemake's `log`."""
    text = log.read_text(errors="replace")
    if input_error := find_input_error(text):
        raise SpreadlayerError(input_error)
    if path_exists(CompletionMarkerStore(plan).tables_path):
        session.print_sweep_summary(plan)
    print(f"The workflow had errors; see {log}.", file=sys.stderr)
    if rejection := extract_sbatch_error(text):
        print(f"SLURM rejected a job; check {SETTINGS_FILE}: {rejection}", file=sys.stderr)
        return
    job_logs = [Path(name) for name in re.findall(r"(?m)^ +log: (.*?\.log)\b.*\(check log", text)]
    if job_logs and is_file(job_logs[-1]) and job_logs[-1].stat().st_size:
        log = job_logs[-1]
    if not exit_status.read_logged_exit_status(log):  # the summary already names a fatal signal
        lines = log.read_text(errors="replace").splitlines()[-LOG_LINES_SHOWN:]
        print(f"{log} ends with:", *lines, sep="\n  ", file=sys.stderr)
