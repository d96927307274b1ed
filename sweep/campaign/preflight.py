"""Checks of a valid campaign that precede the first job of a sweep."""

import re
from pathlib import Path

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters.parsing.fields import format_compact
from spreadlayer.sweep.campaign.model import Campaign, PlannedRun
from spreadlayer.sweep.campaign.stored_runs import BlockedCampaign

#: Patterns that Snakemake substitutes in the path of any input, output or log.
_PATTERNS = {r"[{}]": "braces", r"<[a-z][a-z0-9_]*>": "angle brackets"}


def raise_if_blocked(campaign: Campaign) -> None:
    """Raise if simulating the campaign would orphan or replace the results in its output."""
    if isinstance(campaign, BlockedCampaign):
        raise SpreadlayerError(f"{campaign.source}: {campaign.reason}")


def resolve_workflow_output(campaign: Campaign) -> Path:
    """Return the output directory for Snakemake. Raise if it contains a Snakemake pattern.

    The path is relative if possible, so that the names of parent directories do not matter.
    """
    path = campaign.output
    if path.is_relative_to(Path.cwd()):
        path = path.relative_to(Path.cwd())
    if str(path).startswith(("-", " ", "~")):  # prefixes that some programs misinterpret
        path = path.absolute()
    for pattern, name in _PATTERNS.items():
        if re.search(pattern, str(path)):
            raise SpreadlayerError(
                f"{campaign.source}: output: Snakemake reads {name} in {path} as a pattern; "
                "choose a name without them"
            )
    return path


def find_unstartable_runs(campaign: Campaign) -> dict[str, str]:
    """Return run id → message, for the runs whose initial state will never be stored.

    A parent that has run beyond its child's `start_time`, for example because its duration was
    shortened, has that state only if a snapshot coincides with it.
    """
    reasons: dict[str, str] = {}
    for run in () if campaign.converge else campaign.runs:  # a ladder restores a missing snapshot
        if run.parent is None or _has_started(campaign, run.run_id):
            continue
        parent = campaign.by_id[run.parent]
        if parent.run_id in reasons:
            reasons[run.run_id] = f"it continues {parent.name or parent.run_id}, which cannot start"
        elif _has_started(campaign, parent.run_id) and (
            reason := _describe_missing_snapshot(campaign, run, parent)
        ):
            reasons[run.run_id] = reason
    return reasons


def _has_started(campaign: Campaign, run_id: str) -> bool:
    from spreadlayer.core.storage.run_file.status import read_run_state  # loads NumPy

    try:
        return read_run_state(campaign.run_path(run_id)).status != "queued"
    except SpreadlayerError:
        return True  # `status` reports unreadable files


def _describe_missing_snapshot(
    campaign: Campaign, child: PlannedRun, parent: PlannedRun
) -> str | None:
    from spreadlayer.core.storage.run_file.reader import open_run

    path, start = campaign.run_path(parent.run_id), child.parameters.start_time
    try:
        with open_run(path) as stored:
            times, reached = stored.snapshot_time.tolist(), stored.t_reached
    except SpreadlayerError:
        return None
    tolerance = parent.parameters.sample_interval / 2
    if reached < start + tolerance or any(abs(time - start) < tolerance for time in times):
        return None
    usable = [time for time in times if time > parent.parameters.start_time + tolerance]
    nearest = min(usable or [reached], key=lambda time: abs(time - start))
    return (
        f"its parent {parent.name or parent.run_id} has already run to {format_compact(reached)} s "
        f"and has no snapshot at {format_compact(start)} s; set the parent's duration to "
        f"{format_compact(nearest)} s, or delete {path} to simulate it again"
    )
