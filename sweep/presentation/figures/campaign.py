"""Frequency against luminosity in a campaign's time windows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from spreadlayer.core.parameters import RECORDING
from spreadlayer.sweep.analysis.rows import VIEW_COLUMNS, Record, find_varied_parameters
from spreadlayer.sweep.catalogue.declaration import PARAMETER_COLUMNS
from spreadlayer.sweep.catalogue.lightcurve_models import describe_models
from spreadlayer.sweep.presentation.figures import labels, markers
from spreadlayer.sweep.presentation.figures.axes import compute_data_range
from spreadlayer.sweep.presentation.figures.chart import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PALETTE,
    PURPLE,
    VERMILION,
    Chart,
    ChartAxis,
    LineSeries,
    MarkerStyle,
    NoPlotDataError,
    Panel,
    PointSeries,
    ReferenceLine,
)
from spreadlayer.sweep.presentation.figures.variability import (
    LUMINOSITY_AXIS,
    build_peak_points,
    get_float_column,
    select_detections,
)
from spreadlayer.sweep.presentation.formatting import format_observer

#: A parameter with more values is coloured by ranges of values.
_MAX_COLOURS = 6
#: With more detections, only the strongest of each window is plotted.
_MAX_PEAKS = 10_000
#: The paper's exponent of frequency against luminosity.
_PAPER_EXPONENT = 1 / 3
MAX_PAPER_PANELS = 12
#: One marker for each observer. The first three are the paper's, for 0°, 45° and 90°.
_PAPER_MARKERS = (
    MarkerStyle("circle", BLACK),
    MarkerStyle("diamond", VERMILION, "none"),
    MarkerStyle("up", BLUE, "none"),
    MarkerStyle("square", PURPLE, "none"),
    MarkerStyle("down", ORANGE, "none"),
)


def find_colour_parameters(runs: pd.DataFrame) -> list[str]:
    """Return the varied parameters that affect the flow, or `mdot` if there is none."""
    ignored = {"duration", "start_time", "sample_interval", "seed", *RECORDING}
    return [name for name in find_varied_parameters(runs) if name not in ignored] or ["mdot"]


def build_frequency_luminosity_chart(
    catalogue: pd.DataFrame, runs: pd.DataFrame, by: str, estimator: str = "peak_hz"
) -> Chart:
    """Plot the column `estimator` against luminosity, coloured by the parameter `by`."""
    _require_windows(catalogue)
    rows, caption = _select_rows(catalogue, estimator)
    if by != "mdot" or "mdot" not in catalogue:  # each window has its own mdot
        catalogue = catalogue.assign(**{by: catalogue["run_id"].map(runs.set_index("run_id")[by])})
    groups = list(_group_rows_by_value(catalogue[by]))
    _, max_hz = compute_data_range(ChartAxis(""), [get_float_column(rows, estimator)])
    y_axis = ChartAxis("Frequency", "Hz", limits=(0, 1.05 * (max_hz if len(rows) else 2000.0)))
    legend_title = labels.format_symbol_units([by]) or labels.get_parameter_symbol(by)
    rows_by_view = dict(iter(rows.groupby(list(VIEW_COLUMNS))))
    panels = []
    for view, windows in catalogue.groupby(list(VIEW_COLUMNS), sort=False):
        peaks, points = rows_by_view.get(view, rows.iloc[:0]), []
        for label, marker, row_indices in groups:
            members = peaks[peaks.index.isin(row_indices)]
            series = build_peak_points(members, estimator, marker, label)
            points.append(replace(series, run_ids=list(members["run_id"])))
        x_axis = _build_luminosity_axis(peaks if len(peaks) else windows)
        panel = Panel(x_axis, y_axis, f"Observer at {format_observer(view)}", points=points)
        placeholder = "" if len(peaks) else "no peak was detected"
        panels.append(replace(panel, placeholder=placeholder, legend_title=legend_title))
    caption += f" Crosses are untrusted windows. {describe_models(catalogue)}"
    quantity = "Peak frequency" if estimator == "peak_hz" else "Maximum of f·PDS"
    name = PARAMETER_COLUMNS[by].heading if by == "inclination" else by  # not the viewing angle
    return Chart(f"{quantity} against luminosity, by {name}", caption, panels)


def _require_windows(catalogue: pd.DataFrame) -> None:
    if catalogue.empty:
        raise NoPlotDataError("the catalogue is empty, as no run has reached the end of a window")


def _select_rows(catalogue: pd.DataFrame, estimator: str) -> tuple[pd.DataFrame, str]:
    """Return the rows to plot and their caption."""
    is_strongest = get_float_column(catalogue, "peak_rank") < 2
    if estimator != "peak_hz":
        return catalogue[is_strongest | catalogue["peak_rank"].isna().to_numpy()], (
            "The paper's estimator gives a value in each window, even one without a peak."
        )
    if len(rows := select_detections(catalogue)) <= _MAX_PEAKS:
        return rows, "One marker for each peak that was detected in a window."
    rows = select_detections(catalogue[is_strongest])
    return rows, "One marker for each window's strongest peak."


def _build_luminosity_axis(rows: pd.DataFrame) -> ChartAxis:
    values = [get_float_column(rows, "luminosity_erg_s")]
    low, high = compute_data_range(LUMINOSITY_AXIS, values)
    axis = replace(LUMINOSITY_AXIS, log=0 < 30 * low < high)
    return replace(axis, limits=compute_data_range(axis, values, 0.04))


def _group_rows_by_value(values: pd.Series) -> Iterator[tuple[str, MarkerStyle, np.ndarray]]:
    """Yield the label, marker and row indices of each value, or of each range of values."""
    codes, unique_values = pd.factorize(values, sort=True, use_na_sentinel=False)
    value_count = len(unique_values)
    ranges = np.array_split(np.arange(value_count), min(value_count, _MAX_COLOURS))
    for index, range_codes in enumerate(ranges):
        ends = (labels.format_parameter_value(unique_values[i]) for i in range_codes[[0, -1]])
        gradient_colour = to_hex(colormaps["viridis"](0.92 * index / (_MAX_COLOURS - 1)))
        colour = PALETTE[index] if value_count <= _MAX_COLOURS else gradient_colour
        row_indices = values.index.to_numpy()[np.isin(codes, range_codes)]
        marker = MarkerStyle(markers.get_series_shape(index), colour)
        yield " to ".join(dict.fromkeys(ends)), marker, row_indices


def build_paper_chart(catalogue: pd.DataFrame, runs: pd.DataFrame) -> Chart:
    """Plot `fpds_max_hz` of each window against its luminosity, in one panel for each run.

    This is the figure of Abolmasov, Nättilä & Poutanen (2020).
    """
    _require_windows(catalogue)
    windows = catalogue.drop_duplicates(["run_id", *VIEW_COLUMNS, "t_start_s"])
    shown_runs = runs.head(MAX_PAPER_PANELS)
    windows = windows[windows["run_id"].isin(shown_runs["run_id"])]
    # The limiter flag belongs to the row's fitted peak, which this figure does not show.
    windows = windows.drop(columns="limiter", errors="ignore")
    luminosity = get_float_column(windows, "luminosity_erg_s")
    _, max_hz = compute_data_range(ChartAxis(""), [get_float_column(windows, "fpds_max_hz")])
    x_axis = replace(
        LUMINOSITY_AXIS, limits=compute_data_range(LUMINOSITY_AXIS, [luminosity], 0.06)
    )
    y_axis = ChartAxis("Maximum of f·PDS", "Hz", limits=(0, 1.08 * max_hz))
    panels = [
        _build_paper_panel(windows[windows["run_id"] == run["run_id"]], run, x_axis, y_axis)
        for run in shown_runs.to_dict("records")
    ]
    notes = []
    if len(runs) > MAX_PAPER_PANELS:
        notes.append(f"Not shown: the last {len(runs) - MAX_PAPER_PANELS} of {len(runs)} runs.")
    if missing_count := int(windows["fpds_max_hz"].isna().sum()):
        notes.append(f"Not shown: windows with an artefact or constant light ({missing_count}).")
    caption = (
        "One marker for each window and observer. The bars are the standard deviation of the "
        "luminosity and the width of a frequency bin."
    )
    return Chart("Frequency against luminosity, as in the paper", caption, panels, notes=notes)


def _build_paper_panel(windows: pd.DataFrame, run: Record, x: ChartAxis, y: ChartAxis) -> Panel:
    points = []
    for index, (view, rows) in enumerate(windows.groupby(list(VIEW_COLUMNS), sort=False)):
        marker = _PAPER_MARKERS[index % len(_PAPER_MARKERS)]
        series = build_peak_points(rows, "fpds_max_hz", marker, format_observer(view))
        length = get_float_column(rows, "t_stop_s") - get_float_column(rows, "t_start_s")
        std = get_float_column(rows, "luminosity_std_erg_s")
        points.append(replace(series, x_error=std, y_error=0.5 / length, shares_point_limit=False))
    spin_lines: list[ReferenceLine] = []
    if pd.notna(run["spin_period"]):
        spin_lines.append(ReferenceLine(1 / run["spin_period"], "spin", GREEN, "dotted"))
    title = run["name"] if pd.notna(run["name"]) and run["name"] else run["run_id"]
    return Panel(x, y, title, _build_power_law(points[0], x), spin_lines, points)


def _build_power_law(points: PointSeries, x: ChartAxis) -> list[LineSeries]:
    """Return the line f ∝ L^⅓ with the median f/L^⅓ of `points`, if there is any point."""
    is_valid = points.x * points.y > 0
    if not is_valid.any():
        return []
    low, high = x.require_limits()
    scale = np.median(points.y[is_valid] / points.x[is_valid] ** _PAPER_EXPONENT)
    luminosity = np.linspace(max(low, 0), high, 60)
    return [LineSeries(luminosity, scale * luminosity**_PAPER_EXPONENT, "f ∝ L^⅓", GREY, "dashed")]
