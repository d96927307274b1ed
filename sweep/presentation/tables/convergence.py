"""convergence.csv: the comparison of runs that differ only in resolution."""

from collections.abc import Iterator

import pandas as pd

from spreadlayer.sweep.analysis.assessment import CampaignAssessment, get_assessment
from spreadlayer.sweep.analysis.convergence.criteria import Tolerances
from spreadlayer.sweep.analysis.convergence.results import SequenceResult
from spreadlayer.sweep.analysis.convergence.windowed import assess_windowed_runs
from spreadlayer.sweep.analysis.rows import VIEW_COLUMNS, Record, add_parameter_columns
from spreadlayer.sweep.catalogue.columns import (
    STEADY_STATE_COLUMNS,
    build_interval_columns,
    select_catalogue_columns,
)
from spreadlayer.sweep.catalogue.declaration import (
    COUNT,
    PARAMETER_COLUMNS,
    SECONDS,
    TEXT,
    Column,
    Table,
)
from spreadlayer.sweep.presentation import messages
from spreadlayer.sweep.presentation.tables import relation

_COLUMNS = {
    "group": Column("int64"),
    "run_id": TEXT,
    **select_catalogue_columns(*VIEW_COLUMNS),
    "quantity": Column("str", heading="quantity"),
    "mode": COUNT,
    **select_catalogue_columns("azimuthal_m"),
    "windows": Column("int64"),
    "t_start_s": SECONDS,
    "t_stop_s": SECONDS,
    "value": Column(heading="value", digits=4),
    "unit": TEXT,
    "change": Column(
        heading="change", error="change_err", percent=True, meaning="from the next coarser run"
    ),
    "change_err": Column(),
    "rms_change": Column(),
    "scatter": Column(),
    "order": Column(meaning="the posterior mean of the order of the bias"),
    "order_err": Column(),
    **build_interval_columns(
        Column(heading="limit", meaning="the value at infinite resolution, with its 95% interval"),
        "extrapolated",
        "extrapolated_low",
        "extrapolated_high",
    ),
    "extrapolated_err": Column(meaning="a quarter of the length of that interval"),
    "tolerance": Column(heading="tolerance", digits=2, percent=True),
    "verdict": Column("str", heading="verdict"),
    "note": Column("str", heading="note"),
    "mdot": PARAMETER_COLUMNS["mdot"],
    "mode_name": STEADY_STATE_COLUMNS["mode_name"],
    "value_err": Column(),
    **{name: relation.TABLE.columns[name] for name in ("next_step", "next_step_cpu_s")},
    **select_catalogue_columns("too_thick"),
    "replica_count": COUNT,
    "point_name": STEADY_STATE_COLUMNS["point_name"],
}

TABLE = Table(
    "convergence",
    "Convergence",
    _COLUMNS,
    lambda results: build_convergence_table(
        results.catalogue, results.runs, get_assessment(results)
    ),
    caption="Runs that differ only in resolution are compared.",
)


def build_convergence_table(
    catalogue: pd.DataFrame, runs: pd.DataFrame, assessment: CampaignAssessment | None = None
) -> pd.DataFrame:
    """Return a row for each group, view, quantity, mode and resolution, steady states first."""
    rows: list[Record] = []
    if assessment is not None:
        for sequence in assessment.sequences:
            step = assessment.get_recommendation(sequence)
            text = messages.format_recommendation(step)
            cells = {"next_step": text, "next_step_cpu_s": step.cpu_s}
            rows += (row | cells for row in _generate_rows(sequence))
    for sequence in assess_windowed_runs(catalogue, runs, Tolerances.from_runs(runs).tolerance):
        rows += _generate_rows(sequence)
    return add_parameter_columns(TABLE.build_frame(rows), runs)


def _generate_rows(sequence: SequenceResult) -> Iterator[Record]:
    cells = {
        "group": sequence.group,
        "point_name": sequence.point_name,
        **dict(zip(VIEW_COLUMNS, sequence.view, strict=True)),
        "quantity": sequence.quantity.name,
        "unit": sequence.quantity.unit,
        "mode": sequence.mode,
        "tolerance": sequence.tolerance,
        "verdict": sequence.verdict.value,
        "note": messages.format_reasons(sequence.reasons),
    }
    if limit := sequence.limit:
        cells["order"], cells["order_err"] = limit.order
        cells |= {"extrapolated": limit.value, "extrapolated_err": (limit.high - limit.low) / 4}
        cells |= {"extrapolated_low": limit.low, "extrapolated_high": limit.high}
    for sample in sequence.samples.values():
        yield cells | sample._asdict() | {"replica_count": sample.replica_count}
