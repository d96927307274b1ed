"""The stages that turn measurements into tables and a report. Each writes a completion marker."""

import itertools
import shlex
from collections.abc import Callable, Collection
from pathlib import Path

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.access import is_directory, path_exists
from spreadlayer.core.storage.filesystem.io_retry import StorageError
from spreadlayer.sweep.campaign import load_campaign
from spreadlayer.sweep.campaign.model import Campaign
from spreadlayer.sweep.campaign.points import describe_reused_runs, expand_points, load_points
from spreadlayer.sweep.campaign.stored_runs import BlockedCampaign
from spreadlayer.sweep.catalogue import gathering, on_demand_tables
from spreadlayer.sweep.catalogue.gathered import GATHERED_TABLES, CampaignMeasurements
from spreadlayer.sweep.catalogue.loading import RUNS_FILE, load_catalogue, load_runs
from spreadlayer.sweep.launch.completion_markers import STAGES, CompletionMarkerStore
from spreadlayer.sweep.launch.job_plan import JobPlan
from spreadlayer.sweep.launch.output_locks import lock_tables
from spreadlayer.sweep.launch.permissions import check_output_access
from spreadlayer.sweep.presentation.tables import comparison, energy
from spreadlayer.sweep.presentation.tables.registry import DERIVED_TABLES
from spreadlayer.sweep.presentation.tables.stability import TABLE as STABILITY
from spreadlayer.sweep.presentation.tables.summary import format_campaign_summary
from spreadlayer.sweep.presentation.tables.writers import write_tables


def list_stage_files(stage: str, plan: JobPlan) -> list[str]:
    """Return the names of the files that `stage` writes, as the tables declare them."""
    if stage == "reported":
        return ["report.html"]
    tables = gathering.list_gathered_tables(plan.converge is not None)
    gathered_files = [name for table in tables for name in table.data_files]
    if stage == "gathered":
        return gathered_files
    all_files = (name for table in (*GATHERED_TABLES, *DERIVED_TABLES) for name in table.files)
    return [name for name in all_files if name not in gathered_files]


def run_stage(stage: str, plan: JobPlan, workers: int = 1) -> None:
    """Write the files of `stage`, and those of earlier stages that another command has replaced."""
    markers = CompletionMarkerStore(plan)
    with lock_tables(plan.output):
        for name in STAGES[: STAGES.index(stage) + 1]:
            if name == stage or not markers.is_stage_current(name):
                inputs = markers.snapshot_stage_inputs(name)
                _write_stage_files(name, plan.to_campaign(), workers=workers)
                markers.record_stage(name, inputs, list_stage_files(name, plan))


def refresh_results(
    campaign: Campaign, with_report: bool, progress: Callable[[float], None]
) -> None:
    """Write all results from the current runs. If those are finished, a sweep has nothing to do.

    No marker is removed, so this is safe while a sweep is running. `progress` receives the fraction
    of the runs that has been measured.
    """
    check_output_access(campaign)
    plan = JobPlan.from_campaign(campaign)
    has_open_points = not all(point.outcome for point in load_points(campaign))
    if has_open_points and not isinstance(campaign, BlockedCampaign):
        from spreadlayer.sweep.launch.rounds import replay_stored_rounds

        replay_stored_rounds(campaign)
        campaign = expand_points(campaign)
    markers = CompletionMarkerStore(plan)
    all_finished = all(map(markers.mark_if_finished, plan.tasks))
    gathered_inputs = markers.snapshot_stage_inputs("gathered")
    with markers.record_measurements(plan.batches if all_finished else ()):
        fractions = (count / len(campaign.runs) for count in itertools.count(1))
        measured = gathering.measure_all_runs(campaign, lambda: progress(next(fractions)))
    with lock_tables(plan.output):
        _reject_empty_catalogue(measured)
        for stage in STAGES if with_report else STAGES[:-1]:
            inputs = (
                gathered_inputs if stage == "gathered" else markers.snapshot_stage_inputs(stage)
            )
            _write_stage_files(stage, campaign, measured)
            markers.record_stage(stage, inputs, list_stage_files(stage, plan))


