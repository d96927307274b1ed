"""A campaign's runs with their estimated cost."""

import json
import math
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, TextIO

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters import AXES, Parameters, get_parameter_unit
from spreadlayer.core.parameters.parsing.fields import format_compact
from spreadlayer.core.parameters.parsing.quantity import is_bare_number
from spreadlayer.core.storage.filesystem.access import path_exists
from spreadlayer.core.storage.run_file.status import RunState, read_run_state
from spreadlayer.sweep.campaign import Campaign
from spreadlayer.sweep.campaign.observers import DEFAULT_OBSERVERS
from spreadlayer.sweep.campaign.points import load_points
from spreadlayer.sweep.campaign.preflight import find_unstartable_runs
from spreadlayer.sweep.campaign.stored_runs import list_run_paths
from spreadlayer.sweep.cli.formatting.text import (
    format_completion,
    format_megabytes,
    format_value,
    write_csv,
)
from spreadlayer.sweep.cost.estimate import estimate_cost
from spreadlayer.sweep.cost.workload import Job, Workload, estimate_analysis_seconds
from spreadlayer.sweep.io.amounts import (
    format_approximate,
    format_count,
    format_percent,
    format_seconds,
)
from spreadlayer.sweep.presentation.tables.plain_text import format_table

if TYPE_CHECKING:
    from spreadlayer.sweep.analysis.refinement.forecast import Forecast

_MAX_LISTED = 10


def format_plan(campaign: Campaign, core_count: int) -> str:
    """Return a table of the runs (under `converge`, of the points), followed by the totals."""
    full_campaign = campaign
    if campaign.converge:
        campaign = replace(campaign, runs=campaign.points)
    costs = [
        estimate_cost(run.parameters, save_cpu=campaign.converge is not None)
        for run in campaign.runs
    ]
    states = {} if campaign.converge else _read_run_states(campaign)
    in_other_units = any(not is_bare_number(run.rate_as_typed or "0") for run in campaign.runs)
    parameter_names = dict.fromkeys((*AXES, "duration", *campaign.varied))
    rows = [
        {
            "run_id": run.run_id,
            "name": run.name or "",
            "rate": (run.rate_as_typed or "") if in_other_units else "",
            **{
                k: format_value(getattr(run.parameters, k))
                for k in parameter_names
                if k != "parent"
            },
            "threads": str(cost.threads),
            "time": format_seconds(cost.seconds),
            "memory": format_megabytes(cost.memory_mb),
            "disk": format_megabytes(cost.disk_mb),
            "done": _format_progress(states.get(run.run_id)),
            "continues": (campaign.by_id[run.parent].name or run.parent) if run.parent else "",
        }
        for run, cost in zip(campaign.runs, costs, strict=True)
    ]
    table = format_table(rows, left=("run_id", "name", "continues"))
    table += f"\n\n{format_model(campaign)}"
    if campaign.converge:
        heading = f"{_format_heading(campaign, 'point')}; the table shows their first runs"
        return f"{table}\n\n{heading}\n{_format_forecast(full_campaign, core_count)}"
    return f"{table}\n\n{_format_totals(campaign, bool(states), core_count)}"


def _format_forecast(campaign: Campaign, core_count: int) -> str:
    points = [point for point in load_points(campaign) if not point.outcome]
    if not points:
        return "Every point is finished, so a sweep simulates nothing"
    forecast = _compute_forecast(campaign, [point.first_run.parameters for point in points])
    workload = forecast.workload
    job_count = round(sum(job.multiplicity for jobs in workload.rounds for job in jobs))
    lines = [
        f"Forecast for {format_count(len(points), 'unfinished point')}, with the standard layer's "
        "noise and bias; quiet points cost less",
        f"{format_count(len(workload.rounds), 'round')} of {format_count(job_count, 'job')} in "
        f"all, with up to {format_count(campaign.replicas, 'replica')} and "
        f"{forecast.max_resolution} latitudes",
        *_format_workload(workload, core_count),
        _format_intervals(forecast),
    ]
    if any(path_exists(campaign.run_path(point.first_run.run_id)) for point in points):
        lines.append("These totals include the stored runs, which are not simulated again")
    return "\n".join(lines)


def _compute_forecast(campaign: Campaign, first_runs: list[Parameters]) -> Forecast:
    # Imported here, since it loads pandas and SciPy, which only `converge` needs.
    from spreadlayer.sweep.analysis.refinement.forecast import forecast_campaign

    return forecast_campaign(campaign, first_runs)


def _format_intervals(forecast: Forecast) -> str:
    outcomes = ", ".join(
        f"{count:,} {f'stopped by {limit}' if limit else 'converged'}"
        for limit, count in forecast.point_counts.most_common()
    )
    if not forecast.half_widths:
        return f"No interval is expected, as it requires 3 grids: {outcomes}"
    frequency, rms = (
        " to ".join(dict.fromkeys(format_percent(bound(widths)) for bound in (min, max)))
        for widths in zip(*forecast.half_widths, strict=True)
    )
    return f"Expected 95% intervals: +/- {frequency} in frequency and {rms} in rms; {outcomes}"


def _format_workload(workload: Workload, core_count: int) -> list[str]:
    wall_s = workload.estimate_wall_time(core_count)
    busy_count = format_approximate(min(workload.cpu_s / wall_s, core_count))
    return [
        f"About {format_seconds(workload.cpu_s)} of CPU time, of which "
        f"{format_seconds(workload.overhead_s)} for the analysis and process starts",
        f"About {format_seconds(wall_s)} on {format_count(core_count, 'core')}, with {busy_count} "
        f"busy on average; {format_seconds(workload.estimate_wall_time(math.inf))} on any number",
        f"About {format_megabytes(workload.disk_mb)} of disk, "
        f"and up to {format_megabytes(workload.memory_mb)} of memory per run",
    ]


