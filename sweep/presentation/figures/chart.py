"""The content of a figure, in physical units and independent of the renderer."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Dash = Literal["solid", "dashed", "dotted", "dashdot"]
Fill = Literal["full", "pale", "white", "none"]

#: The Okabe–Ito palette, which is distinguishable with each kind of colour blindness.
BLUE, VERMILION, GREEN, PURPLE = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
ORANGE, SKY, BLACK = "#e69f00", "#56b4e9", "#000000"
PALETTE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK)
#: Black is reserved for observations.
MODEL_COLOURS = PALETTE[:-1]
GREY, WHITE = "#767676", "#ffffff"
_DASHES: tuple[Dash, ...] = ("solid", "dashed", "dashdot", "dotted")

#: A chart omits further stacks, and with more than `MAX_FULL_STACKS` its lower panels, with a note.
MAX_STACKS, MAX_FULL_STACKS = 48, 8


class NoPlotDataError(Exception):
    """The data that a figure requires are missing. The message says which."""


@dataclass(frozen=True)
class ChartAxis:
    """A quantity along an axis or a colour bar. Without `limits`, the data set the range."""

    name: str
    unit: str = ""
    log: bool = False
    limits: tuple[float, float] | None = None
    #: The maximum number of decades below the largest value on a log axis.
    max_decades: float = 20
    #: Centre the range on zero. A colour bar then uses a diverging colour map.
    signed: bool = False
    ticks: tuple[float, ...] | None = None
    #: One for each of `ticks`. By default they show the values.
    tick_labels: tuple[str, ...] | None = None
    max_ticks: int = 7
    #: The power of ten in the label. By default it follows from the range.
    exponent: int | None = None
    #: The fraction at each end of a log axis without ticks, so that adjacent labels do not overlap.
    tick_margin: float = 0.0

    def require_limits(self) -> tuple[float, float]:
        assert self.limits is not None
        return self.limits


@dataclass(frozen=True)
class LineSeries:
    """A curve, with a gap at each NaN."""

    x: Array
    y: Array
    label: str = ""
    colour: str = BLUE
    dash: Dash = "solid"


@dataclass(frozen=True)
class ReferenceLine:
    """A horizontal line across the panel. It does not affect the range of the axis."""

    y: float
    label: str = ""
    colour: str = GREY
    dash: Dash = "dashed"


@dataclass(frozen=True)
class MarkerStyle:
    """`outline` is a key of `markers.OUTLINES`, and `size` is relative to the default."""

    outline: str
    colour: str = GREY
    fill: Fill = "full"
    size: float = 1.0


@dataclass(frozen=True)
class LegendEntry:
    """A marker, a line, both, or an interval. An entry with none shows the hatch pattern."""

    label: str
    marker: MarkerStyle | None = None
    dash: Dash | None = None
    colour: str = GREY
    is_interval: bool = False


@dataclass(frozen=True)
class PointSeries:
    """Measurements. Untrusted points are drawn as crosses."""

    x: Array
    y: Array
    marker: MarkerStyle
    label: str = ""
    #: None if all points are trusted.
    trusted: NDArray[np.bool_] | None = None
    #: One error for each point, or two rows with the lower and upper errors.
    x_error: Array | None = None
    y_error: Array | None = None
    #: Two rows with the lower and upper ends of a broad translucent bar behind each point.
    y_interval: Array | None = None
    #: Peaks that may be limiter artefacts, which are circled.
    limiter_flagged: NDArray[np.bool_] | None = None
    #: Layers that are too thick for the equations, which are boxed.
    too_thick: NDArray[np.bool_] | None = None
    #: The run to which each point links in the report.
    run_ids: Sequence[str] | None = None
    #: A panel's series with this flag count as one for the limit on the number of vector markers.
    shares_point_limit: bool = False


@dataclass(frozen=True)
class Heatmap:
    """Values on a uniform grid, whose first row is at the top."""

    values: Array
    x_edges: tuple[float, float]
    y_edges: tuple[float, float]
    axis: ChartAxis


@dataclass(frozen=True)
class Panel:
    """One pair of axes."""

    x: ChartAxis
    y: ChartAxis
    title: str = ""
    lines: list[LineSeries] = field(default_factory=list)
    reference_lines: list[ReferenceLine] = field(default_factory=list)
    points: list[PointSeries] = field(default_factory=list)
    image: Heatmap | None = None
    #: If x is time, the panel is hatched from this value.
    untrusted_from: float = np.inf
    #: Printed in the centre of an empty panel.
    placeholder: str = ""
    legend_title: str = ""
    #: (text, colour) of each line below the title of a stack.
    annotations: list[tuple[str, str]] = field(default_factory=list)


@dataclass(frozen=True)
class Chart:
    """A whole figure."""

    title: str
    caption: str
    panels: list[Panel]
    #: Set if the figure uses untrusted times and has no time axis to hatch.
    warning: str = ""
    #: If not 0, the panels form vertical stacks of this size, which share x and one legend.
    stack_size: int = 0
    _: KW_ONLY
    #: Only for print: the panels' heights in inches, which shrink to fit a page; the maximum number
    #: of stacks in a row; and whether those have the same y axes, so that only the first has ticks.
    panel_heights: tuple[float, ...] = (2.3, 0.95, 0.95, 0.95)
    max_columns: int = 4
    shares_y: bool = True
    #: The shared legend of a stacked chart, and the text on its observer and model.
    legend_entries: list[LegendEntry] = field(default_factory=list)
    subtitle: str = ""
    #: Sentences below the figure that list the omitted data.
    notes: list[str] = field(default_factory=list)

    def remove_captions(self) -> Chart:
        """Return the chart without the text that belongs in a journal's caption."""
        return replace(self, subtitle="", notes=[])

    def split_into_stacks(self) -> list[list[Panel]]:
        size = self.stack_size or 1
        return [self.panels[start : start + size] for start in range(0, len(self.panels), size)]


def count_columns(stack_count: int, max_columns: int) -> int:
    """Return the fewest columns that need no more rows than `max_columns` do."""
    return math.ceil(stack_count / math.ceil(stack_count / max_columns))


def get_series_style(index: int) -> tuple[str, Dash]:
    """Return a colour and a line style, so that series never differ in colour alone."""
    return PALETTE[index % len(PALETTE)], _DASHES[index % len(_DASHES)]


def build_line_series(x: Array, curves: Mapping[str, Array]) -> list[LineSeries]:
    """Return one line for each (label, y) in `curves`."""
    labelled = enumerate(curves.items())
    return [LineSeries(x, y, label, *get_series_style(index)) for index, (label, y) in labelled]
