"""Render charts as compact SVG. A panel takes milliseconds, so every run can have every figure.

A page includes templates/charts.css and `render_definitions()` once. All text is escaped.
"""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import PIL.Image
from markupsafe import Markup, escape
from matplotlib import colormaps
from matplotlib.path import Path

from spreadlayer.sweep.presentation.figures import axes, markers
from spreadlayer.sweep.presentation.figures.chart import (
    Array,
    Chart,
    Heatmap,
    LegendEntry,
    LineSeries,
    MarkerStyle,
    Panel,
    PointSeries,
)
from spreadlayer.sweep.presentation.figures.labels import SUBSCRIPT_PATTERN

#: The size of the plot area without labels, in units of half a screen pixel.
WIDTH, HEIGHT = 640, 400
_LOWER_PANEL_HEIGHT = 190
_COLOUR_BAR_LEFT, _COLOUR_BAR_WIDTH = WIDTH + 12, 18
_MARKER_RADIUS = 7
#: Coordinates are clipped to ± this value, which limits their number of digits.
_MAX_COORDINATE = 9999
#: A curve with at most this number of points is never replaced by its envelope.
_MAX_UNREDUCED_POINTS = 256
#: In a panel with more points, the markers do not link to their runs.
_MAX_LINKS = 2000
_LINK_RADIUS = 16
#: Unit vectors to the vertices of a link that is clipped by its neighbours.
_DIRECTIONS = np.array([(np.cos(angle), np.sin(angle)) for angle in np.arange(8) * np.pi / 4])


class Link(NamedTuple):
    """A page of the report: its URL fragment and its name."""

    anchor: str
    text: str


#: Returns the page that the marker of a run id opens, or None.
type LinkResolver = Callable[[str], Link | None]


@dataclass(frozen=True)
class SvgDetail:
    """Limits on the size of the output."""

    line_vertices: int
    image_size: tuple[int, int]
    colour_count: int


FULL_DETAIL = SvgDetail(line_vertices=640, image_size=(256, 128), colour_count=128)
COMPACT_DETAIL = SvgDetail(line_vertices=120, image_size=(64, 48), colour_count=32)


@dataclass(frozen=True)
class _PlotArea:
    x: axes.AxisScale
    y: axes.AxisScale
    height: int = HEIGHT

    def to_pixel_x(self, values: Array | float) -> Array:
        return WIDTH * self.x.normalise_values(values)

    def to_pixel_y(self, values: Array | float) -> Array:
        return self.height * (1 - self.y.normalise_values(values))


def render_definitions() -> Markup:
    """Return the hatch pattern and the colour-bar gradients, which all panels reference."""
    gradients = ""
    for name in ("viridis", "RdBu_r"):
        stops = "".join(
            f'<stop offset="{(index + 0.5) / 32}" stop-color="#{bytes(colour).hex()}"/>'
            for index, colour in enumerate(_build_palette(name, 32))
        )
        gradients += f'<linearGradient id="{name}" x2="0" y1="1">{stops}</linearGradient>'
    return Markup(
        '<svg class="definitions" aria-hidden="true"><defs><pattern id="hatch" width="14" '
        'height="14" patternUnits="userSpaceOnUse" patternTransform="rotate(45)"><rect width="14" '
        'height="14" fill="#fff" opacity=".25"/><rect width="1.6" height="14" fill="#767676"/>'
        f"</pattern>{gradients}</defs></svg>"
    )


def render_chart(
    chart: Chart,
    detail: SvgDetail = FULL_DETAIL,
    resolve_link: LinkResolver = lambda run_id: Link(run_id, run_id),
) -> Markup:
    """Return the panels, legends and notes as responsive HTML."""
    header = f'<p class="note">{_to_html(chart.subtitle)}</p>' if chart.subtitle else ""
    if chart.stack_size:
        header += _render_legend(chart.legend_entries, "legend shared")
        cells = [_render_stack(stack, detail, resolve_link) for stack in chart.split_into_stacks()]
    else:
        cells = [_render_panel_with_legend(panel, detail, resolve_link) for panel in chart.panels]
    css_class = "panels two-column" if len(cells) in (1, 2, 4) else "panels"
    notes = f'<p class="note">{escape(" ".join(chart.notes))}</p>' if chart.notes else ""
    return Markup(f'{header}<div class="{css_class}">{"".join(cells)}</div>{notes}')