def format_model(campaign: Campaign) -> str:
    """Return the campaign's model and the defaults that it set, in campaign syntax."""
    lines = [f"model: {campaign.model}{', which sets' if campaign.model_defaults else ''}"]
    for name, values in campaign.model_defaults.items():
        texts = (_format_default(value, get_parameter_unit(name)) for value in values)
        lines.append(f"  {name}: {' or '.join(texts)}")
    return "\n".join(lines)


def _format_default(value: object, unit: str) -> str:
    if isinstance(value, float):
        return f"{format_compact(value)} {unit}".strip()
    return str(value).lower()


def _read_run_states(campaign: Campaign) -> dict[str, RunState]:
    """Return the states of the started runs. An unreadable run counts as not started."""
    states = {}
    for path in list_run_paths(campaign.output):
        if run := campaign.by_id.get(path.stem):
            with suppress(SpreadlayerError):
                states[run.run_id] = read_run_state(path, run.parameters.duration)
    return states


def _compute_remaining_fraction(state: RunState | None) -> float:
    if state is None:
        return 1.0
    return 0.0 if state.status == "failed" else 1 - state.fraction


def _format_progress(state: RunState | None) -> str:
    if state is None:
        return ""
    return "failed" if state.status == "failed" else format_completion(state.fraction)


def _format_heading(campaign: Campaign, noun: str) -> str:
    return (
        f"{format_count(len(campaign.runs), noun)} into {campaign.output}, "
        f"each seen by {format_count(len(campaign.observers), 'observer')}"
    )


def _format_totals(campaign: Campaign, has_started: bool, core_count: int) -> str:
    lines, workload = [_format_heading(campaign, "run")], estimate_workload(campaign)
    if workload is None:
        return f"{lines[0]}\nNothing is left to simulate"
    if has_started:
        runs = format_count(round(workload.run_count), "run")
        lines.append(f"{runs} left to start or finish, at this further cost:")
    return "\n".join(lines + _format_workload(workload, core_count))


def estimate_workload(campaign: Campaign) -> Workload | None:
    """Return the remaining work, without the runs whose parent failed before their start."""
    if campaign.converge:
        return _compute_forecast(campaign, [run.parameters for run in campaign.points]).workload
    states = _read_run_states(campaign)
    finish_seconds: dict[str | None, float] = {None: 0.0}
    failed_ids = {run_id for run_id, state in states.items() if state.status == "failed"}
    remaining = []
    for run in campaign.runs:
        state, cost = states.get(run.run_id), estimate_cost(run.parameters)
        if state is None and run.parent in failed_ids:
            parent = states.get(run.parent)
            if parent is None or parent.t_reached < run.parameters.start_time:
                failed_ids.add(run.run_id)
        fraction = 0.0 if run.run_id in failed_ids else _compute_remaining_fraction(state)
        analysis_s = estimate_analysis_seconds(run.parameters, campaign.observers)
        job = Job(fraction * cost.seconds, cost.threads, analysis_s, 1, finish_seconds[run.parent])
        finish_seconds[run.run_id] = job.delay_s + (job.wall_s if fraction else 0)
        if fraction > 0:
            remaining.append((job, fraction * cost.disk_mb, cost.memory_mb))
    if not remaining:
        return None
    jobs, disk_mb, memory_mb = zip(*remaining, strict=True)
    return Workload([jobs], len(jobs), sum(disk_mb), max(memory_mb))


def collect_plan_notes(campaign: Campaign) -> list[str]:
    """Return the campaign's notes, and those that are relevant only before a sweep."""
    notes = list(campaign.notes)
    inclinations = list(dict.fromkeys(run.parameters.inclination for run in campaign.runs))
    if any(inclinations) and campaign.observers == DEFAULT_OBSERVERS:
        angles = ", ".join(format_value(angle) for angle in inclinations[:_MAX_LISTED])
        notes.append(
            "inclination tilts the disc against the spin axis; if you mean the viewing angle, "
            f"write observers: [{angles}] instead, since one run serves all viewing angles"
        )
    unstartable_notes = [
        f"{campaign.by_id[run_id].name or run_id} cannot start: {reason}"
        for run_id, reason in find_unstartable_runs(campaign).items()
    ]
    notes += unstartable_notes[:_MAX_LISTED]
    if (omitted_count := len(unstartable_notes) - _MAX_LISTED) > 0:
        runs = format_count(omitted_count, "more run")
        notes.append(f"{runs} cannot start; see `spreadlayer status`")
    return notes


def write_plan_csv(campaign: Campaign, stream: TextIO) -> None:
    """Write one row per run, with all its parameters."""
    rows, states = [], _read_run_states(campaign)
    for run in campaign.runs:
        cost = estimate_cost(run.parameters, save_cpu=campaign.converge is not None)
        remaining_fraction = _compute_remaining_fraction(states.get(run.run_id))
        table = run.parameters.mdot_table
        rows.append(
            {
                "run_id": run.run_id,
                "name": run.name,
                "model": campaign.model,
                **vars(run.parameters),
                "mdot_table": json.dumps(table) if table else None,
                "initial_file": getattr(run.parameters.initial_file, "path", None),
                "threads": cost.threads,
                "seconds": round(cost.seconds, 1),
                "memory_mb": round(cost.memory_mb),
                "disk_mb": round(cost.disk_mb, 2),
                "seconds_left": round(cost.seconds * remaining_fraction, 1),
            }
        )
    write_csv(rows, stream)
