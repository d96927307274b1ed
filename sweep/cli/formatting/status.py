"""The status and progress of each run of a campaign."""

from collections import Counter
from typing import NamedTuple, TextIO

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.run_file.status import read_run_state
from spreadlayer.sweep.campaign import Campaign, PlannedRun
from spreadlayer.sweep.campaign.points import IN_PROGRESS, format_point_counts, load_points
from spreadlayer.sweep.campaign.preflight import find_unstartable_runs
from spreadlayer.sweep.cli.formatting.text import format_completion, write_csv
from spreadlayer.sweep.io.amounts import format_count, format_seconds
from spreadlayer.sweep.presentation.tables.plain_text import (
    format_table,
    replace_control_characters,
)

_STATUS_ORDER = ("complete", "running", "partial", "queued", "stranded", "failed", "unreadable")


class RunStatus(NamedTuple):
    """One row of `spreadlayer status`."""

    run_id: str
    name: str | None
    status: str
    fraction: float
    t_reached_s: float | None
    duration_s: float
    seconds_left: float | None
    reason: str


def collect_statuses(campaign: Campaign) -> list[RunStatus]:
    """An unreadable run file gives the status "unreadable" rather than an exception."""
    rows: dict[str, RunStatus] = {}
    unstartable_reasons = find_unstartable_runs(campaign)
    for run in campaign.runs:
        row = _read_status(campaign, run)
        parent = rows[run.parent] if run.parent else None
        if run.run_id in unstartable_reasons:
            row = row._replace(status="stranded", reason=unstartable_reasons[run.run_id])
        elif row.status == "queued" and parent and parent.status != "complete":
            parent_label = parent.name or parent.run_id
            row = row._replace(reason=f"continues {parent_label} (status: {parent.status})")
        rows[run.run_id] = row
    return list(rows.values())


def _read_status(campaign: Campaign, run: PlannedRun) -> RunStatus:
    duration = run.parameters.duration
    try:
        state = read_run_state(campaign.run_path(run.run_id), duration, verify=True)
    except SpreadlayerError as error:
        return RunStatus(run.run_id, run.name, "unreadable", 0.0, None, duration, None, str(error))
    t_reached = None if state.status == "queued" else state.t_reached
    progress = (state.fraction, t_reached, duration, state.seconds_left)
    return RunStatus(run.run_id, run.name, state.status, *progress, state.reason)


def format_status(campaign: Campaign) -> str:
    """Return a table of the runs, followed by the count of each status."""
    rows = collect_statuses(campaign)
    table = format_table(
        [_format_cells(row) for row in rows], left=("run_id", "name", "status", "reason")
    )
    counts = Counter(row.status for row in rows)
    states = ", ".join(f"{counts[status]:,} {status}" for status in _STATUS_ORDER if counts[status])
    lines = [table, "", f"{format_count(len(rows), 'run')} in {campaign.output}: {states}"]
    if counts["partial"]:
        lines.append("Repeat the sweep command to resume the partial runs.")
    if campaign.converge:
        lines += ["", _format_points(campaign)]
    return "\n".join(lines)


def _format_points(campaign: Campaign) -> str:
    """List the rounds of each point, followed by the count of each outcome."""
    points, lines = load_points(campaign), []
    for point in points:
        lines.append(f"Point {point.name}")
        for number, decision in enumerate(point.rounds, start=1):
            if decision.reused:
                reused = format_count(len(decision.reused), "stored run")
                lines.append(f"  round {number}: reuse {reused}")
            if decision.ladders:
                lines.append(f"  round {number}: {decision}")
        lines.append(f"  {point.outcome or IN_PROGRESS}")
        if point.outcome and point.outcome.rms:
            lines.append(f"  rms: {point.outcome.rms}")
    return "\n".join([*map(replace_control_characters, lines), "", format_point_counts(points)])


def _format_cells(row: RunStatus) -> dict[str, str]:
    started = row.t_reached_s is not None
    left = row.seconds_left if row.status == "running" else None
    return {
        "run_id": row.run_id,
        "name": row.name or "",
        "status": row.status,
        "progress": format_completion(row.fraction) if started else "",
        "reached": f"{row.t_reached_s:.4g} of {row.duration_s:g} s" if started else "",
        "time left": "" if left is None else format_seconds(left),
        "reason": replace_control_characters(row.reason),
    }


def write_status_csv(campaign: Campaign, stream: TextIO) -> None:
    write_csv([row._asdict() for row in collect_statuses(campaign)], stream)
