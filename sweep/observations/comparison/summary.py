"""Terminal summary of the comparison with observations."""

import textwrap
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from spreadlayer.sweep.analysis.convergence.criteria import CONVERGED, NOT_CONVERGED
from spreadlayer.sweep.analysis.relation import select_fundamentals
from spreadlayer.sweep.analysis.rows import Record, to_records
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS
from spreadlayer.sweep.io.amounts import format_count, format_percent
from spreadlayer.sweep.io.ascii_text import to_ascii
from spreadlayer.sweep.observations.comparison.statistics import (
    ComparisonInputs,
    compute_luminosity_factor,
    find_twin_matches,
)
from spreadlayer.sweep.observations.readers.qpos import QpoSeries
from spreadlayer.sweep.presentation.formatting import format_cell, format_observer
from spreadlayer.sweep.presentation.tables.comparison import TABLE
from spreadlayer.sweep.presentation.tables.terminal import LINE_WIDTH, format_text_table

MAX_COMPARISON_ROWS = 10


def format_comparison_summary(ranked: pd.DataFrame, inputs: ComparisonInputs) -> str:
    """Return the columns read, each family's best row, and a conclusion for each observed QPO."""
    rows, observed = to_records(ranked), inputs.observed
    lines = [f"Columns read: {observed.columns}"]
    conclusions = []
    for series in observed.series:
        lines.append(_describe_observed_series(series, observed.is_flux))
        series_rows = [row for row in rows if row["observed"] == series.name]
        conclusions.append(" ".join(_generate_conclusion(series_rows, series, inputs)))
    if len(observed.series) > 1:
        families = ", ".join(map(str, sorted({key[0] for key in find_twin_matches(rows)})))
        text = f"Both twins fit family {families}" if families else "No family fits both twins"
        conclusions.append(f"{text}, as two of its modes.")
    table = replace(TABLE, title="The best row of each family")
    lines += ["", format_text_table(table, ranked, MAX_COMPARISON_ROWS), ""]
    return "\n".join([*lines, *(textwrap.fill(text, LINE_WIDTH) for text in conclusions)])


def build_plot_options(ranked: pd.DataFrame) -> list[str]:
    """Return the options of `spreadlayer plot` that select the best row, if it covers a point."""
    (row,) = to_records(ranked.head(1))
    if not row["points"]:
        return []
    options = [f"{key}: true" for key in ("relativistic", "disc") if key in row["lightcurve"]]
    if row["band"] != "bolometric":
        options.append(f"band: {row['band']}")
    angle = format_cell(row["observer_deg"])
    observer = f"{{colatitude: {angle}, {', '.join(options)}}}" if options else angle
    return ["--family", str(row["family"]), "--mode", str(row["mode"]), "--observer", observer]


def _describe_observed_series(series: QpoSeries, is_flux: bool) -> str:
    name = "" if series.name == "frequency" else f" {series.name}"
    quantity, unit = ("flux", "erg/s/cm2") if is_flux else ("luminosity", "erg/s")
    return (
        f"Observed{name}: {format_count(series.brightness.value.size, 'point')} at "
        f"{_format_extent(series.frequency.value, 4)} Hz, "
        f"with a {quantity} of {_format_extent(series.brightness.value)} {unit}."
    )


def _format_extent(values: np.ndarray, digits: int = 3) -> str:
    ends = (format_cell(float(end), digits) for end in (values.min(), values.max()))
    return " to ".join(dict.fromkeys(ends))


def _generate_conclusion(
    rows: list[Record], series: QpoSeries, inputs: ComparisonInputs
) -> Iterator[str]:
    """Yield the sentences on one observed QPO. `rows` are sorted, best first."""
    best, count = rows[0], series.brightness.value.size
    qpo = "" if series.name == "frequency" else f" the {series.name} QPO"
    points = format_count(count, "point")
    if not best["fits"]:
        yield f"Nothing fits{qpo}."
    if 2 * best["points"] <= count or (best["points"] == 1 and not best["fits"]):
        max_count = max(row["points"] for row in rows)
        yield f"No mode covers more than {max_count} of the {points}, and none is extrapolated."
        yield from _generate_range_hint(series, inputs)
        return
    observer = to_ascii(format_observer(best))
    name = f"family {best['family']}, seen from {observer}, with {best['mode_name']}"
    chi2 = f"chi2 = {format_cell(best['chi2'], 3)} for {best['points']} of {points}"
    if not best["fits"]:
        residual = format_cell(best["residual_hz"], 2)
        yield f"The nearest is {name}, with an rms residual of {residual} Hz:"
        yield f"{chi2} (p < {THRESHOLDS.min_p_value:g})."
        return
    yield f"The best fit{qpo and ' to' + qpo} is {name}: {chi2} (p = {best['p_value']:.2g})."
    if others := sorted({row["family"] for row in rows if row["fits"]} - {best["family"]}):
        listed = ", ".join(map(str, others[:MAX_COMPARISON_ROWS]))
        suffix = ", ..." if len(others) > MAX_COMPARISON_ROWS else ""
        yield f"It is not unique: the data also fit family {listed}{suffix}."
    if best["verdict"] == NOT_CONVERGED:
        yield "Its frequency has not converged."
    elif best["verdict"] != CONVERGED:
        yield "Its frequency was not tested for convergence."
    if best["limiter"]:
        yield "A numerical limiter may have caused its peaks."
    if best["too_thick"]:
        yield "Its layer is too thick for the thin-layer equations."
    if best["observed_rms"]:
        model, observed = format_percent(best["rms"]), format_percent(best["observed_rms"])
        yield f"Its rms is {model} against the observed {observed}; chi2 does not include the rms."


def _generate_range_hint(series: QpoSeries, inputs: ComparisonInputs) -> Iterator[str]:
    model = select_fundamentals(inputs.steady)["luminosity_erg_s"].dropna().to_numpy(float)
    if model.size:
        factor = compute_luminosity_factor(inputs.steady, inputs.observed, [])
        observed = _format_extent(factor * series.brightness.value)
        yield f"The points are at {observed} erg/s, and the peaks at {_format_extent(model)} erg/s."
    alternative = ", or check distance_kpc" if inputs.observed.is_flux else ""
    yield f"Add accretion rates at the observed luminosities{alternative}."
