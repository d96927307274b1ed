"""relation.csv: the power law f ∝ Lᵃ of each mode, with its verdict."""

import pandas as pd

from spreadlayer.core.parameters import RECORDING
from spreadlayer.sweep.analysis.assessment import get_assessment
from spreadlayer.sweep.analysis.convergence import criteria
from spreadlayer.sweep.analysis.relation import (
    EXPONENT_COLUMNS,
    RANGE_COLUMNS,
    RESULT_COLUMN,
    RelationResult,
)
from spreadlayer.sweep.analysis.rows import VIEW_COLUMNS, Record, to_records
from spreadlayer.sweep.catalogue.columns import (
    STEADY_STATE_COLUMNS,
    build_interval_columns,
    build_range_columns,
    select_catalogue_columns,
)
from spreadlayer.sweep.catalogue.declaration import (
    COUNT,
    HERTZ,
    PARAMETER_COLUMNS,
    POWER,
    Column,
    Table,
)
from spreadlayer.sweep.catalogue.loading import ResultTables
from spreadlayer.sweep.presentation import messages
from spreadlayer.sweep.presentation.formatting import format_cell

#: Leading columns of steady.csv that may differ along a relation.
_PER_RUN_COLUMNS = ("run_id", "name", "mdot", "seed", "duration", *RECORDING)


def _build_steady_ranges(*names: str) -> dict[str, Column]:
    ranges = (build_range_columns(STEADY_STATE_COLUMNS[x], *RANGE_COLUMNS[x]) for x in names)
    return {name: column for columns in ranges for name, column in columns.items()}


_COLUMNS = {
    **select_catalogue_columns(*VIEW_COLUMNS),
    "mode": Column("int64"),
    **select_catalogue_columns("azimuthal_m"),
    "rates": Column("int64", heading="rates", meaning="the rates whose trusted runs show the mode"),
    "untrusted_rates": Column("int64"),
    **select_catalogue_columns("trusted", "limiter"),
    **build_range_columns(PARAMETER_COLUMNS["mdot"]._replace(digits=3), *RANGE_COLUMNS["mdot"]),
    **_build_steady_ranges("luminosity_erg_s", "peak_hz", "rms", "quality"),
    **build_interval_columns(
        Column(
            heading="a limit",
            tex=r"$a_\infty$",
            meaning="a in f ∝ Lᵃ at infinite resolution, with its 95% interval",
        ),
        *EXPONENT_COLUMNS,
    ),
    "exponent": Column(
        heading="a on grid",
        tex="$a$",
        error="exponent_err",
        meaning="a in f ∝ Lᵃ on the simulated grids, whose bias is not in its error",
    ),
    "exponent_err": Column(),
    "exponent_err_95": Column(),
    "pivot_hz": HERTZ,
    "pivot_err_hz": HERTZ,
    "pivot_erg_s": POWER,
    "scatter": Column(),
    "rms_exponent": Column(),
    "rms_exponent_err": Column(),
    "quality_exponent": Column(),
    "quality_exponent_err": Column(),
    "largest_change": Column(
        digits=2,
        percent=True,
        meaning="the largest change of f to the finest run, or for that run from the next coarser",
    ),
    "tested_rates": Column("int64"),
    "converged_rates": Column("int64"),
    "verdict": Column("str", heading="verdict"),
    "note": Column("str", heading="note"),
    "grid_spread": Column(
        heading="grid spread",
        digits=2,
        percent=True,
        meaning="the largest difference of f between two trusted resolutions of one rate",
    ),
    "tested_mdot": Column("str", meaning="the rates that have three resolutions, in solMass/yr"),
    "unconverged_mdot": Column("str", meaning="the tested rates at which f has not converged"),
    "untested_mdot": Column("str", meaning="the rates that have too few resolutions"),
    "next_step": Column("str", heading="next step", meaning="the recommended runs for a verdict"),
    "next_step_cpu_s": Column(unit="s", meaning="the estimated CPU time of the next step"),
    "mode_name": STEADY_STATE_COLUMNS["mode_name"],
    "main": Column("bool", meaning="whether this is the main mode of its family"),
    "finest": Column("bool", meaning="whether each rate is at its finest trusted resolution"),
    **dict.fromkeys(RANGE_COLUMNS["resolution"], COUNT),
    "mdot_exponent": Column(
        heading="b on grid", tex="$b$", error="mdot_exponent_err", meaning="b in f ∝ Ṁᵇ, likewise"
    ),
    "mdot_exponent_err": Column(),
    **_build_steady_ranges("star_share"),
    **select_catalogue_columns("too_thick"),
    "fitted_rates": Column("int64", meaning="the trusted rates whose layer is not too thick"),
    "extrapolated_rates": COUNT._replace(meaning="the rates in the extrapolated exponent"),
    "tolerance": Column(meaning="the relative half-width within which f has converged"),
}


def _build_relation_table(results: ResultTables) -> pd.DataFrame:
    """Return the rows of relation.csv. `RESULT_COLUMN` is appended for the other outputs."""
    steady, assessment = results.steady, get_assessment(results)
    leading = list(steady.columns[: list(steady.columns).index("family")])
    labels = ["family", *(name for name in leading if name not in _PER_RUN_COLUMNS)]
    # Take the labels from each family's first run, as its continuations differ in `start_time`.
    families = {x["family"]: x for x in to_records(steady.drop_duplicates("family")[labels])}
    rows = [
        families[row["family"]]
        | row
        | _build_verdict_cells(row[RESULT_COLUMN])
        | assessment.tolerances._asdict()
        for row in assessment.relations
    ]
    table = TABLE.build_frame(rows, labels).astype({"family": steady["family"].dtype})
    table[RESULT_COLUMN] = pd.Series([row[RESULT_COLUMN] for row in rows], dtype=object)
    return table.sort_values(["family", "resolution", *VIEW_COLUMNS, "mode"], ignore_index=True)


def _build_verdict_cells(result: RelationResult) -> Record:
    def format_rates(*verdicts: criteria.Verdict) -> str | None:
        return " ".join(map(format_cell, result.list_rates(*verdicts))) or None

    tested = criteria.CONVERGED, criteria.NOT_CONVERGED
    failures = (
        x for rate in result.list_rates(criteria.NOT_CONVERGED) for x in result.rates[rate].reasons
    )
    return {
        "tested_rates": len(result.list_rates(*tested)),
        "converged_rates": len(result.list_rates(criteria.CONVERGED)),
        "verdict": result.verdict.value,
        "note": messages.format_reasons([result.fit_reason, *failures]) or None,
        "tested_mdot": format_rates(*tested),
        "unconverged_mdot": format_rates(criteria.NOT_CONVERGED),
        "untested_mdot": format_rates(criteria.TOO_FEW_RESOLUTIONS),
        "next_step": messages.format_next_step_cell(result),
        "next_step_cpu_s": result.next_step_cpu_s,
    }


TABLE: Table = Table(
    "relation",
    "Frequency against luminosity",
    _COLUMNS,
    _build_relation_table,
    caption="Each mode is fitted as f ∝ Lᵃ across steady layers. The limit requires three "
    "resolutions. Other errors are 68% sampling errors, and omit the grids' bias.",
)
