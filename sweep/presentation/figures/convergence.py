"""The convergence figure: each point's values against grid spacing, and their limit."""

import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from spreadlayer.sweep.analysis.convergence.results import PointResult, SequenceResult
from spreadlayer.sweep.catalogue.lightcurve_models import describe_model
from spreadlayer.sweep.io.amounts import format_count, format_percent
from spreadlayer.sweep.presentation.figures import verdicts
from spreadlayer.sweep.presentation.figures.axes import fit_log_axis
from spreadlayer.sweep.presentation.figures.chart import (
    BLACK,
    BLUE,
    GREY,
    MAX_FULL_STACKS,
    MAX_STACKS,
    VERMILION,
    Chart,
    ChartAxis,
    LegendEntry,
    LineSeries,
    MarkerStyle,
    NoPlotDataError,
    Panel,
    PointSeries,
    ReferenceLine,
    count_columns,
)
from spreadlayer.sweep.presentation.figures.labels import describe_omissions, list_point_names
from spreadlayer.sweep.presentation.figures.markers import build_flag_legend
from spreadlayer.sweep.presentation.formatting import format_observer
from spreadlayer.sweep.presentation.messages import format_half_widths

_REPLICA_MARKER = MarkerStyle("circle", "#999999", size=0.45)
_MEAN_MARKER = MarkerStyle("circle", BLUE)
_LIMIT_MARKER = MarkerStyle("diamond", VERMILION, size=1.15)
#: The replicas of a grid are drawn to its left, within this fraction of the x axis.
_REPLICA_SPREAD = 0.075
_CAPTION = (
    "Error bars are statistical, at 68%. The fitted law ends at the limit of infinite resolution. "
    "A quantity has converged if that limit's 95% interval is as narrow as the tolerance."
)


def build_point_chart(point: PointResult) -> Chart:
    """Plot every quantity of one point. Raises `NoPlotDataError` if it has no valid run."""
    sequences = (point.frequency, point.rms, point.quality, point.luminosity)
    if not (stack := [sequence for sequence in sequences if sequence.samples]):
        raise NoPlotDataError("the point has no steady and trusted run")
    return _build_chart([stack], [_describe_point(point)], [])


def build_convergence_chart(points: Sequence[PointResult]) -> Chart:
    """Plot the published mode of each point, or the luminosities if no point has that mode."""
    valid = [point for point in points if point.luminosity.samples]
    detected = [point for point in valid if point.frequency.samples]
    shown = (detected or valid)[:MAX_STACKS]
    if max((len(point.resolutions) for point in shown), default=0) < 2:
        raise NoPlotDataError(
            "no point is steady and trusted at 2 resolutions; add `converge: true` to the campaign"
        )
    omitted = [
        list_point_names(
            [x.point_name for x in points if not x.luminosity.samples], "no steady, trusted run"
        ),
        list_point_names(
            [x.point_name for x in valid if detected and not x.frequency.samples],
            "no peak",
        ),
        list_point_names(
            [x.point_name for x in (detected or valid)[MAX_STACKS:]], "select with --point"
        ),
    ]
    if not detected:
        stacks = [[point.luminosity] for point in shown]
    elif len(shown) <= MAX_FULL_STACKS:
        stacks = [[point.frequency, point.rms, point.quality] for point in shown]
    else:
        stacks = [[point.frequency] for point in shown]
        omitted.append(f"rms and Q (select at most {MAX_FULL_STACKS} points)")
    notes = describe_omissions(omitted)
    if any(point.excluded_resolutions for point in shown):
        notes.append("Excluded grids have no steady, trusted run.")
    return _build_chart(stacks, list(map(_describe_point, shown)), notes)


