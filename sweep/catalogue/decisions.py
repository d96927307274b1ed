"""decisions.csv: the decisions of `converge` at each point, with their reasons."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any

import pandas as pd

from spreadlayer.sweep.campaign.points import IN_PROGRESS, CampaignPoint, RunSpec, load_points
from spreadlayer.sweep.catalogue.columns import POINT_NAME
from spreadlayer.sweep.catalogue.declaration import PARAMETER_COLUMNS, TEXT, Column, Table
from spreadlayer.sweep.catalogue.gathered import CampaignMeasurements

_get_resolution = attrgetter("resolution")


def _build_decisions_table(measured: CampaignMeasurements) -> pd.DataFrame:
    runs = {row["run_id"]: row for row in measured.rows}
    rows = []
    for number, point in enumerate(load_points(measured.campaign), start=1):
        point_runs = [runs[run_id] for run_id in point.runs if run_id in runs]
        spent_cpu_s = sum(run.get("cpu_s") or 0 for run in point_runs)
        for step, row in enumerate(_generate_point_rows(point, spent_cpu_s), start=1):
            if point_runs:  # a sweep may have planned a round since the runs were listed
                rows.append(point_runs[0] | {"point": number, "step": step} | row)
    excluded = {"parent", "start_time", "seed", *DECISIONS.columns}
    return DECISIONS.build_frame(
        rows, [name for name in measured.label_columns if name not in excluded]
    )


def _generate_point_rows(point: CampaignPoint, spent_cpu_s: float) -> Iterator[dict[str, Any]]:
    """Yield a row for each reused run, one for each grid of each round, and the outcome."""
    reuse = {"action": "reuse", "reason": "stored by an earlier sweep"}
    for number, decision in enumerate(point.rounds, start=1):
        yield from (_describe_runs([run]) | reuse | {"round": number} for run in decision.reused)
        row = {"round": number, "action": decision.action, "reason": decision.reason}
        planned = sorted(decision.planned_runs, key=_get_resolution)
        grids = [_describe_runs(list(runs)) for _, runs in groupby(planned, _get_resolution)]
        yield from (row | grid for grid in grids[:-1])
        yield from (row | grid | {"estimated_cpu_s": decision.cpu_s} for grid in grids[-1:])
    yield from (_describe_runs([run]) | reuse for run in point.unlisted_runs)

    runs = list(point.specs.values()) or [RunSpec.from_parameters(point.first_run.parameters)]
    max_resolution = max(map(_get_resolution, runs))
    last = _describe_runs([run for run in runs if run.resolution == max_resolution])
    last |= {"spent_cpu_s": spent_cpu_s}
    if outcome := point.outcome:
        last |= {f"{x}_verdict": getattr(outcome, x) for x in ("luminosity", "frequency", "rms")}
        last |= {"estimated_cpu_s": outcome.cpu_s}
        yield last | {"action": outcome.action, "reason": outcome.reason}
    else:
        yield last | {"action": IN_PROGRESS, "reason": "the next sweep continues this point"}


def _describe_runs(runs: Sequence[RunSpec]) -> dict[str, Any]:
    """Return the cells for runs of one resolution. `run_id` is that of the one that ends last."""
    last = max(runs, key=lambda run: run.duration)
    cells = {"run_id": last.run_id, "resolution": last.resolution, "duration": last.duration}
    return cells | {"run_count": len(runs)}


DECISIONS = Table(
    "decisions",
    "Decisions of the sweep",
    {
        "point": Column("int64", meaning="equal for the runs of one point of the grid"),
        "point_name": POINT_NAME,
        "step": Column("int64"),
        "round": Column("Int64", heading="round", meaning="empty for a point's outcome"),
        "action": Column("str", heading="action"),
        "run_count": Column("int64", heading="runs", meaning="at this resolution"),
        "resolution": PARAMETER_COLUMNS["resolution"],
        "duration": PARAMETER_COLUMNS["duration"]._replace(heading="until"),
        "reason": Column("str", heading="reason"),
        "luminosity_verdict": TEXT,
        "frequency_verdict": TEXT,
        "rms_verdict": Column("str", heading="rms", meaning="the verdict on the main mode's rms"),
        "estimated_cpu_s": Column(
            unit="s", meaning="for this round, or for the step that a limit prevented"
        ),
        "spent_cpu_s": Column(unit="s", heading="CPU time", meaning="of all the point's runs"),
    },
    _build_decisions_table,
    suffixes=(".csv",),
)
