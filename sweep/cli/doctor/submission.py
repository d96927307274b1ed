"""A minimal test job, submitted through the same workflow as a campaign."""

import re
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters import MIN_RESOLUTION
from spreadlayer.core.storage.filesystem.access import list_directory, path_exists
from spreadlayer.core.storage.filesystem.io_retry import read_bytes, translate_os_errors
from spreadlayer.sweep.campaign import load_campaign_from_mapping
from spreadlayer.sweep.cli.doctor.results import CheckResult
from spreadlayer.sweep.io.process import NOTE_PREFIX
from spreadlayer.sweep.launch.completion_markers import CompletionMarkerStore
from spreadlayer.sweep.launch.installed import find_profile
from spreadlayer.sweep.launch.job_plan import JobPlan
from spreadlayer.sweep.launch.session import build_plan
from spreadlayer.sweep.launch.slurm import commands
from spreadlayer.sweep.launch.slurm.settings import SETTINGS_FILE
from spreadlayer.sweep.launch.slurm.submission_retry import extract_sbatch_error
from spreadlayer.sweep.launch.snakemake import launcher

TIMEOUT_S = 600.0
LOG_LINES_SHOWN = 8


def check_job(profile: str, output: Path) -> CheckResult:
    """Simulate a few samples under `profile`, on the file system of `output`.

    The scratch directory is kept only if the job failed, for its logs.
    """
    nearest = next(path for path in (output, *output.absolute().parents) if path_exists(path))
    with translate_os_errors(nearest):
        scratch = Path(tempfile.mkdtemp(dir=nearest, prefix="doctor-"))
    try:
        result = _submit_test_job(profile, scratch)
    except SpreadlayerError as error:
        result = CheckResult("error", "job", str(error))
    except BaseException:
        shutil.rmtree(scratch, ignore_errors=True)
        raise
    if str(scratch) not in result.hint:
        shutil.rmtree(scratch, ignore_errors=True)
    return result


def _submit_test_job(profile: str, scratch: Path) -> CheckResult:
    config_files = list_directory(find_profile(profile), "config*.yaml")
    is_farm = any(b"farms" in read_bytes(file) for file in config_files)
    command = launcher.build_snakemake_command(profile)
    command += ["--until", "farm" if is_farm else "simulate"]
    settings = {
        "output": scratch,
        "fixed": {"resolution": MIN_RESOLUTION, "duration": 0.001},
        "grid": {"inclination": [0, 10] if is_farm else [0]},
    }
    plan = build_plan(load_campaign_from_mapping(settings, Path("doctor")))
    plan.pending, plan.trial = tuple(plan.tasks), True
    if is_farm and commands.count_partition_nodes(plan.cluster.partition) > 1:
        command += ["--set-resources", "farm:nodes=2"]
    command += ["--slurm-logdir", str(scratch), "--slurm-keep-successful-logs"]
    with (scratch / "snakemake.log").open("wb") as log:
        process = subprocess.Popen(
            command,
            env=launcher.build_environment(plan),
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        status = process.wait(TIMEOUT_S)
    except subprocess.TimeoutExpired:
        status = None
    finally:
        process.send_signal(signal.SIGINT)  # a Snakemake that is still running cancels its job
        process.wait()
    return _evaluate_test_job(plan, profile, status, scratch)


def _evaluate_test_job(
    plan: JobPlan, profile: str, status: int | None, scratch: Path
) -> CheckResult:
    workflow_log = (scratch / "snakemake.log").read_text(errors="replace")
    notes = re.findall(f"(?m)^{NOTE_PREFIX}(.*)", workflow_log)
    if status is None:
        text = "\n".join([f"timed out after {TIMEOUT_S:g} s, and was cancelled", *notes])
        return CheckResult("note", "job", text, f"set a less busy partition in {SETTINGS_FILE}")
    if rejection := extract_sbatch_error(workflow_log):
        hint = f"correct {SETTINGS_FILE}, or the options of the profile"
        return CheckResult("error", "job", f"SLURM rejected it: {rejection}", hint)
    if input_error := launcher.find_input_error(workflow_log):
        return CheckResult("error", "job", input_error)
    markers = [CompletionMarkerStore(plan).read_run_marker(run_id) for run_id in plan.tasks]
    log_paths = [path for path in sorted(scratch.rglob("*.log")) if path.parent != scratch]
    job_log = "".join(path.read_text(errors="replace") for path in log_paths)
    if status == 0 and all(marker and marker.status == "complete" for marker in markers):
        ranks = re.findall(r"farm: .*, (with \d+ rank.*)", job_log)
        text = " ".join([f"ran under the profile {profile}", *ranks])
        return CheckResult("ok", "job", "\n".join([text, *notes]))
    if not log_paths and "Error in rule" in workflow_log:
        hint = f"work in a directory that the compute nodes can write to; see {scratch}"
        return CheckResult("error", "job", "failed before it could write its log", hint)
    lines = [line for line in (job_log or workflow_log).splitlines() if line.strip()]
    hint = f"the nodes need this Python, its modules and this directory; the logs are in {scratch}"
    return CheckResult("error", "job", "\n".join(["failed:", *lines[-LOG_LINES_SHOWN:]]), hint)
