"""Ranges, ticks and colour scales of axes, shared by both renderers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.ticker import MaxNLocator

from spreadlayer.sweep.presentation.figures.chart import (
    Array,
    ChartAxis,
    Heatmap,
    Panel,
    PointSeries,
)
from spreadlayer.sweep.presentation.formatting import format_superscript

#: A range narrower than this fraction of its values is rounding noise, and is drawn as constant.
_FLAT_RANGE_TOLERANCE = 1e-7
#: A log axis with a larger ratio high/low has ticks only at powers of ten.
_MAX_SUBTICK_RATIO = 190
#: Error bars and intervals extend a fitted log axis by at most this factor beyond the markers.
_MAX_BAR_RATIO = 6.0
#: The tick mantissas in each decade of a log axis, from dense to sparse.
_SUBTICKS = (
    (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8), (1, 1.5, 2, 3, 4, 5, 7), (1, 1.5, 2, 3, 5, 7),
    (1, 2, 3, 5), (1, 2, 5), (1, 3), (1,),
)  # fmt: skip


@dataclass(frozen=True)
class AxisScale:
    """An axis with its final range and ticks."""

    low: float
    high: float
    log: bool
    label: str
    ticks: dict[float, str]

    def normalise_values(self, values: Array | float) -> Array:
        """Map `low` to 0 and `high` to 1. On a log axis, values <= 0 become NaN."""
        array = np.asarray(values, dtype=float)
        if not self.log:
            return (array - self.low) / (self.high - self.low)
        logarithm = np.log(np.where(array > 0, array, np.nan))
        return (logarithm - math.log(self.low)) / math.log(self.high / self.low)


def build_scale(axis: ChartAxis, data: Sequence[Array], margin: float = 0.04) -> AxisScale:
    """Choose a range that contains `data`, and its ticks."""
    low, high = axis.limits or compute_data_range(axis, data, margin)
    if axis.ticks and axis.tick_labels:
        ticks = dict(zip(axis.ticks, axis.tick_labels, strict=True))
        return AxisScale(low, high, axis.log, _format_axis_label(axis, 0), ticks)
    inset = (high / low) ** axis.tick_margin if axis.log else 1
    tick_range = (low * inset, high / inset)
    if axis.log and high / low > _MAX_SUBTICK_RATIO:
        ticks = _build_decade_ticks(*tick_range, axis.max_ticks)
        return AxisScale(low, high, True, _format_axis_label(axis, 0), ticks)
    exponent = math.floor(math.log10(max(abs(low), abs(high))))
    exponent = 0 if -2 <= exponent <= 3 else exponent
    if axis.log and exponent and high < 3 * 10.0**exponent and low < 10.0**exponent:
        exponent -= 1  # 4, 6, 10 rather than 0.4, 0.6, 1
    exponent = exponent if axis.exponent is None else axis.exponent
    values = axis.ticks or _choose_tick_values(*tick_range, axis)
    mantissas = [value / 10.0**exponent + 0.0 for value in values]
    decimals = _count_decimals(mantissas)
    ticks = {
        value: f"{number:.{_count_decimals([number]) if axis.log else decimals}f}".replace("-", "−")
        for value, number in zip(values, mantissas, strict=True)
    }
    return AxisScale(low, high, axis.log, _format_axis_label(axis, exponent), ticks)


def compute_data_range(
    axis: ChartAxis, data: Sequence[Array], margin: float = 0.0
) -> tuple[float, float]:
    """Return a range of non-zero width around the values that `axis` can represent."""
    values = np.concatenate([np.empty(0), *(np.ravel(array) for array in data)])
    values = values[np.isfinite(values)]
    if axis.log:
        values = np.log10(values[values > 0])
    if values.size == 0:
        return (0.1, 10.0) if axis.log else (0.0, 1.0)
    low, high = float(values.min()), float(values.max())
    if axis.log:
        low = max(low, high - axis.max_decades)
        pad = margin * (high - low) if high - low > _FLAT_RANGE_TOLERANCE else 0.05
        return 10 ** max(low - pad, -300), 10 ** min(max(high + pad, -299), 300)
    size = max(abs(low), abs(high))
    if size < 1e-290:
        return (-1.0, 1.0) if axis.signed else (-0.05, 1.0)
    if axis.signed:
        low, high = -size, size
    pad = margin * (high - low) if high - low > _FLAT_RANGE_TOLERANCE * size else 0.05 * size
    return low - pad, high + pad


def fit_log_axis(
    axis: ChartAxis,
    series: Sequence[PointSeries],
    min_ratio: float,
    margin: float,
    extra_values: Sequence[float] | Array = (),
) -> ChartAxis:
    """Return a log axis of y for the markers and bars of `series`, and for `extra_values`.

    The range is widened to high/low >= `min_ratio`, and then by `margin` (at most ×3).
    """
    axis = replace(axis, log=True, tick_margin=margin / 3)
    measured = [points.y for points in series if points.y_interval is None]
    low, high = compute_data_range(axis, measured)
    ends = [np.asarray(extra_values, dtype=float)]
    for points in series:
        ends.append(points.y)
        if points.y_interval is not None:
            ends.append(points.y_interval[:, np.isfinite(points.y)])
        if points.y_error is not None:
            ends.append(points.y + np.array([[-1], [1]]) * points.y_error)
    clipped = [values.clip(low / _MAX_BAR_RATIO, high * _MAX_BAR_RATIO) for values in ends]
    low, high = compute_data_range(axis, clipped)
    factor = max(min_ratio * low / high, 1) ** 0.5
    factor *= min((high / low * factor**2) ** margin, 3)
    return replace(axis, limits=(low / factor, high * factor))


def build_panel_scales(panel: Panel) -> tuple[AxisScale, AxisScale]:
    """Return the x and y scales."""
    if panel.image is not None:
        x_edges, y_edges = np.array(panel.image.x_edges), np.array(panel.image.y_edges)
        return build_scale(panel.x, [x_edges], 0), build_scale(panel.y, [y_edges], 0)
    xs = [line.x for line in panel.lines] + [points.x for points in panel.points]
    ys = [line.y for line in panel.lines] + [points.y for points in panel.points]
    return build_scale(panel.x, xs), build_scale(panel.y, ys)


def build_colour_scale(image: Heatmap) -> AxisScale:
    return build_scale(image.axis, [image.values], 0)


def normalise_colour_values(values: Array, scale: AxisScale) -> Array:
    """Clip `values` to the range of a colour bar, and map that range to [0, 1]."""
    return scale.normalise_values(np.clip(values, scale.low, scale.high))


def choose_colour_map(axis: ChartAxis) -> str:
    """Return the name of a Matplotlib colour map. Both are legible with colour blindness."""
    return "RdBu_r" if axis.signed else "viridis"


def _format_axis_label(axis: ChartAxis, exponent: int) -> str:
    unit = f"10{format_superscript(exponent)} {axis.unit}".strip() if exponent else axis.unit
    return f"{axis.name} ({unit})" if unit else axis.name


def _build_decade_ticks(low: float, high: float, max_ticks: int) -> dict[float, str]:
    locator = MaxNLocator(max_ticks - 1, integer=True)
    exponents = _locate_ticks(locator, math.log10(low), math.log10(high))
    if all(abs(n) <= 3 for n in exponents):
        return {10.0**n: f"{10.0**n:g}" for n in exponents}
    return {10.0**n: f"10{format_superscript(round(n))}" for n in exponents}


def _choose_tick_values(low: float, high: float, axis: ChartAxis) -> tuple[float, ...]:
    if axis.log and high / low > 2:
        decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        for mantissas in _SUBTICKS:
            values = (float(f"{mantissa}e{decade}") for decade in decades for mantissa in mantissas)
            in_range = tuple(value for value in values if low <= value <= high)
            if 2 <= len(in_range) <= axis.max_ticks:
                return in_range
    return _locate_ticks(MaxNLocator(axis.max_ticks - 1, steps=[1, 2, 5, 10]), low, high)


def _locate_ticks(locator: MaxNLocator, low: float, high: float) -> tuple[float, ...]:
    tolerance = 1e-9 * (high - low)
    start, stop = low - min(tolerance, 1e-9 * abs(low)), high + tolerance
    return tuple(float(tick) for tick in locator.tick_values(low, high) if start <= tick <= stop)


def _count_decimals(values: Sequence[float]) -> int:
    """Return the minimum number of decimals that represents all `values` exactly."""
    size = max((abs(value) for value in values), default=0)
    exact = (n for n in range(12) if all(abs(round(v, n) - v) <= 1e-11 * size for v in values))
    return next(exact, 12)