def _render_panel_with_legend(panel: Panel, detail: SvgDetail, resolve_link: LinkResolver) -> str:
    area = _PlotArea(*axes.build_panel_scales(panel))
    legend = _render_legend(markers.build_panel_legend(panel, area.x), "legend", panel.legend_title)
    return f"<div>{_render_panel(panel, area, detail, resolve_link, panel.title)}{legend}</div>"


def _render_stack(stack: list[Panel], detail: SvgDetail, resolve_link: LinkResolver) -> str:
    header = f"<b>{_to_html(stack[0].title)}</b>"
    for text, colour in stack[0].annotations:
        header += f'<span style="border-color:{colour}">{_to_html(text)}</span>'
    panels = ""
    for index, panel in enumerate(stack):
        area = _PlotArea(*axes.build_panel_scales(panel), _LOWER_PANEL_HEIGHT if index else HEIGHT)
        panels += _render_panel(panel, area, detail, resolve_link, None, label_x=panel is stack[-1])
    return f'<div class="stack"><p>{header}</p><div>{panels}</div></div>'


def _render_panel(
    panel: Panel,
    area: _PlotArea,
    detail: SvgDetail,
    resolve_link: LinkResolver,
    title: str | None,
    label_x: bool = True,
) -> str:
    """Return an <svg> element. If `title` is None, no space is reserved for one."""
    x, y, height = area.x, area.y, area.height
    elements = [] if panel.image is None else [_render_image(panel.image, area, detail)]
    elements += [_render_line(line, area, detail) for line in panel.lines]
    for line in panel.reference_lines:
        if y.low <= line.y <= y.high:
            path = f"M0 {area.to_pixel_y(line.y):.0f}H{WIDTH}"
            elements.append(f'<path class="{line.dash} thin" stroke="{line.colour}" d="{path}"/>')
    elements += [_render_points(points, area) for points in panel.points]
    if panel.untrusted_from < x.high:
        left = max(float(area.to_pixel_x(panel.untrusted_from)), 0)
        elements.append(f'<path class="hatched" d="M{left:.0f} 0H{WIDTH}V{height}H{left:.0f}z"/>')
    elements.append(_render_text(WIDTH / 2, height / 2, panel.placeholder, "placeholder"))
    links = _render_links(panel.points, area, resolve_link)
    colour_bar = "" if panel.image is None else _render_colour_bar(panel.image)
    description = escape(f"{panel.title or y.label}: {y.label} against {x.label}")
    top, bottom = 12 if title is None else 46, 88 if label_x else 12
    view_box = f"-132 {-top} {WIDTH + (276 if colour_bar else 168)} {top + height + bottom}"
    return (
        f'<svg viewBox="{view_box}" role="{"group" if links else "img"}" '
        f'aria-label="{description}"><svg width="{WIDTH}" height="{height}">{"".join(elements)}'
        f"</svg>{_render_axes(area, label_x)}{_render_text(WIDTH / 2, -16, title or '', 'title')}"
        f"{colour_bar}{links}</svg>"
    )


def _render_legend(entries: list[LegendEntry], css_class: str, title: str = "") -> str:
    items = [f"<li>{_to_html(title)}:</li>"] if title and entries else []
    for entry in entries:
        handle = ""
        if entry.is_interval:
            handle = f'<path class="interval" stroke="{entry.colour}" d="M28 0v32"/>'
        elif not (entry.marker or entry.dash):
            handle = '<path class="hatched" d="M0 4h56v24H0z"/>'
        if entry.dash:
            handle += f'<path class="{entry.dash}" stroke="{entry.colour}" d="M0 16h56"/>'
        if entry.marker:
            handle += _render_markers(entry.marker, [[28, 16]])
        items.append(f'<li><svg viewBox="0 0 56 32">{handle}</svg>{_to_html(entry.label)}</li>')
    return f'<ul class="{css_class}">{"".join(items)}</ul>'


