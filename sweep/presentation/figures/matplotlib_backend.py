"""Render a chart with Matplotlib, without a display or global state. Lengths are in inches."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path
from typing import IO, Any

import numpy as np
from matplotlib import rc_context, style
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.path import Path as MarkerPath
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.ticker import LogLocator, NullFormatter

from spreadlayer.sweep.presentation.figures import axes as scales
from spreadlayer.sweep.presentation.figures import markers
from spreadlayer.sweep.presentation.figures.chart import (
    GREY,
    VERMILION,
    Chart,
    Heatmap,
    LegendEntry,
    MarkerStyle,
    Panel,
    count_columns,
)
from spreadlayer.sweep.presentation.figures.labels import SUBSCRIPT_PATTERN

#: Journals reject Type 3 fonts, and hinting would change the measured widths of text.
_TRUE_TYPE: Any = {"pdf.fonttype": 42, "text.hinting": "no_hinting"}
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "legend.fontsize": 8,
    "lines.linewidth": 1.2,
    "hatch.linewidth": 0.5,
    "text.parse_math": False,  # a dollar sign in a run's name is literal
    **_TRUE_TYPE,
}
_HATCH: Any = {"facecolor": "#ffffff40", "edgecolor": GREY, "hatch": "///", "linewidth": 0}
_NOTE_COLOUR = "#444444"
#: Larger series are rasterised, with small markers and no error bars.
_MAX_VECTOR_POINTS = 1500
_MARKER_RADIUS_PT = 2.1
_INTERVAL: Any = {"linewidth": 5.5, "alpha": 0.3}
_PANEL_WIDTH, _PANEL_HEIGHT = 5.0, 3.4

#: Stacked charts fit a journal's page: 85 mm for one column of stacks, and otherwise 178 mm.
ONE_COLUMN_WIDTH, TWO_COLUMN_WIDTH, PAGE_HEIGHT = 85 / 25.4, 178 / 25.4, 9.3
_LABEL_FONT_PT, _SMALL_FONT_PT = 8, 7
_LINE_HEIGHT = 1.3 * _SMALL_FONT_PT / 72
_LEFT_MARGIN, _OUTER_MARGIN, _BOTTOM_MARGIN = 0.56, 0.08, 0.4
#: The gap between stacks, and its increase where it contains tick labels.
_COLUMN_GAP, _TICK_LABEL_WIDTH = 0.1, 0.28
_LEGEND_HANDLE_WIDTH, _LEGEND_ROW_HEIGHT = 3.1 * _SMALL_FONT_PT / 72, 0.155
_MIN_PANEL_HEIGHT = 0.55

#: (text, colour) of each line or paragraph.
_ColouredText = list[tuple[str, str]]


class _TrueTypeFigure(Figure):
    """A figure that embeds TrueType fonts, and that a notebook displays without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with rc_context(_TRUE_TYPE):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=130)
        return buffer.getvalue()


