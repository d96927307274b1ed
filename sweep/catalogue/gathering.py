"""Gathering a campaign's measurements into runs.csv, the catalogue and steady.csv."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from spreadlayer.core.storage.filesystem.access import remove_file
from spreadlayer.sweep.campaign.model import Campaign
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS
from spreadlayer.sweep.catalogue.decisions import DECISIONS
from spreadlayer.sweep.catalogue.declaration import Table
from spreadlayer.sweep.catalogue.gathered import GATHERED_TABLES, CampaignMeasurements
from spreadlayer.sweep.catalogue.lightcurve_models import describe_models
from spreadlayer.sweep.io.formats import write_table


def gather_campaign(campaign: Campaign) -> None:
    """Write runs.csv, the catalogue and steady.csv from the current run files."""
    write_gathered_tables(measure_all_runs(campaign))


def measure_all_runs(
    campaign: Campaign, progress: Callable[[], None] | None = None
) -> CampaignMeasurements:
    """Measure the runs whose measurement is missing or stale, and call `progress` after each."""
    from spreadlayer.sweep.catalogue.caching import load_or_measure_run  # slow to import
    from spreadlayer.sweep.catalogue.measure import build_unreadable_measurement

    measurements = []
    for run in campaign.runs:
        path = campaign.run_path(run.run_id)
        measurement = load_or_measure_run(
            path, campaign.observers, campaign.analysis, campaign.output, run.parameters.duration
        )
        if measurement.run_id not in (None, run.run_id):
            reason = f"{path} contains run {measurement.run_id}, not {run.run_id}; move the file"
            measurement = build_unreadable_measurement(reason)
        measurements.append(measurement)
        if progress is not None:
            progress()
    return CampaignMeasurements(campaign, measurements)


def list_gathered_tables(has_converge: bool) -> tuple[Table, ...]:
    return (DECISIONS, *GATHERED_TABLES) if has_converge else GATHERED_TABLES


def write_gathered_tables(measured: CampaignMeasurements) -> None:
    directory = measured.campaign.output
    tables = list_gathered_tables(bool(measured.campaign.converge))
    settings = {
        "analysis": measured.campaign.analysis.model_dump(),
        "observers": list(map(asdict, measured.campaign.observers)),
    }
    for table in tables:
        write_data_files(table, table.build_from_source(measured), directory, settings)
    for name in () if DECISIONS in tables else DECISIONS.files:
        remove_file(directory / name)


def write_data_files(
    table: Table, frame: pd.DataFrame, directory: Path, settings: Mapping[str, Any] | None = None
) -> None:
    """Write every file of `table` except its LaTeX. `settings` go into the ECSV metadata."""
    models = describe_models(frame)
    metadata = ({"lightcurve_model": models} if models else {}) | {"thresholds": asdict(THRESHOLDS)}
    metadata |= settings or {}
    descriptions = {
        name: x.meaning for name, x in table.all_columns.items() if table.is_for_journal
    }
    for name in table.data_files:
        write_table(frame, directory / name, table.units, metadata, descriptions)