def _to_html(text: str) -> str:
    return SUBSCRIPT_PATTERN.sub(r"<sub>\1</sub>", str(escape(text)))


def _render_text(
    x: float, y: float, text: str, css_class: str = "", max_width: float = WIDTH + 60
) -> str:
    """Text that may exceed `max_width` is scaled to that width."""
    attributes = f' class="{css_class}"' if css_class else ""
    if len(text) * 15.5 > max_width:
        attributes += f' textLength="{max_width:.0f}" lengthAdjust="spacingAndGlyphs"'
    return f'<text x="{x:.0f}" y="{y:.0f}"{attributes}>{escape(text)}</text>' if text else ""


def _render_axes(area: _PlotArea, label_x: bool) -> str:
    height = area.height
    path, labels = f"M0 0H{WIDTH}V{height}H0z", ""
    for value, text in area.x.ticks.items():
        x = float(area.to_pixel_x(value))
        path += f"M{x:.0f} {height}v8"
        labels += _render_text(x, height + 36, text) if label_x else ""
    for value, text in area.y.ticks.items():
        y = float(area.to_pixel_y(value))
        path += f"M0 {y:.0f}h-8"
        labels += _render_text(-12, y + 9, text, "end", 94)
    labels += _render_text(WIDTH / 2, height + 76, area.x.label) if label_x else ""
    labels += _render_text(-height / 2, -106, area.y.label, "vertical", 1.1 * height)
    return f'<path class="frame" d="{path}"/>{labels}'


def _render_line(line: LineSeries, area: _PlotArea, detail: SvgDetail) -> str:
    """A dense curve becomes its envelope, because decimation would hide spikes and alias."""
    x, y = area.to_pixel_x(line.x), area.to_pixel_y(line.y)
    vertices = _simplify_path(x, y)
    is_sparse = len(vertices) <= detail.line_vertices or x.size <= _MAX_UNREDUCED_POINTS
    if is_sparse or not np.all(np.diff(x) > 0):
        return f'<path class="{line.dash}" stroke="{line.colour}" d="{_encode_path(vertices)}"/>'
    envelope = _encode_path(_compute_envelope(x, y, detail.line_vertices // 2))
    return f'<path class="band" color="{line.colour}" d="{envelope}"/>'


def _simplify_path(x: Array, y: Array) -> Array:
    """Return (n, 2) vertices within half a unit of the curve. A row of NaN is a gap."""
    path = Path(np.clip(np.column_stack([x, y]), -_MAX_COORDINATE, _MAX_COORDINATE))
    path.simplify_threshold = 0.5
    path.should_simplify = True
    cleaned = path.cleaned(remove_nans=True, simplify=True)
    codes = np.asarray(cleaned.codes)
    vertices = np.asarray(cleaned.vertices)[codes != Path.STOP]
    return np.insert(vertices, np.flatnonzero(codes == Path.MOVETO)[1:], np.nan, axis=0)


def _compute_envelope(x: Array, y: Array, bin_count: int) -> Array:
    """Return a closed polygon through the minimum and maximum of `y` in each bin of ascending `x`.

    Every vertex is on the curve, so the polygon collapses to a line where the curve is smooth.
    """
    is_finite = np.isfinite(x + y)
    x, y = x[is_finite], np.clip(y[is_finite], -_MAX_COORDINATE, _MAX_COORDINATE)
    starts = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], bin_count, endpoint=False)))
    sizes = np.diff(starts, append=x.size)

    def find_extrema(reduction: np.ufunc) -> np.ndarray:
        indices = np.flatnonzero(y == np.repeat(reduction.reduceat(y, starts), sizes))
        return indices[np.searchsorted(indices, starts)]

    order = np.concatenate(
        [[0], find_extrema(np.minimum), [-1], find_extrema(np.maximum)[::-1], [0]]
    )
    return np.column_stack([x[order], y[order]])


