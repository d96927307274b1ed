"""qpo_table: the frequency–luminosity table for publication."""

from functools import lru_cache

import pandas as pd

from spreadlayer.sweep.analysis.assessment import get_assessment
from spreadlayer.sweep.analysis.convergence.criteria import TOO_FEW_RESOLUTIONS, Tolerances
from spreadlayer.sweep.analysis.relation import EXPONENT_COLUMNS
from spreadlayer.sweep.analysis.rows import VIEW_COLUMNS, Record, to_records
from spreadlayer.sweep.catalogue.columns import (
    RUN_COLUMNS,
    STEADY_STATE_COLUMNS,
    build_interval_columns,
)
from spreadlayer.sweep.catalogue.declaration import (
    COUNT,
    LABEL_COLUMNS,
    PARAMETER_COLUMNS,
    Column,
    Table,
)
from spreadlayer.sweep.catalogue.loading import ResultTables
from spreadlayer.sweep.presentation.tables import relation
from spreadlayer.sweep.presentation.tables.findings import LIMIT_COLUMNS, CampaignFindings
from spreadlayer.sweep.presentation.tables.qpo_latex import HARMONIC_LABEL, render_qpo_table

_FLUX_COLUMN = STEADY_STATE_COLUMNS["flux_erg_s_cm2"]
#: Columns of relation.csv that are repeated in each row of a mode.
_FIT_COLUMNS = (
    *EXPONENT_COLUMNS, "exponent", "exponent_err", "pivot_hz", "pivot_err_hz", "pivot_erg_s",
    "mdot_exponent", "mdot_exponent_err", "rates", "fitted_rates", "extrapolated_rates", "main",
    "verdict",
)  # fmt: skip


def _select_steady_columns(*names: str) -> dict[str, Column]:
    return {name: STEADY_STATE_COLUMNS[name] for name in names}


def _build_limit_columns(name: str, symbol: str) -> dict[str, Column]:
    column = STEADY_STATE_COLUMNS[name]
    limit = column._replace(
        heading=f"{column.heading} limit",
        tex=rf"${symbol}_\infty$",
        meaning=f"{column.heading} at infinite resolution, with its 95% interval",
    )
    return build_interval_columns(limit, *LIMIT_COLUMNS[name])


_COLUMNS = {
    **_select_steady_columns("point_name"),
    "rate_as_typed": Column(
        "str",
        heading="rate",
        tex=r"$\dot M$",
        meaning="the accretion rate as typed in the campaign, or the steady span's if that differs",
    ),
    **{name: PARAMETER_COLUMNS[name] for name in ("mdot", "resolution")},
    **_select_steady_columns(*VIEW_COLUMNS, "luminosity_erg_s", "luminosity_err_erg_s"),
    "flux_erg_s_cm2": _FLUX_COLUMN._replace(
        heading="flux", tex="$F$", error="flux_err_erg_s_cm2", meaning="L over 4π times distance²"
    ),
    "flux_err_erg_s_cm2": Column(unit=_FLUX_COLUMN.unit),
    **_select_steady_columns("star_share", "mode", "mode_name", "azimuthal_m", "harmonic"),
    **_build_limit_columns("peak_hz", "f"),
    **_build_limit_columns("rms", r"\mathrm{rms}"),
    **_build_limit_columns("quality", "Q"),
    **_select_steady_columns("peak_hz", "peak_err_hz", "rms", "rms_err", "rms_limit"),
    "quality": STEADY_STATE_COLUMNS["quality"]._replace(error="quality_err"),
    "quality_err": Column(),
    **_select_steady_columns("steady", "detected", "trusted", "limiter", "too_thick"),
    **{name: relation.TABLE.columns[name]._replace(heading="") for name in _FIT_COLUMNS},
    "verdict_at_rate": Column("str", meaning="the verdict on the frequency at this rate alone"),
    "rms_verdict": Column("str", meaning="the verdict on the rms at this rate"),
    "quality_verdict": Column("str", meaning="the verdict on Q at this rate"),
    "tolerance": relation.TABLE.columns["tolerance"],
    "rms_tolerance": RUN_COLUMNS["rms_tolerance"],
    "replica_count": COUNT._replace(meaning="the independent runs pooled on the finest grid"),
    "detection_count": COUNT._replace(meaning="those of the pooled runs that show the peak"),
    "conclusion": Column("str", meaning="the mode's verdict in full, with the next step"),
    **_select_steady_columns("note"),
    "model": LABEL_COLUMNS["model"],
    "run_id": LABEL_COLUMNS["run_id"],
}
#: The descriptions that other tables lack, or that differ here.
_MEANINGS = {
    "family": "equal for the points that differ only in their rate",
    "resolution": "the latitudes of the finest trusted grid",
    "lightcurve": "the light-curve model",
    "band": "the photon energy band",
    "peak_hz": "the peak's centroid on the finest grid",
    "rms": "the peak's fractional rms on the finest grid",
    "quality": "the frequency over the full width at half maximum, on the finest grid",
    "mode": "the mode's number in this campaign",
    "mode_name": "the mode's m. Branches of one m are numbered across this campaign's rates",
    "steady": "whether the layer is steady",
    "detected": "whether a peak is detected",
    "trusted": "whether the budgets and the power balance hold",
    "limiter": "the numerical limiters that may have caused the peak",
    "pivot_hz": "the fitted frequency at pivot_erg_s, on the finest grids",
    "pivot_erg_s": "the luminosity at which the fit is most precise",
    "mdot_exponent": "b in f ∝ Ṁᵇ on the finest grids",
    "verdict": "the verdict on the mode's frequency at all tested rates",
    "note": "remarks on the runs",
    "run_id": "the first of the pooled runs",
}
_MEANINGS |= {
    error: f"the 68% sampling error of {name}, without the grid's bias"
    for name, error in [*((x, c.error) for x, c in _COLUMNS.items()), ("pivot_hz", "pivot_err_hz")]
    if error
}
_COLUMNS = {
    name: column._replace(meaning=_MEANINGS.get(name, column.meaning))
    for name, column in ({"family": COUNT} | _COLUMNS).items()
}