def build_window_convergence_chart(sequences: Sequence[SequenceResult]) -> Chart:
    """Plot the mean luminosities of time windows, for a campaign without a steady state."""
    luminosities = [x for x in sequences if x.quantity.column == "luminosity_erg_s"]
    if not (compared := [x for x in luminosities if len(x.samples) > 1]):
        raise NoPlotDataError(
            "no two runs with trusted windows differ only in resolution; add a second resolution"
        )
    shown = [x for x in compared if x.view == compared[0].view][:MAX_STACKS]
    names = dict.fromkeys(x.point_name for x in sequences)
    hidden = [name for name in names if all(name != x.point_name for x in shown)]
    omitted = [list_point_names(hidden, "see convergence.csv")]
    if len({x.view for x in compared}) > 1:
        omitted.append("other observers")
    if any(x.mode is not None for x in sequences):
        omitted.append("frequencies (see convergence.csv)")
    note = "No point is steady at two resolutions, so these are means of the trusted time windows."
    notes = [note, *describe_omissions(omitted)]
    return _build_chart([[x] for x in shown], [""] * len(shown), notes)


def _describe_point(point: PointResult) -> str:
    """Name the resolutions of `point` that have no marker."""
    samples = point.frequency.samples or point.luminosity.samples
    reasons = {
        "excluded": point.excluded_resolutions,
        "not detected": [n for n in point.resolutions if n not in samples],
    }
    return "; ".join(f"{text} at {', '.join(map(str, x))}" for text, x in reasons.items() if x)


def _build_chart(stacks: list[list[SequenceResult]], remarks: list[str], notes: list[str]) -> Chart:
    sequences = [sequence for stack in stacks for sequence in stack]
    max_columns = 3 if len(stacks) <= 6 else 4
    column_count = count_columns(len(stacks), max_columns)
    x_axis = _build_spacing_axis(sequences, column_count)
    common_mode = statistics.mode(stack[0].finest.mode_name for stack in stacks)
    # Only the first column has axis labels, so all must use the same power of ten.
    luminosities = [x.finest.value or 1 for x in sequences if x.quantity.unit == "erg/s"]
    exponent = math.floor(math.log10(max(luminosities, default=1)))
    panels = []
    for stack, remark in zip(stacks, remarks, strict=True):
        top, *others = (_build_panel(sequence, x_axis, exponent) for sequence in stack)
        title = stack[0].point_name
        if (mode_name := stack[0].finest.mode_name) != common_mode:
            title += "; " + str(mode_name).replace(" ", "\xa0")
        if len(stacks) > MAX_FULL_STACKS and stack[0].quantity.column == "peak_hz":
            top = replace(top, y=replace(top.y, name="f"))
        annotations = [(_format_limit(sequence, column_count <= 2), BLACK) for sequence in stack]
        if not any(sequence.limit for sequence in stack):
            annotations = [
                (f"not extrapolated: {format_count(len(stack[0].samples), 'grid')}", BLACK)
            ]
        annotations += [(remark, GREY)] if remark else []
        panels += [replace(top, title=title, annotations=annotations), *others]
    view = sequences[0].view
    return Chart(
        "Convergence with resolution",
        _CAPTION,
        panels,
        stack_size=len(stacks[0]),
        panel_heights=(1.5, 0.95, 0.95, 0.95),
        max_columns=max_columns,
        shares_y=False,
        legend_entries=list(_build_legend(sequences, panels, common_mode)),
        subtitle=f"The axis of N latitudes is linear in 1/N. Observer at {format_observer(view)}. "
        f"{describe_model(*view[1:])}",
        notes=notes,
    )


def _build_spacing_axis(sequences: list[SequenceResult], column_count: int) -> ChartAxis:
    """Return an axis of −1/N, whose ticks show N. Ticks that are too close have no label."""
    resolutions = {n for sequence in sequences for n in sequence.samples}
    has_limit = any(sequence.limit for sequence in sequences)
    start, end = -1 / min(resolutions), 0 if has_limit else -1 / max(resolutions)
    width = end - start or -start
    min_distance = width * (0.07 + 0.035 * column_count)
    ticks, last = ({0.0: "∞"}, 0.0) if has_limit else ({}, math.inf)
    for n in sorted(resolutions, reverse=True):
        is_labelled = last + 1 / n >= min_distance
        ticks[-1 / n], last = (str(n), -1 / n) if is_labelled else ("", last)
    return ChartAxis(
        "Latitudes", limits=(start - 0.14 * width, end + 0.08 * width), ticks=tuple(ticks),
        tick_labels=tuple(ticks.values()),
    )  # fmt: skip


