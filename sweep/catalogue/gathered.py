"""The three tables that are built from the runs' measurements."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spreadlayer.core.parameters import AXES, RECORDING
from spreadlayer.sweep.campaign.model import Campaign, PlannedRun
from spreadlayer.sweep.catalogue import columns
from spreadlayer.sweep.catalogue.declaration import LABEL_COLUMNS, PARAMETER_COLUMNS, Table
from spreadlayer.sweep.catalogue.families import assign_families, fill_point_names
from spreadlayer.sweep.catalogue.mode_tracking import assign_mode_numbers, build_mode_names

if TYPE_CHECKING:
    from spreadlayer.sweep.catalogue.measure import RunMeasurement


@dataclass(frozen=True)
class CampaignMeasurements:
    """A campaign with the measurement of each of its runs."""

    campaign: Campaign
    measurements: list[RunMeasurement]

    @cached_property
    def label_columns(self) -> list[str]:
        """The columns that identify a row's run."""
        return list(dict.fromkeys([*LABEL_COLUMNS, *AXES, "scheme", *self.campaign.varied]))

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """The rows of runs.csv."""
        converge = self.campaign.converge
        common = {"model": self.campaign.model, "tolerance": converge and converge.tolerance}
        common["rms_tolerance"] = converge and converge.rms_tolerance
        return [
            _build_run_row(run, measurement) | common
            for run, measurement in zip(self.campaign.runs, self.measurements, strict=True)
        ]

    @cached_property
    def runs(self) -> pd.DataFrame:
        return RUNS.build_frame(self.rows, [*LABEL_COLUMNS, *PARAMETER_COLUMNS])


def _build_run_row(run: PlannedRun, measurement: RunMeasurement) -> dict[str, Any]:
    # A stored run keeps its original recording settings, even if the campaign has changed them.
    mismatches = ", ".join(
        f"{name} = {str(stored).lower()}"
        for name in RECORDING
        if (stored := measurement.outcome.get(name)) not in (None, getattr(run.parameters, name))
    )
    notes = list(measurement.notes)
    if mismatches:
        notes.append(
            f"the stored run keeps {mismatches}; to change the recording, use a new output"
        )
    row = {"run_id": run.run_id, "name": run.name, "rate_as_typed": run.rate_as_typed}
    row["point_name"] = run.point_name or None
    row["notes"] = "; ".join(notes) or None
    return row | columns.build_parameter_cells(run.parameters) | measurement.outcome


def _build_catalogue(measured: CampaignMeasurements) -> pd.DataFrame:
    by_run = [measurement.rows for measurement in measured.measurements]
    names = ("mdot", *columns.CATALOGUE_COLUMNS)
    cells = {name: [x for rows in by_run for x in rows[name]] for name in names}
    run_indices = np.repeat(np.arange(len(by_run)), [len(rows["detected"]) for rows in by_run])
    frame = columns.apply_known_dtypes(pd.DataFrame(cells))
    labels = measured.runs[measured.label_columns].take(run_indices).reset_index(drop=True)
    return labels.assign(**{name: frame[name] for name in names})


def _collect_steady_rows(measured: CampaignMeasurements) -> pd.DataFrame:
    rows = []
    flags = dict.fromkeys(("steady", "detected", "trusted", "too_thick"), False)
    for run, measurement in zip(measured.rows, measured.measurements, strict=True):
        note = "; ".join(measurement.notes) or f"no light curve; see {RUNS.files[0]}"
        rows += [run | row for row in measurement.steady or [{**flags, "note": note}]]
    return build_steady_table(rows, measured.label_columns, measured.runs)


def build_steady_table(
    rows: list[dict[str, Any]], leading: list[str], runs: pd.DataFrame
) -> pd.DataFrame:
    """Return steady.csv from the runs' `rows`, with family and mode numbers assigned."""
    table = STEADY.build_frame(rows, leading)
    table["family"] = table["run_id"].map(assign_families(runs, ["mdot", "resolution"]))
    table = fill_point_names(table)
    table["mode"] = assign_mode_numbers(table)
    return table.assign(mode_name=table["mode"].map(build_mode_names(table)).astype("str"))


CATALOGUE = Table(
    "catalogue",
    "Peaks in time windows",
    columns.CATALOGUE_COLUMNS,
    _build_catalogue,
    suffixes=(".parquet", ".csv", ".ecsv"),
)
STEADY = Table("steady", "Steady layers", columns.STEADY_STATE_COLUMNS, _collect_steady_rows)
RUNS = Table(
    "runs", "Runs", columns.RUN_COLUMNS, lambda measured: measured.runs, suffixes=(".csv",)
)

#: In the order in which they are written.
GATHERED_TABLES = (CATALOGUE, STEADY, RUNS)