def build_summary(plan: JobPlan) -> tuple[str, list[str], dict[str, str]]:
    """Return the fields of `session.Summary`. Results that are stale are not listed."""
    campaign, markers = plan.to_campaign(), CompletionMarkerStore(plan, read_only=True)
    stale_files: list[str] = []
    for stage in STAGES[1:]:
        if stale_files or not markers.is_stage_current(stage):
            stale_files += list_stage_files(stage, plan)
    notes = describe_reused_runs(load_points(campaign))
    notes += on_demand_tables.describe_outdated_tables(plan.output)
    runs = load_runs(plan.output)
    unreadable = runs[runs["status"] == "unreadable"]
    reasons = dict(zip(unreadable["run_id"], unreadable["reason"], strict=True))
    return format_campaign_summary(campaign, stale_files), notes, reasons


def find_current_tables(
    source: Path | Campaign, file_names: Collection[str] = (RUNS_FILE,)
) -> Path:
    """Return the output directory of a campaign or its file, or `source` if it is a directory.

    Raises if any of `file_names` exists there but does not follow from the campaign.
    """
    if isinstance(source, Path) and is_directory(source):
        return source
    campaign = load_campaign(source) if isinstance(source, Path) else source
    existing = {name for name in file_names if path_exists(campaign.output / name)}
    verb, cause = "stability", None
    if existing.difference(STABILITY.files):
        markers = CompletionMarkerStore(JobPlan.from_campaign(campaign), read_only=True)
        if cause := markers.describe_stale_tables():
            verb = "gather" if all(map(markers.mark_if_finished, markers.plan.tasks)) else "sweep"
    if not cause and existing.intersection(STABILITY.files):
        from spreadlayer.sweep.analysis.stability.scan import compute_stability_input_key

        inputs = compute_stability_input_key(campaign)
        if not on_demand_tables.is_table_current(STABILITY, campaign.output, inputs):
            cause = f"the inputs of {STABILITY.files[0]} have changed"
    if cause:
        command = shlex.join(["spreadlayer", verb, str(campaign.source)])
        raise SpreadlayerError(
            f"{campaign.source}: the tables in {campaign.output} are out of date, since {cause}; "
            f"run `{command}`, or give that directory instead of the campaign to use them as they "
            "are"
        )
    return campaign.output


def _write_stage_files(
    stage: str, campaign: Campaign, measured: CampaignMeasurements | None = None, workers: int = 1
) -> None:
    if stage == "gathered":
        gathering.write_gathered_tables(measured or gathering.measure_all_runs(campaign))
    elif stage == "derived":
        write_tables(campaign.output)
        _move_outdated_tables(campaign)
    else:
        from spreadlayer.sweep.presentation.report import write_report

        write_report(campaign, workers=workers)


def _reject_empty_catalogue(measured: CampaignMeasurements) -> None:
    """Raise if the measurements have no row, and would replace a catalogue that has some."""
    if any(any(measurement.rows.values()) for measurement in measured.measurements):
        return
    campaign = measured.campaign
    try:
        row_count = len(load_catalogue(campaign.output))
    except StorageError:
        raise
    except SpreadlayerError:  # missing or corrupt
        return
    if row_count:
        raise SpreadlayerError(
            f"{campaign.source}: no run can be measured yet, so the tables in {campaign.output} "
            "are left unchanged; `spreadlayer status` shows the state of each run"
        )


def _move_outdated_tables(campaign: Campaign) -> None:
    output = campaign.output
    for table in (comparison.TABLE, energy.TABLE):
        if on_demand_tables.has_table_files(table, output):
            inputs = on_demand_tables.compute_steady_digest(output)
            on_demand_tables.move_if_outdated(table, output, inputs)
    if on_demand_tables.has_table_files(STABILITY, output):
        from spreadlayer.sweep.analysis.stability.scan import compute_stability_input_key

        on_demand_tables.move_if_outdated(STABILITY, output, compute_stability_input_key(campaign))
