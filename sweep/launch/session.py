"""The start and the end of a sweep, whichever command started it."""

import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import NamedTuple

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.access import is_directory, list_directory, path_exists
from spreadlayer.core.storage.filesystem.io_retry import StorageError
from spreadlayer.sweep.campaign import preflight
from spreadlayer.sweep.campaign.initial_files import copy_initial_files
from spreadlayer.sweep.campaign.model import Campaign
from spreadlayer.sweep.io import cache
from spreadlayer.sweep.io.amounts import format_count
from spreadlayer.sweep.io.process import print_notes
from spreadlayer.sweep.launch import exit_status
from spreadlayer.sweep.launch.completion_markers import FINAL_STATUSES, CompletionMarkerStore
from spreadlayer.sweep.launch.job_plan import JobPlan
from spreadlayer.sweep.launch.output_locks import lock_sweep
from spreadlayer.sweep.launch.permissions import check_output_access
from spreadlayer.sweep.launch.slurm import commands
from spreadlayer.sweep.launch.slurm.settings import SETTINGS_FILE, load_cluster

EXIT_UNFINISHED = 1
MAX_LISTED_RUNS = 20


@contextmanager
def open_sweep(plan: JobPlan, dry_run: bool = False) -> Iterator[list[Path]]:
    """Lock the output directory, remove its stale markers, set `plan.pending`, and yield the paths
    of those markers. A dry run takes no lock and changes no file.
    """
    with nullcontext() if dry_run else lock_sweep(plan.output):
        markers = CompletionMarkerStore(plan, read_only=dry_run)
        plan.pending = markers.reconcile_markers()
        yield markers.stale_paths


def build_plan(
    campaign: Campaign, checkpoint_interval: float | None = None, dry_run: bool = False
) -> JobPlan:
    """Check a campaign, and return its plan without `pending`."""
    preflight.raise_if_blocked(campaign)
    cluster = load_cluster()
    if checkpoint_interval is not None:
        if not 0 < checkpoint_interval < float("inf"):
            raise SpreadlayerError(
                f"--checkpoint-interval must be finite and > 0 s, got {checkpoint_interval:g}"
            )
        cluster = cluster.model_copy(update={"checkpoint_interval": checkpoint_interval})
    _check_output_directory(campaign)
    check_output_access(campaign)
    output = preflight.resolve_workflow_output(campaign)
    print_notes(*campaign.notes)
    for run_id, reason in list(preflight.find_unstartable_runs(campaign).items())[:MAX_LISTED_RUNS]:
        print_notes(f"{run_id} cannot start: {reason}")
    plan = JobPlan.from_campaign(campaign if dry_run else copy_initial_files(campaign), cluster)
    plan.output = output
    return plan


def _check_output_directory(campaign: Campaign) -> None:
    output = campaign.output.absolute()
    ancestor = next(path for path in (output, *output.parents) if path_exists(path))
    if not is_directory(ancestor) or not os.access(ancestor, os.W_OK):
        raise SpreadlayerError(
            f"{campaign.source}: output: {ancestor} is not a writable directory; "
            "choose another `output`"
        )


def check_slurm(plan: JobPlan) -> None:
    """Reject, before any submission, the settings that would make every job fail."""
    if "\\" in str(Path.cwd()):
        raise SpreadlayerError(
            f"SLURM cannot write its logs under {Path.cwd()}, since it drops backslashes from "
            "their paths; rename the directory"
        )
    settings = {"account": plan.cluster.account, "partition": plan.cluster.partition}
    options = [f"--{key}={value}" for key, value in settings.items() if value]
    reason = commands.query_rejection([*options, "--time=1"]) if options else None
    # Any other rejection may apply only to this test job, which lacks the profile's options.
    if reason and re.search("invalid (account|partition)", reason, re.IGNORECASE):
        raise SpreadlayerError(
            f"{SETTINGS_FILE}: SLURM rejects {' '.join(options)} ({reason}); "
            "correct account and partition there"
        )