@contextmanager
def use_project_style() -> Iterator[None]:
    """Override the user's matplotlibrc."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # rendered as a box
        yield


def save_chart(
    chart: Chart, target: Path | IO[bytes], file_format: str, heading: str, dpi: int
) -> float:
    """Write `chart` as pdf or png, and return its width."""
    figure = render_figure(chart, heading)
    with use_project_style():
        figure.savefig(target, format=file_format, dpi=dpi)
    return figure.get_figwidth()


def render_figure(chart: Chart, heading: str = "") -> Figure:
    """Return a figure whose first axes are the first panel of `chart`."""
    with use_project_style():
        if chart.stack_size:
            return _render_stacks(chart, heading)
        figure = create_grid_figure(chart)
        draw_grid(chart, figure, heading)
    return figure


def create_grid_figure(chart: Chart) -> Figure:
    row_count, column_count = _compute_grid_shape(chart)
    size = (_PANEL_WIDTH * column_count, _PANEL_HEIGHT * row_count + 0.4)
    return _TrueTypeFigure(figsize=size, layout="constrained")


def draw_grid(chart: Chart, figure: Figure, heading: str) -> None:
    """Draw a chart without stacks on an empty `figure`. Requires `use_project_style`."""
    row_count, column_count = _compute_grid_shape(chart)
    for index, panel in enumerate(chart.panels, 1):
        axes = figure.add_subplot(row_count, column_count, index)
        axes.set_title(textwrap.fill(panel.title, 56))
        if entries := markers.build_panel_legend(panel, _draw_panel(axes, panel)):
            _draw_panel_legend(axes, panel.legend_title, entries)
    if heading:
        figure.suptitle(textwrap.fill(heading, 62 * column_count, max_lines=3), fontsize=10)
    if footer := [text for text in (chart.warning, *chart.notes) if text]:
        text = "\n".join(textwrap.fill(text, 62 * column_count) for text in footer)
        figure.supxlabel(text, color=VERMILION if chart.warning else _NOTE_COLOUR, fontsize=9)


def _compute_grid_shape(chart: Chart) -> tuple[int, int]:
    panel_count = len(chart.panels)
    column_count = panel_count if panel_count <= 3 else 2 if panel_count == 4 else 3
    return math.ceil(panel_count / column_count), column_count


def _draw_panel_legend(axes: Axes, title: str, entries: list[LegendEntry]) -> None:
    entries = [replace(entry, label=textwrap.fill(entry.label, 60)) for entry in entries]
    max_length = max(len(entry.label) for entry in entries)
    legend = axes.legend(
        handles=list(map(_build_legend_handle, entries)), loc="upper center", frameon=False,
        bbox_to_anchor=(0.5, -0.2), ncols=max(1, min(5, 66 // (max_length + 6))),
        columnspacing=1.2, title=title or None,
    )  # fmt: skip
    _typeset_subscripts(legend.get_title())


def _draw_panel(axes: Axes, panel: Panel) -> scales.AxisScale:
    """Draw `panel` without its title and legend, and return its x scale."""
    x, y = scales.build_panel_scales(panel)
    for axis, scale, set_scale in zip(
        (axes.xaxis, axes.yaxis), (x, y), (axes.set_xscale, axes.set_yscale), strict=True
    ):
        if scale.log:
            set_scale("log", nonpositive="mask")
        axis.set_ticks(list(scale.ticks), list(scale.ticks.values()))
        axis.set_ticks([], minor=True)
        axis.set_label_text(scale.label)
    axes.set(xlim=(x.low, x.high), ylim=(y.low, y.high), autoscale_on=False)
    if panel.image is not None:
        _draw_image(axes, panel.image)
    for line in panel.lines:
        axes.plot(line.x, line.y, color=line.colour, linestyle=line.dash)
    for reference in panel.reference_lines:
        axes.axhline(reference.y, color=reference.colour, linestyle=reference.dash, linewidth=0.9)
    shared_count = sum(points.x.size for points in panel.points if points.shares_point_limit)
    for points in panel.points:
        count = shared_count if points.shares_point_limit else points.x.size
        colour, is_dense = points.marker.colour, count > _MAX_VECTOR_POINTS
        if len(bars := markers.compute_interval_bars(points, y)):
            lines = LineCollection(list(bars), colors=colour, capstyle="butt", **_INTERVAL)
            axes.add_collection(lines, autolim=False)
        if not is_dense and len(segments := markers.compute_error_bars(points, x, y)):
            lines = LineCollection(list(segments), colors=colour, linewidths=0.7, zorder=2)
            axes.add_collection(lines, autolim=False)
        for marker, mask in markers.generate_markers(points):
            options = _build_marker_options(marker, 0.5 if is_dense else 1)
            axes.plot(points.x[mask], points.y[mask], linestyle="", rasterized=is_dense, **options)
    if panel.untrusted_from < x.high:
        axes.axvspan(max(panel.untrusted_from, x.low), x.high, zorder=3, **_HATCH)
    if panel.placeholder:
        axes.text(0.5, 0.5, panel.placeholder, transform=axes.transAxes, ha="center", color=GREY)
    return x


def _draw_image(axes: Axes, image: Heatmap) -> None:
    scale, colour_map = scales.build_colour_scale(image), scales.choose_colour_map(image.axis)
    artist = axes.imshow(
        scales.normalise_colour_values(image.values, scale), cmap=colour_map, vmin=0, vmax=1,
        extent=(*image.x_edges, *image.y_edges), aspect="auto", interpolation="auto",
    )  # fmt: skip
    colour_bar = axes.figure.colorbar(artist, ax=axes, label=scale.label, pad=0.02)
    positions = np.clip(scale.normalise_values(np.array(list(scale.ticks))), 0, 1)
    colour_bar.set_ticks(positions.tolist(), labels=list(scale.ticks.values()))


def _typeset_subscripts(text: Text) -> None:
    """Convert the subscripts of `text` to mathtext, and escape its dollar signs."""
    if SUBSCRIPT_PATTERN.search(content := text.get_text()):
        text.set_text(SUBSCRIPT_PATTERN.sub(r"$_\\mathrm{\1}$", content.replace("$", r"\$")))
        text.set_parse_math(True)


def _build_legend_handle(entry: LegendEntry) -> Line2D | Patch:
    if entry.is_interval:
        bar: Any = {"marker": "|", "markersize": 9, "markeredgewidth": _INTERVAL["linewidth"]}
        return Line2D([], [], label=entry.label, c=GREY, ls="", alpha=_INTERVAL["alpha"], **bar)
    if entry.marker is None and entry.dash is None:
        return Patch(label=entry.label, **_HATCH)
    options = _build_marker_options(entry.marker, 1) if entry.marker else {"color": entry.colour}
    return Line2D([], [], label=entry.label, linestyle=entry.dash or "", **options)


def _build_marker_options(marker: MarkerStyle, scale: float) -> dict[str, Any]:
    path = _build_marker_path(marker.outline)
    # Matplotlib scales a path to fit a square of side `markersize`.
    extent = float(np.abs(path.vertices).max())
    pale = tuple(1 - 0.35 * (1 - np.array(to_rgb(marker.colour))))
    return {
        "marker": path,
        "markersize": 2 * _MARKER_RADIUS_PT * scale * marker.size * extent,
        "color": marker.colour,
        "markerfacecolor": {"full": marker.colour, "pale": pale}.get(marker.fill, marker.fill),
        "markeredgewidth": 0.5 if marker.size > 1.5 else 0.8,
    }


@cache
def _build_marker_path(outline: str) -> MarkerPath:
    paths = [MarkerPath(line, closed=line[0] == line[-1]) for line in markers.OUTLINES[outline]]
    return MarkerPath.make_compound_path(*paths) if paths else MarkerPath.unit_circle()


def _render_stacks(chart: Chart, heading: str) -> Figure:
    """Text is measured and wrapped before the figure is sized, so that none is clipped."""
    stacks = chart.split_into_stacks()
    column_count = count_columns(len(stacks), chart.max_columns)
    rows = [stacks[start : start + column_count] for start in range(0, len(stacks), column_count)]
    width = ONE_COLUMN_WIDTH if column_count == 1 else TWO_COLUMN_WIDTH
    gap = _COLUMN_GAP + (0 if chart.shares_y else _TICK_LABEL_WIDTH)
    panel_width = (width - _LEFT_MARGIN - _OUTER_MARGIN + gap) / column_count - gap
    text_width = width - 2 * _OUTER_MARGIN
    header = _wrap_paragraphs([(heading, "black")], text_width)
    notes = " ".join([chart.subtitle, *chart.notes])
    footer = _wrap_paragraphs([(chart.warning, VERMILION), (notes, _NOTE_COLOUR)], text_width)
    legend_rows = _wrap_legend(chart.legend_entries, text_width)
    legend_height = _LEGEND_ROW_HEIGHT * len(legend_rows)
    titles = [
        [_wrap_paragraphs([(top.title, "black"), *top.annotations], panel_width) for top, *_ in row]
        for row in rows
    ]
    title_heights = [_LINE_HEIGHT * max(map(len, row)) + 0.12 for row in titles]
    heights = np.array(chart.panel_heights[: chart.stack_size])
    # Stacks of several panels each get an x axis, since that of the last row would be far away.
    margins = [_BOTTOM_MARGIN if len(heights) > 1 or row is rows[-1] else 0 for row in rows]
    text_height = _LINE_HEIGHT * (len(header) + len(footer)) + legend_height + sum(title_heights)
    fixed_height = 2 * _OUTER_MARGIN + text_height + sum(margins)
    page_scale = (PAGE_HEIGHT - fixed_height) / (len(rows) * heights.sum())
    scale = min(page_scale, 1.05 * panel_width / heights[0], 1)
    heights *= max(scale, _MIN_PANEL_HEIGHT / heights.min())
    height = fixed_height + len(rows) * heights.sum()
    figure = _TrueTypeFigure(figsize=(width, height))

    def draw_text(lines: _ColouredText, left: float, top: float) -> None:
        for index, (line, colour) in enumerate(lines):
            x, y = left / width, (top - (index + 0.8) * _LINE_HEIGHT) / height
            _typeset_subscripts(figure.text(x, y, line, c=colour, size=_SMALL_FONT_PT))

    top = height - _OUTER_MARGIN
    draw_text(header, _OUTER_MARGIN, top)
    top -= _LINE_HEIGHT * len(header)
    for entries in legend_rows:
        top -= _LEGEND_ROW_HEIGHT
        legend = figure.legend(
            handles=list(map(_build_legend_handle, entries)), loc="center left", frameon=False,
            bbox_to_anchor=(_OUTER_MARGIN / width, (top + _LEGEND_ROW_HEIGHT / 2) / height),
            ncols=len(entries), fontsize=_SMALL_FONT_PT, borderpad=0, borderaxespad=0,
            handlelength=1.8, handletextpad=0.4, columnspacing=0.9,
        )  # fmt: skip
        for label in legend.get_texts():
            _typeset_subscripts(label)
    for row_index, row in enumerate(rows):
        top -= title_heights[row_index]
        for column, stack in enumerate(row):
            left, bottom = _LEFT_MARGIN + column * (panel_width + gap), top
            title = titles[row_index][column]
            draw_text(title, left, top + _LINE_HEIGHT * len(title) + 0.03)
            is_last_in_column = (row_index + 1) * column_count + column >= len(stacks)
            for panel, panel_height in zip(stack, heights, strict=True):
                bottom -= panel_height
                size = (panel_width / width, panel_height / height)
                axes = figure.add_axes((left / width, bottom / height, *size))
                label_x = panel is stack[-1] and (is_last_in_column or margins[row_index] > 0)
                _draw_stack_panel(axes, panel, panel_width, label_x, label_y=column == 0)
                axes.tick_params(labelleft=column == 0 or not chart.shares_y)
        top -= heights.sum() + margins[row_index]
    draw_text(footer, _OUTER_MARGIN, top)
    return figure


def _draw_stack_panel(axes: Axes, panel: Panel, width: float, label_x: bool, label_y: bool) -> None:
    _draw_panel(axes, panel)
    axes.tick_params(which="both", direction="in", top=True, right=True, labelsize=_SMALL_FONT_PT)
    axes.tick_params(labelbottom=label_x, length=3, width=0.6)
    axes.tick_params(which="minor", length=1.5, width=0.4)
    for axis, is_labelled in ((axes.xaxis, label_x), (axes.yaxis, label_y)):
        axis.label.set(size=_LABEL_FONT_PT, visible=is_labelled)
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and 2 < high / low < 200:
            axis.set_minor_locator(LogLocator(subs=range(1, 10)))
            axis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_label_coords(-(_LEFT_MARGIN - 0.19) / width, 0.5)


def _wrap_paragraphs(paragraphs: _ColouredText, max_width: float) -> _ColouredText:
    return [(line, colour) for text, colour in paragraphs for line in _wrap_text(text, max_width)]


def _wrap_text(text: str, max_width: float) -> list[str]:
    """Break at spaces; a word wider than `max_width` breaks at no-break spaces, or else in half."""
    lines: list[str] = []
    for word in filter(None, text.split(" ")):
        if lines and _measure_text_width(f"{lines[-1]} {word}") <= max_width:
            lines[-1] += f" {word}"
        elif _measure_text_width(word) <= max_width or len(word) == 1:
            lines.append(word)
        else:
            middle = len(word) // 2
            pieces = word.split("\xa0") if "\xa0" in word else [word[:middle], word[middle:]]
            lines += _wrap_text(" ".join(pieces), max_width)
    return lines


def _measure_text_width(text: str) -> float:
    characters = SUBSCRIPT_PATTERN.sub(r"\1", text)
    return sum(map(_measure_glyph_advance, characters)) * _SMALL_FONT_PT / 72


@lru_cache(maxsize=1024)
def _measure_glyph_advance(character: str) -> float:
    """Return the advance width in em, plus a margin of 3%."""
    font = FontProperties(size=100)
    with_glyph, without_glyph = (
        text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]
        for text in (f"|{character}|", "||")
    )
    return 1.03 * (with_glyph - without_glyph) / 100


def _wrap_legend(entries: list[LegendEntry], max_width: float) -> list[list[LegendEntry]]:
    """Break `entries` into rows that fit `max_width`."""
    rows: list[list[LegendEntry]] = []
    used_width = math.inf
    for entry in entries:
        width = _measure_text_width(entry.label) + _LEGEND_HANDLE_WIDTH
        if (used_width := used_width + width) > max_width:
            rows.append([])
            used_width = width
        rows[-1].append(entry)
    return rows
