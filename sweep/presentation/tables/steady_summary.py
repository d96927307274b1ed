"""A plain-text summary of the relation: of the steady layers, or else of each run's track."""

from dataclasses import replace

import pandas as pd

from spreadlayer.sweep.analysis.convergence.criteria import TOO_FEW_RESOLUTIONS
from spreadlayer.sweep.analysis.rows import Record, to_records
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS
from spreadlayer.sweep.catalogue.columns import STEADY_STATE_COLUMNS
from spreadlayer.sweep.catalogue.lightcurve_models import describe_models, keep_published_model
from spreadlayer.sweep.io.amounts import format_count, format_percent
from spreadlayer.sweep.presentation.tables import qpo, row_selection, terminal, tracks
from spreadlayer.sweep.presentation.tables.findings import CampaignFindings
from spreadlayer.sweep.presentation.tables.relation import TABLE as RELATION

_MAX_MODES, _MAX_PEAKS = 24, 40
_BRANCH_NOTE = (
    "Branches of one m are followed and numbered across this campaign's rates, so another rate can "
    "change a branch's number and its peaks."
)
#: The table of layers repeats these columns, and the verdict repeats the last two.
_OMITTED_MODE_COLUMNS = (
    "mdot_min", "luminosity_min_erg_s", "rms_min", "quality_min", "star_share_min", "note",
    "next_step",
)  # fmt: skip


def format_steady_summary(findings: CampaignFindings) -> str:
    """Return the layers, the main modes and the result. One accreting run must be steady."""
    statement = [
        line for text in findings.build_statement() for line in terminal.wrap_ascii_text(text)
    ]
    flagged_rows = [*to_records(findings.points.head(_MAX_PEAKS)), *to_records(findings.modes)]
    layers = [
        _format_layer_table(findings),
        *terminal.wrap_ascii_text(qpo.ERROR_LEGEND),
        *terminal.wrap_ascii_text(describe_models(findings.points)),
    ]
    parts = (
        layers,
        [*_format_mode_table(findings), *terminal.format_flag_legend(flagged_rows)],
        statement,
    )
    return "\n\n".join("\n".join(part) for part in parts if part)


def format_short_verdict(row: Record) -> str:
    """Return, for example, "converged to 5% at 2 of 3 rates" for a row of relation.csv."""
    if row["verdict"] == TOO_FEW_RESOLUTIONS:
        return "no interval: requires 3 resolutions"
    converged, tested, rates = row["converged_rates"], row["tested_rates"], row["rates"]
    count = tested - converged or converged
    text = f"{row['verdict']} to {format_percent(row['tolerance'], 3)} at {count}"
    text += f" of {rates}" if count < rates else ""
    text += " rate" if rates == 1 else " rates"
    return text + (f", {rates - tested} untested" if tested < rates else "")


def _format_layer_table(findings: CampaignFindings) -> str:
    displayed = {name: column for name, column in STEADY_STATE_COLUMNS.items() if column.heading}
    columns = {**qpo.TABLE.columns, **displayed}
    table = replace(qpo.TABLE, title="Steady layers in qpo_table.csv", columns=columns)
    points, omitted = findings.points, ["flux_erg_s_cm2"]
    if all(row["rate_as_typed"] in row["point_name"] for row in to_records(points)):
        omitted.append("rate_as_typed")
    has_limit = points.loc[points["detected"], "extrapolated_hz"].notna()
    if has_limit.any():  # the limits take the space of these columns
        omitted.append("star_share")
        omitted += ["rms", "quality"] if has_limit.all() else ["extrapolated_quality"]
    labels = ["point_name", "resolution"]
    return terminal.format_text_table(table, points, _MAX_PEAKS, labels, omitted, explain=False)


def _format_mode_table(findings: CampaignFindings) -> list[str]:
    """Beyond `_MAX_MODES`, the families' main modes take precedence."""
    modes = findings.modes
    if modes.empty:
        return []
    index = modes.sort_values("main", ascending=False, kind="stable").head(_MAX_MODES).index
    modes = row_selection.format_resolution_ranges(modes[modes.index.isin(index)])
    modes = modes.assign(verdict=[format_short_verdict(row) for row in to_records(modes)])
    title = "Frequency against luminosity in the steady state, f ~ L^a ~ mdot^b"
    labels = [*findings.labels, "resolution"]
    table = replace(RELATION, title=title, columns=row_selection.order_display_columns(RELATION))
    omitted = list(_OMITTED_MODE_COLUMNS)
    if modes["extrapolated_exponent"].notna().any():
        omitted.append("mdot_exponent")
    lines = [terminal.format_text_table(table, modes, _MAX_MODES, labels, omitted, explain=False)]
    if modes["mode_name"].str.contains("branch").any():
        lines += terminal.wrap_ascii_text(_BRANCH_NOTE)
    if modes["grid_spread"].notna().any():
        column = RELATION.columns["grid_spread"]
        lines.append(f"The {column.heading} is {column.meaning}.")
    if omitted_count := len(findings.fits) - len(modes):
        lines.append(f"relation.csv has {format_count(omitted_count, 'more mode')}.")
    return lines


def format_track_summary(table: pd.DataFrame) -> str:
    """Format one row of frequency_luminosity.csv for each run: its longest near-polar track."""
    if table.empty:
        return "Frequency against luminosity: no run has a measured window yet."
    title = "Frequency against luminosity, f ~ L^a (each run's longest track)"
    rows = _select_track_per_run(keep_published_model(table))
    text = terminal.format_text_table(replace(tracks.TABLE, title=title), rows, omit=["track"])
    if rows["exponent"].isna().all():
        return text
    return f"{text}\nThese exponents have no interval: each is from one grid, and omits its bias."


def _select_track_per_run(table: pd.DataFrame) -> pd.DataFrame:
    """Prefer polar views, because the stellar spin adds a peak at other colatitudes."""
    ranked = table.assign(
        no_peak=table["track"].isna(),
        too_short=table["windows"] < THRESHOLDS.min_windows,
        tilt=90 - (table["observer_deg"] - 90).abs(),
    ).sort_values(
        ["no_peak", "too_short", "tilt", "observer_deg", "windows", "rms"],
        ascending=[True, True, True, True, False, False],
    )
    return ranked.drop_duplicates("run_id").sort_index()
