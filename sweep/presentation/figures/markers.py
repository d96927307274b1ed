"""Markers, error bars and legends as geometry that is shared by both renderers.

The report has its own SVG renderer because Matplotlib is too slow for every figure of every run:
see benchmarks/renderers.py.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from spreadlayer.sweep.presentation.figures.axes import AxisScale
from spreadlayer.sweep.presentation.figures.chart import (
    GREY,
    MODEL_COLOURS,
    WHITE,
    Array,
    LegendEntry,
    LineSeries,
    MarkerStyle,
    Panel,
    PointSeries,
    ReferenceLine,
)

Polyline = tuple[tuple[float, float], ...]

#: The polylines of each marker, relative to its point and with y upwards. () is the unit circle.
OUTLINES: dict[str, tuple[Polyline, ...]] = {
    "circle": (),
    "square": (((-0.85, -0.85), (0.85, -0.85), (0.85, 0.85), (-0.85, 0.85), (-0.85, -0.85)),),
    "diamond": (((0, -1.2), (1.2, 0), (0, 1.2), (-1.2, 0), (0, -1.2)),),
    "up": (((0, 1.2), (1.15, -0.8), (-1.15, -0.8), (0, 1.2)),),
    "down": (((0, -1.2), (1.15, 0.8), (-1.15, 0.8), (0, -1.2)),),
    "cross": (((-1, -1), (1, 1)), ((-1, 1), (1, -1))),
    "dash": (((-1.2, 0), (1.2, 0)),),
    "chevron": (((-1.2, 0.8), (0, -0.8), (1.2, 0.8)),),
    "limit": (((-1, 0), (1, 0)), ((0, 0), (0, -2.8)), ((-0.8, -1.8), (0, -2.8), (0.8, -1.8))),
}
_SERIES_SHAPES = ("circle", "square", "diamond", "up", "down")
_LIMITER_MARKER = MarkerStyle("circle", GREY, "none", 1.9)
_TOO_THICK_MARKER = MarkerStyle("square", GREY, "none", 2.3)


def get_series_shape(index: int) -> str:
    return _SERIES_SHAPES[index % len(_SERIES_SHAPES)]


def get_series_marker(index: int, colours: Sequence[str] = MODEL_COLOURS) -> MarkerStyle:
    return MarkerStyle(get_series_shape(index), colours[index % len(colours)])


def generate_markers(points: PointSeries) -> Iterator[tuple[MarkerStyle, NDArray[np.bool_]]]:
    """Yield each marker of a series, with the mask of the points at which it is drawn."""
    is_finite = np.isfinite(points.x + points.y)
    trusted = is_finite if points.trusted is None else points.trusted
    for marker, mask in (
        (_TOO_THICK_MARKER, points.too_thick),
        (_LIMITER_MARKER, points.limiter_flagged),
        (MarkerStyle("cross", points.marker.colour, "none"), ~trusted),
        (points.marker, trusted),
    ):
        if mask is not None and (mask & is_finite).any():
            yield marker, mask & is_finite


def compute_error_bars(points: PointSeries, x: AxisScale, y: AxisScale) -> Array:
    """Return the end points with the shape (error bar, end, coordinate), clipped to the panel."""
    centres = np.column_stack([points.x, points.y])
    segments = [np.empty((0, 2, 2))]
    for dimension, (error, scale) in enumerate(((points.x_error, x), (points.y_error, y))):
        if error is not None:
            lower, upper = np.broadcast_to(error, (2, len(centres)))
            ends = np.stack([centres, centres], axis=1)
            ends[:, :, dimension] += np.column_stack([-lower, upper])
            ends[:, :, dimension] = ends[:, :, dimension].clip(scale.low, scale.high)
            segments.append(ends[np.isfinite(ends).all(axis=(1, 2))])
    return np.concatenate(segments)


def compute_interval_bars(points: PointSeries, y: AxisScale) -> Array:
    """Return the end points of `y_interval`, as `compute_error_bars` does."""
    if points.y_interval is None:
        return np.empty((0, 2, 2))
    ends = np.stack(np.broadcast_arrays(points.x, points.y_interval.clip(y.low, y.high))).T
    return ends[np.isfinite(ends).all(axis=(1, 2)) & (ends[:, 1, 1] > ends[:, 0, 1])]


def build_flag_legend(series: Sequence[PointSeries]) -> list[LegendEntry]:
    """Return an entry for each quality flag that occurs in `series`."""
    untrusted = [~each.trusted for each in series if each.trusted is not None]
    flags: list[tuple[str, MarkerStyle, Sequence[NDArray[np.bool_] | None]]] = [
        ("untrusted", MarkerStyle("cross", GREY, "none"), untrusted),
        ("possibly due to a limiter", _LIMITER_MARKER, [each.limiter_flagged for each in series]),
        ("layer too thick", _TOO_THICK_MARKER, [each.too_thick for each in series]),
    ]
    return [
        LegendEntry(label, marker)
        for label, marker, masks in flags
        if any(mask is not None and mask.any() for mask in masks)
    ]


def build_panel_legend(panel: Panel, x: AxisScale) -> list[LegendEntry]:
    def build_line_entry(line: LineSeries | ReferenceLine) -> LegendEntry:
        # Lines on heatmaps are white, which would be invisible in the legend.
        colour = GREY if line.colour == WHITE else line.colour
        return LegendEntry(line.label, None, line.dash, colour)

    entries = [
        *map(build_line_entry, panel.lines),
        *(LegendEntry(points.label, points.marker) for points in panel.points),
        *map(build_line_entry, panel.reference_lines),
        *build_flag_legend(panel.points),
    ]
    if panel.untrusted_from < x.high:
        entries.append(LegendEntry("untrusted"))
    return [entry for entry in entries if entry.label]