def _encode_path(vertices: Array) -> str:
    """Return path data in relative integer coordinates, which are short and compress well."""
    path = ""
    for segment in np.split(vertices, np.flatnonzero(np.isnan(vertices[:, 0]))):
        points = np.rint(segment[~np.isnan(segment[:, 0])]).astype(int)
        if len(points):
            offsets = " ".join(map(str, np.diff(points, axis=0).ravel().tolist() or [0, 0]))
            path += f"M{points[0, 0]} {points[0, 1]}l{offsets.replace(' -', '-')}"
    return path


def _render_points(points: PointSeries, area: _PlotArea) -> str:
    positions = np.column_stack([area.to_pixel_x(points.x), area.to_pixel_y(points.y)])
    elements = ""
    for css_class, min_length, ends in (
        ("interval", 0, markers.compute_interval_bars(points, area.y)),
        ("thin", 2 * _MARKER_RADIUS, markers.compute_error_bars(points, area.x, area.y)),
    ):
        if not len(ends):
            continue
        pixels = np.stack([area.to_pixel_x(ends[..., 0]), area.to_pixel_y(ends[..., 1])], axis=-1)
        is_visible = np.abs(pixels[:, 1] - pixels[:, 0]).max(axis=1) > min_length
        segments = pixels[is_visible].reshape(-1, 4).tolist()
        if path := "".join(f"M{x0:.0f} {y0:.0f}L{x1:.0f} {y1:.0f}" for x0, y0, x1, y1 in segments):
            elements += f'<path class="{css_class}" stroke="{points.marker.colour}" d="{path}"/>'
    is_finite = np.isfinite(positions).all(axis=1)
    for marker, mask in markers.generate_markers(points):
        elements += _render_markers(marker, positions[mask & is_finite].tolist())
    return elements


def _render_markers(marker: MarkerStyle, positions: list[list[float]]) -> str:
    outline = _build_outline_path(marker.outline, marker.size)
    path = "".join(f"M{x:.0f} {y:.0f}{outline}" for x, y in positions)
    return f'<path class="marker {marker.fill}" color="{marker.colour}" d="{path}"/>'


@cache
def _build_outline_path(outline: str, size: float) -> str:
    """Return path data relative to the current point."""
    r = round(_MARKER_RADIUS * size)
    if not markers.OUTLINES[outline]:
        return f"m{-r} 0a{r} {r} 0 1 0 {2 * r} 0a{r} {r} 0 1 0 {-2 * r} 0"
    path, current_point = "", np.zeros((1, 2), int)
    for polyline in markers.OUTLINES[outline]:
        vertices = np.rint(np.array(polyline) * [r, -r]).astype(int)
        path += "m" + " ".join(map(str, np.diff(vertices, axis=0, prepend=current_point).ravel()))
        current_point = vertices[-1:]
    return path


def _render_links(series: list[PointSeries], area: _PlotArea, resolve_link: LinkResolver) -> str:
    """Return a link on each marker. They are not in the tab order, as the tables have them too."""
    linked = [points for points in series if points.run_ids]
    if sum(points.x.size for points in linked) > _MAX_LINKS:
        return ""
    # Of the markers at one position, the last is the visible one.
    links = {
        (round(x), round(y)): link
        for points in linked
        for run_id, x, y in zip(
            points.run_ids or (), area.to_pixel_x(points.x), area.to_pixel_y(points.y), strict=True
        )
        if -1 <= x <= WIDTH + 1 and -1 <= y <= area.height + 1 and (link := resolve_link(run_id))
    }
    if not links:
        return ""
    elements = ""
    for ((x, y), link), radii in zip(links.items(), _compute_link_radii([*links]), strict=True):
        shape = f'<circle cx="{x}" cy="{y}" r="{_LINK_RADIUS}"/>'
        if radii.min() < _LINK_RADIUS:
            offsets = " ".join(f"{v:g}" for v in (radii[:, None] * _DIRECTIONS).round(1).flat)
            shape = f'<polygon transform="translate({x} {y})" points="{offsets}"/>'
        elements += (
            f'<a href="#{escape(link.anchor)}" tabindex="-1"><title>{escape(link.text)}</title>'
            f"{shape}</a>"
        )
    return elements