@lru_cache(maxsize=1)
def get_findings(results: ResultTables) -> CampaignFindings:
    return CampaignFindings(results[relation.TABLE], results.steady, results.runs)


def build_qpo_table(findings: CampaignFindings, tolerances: Tolerances) -> pd.DataFrame:
    """Return a row for each family, rate and main mode. A rate without a peak keeps a row."""
    points = findings.points
    luminosity = points["luminosity_erg_s"].where(points["luminosity_erg_s"] > 0)
    flux_error = points["flux_erg_s_cm2"] * points["luminosity_err_erg_s"] / luminosity
    points = points.assign(flux_err_erg_s_cm2=flux_error, **tolerances._asdict())
    conclusions = {key: findings.format_verdict(fit) for key, fit in findings.fits.items()}

    def get_fit_cells(row: Record) -> Record:
        key = row["family"], row["mode"]
        if row["harmonic"] != 1 or (fit := findings.fits.get(key)) is None:
            return {}
        cells = {name: fit[name] for name in _FIT_COLUMNS} | {"conclusion": conclusions[key]}
        result = findings.get_rate_result(row)
        for name in ("rms", "quality"):
            sequence = result.sequences.get(name)
            cells[f"{name}_verdict"] = (sequence.verdict if sequence else TOO_FEW_RESOLUTIONS).value
        return cells | {"verdict_at_rate": result.verdict.value}

    rows = (row | get_fit_cells(row) for row in to_records(points))
    return TABLE.build_frame(rows, ["family", *findings.labels])


def prepare_display_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Label the higher harmonics, and drop the note of a row that has an upper limit."""
    names = frame["mode_name"].where(frame["harmonic"].fillna(1) == 1, HARMONIC_LABEL)
    notes = frame["note"].where(~frame["steady"] | frame["detected"] | frame["rms_limit"].isna())
    return frame.assign(mode_name=names, note=notes).drop(columns=["harmonic", "mdot"])


ERROR_LEGEND = (
    "A limit is for infinite resolution, with its 95% interval, and requires three resolutions. "
    "Other values are from the finest trusted grid, and their 68% errors omit its bias."
)

TABLE: Table = Table(
    "qpo_table",
    "Frequency–luminosity table",
    _COLUMNS,
    lambda results: build_qpo_table(get_findings(results), get_assessment(results).tolerances),
    caption="These are the main modes and the strongest peak of each steady layer, for one "
    f"observer. {ERROR_LEGEND}",
    shown=prepare_display_rows,
    tex=lambda frame, results: render_qpo_table(TABLE, frame, get_findings(results), results),
    is_for_journal=True,
)