class Summary(NamedTuple):
    """The results as text, and the reason for each run that could not be measured."""

    text: str
    notes: list[str]
    unreadable: dict[str, str]


def print_sweep_summary(plan: JobPlan) -> int:
    """Print the results and the unfinished runs, and return the exit status."""
    summary = load_or_build_summary(plan)
    print(summary.text, flush=True)
    print_notes(*summary.notes)
    return report_unfinished_runs(plan, summary.unreadable)


def load_or_build_summary(plan: JobPlan) -> Summary:
    """The summary of current tables is cached, so that a repeated command need not load pandas."""
    markers = CompletionMarkerStore(plan, read_only=True)
    path, key = plan.state_directory / "summary.json", markers.compute_results_digest()
    if key and (stored := cache.load_cached(path, key)):
        return Summary(*stored)
    from spreadlayer.sweep.launch.stages import build_summary

    summary = Summary(*build_summary(plan))
    if key:
        with suppress(StorageError):  # the output directory may not be writable
            cache.store_cached(path, key, summary)
    return summary


def report_unfinished_runs(plan: JobPlan, unreadable: Mapping[str, str] | None = None) -> int:
    """Print the runs that are neither complete nor failed, and return the exit status.

    `unreadable` has the reason for each run that has a final status but could not be measured.
    """
    reasons = _find_unfinished_points(plan) if plan.has_points else _find_unfinished_tasks(plan)
    for run_id, reason in (unreadable or {}).items():
        if run_id in plan.tasks and not plan.has_points:
            reasons.setdefault(run_id, reason)
    if not reasons:
        return 0
    lines = [f"  {plan.format_label(run_id)}: {reason}" for run_id, reason in reasons.items()]
    if len(lines) > MAX_LISTED_RUNS:
        lines[MAX_LISTED_RUNS:] = [f"  and {len(lines) - MAX_LISTED_RUNS} more"]
    noun = "point" if plan.has_points else "ladder" if plan.converge else "run"
    print(
        f"{len(reasons)} of {format_count(len(plan.tasks), noun)} could not be finished:",
        *lines,
        f"The logs are in {plan.output / 'logs'}. Repeat the command to retry these runs.",
        sep="\n",
        file=sys.stderr,
    )
    return EXIT_UNFINISHED


def _find_unfinished_tasks(plan: JobPlan) -> dict[str, str]:
    """Return the reason for each pending run or ladder that has no final status."""
    markers, reasons = CompletionMarkerStore(plan), {}
    for run_id in plan.pending:
        marker = markers.read_run_marker(run_id)
        if marker is None or marker.status not in FINAL_STATUSES:
            reasons[run_id] = marker.reason if marker else describe_last_exit(plan, run_id)
    return reasons


def _find_unfinished_points(plan: JobPlan) -> dict[str, str]:
    """Return the reason for each point without an outcome: the first error in its rounds."""
    markers, errors = CompletionMarkerStore(plan), dict[str, str]()
    point_ids = [run_id for run_id in plan.pending if not markers.mark_if_finished(run_id)]
    index = 0
    while point_ids and (marker := markers.read_round_marker(index)):
        errors = marker.errors | errors
        if round_plan := marker.load_plan():
            for run_id, reason in _find_unfinished_tasks(round_plan).items():
                errors.setdefault(round_plan.tasks[run_id].run.run_id, f"{run_id}: {reason}")
        index += 1
    return {run_id: errors.get(run_id, "its rounds were not completed") for run_id in point_ids}


def describe_last_exit(plan: JobPlan, run_id: str) -> str:
    """Describe how a task's last job exited. A ladder has a log for each round."""
    logs = list_directory(plan.get_log_path("simulate", run_id).parent, f"{run_id}*.log")
    last_log = max(logs, key=lambda log: log.stat().st_mtime, default=None)
    description = exit_status.read_logged_exit_status(last_log) if last_log else None
    return description or "its last job exited before the run was complete"
