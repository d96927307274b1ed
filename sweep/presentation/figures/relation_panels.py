"""The panels of the relation figure: their series, their shared axes and their legend."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from spreadlayer.sweep.analysis.convergence import criteria
from spreadlayer.sweep.analysis.convergence.results import SequenceResult
from spreadlayer.sweep.analysis.rows import Record
from spreadlayer.sweep.presentation.figures import verdicts
from spreadlayer.sweep.presentation.figures.axes import compute_data_range, fit_log_axis
from spreadlayer.sweep.presentation.figures.chart import (
    GREY,
    MAX_FULL_STACKS,
    Array,
    ChartAxis,
    Dash,
    LegendEntry,
    LineSeries,
    MarkerStyle,
    Panel,
    PointSeries,
)
from spreadlayer.sweep.presentation.figures.markers import build_flag_legend

FREQUENCY, RMS, _QUALITY, _LUMINOSITY = "peak_hz", "rms", "quality", "luminosity_erg_s"
#: The (error, value) columns whose ratio is the relative error of each quantity.
_RELATIVE_ERROR_COLUMNS = {
    FREQUENCY: ("peak_err_hz", "peak_hz"),
    RMS: ("rms_err", "rms"),
    _QUALITY: ("fwhm_err_hz", "fwhm_hz"),
}
_FIT_DASHES: dict[str, Dash] = {
    criteria.CONVERGED: "solid",
    criteria.NOT_CONVERGED: "dashed",
    criteria.TOO_FEW_RESOLUTIONS: "dotted",
}
OTHER_PEAK_MARKER = MarkerStyle("circle", "#999999", "full", 0.4)
_NON_DETECTION_MARKER = MarkerStyle("chevron", GREY, "none")
_UPPER_LIMIT_MARKER = MarkerStyle("limit", GREY, "none")

#: Modes below a frequency gap of this ratio get a separate panel.
_PANEL_SPLIT_RATIO = 2.5
#: The x axis includes non-detections within this luminosity ratio of the detections.
_NON_DETECTION_RANGE_RATIO = 2.5
#: An upper limit below this fraction of the smallest rms would compress the axis, and is not drawn.
_MIN_LIMIT_FRACTION = 0.1
#: Up to this number of observed points are drawn above the model; more are drawn below it.
_MAX_FOREGROUND_POINTS = 50


@dataclass(frozen=True)
class ModeSeries:
    """The peaks of one mode of one family, and their fit. x = `x_scale` · luminosity."""

    peaks: list[Record]
    fit: Record | None
    marker: MarkerStyle
    x_scale: float

    def list_sequences(self, quantity: str) -> list[SequenceResult | None]:
        """Return the sequence of `quantity` for each peak, or None if the peak is untrusted."""
        return [peak["sequences"].get(quantity) for peak in self.peaks]

    def build_points(self, quantity: str) -> Iterator[PointSeries]:
        """Yield the limits of `quantity`, and then its finest values, filled by their verdicts."""
        if self.marker is OTHER_PEAK_MARKER:
            yield _build_points(self.peaks, quantity, self.marker, self.x_scale)
            return
        pairs = list(zip(self.peaks, self.list_sequences(quantity), strict=True))
        if limits := [(peak[_LUMINOSITY], x) for peak, x in pairs if x and x.limit]:
            luminosities, sequences = zip(*limits, strict=True)
            marker = MarkerStyle("dash", self.marker.colour, "none")
            yield verdicts.build_limit_points(
                self.x_scale * np.array(luminosities), sequences, marker
            )
        for fill in dict.fromkeys(verdicts.get_marker_fill(x) for _, x in pairs):
            peaks = [peak for peak, x in pairs if verdicts.get_marker_fill(x) == fill]
            points = _build_points(peaks, quantity, replace(self.marker, fill=fill), self.x_scale)
            error, value = (_get_column(peaks, name) for name in _RELATIVE_ERROR_COLUMNS[quantity])
            points = replace(points, y_error=points.y * error / value)
            if quantity == FREQUENCY:  # the flags are shown in one panel only
                flagged = np.array([bool(peak["limiter"]) for peak in peaks])
                too_thick = _get_column(peaks, "too_thick") > 0
                points = replace(points, limiter_flagged=flagged, too_thick=too_thick)
            yield points

    def build_fit_lines(self) -> list[LineSeries]:
        """Return the power law, if any, in the luminosity range of its trusted peaks."""
        if (fit := self.fit) is None or fit["exponent"] is None:
            return []
        ends = np.array([fit["luminosity_min_erg_s"], fit["luminosity_max_erg_s"]])
        frequency = fit["pivot_hz"] * (ends / fit["pivot_erg_s"]) ** fit["exponent"]
        dash = _FIT_DASHES[fit["verdict"]]
        return [LineSeries(self.x_scale * ends, frequency, "", self.marker.colour, dash)]


@dataclass(frozen=True)
class PanelStack:
    """The content of one stack of panels. Later series are drawn on top."""

    title: str
    series: list[ModeSeries]
    annotations: list[tuple[str, str]]
    #: Each family's colour, with its runs that have none of the plotted modes.
    non_detections: list[tuple[str, list[Record]]]

    def list_non_detections(self) -> list[Record]:
        return [row for _, rows in self.non_detections for row in rows]


class SharedAxes:
    """The axes of all stacks. x = `x_scale` · luminosity; `observed` has points by quantity."""

    def __init__(
        self,
        stacks: list[PanelStack],
        x_axis: ChartAxis,
        x_scale: float,
        observed: dict[str, list[PointSeries]],
    ):
        self._stacks, self._x_scale, self._observed = stacks, x_scale, observed
        self._series = [series for stack in stacks for series in stack.series]
        self._peaks = [peak for series in self._series for peak in series.peaks]
        self._non_detections = [row for stack in stacks for row in stack.list_non_detections()]
        modes = [x for x in self._series if x.marker is not OTHER_PEAK_MARKER]
        self._min_rms_limit = (
            _MIN_LIMIT_FRACTION * 100 * min(x[RMS] for each in modes for x in each.peaks)
        )
        max_ticks = 7 if len(stacks) <= 2 else 6 if len(stacks) in (3, 5, 6, 9) else 5
        limits = self._compute_x_range(x_axis)
        self._x_axis = replace(x_axis, limits=limits, max_ticks=max_ticks, tick_margin=0.03)
        #: The quantity and the axis of each panel of a stack, from the top.
        self.y_axes = list(self._build_y_axes())

    def build_panels(self, stack: PanelStack) -> Iterator[Panel]:
        for index, (quantity, y_axis) in enumerate(self.y_axes):
            low, high = y_axis.require_limits()
            points = _build_model_points(stack.series, quantity, quantity == FREQUENCY)
            observed = self._observed.get(quantity, [])
            is_background = sum(each.x.size for each in observed) > _MAX_FOREGROUND_POINTS
            points = [
                replace(each, y=np.where((each.y >= low) & (each.y <= high), each.y, np.nan))
                for each in (observed + points if is_background else points + observed)
            ]
            lines = [
                line
                for series in stack.series
                for line in series.build_fit_lines()
                if quantity == FREQUENCY and line.y.max() > low and line.y.min() < high
            ]
            # A non-detection is an upper limit on the rms, or a mark at the bottom of the panel.
            for colour, rows in stack.non_detections if index == 0 or quantity == RMS else []:
                marker = replace(_UPPER_LIMIT_MARKER, colour=colour)
                limits = _build_points(
                    self._filter_rows_in_range(rows), "rms_limit", marker, self._x_scale
                )
                is_limit = (quantity == RMS) & (limits.y >= self._min_rms_limit)
                bottom = np.where(is_limit, np.nan, low * (high / low) ** (0.1 if index else 0.04))
                points += [
                    replace(limits, y=np.where(is_limit, limits.y, np.nan)),
                    replace(limits, y=bottom, marker=replace(_NON_DETECTION_MARKER, colour=colour)),
                ]
            title, annotations = ("", []) if index else (stack.title, stack.annotations)
            yield Panel(self._x_axis, y_axis, title, lines, points=points, annotations=annotations)

    def find_hidden_data(self) -> tuple[list[Array], int]:
        """Return the frequencies below and above the axes, and the hidden non-detections' count."""
        hz = _get_column(self._peaks, FREQUENCY)
        ranges = [axis.require_limits() for quantity, axis in self.y_axes if quantity == FREQUENCY]
        for low, high in ranges:
            hz = hz[(hz < low) | (hz > high)]
        hidden_count = len(self._non_detections) - len(
            self._filter_rows_in_range(self._non_detections)
        )
        return [hz[hz < ranges[0][0]], hz[hz > ranges[0][1]]], hidden_count

    def _compute_x_range(self, axis: ChartAxis) -> tuple[float, float]:
        """Include all peaks, the non-detections near them, and at least one run of each stack."""
        detected = _get_column(self._peaks, _LUMINOSITY)
        included = [detected]
        for stack in self._stacks:
            undetected = _get_column(stack.list_non_detections(), _LUMINOSITY)
            ratios = np.maximum(detected.min() / undetected, undetected / detected.max())
            min_ratio = 0 if stack.series else ratios.min(initial=np.inf)
            included.append(undetected[ratios <= max(_NON_DETECTION_RANGE_RATIO, min_ratio)])
        observed = [points.x for points in self._observed.get(FREQUENCY, [])]
        return compute_data_range(axis, [self._x_scale * np.concatenate(included), *observed], 0.08)

    def _filter_rows_in_range(self, rows: list[Record]) -> list[Record]:
        low, high = self._x_axis.require_limits()
        return [row for row in rows if low <= self._x_scale * row[_LUMINOSITY] <= high]

    def _collect_points(self, quantity: str) -> list[PointSeries]:
        """Return the series that set the y range: the selected modes' and the observed ones."""
        model = _build_model_points(self._series, quantity, include_other_peaks=False)
        return model + self._observed.get(quantity, [])

    def _build_y_axes(self) -> Iterator[tuple[str, ChartAxis]]:
        series = self._collect_points(FREQUENCY)
        hz = np.sort(np.concatenate([x.y for x in series if x.y_interval is None]))
        gaps = [(low, high) for low, high in pairwise(hz) if high > _PANEL_SPLIT_RATIO * low]
        # The top panel keeps at least half of the peaks, even if those have low frequencies.
        splits = [(low * high) ** 0.5 for low, high in gaps if 2 * (hz >= high).sum() >= hz.size]
        split_hz, is_full = max(splits, default=0), len(self._stacks) <= MAX_FULL_STACKS
        upper, lower = (
            [replace(x, y=np.where((x.y >= split_hz) == is_upper, x.y, np.nan)) for x in series]
            for is_upper in (True, False)
        )
        top_axis = ChartAxis("Frequency", "Hz", max_ticks=7 if is_full else 5)
        yield FREQUENCY, fit_log_axis(top_axis, upper, 1.15, 0.12)
        if not is_full:
            return
        if split_hz:
            yield FREQUENCY, fit_log_axis(ChartAxis("f", "Hz", max_ticks=5), lower, 1.5, 0.3)
        rows = self._filter_rows_in_range(self._non_detections)
        limits = _build_points(rows, "rms_limit", _UPPER_LIMIT_MARKER, self._x_scale)
        limits = replace(limits, y=limits.y[limits.y >= self._min_rms_limit])
        rms = [*self._collect_points(RMS), limits]
        # Half of an upper limit leaves space for its arrow.
        yield RMS, fit_log_axis(ChartAxis("rms", "%", max_ticks=5), rms, 3, 0.15, limits.y / 2)
        quality = self._collect_points(_QUALITY)
        yield _QUALITY, fit_log_axis(ChartAxis("Q", max_ticks=5), quality, 3, 0.15)

    def build_legend(self, panels: list[Panel]) -> list[LegendEntry]:
        """Return an entry for each kind of marker and line that occurs in `panels`."""
        visible = [x for panel in panels for x in panel.points if np.isfinite(x.y).any()]
        model = [points.marker for points in visible if not points.label]
        entries = list(dict.fromkeys(LegendEntry(x.label, x.marker) for x in visible if x.label))
        if OTHER_PEAK_MARKER in model:
            entries.append(LegendEntry("other peaks", OTHER_PEAK_MARKER))
        sequences = [
            sequence
            for quantity, _ in self.y_axes
            for series in self._series
            for sequence in series.list_sequences(quantity)
            if sequence and series.marker is not OTHER_PEAK_MARKER
        ]
        entries += verdicts.build_verdict_legend(sequences, MarkerStyle("circle"))
        dashes = {line.dash for panel in panels for line in panel.lines}
        labels = ("f ∝ Lᵃ, converged", "f ∝ Lᵃ, not converged", "f ∝ Lᵃ, untested")
        for label, dash in zip(labels, _FIT_DASHES.values(), strict=True):
            entries += [LegendEntry(label, dash=dash)] if dash in dashes else []
        outlines = {marker.outline for marker in model}
        optional = {"not detected": _NON_DETECTION_MARKER, "upper limit": _UPPER_LIMIT_MARKER}
        entries += [LegendEntry(text, x) for text, x in optional.items() if x.outline in outlines]
        return entries + build_flag_legend(visible)


def _get_column(rows: list[Record], name: str) -> Array:
    """Return a column as floats, with NaN for missing values."""
    return np.array([row[name] for row in rows], dtype=float)


def _build_points(
    rows: list[Record], column: str, marker: MarkerStyle, x_scale: float
) -> PointSeries:
    """Return `column` against luminosity, in the unit of its quantity's style."""
    x, trusted = x_scale * _get_column(rows, _LUMINOSITY), _get_column(rows, "trusted") > 0
    y = _get_column(rows, column) * verdicts.QUANTITY_STYLES[column.removesuffix("_limit")].scale
    run_ids = [row["run_id"] for row in rows]
    return PointSeries(x, y, marker, trusted=trusted, run_ids=run_ids)


def _build_model_points(
    series: list[ModeSeries], quantity: str, include_other_peaks: bool
) -> list[PointSeries]:
    included = (x for x in series if include_other_peaks or x.marker is not OTHER_PEAK_MARKER)
    return [points for each in included for points in each.build_points(quantity)]