def _compute_link_radii(positions: list[tuple[int, int]]) -> Array:
    """Return each link's extent in `_DIRECTIONS`, within its Voronoi cell so that none overlap."""
    centres = np.array(positions, np.int16)
    is_near_x, is_near_y = (np.abs(x - x[:, None]) < 2 * _LINK_RADIUS for x in centres.T)
    indices, neighbours = np.nonzero(is_near_x & is_near_y & ~np.eye(len(centres), dtype=bool))
    offsets = centres[neighbours] - centres[indices]
    # The bisector of an offset d crosses the direction u at the distance |d|² / (2 u·d).
    inverse_radii = np.full((len(_DIRECTIONS), len(centres)), 1 / _LINK_RADIUS)
    scaled_offsets = 2 * offsets / (offsets**2).sum(axis=1, keepdims=True)
    for row, direction in zip(inverse_radii, _DIRECTIONS, strict=True):
        np.maximum.at(row, indices, scaled_offsets @ direction)
    return 1 / inverse_radii.T


@cache
def _build_palette(name: str, colour_count: int) -> np.ndarray:
    return colormaps[name]((np.arange(colour_count) + 0.5) / colour_count, bytes=True)[:, :3]


def _render_image(image: Heatmap, area: _PlotArea, detail: SvgDetail) -> str:
    scale = axes.build_colour_scale(image)
    levels = axes.normalise_colour_values(image.values, scale).astype(np.float32)
    size = (min(levels.shape[1], detail.image_size[0]), min(levels.shape[0], detail.image_size[1]))
    levels = np.asarray(PIL.Image.fromarray(levels).resize(size, PIL.Image.Resampling.BOX))
    colour_count = detail.colour_count | 1  # odd, so that zero is white on a signed scale
    indices = np.minimum(np.nan_to_num(levels) * colour_count, colour_count - 1).astype(int)
    pixels = _build_palette(axes.choose_colour_map(image.axis), colour_count)[indices]
    pixels[np.isnan(levels)] = 255
    buffer = io.BytesIO()
    PIL.Image.fromarray(pixels).save(buffer, "webp", lossless=True, method=1, quality=25)
    left, right = area.to_pixel_x(np.array(image.x_edges))
    bottom, top = area.to_pixel_y(np.array(image.y_edges))
    return (
        f'<image x="{left:.0f}" y="{top:.0f}" width="{right - left:.0f}" '
        f'height="{bottom - top:.0f}" preserveAspectRatio="none" '
        f'href="data:image/webp;base64,{base64.b64encode(buffer.getvalue()).decode()}"/>'
    )


def _render_colour_bar(image: Heatmap) -> str:
    scale, right = axes.build_colour_scale(image), _COLOUR_BAR_LEFT + _COLOUR_BAR_WIDTH
    ticks = labels = ""
    for value, text in scale.ticks.items():
        y = HEIGHT * (1 - float(scale.normalise_values(value)))
        ticks += f"M{right} {y:.0f}h6"
        labels += _render_text(right + 8, y + 9, text, "start", 78)
    labels += _render_text(-HEIGHT / 2, right + 108, scale.label, "vertical", 1.2 * HEIGHT)
    return (
        f'<rect x="{_COLOUR_BAR_LEFT}" width="{_COLOUR_BAR_WIDTH}" height="{HEIGHT}" '
        f'fill="url(#{axes.choose_colour_map(image.axis)})"/>'
        f'<path class="frame" d="{ticks}"/>{labels}'
    )