def _build_panel(sequence: SequenceResult, x_axis: ChartAxis, exponent: int) -> Panel:
    style = verdicts.QUANTITY_STYLES[sequence.quantity.column]
    samples, x = list(sequence.samples.values()), -1 / np.array(list(sequence.samples))
    y, error = style.scale * np.array([(s.value, s.value_err) for s in samples], float).T
    too_thick = np.array([bool(s.too_thick) for s in samples])
    run_ids = [s.run_id or "" for s in samples]
    points = [PointSeries(x, y, _MEAN_MARKER, y_error=error, too_thick=too_thick, run_ids=run_ids)]
    max_spread = _REPLICA_SPREAD * np.ptp(x_axis.require_limits())
    spreads = np.minimum(max_spread, 0.65 * np.diff(x, prepend=-1))
    replicas = [
        (position - offset, replica)
        for position, spread, sample in zip(x, spreads, samples, strict=True)
        if (count := len(sample.replicas)) > 1
        for offset, replica in zip(
            spread * np.linspace(1, 0.35, count), sample.replicas, strict=True
        )
    ]
    if replicas:
        values, errors = style.scale * np.array([(r.value, r.error) for _, r in replicas], float).T
        positions = np.array([position for position, _ in replicas])
        run_ids = [replica.run_id or "" for _, replica in replicas]
        series = PointSeries(positions, values, _REPLICA_MARKER, y_error=errors, run_ids=run_ids)
        points.insert(0, series)
    lines, bounds = [], []
    if (limit := sequence.limit) is not None:
        spacing = x[0] * np.linspace(1, 0, 25) ** 2  # a low order is steep near 0
        law = np.append(limit.predict(-1 / spacing[:-1]), limit.value)
        lines = [LineSeries(spacing, style.scale * law, colour=VERMILION)]
        value = style.scale * limit.value
        bounds = [value * (1 - sequence.tolerance), value * (1 + sequence.tolerance)]
        marker = replace(_LIMIT_MARKER, fill=verdicts.get_marker_fill(sequence))
        points.append(verdicts.build_limit_points(np.zeros(1), [sequence], marker))
    name = style.name if sequence.quantity.column == "peak_hz" else style.symbol
    y_axis = ChartAxis(name, style.unit, max_ticks=5, exponent=exponent * (style.symbol == "L"))
    y_axis = fit_log_axis(y_axis, points, min_ratio=1.02, margin=0.1, extra_values=bounds)
    references = [ReferenceLine(bound, dash="dotted") for bound in bounds]
    return Panel(x_axis, y_axis, lines=lines, reference_lines=references, points=points)


def _format_limit(sequence: SequenceResult, with_verdict: bool) -> str:
    """Return, for example, "f: 450–510 Hz (±6%), converged to 15%"."""
    style, limit = verdicts.QUANTITY_STYLES[sequence.quantity.column], sequence.limit
    if limit is None:
        return f"{style.symbol}: not extrapolated"
    text = f"±{format_half_widths([limit.half_width])}"
    if style.symbol != "L":
        _, low, high = style.round_limit(limit)
        unit = style.unit.replace("Hz", "\xa0Hz")
        text = f"{low}–{high}{unit}" + f" ({text})" * (limit.half_width < 1)
    verdict = f", {sequence.verdict} to {format_percent(sequence.tolerance, 6)}"
    return f"{style.symbol}: {text}{verdict * with_verdict}"


def _build_legend(
    sequences: list[SequenceResult], panels: list[Panel], mode_name: str | None
) -> Iterator[LegendEntry]:
    points = [series for panel in panels for series in panel.points]
    has_replicas = any(series.marker is _REPLICA_MARKER for series in points)
    label = [mode_name, "mean" if has_replicas else "run"]
    yield LegendEntry(", ".join(filter(None, label)), _MEAN_MARKER)
    if has_replicas:
        yield LegendEntry("replica", _REPLICA_MARKER)
    if limits := [sequence for sequence in sequences if sequence.limit is not None]:
        yield LegendEntry("fitted law", dash="solid", colour=VERMILION)
        yield LegendEntry("tolerance", dash="dotted")
        yield from verdicts.build_verdict_legend(limits, _LIMIT_MARKER)
    yield from build_flag_legend(points)
