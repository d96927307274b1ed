"""The energy figure: the rms and the lag of each point's published mode against photon energy."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import batched
from typing import Any

import numpy as np
import pandas as pd

from spreadlayer.core.observing.surface import DEFAULT_DEGREE
from spreadlayer.core.storage.filesystem.access import path_exists
from spreadlayer.sweep.analysis import energy
from spreadlayer.sweep.analysis.rows import VIEW_COLUMNS
from spreadlayer.sweep.catalogue import on_demand_tables
from spreadlayer.sweep.catalogue.lightcurve_models import describe_model
from spreadlayer.sweep.catalogue.loading import ResultTables, load_table
from spreadlayer.sweep.presentation.figures import labels, markers
from spreadlayer.sweep.presentation.figures.axes import compute_data_range, fit_log_axis
from spreadlayer.sweep.presentation.figures.chart import (
    MODEL_COLOURS,
    Chart,
    ChartAxis,
    LegendEntry,
    NoPlotDataError,
    Panel,
    PointSeries,
    ReferenceLine,
)
from spreadlayer.sweep.presentation.figures.selection import require_run_files
from spreadlayer.sweep.presentation.figures.variability import get_float_column
from spreadlayer.sweep.presentation.formatting import format_observer
from spreadlayer.sweep.presentation.tables.energy import TABLE
from spreadlayer.sweep.presentation.tables.writers import write_table_files

#: The ratio of energies by which the markers of successive points are shifted within their band.
_MARKER_SHIFT = 1.03


def update_energy_table(results: ResultTables, view: Sequence[Any]) -> pd.DataFrame:
    """Return energy.csv for `view`. Unless it is current, measure the run files and write it."""
    directory, table = results.directory, TABLE
    if not view or not (peaks := energy.select_published_peaks(results, view)):
        raise NoPlotDataError("no steady, trusted run has a peak; see the notes in steady.csv")
    run_ids = [row["run_id"] for peak in peaks for row in peak.replicas]
    inputs = on_demand_tables.compute_steady_digest(directory)
    if path_exists(directory / table.files[0]):
        stored = load_table(table, directory)
        is_current = on_demand_tables.is_table_current(table, directory, inputs)
        has_view = (stored[list(VIEW_COLUMNS)] == list(view)).all(axis=None)
        if has_view and (is_current or not path_exists(directory / "runs")):
            return stored
    if not results.runs.set_index("run_id").loc[run_ids, "surface_degree"].all():
        raise NoPlotDataError(
            "energy bands need the runs' surface record; add `surface_degree: "
            f"{DEFAULT_DEGREE}` to `fixed`, and sweep into a new `output`"
        )
    require_run_files(directory, run_ids)
    bands = energy.choose_bands(results.steady, view)
    frame = table.build_from_source(energy.measure_energy_rows(directory, peaks, bands))
    if os.access(directory, os.W_OK):
        write_table_files(table, frame, results)
        on_demand_tables.record_input_digest(table, directory, inputs)
    return frame


def build_energy_chart(table: pd.DataFrame, point_names: Sequence[str]) -> Chart:
    """Plot the points `point_names` of energy.csv in one stack, or if many, by family."""
    missing = [name for name in point_names if name not in set(table["point_name"])]
    omitted = labels.list_point_names(missing, "no steady, trusted peak")
    if (table := table[table["point_name"].isin(point_names)]).empty:
        raise NoPlotDataError(omitted)
    is_overlaid = table["point_name"].nunique() <= len(MODEL_COLOURS)
    stacks = [
        [_build_point_series(rows, index, len(batch)) for index, (_, rows) in enumerate(batch)]
        for _, family in ([(0, table)] if is_overlaid else table.groupby("family"))
        for batch in batched(
            family.groupby("point_name", sort=False), len(MODEL_COLOURS), strict=False
        )
    ]
    rms_series = [rms for stack in stacks for rms, _ in stack]
    edges = table[["energy_min_kev", "energy_max_kev"]].to_numpy(float)
    x_axis = ChartAxis("Photon energy", "keV", log=True)
    x_axis = replace(x_axis, limits=compute_data_range(x_axis, [edges, rms_series[0].x], 0.04))
    rms_axis = fit_log_axis(ChartAxis("Fractional rms", "%"), rms_series, 2, 0.06)
    reference = "{:g}–{:g}\xa0keV".format(*edges[0])
    lag_axis = ChartAxis(f"Lag behind {reference}", "μs", max_ticks=6, exponent=0)
    lags, errors = get_float_column(table, "lag_us"), get_float_column(table, "lag_err_us")
    ends = [lags, lags - errors, lags + errors, np.array([-1.0, 1.0])]
    lag_axis = replace(lag_axis, limits=compute_data_range(lag_axis, ends, 0.1))
    panels = []
    for stack in stacks:
        rms, lag = map(list, zip(*stack, strict=True))
        names = [] if is_overlaid else [(points.label, points.marker.colour) for points in rms]
        panels += [
            Panel(x_axis, rms_axis, points=rms, annotations=names),
            Panel(x_axis, lag_axis, reference_lines=[ReferenceLine(0, dash="dotted")], points=lag),
        ]
    view = tuple(table.iloc[0][list(VIEW_COLUMNS)])
    resolutions = labels.format_integer_range(table["resolution"].tolist())
    legend = [LegendEntry(points.label, points.marker) for points in rms_series if is_overlaid]
    return Chart(
        TABLE.title,
        TABLE.caption,
        panels,
        stack_size=2,
        panel_heights=(1.9, 1.7),
        max_columns=3,
        legend_entries=legend + markers.build_flag_legend(rms_series),
        subtitle=f"Observer at {format_observer((*view[:2], None))}; {resolutions} latitudes. A "
        f"positive lag means that the band follows {reference}. Errors are 68%, and those of a "
        f"point's rms are correlated. {describe_model(view[1], 'blackbody')}",
        notes=labels.describe_omissions([omitted]),
    )


def _build_point_series(
    rows: pd.DataFrame, index: int, count: int
) -> tuple[PointSeries, PointSeries]:
    """Return the rms in per cent and the lag of point number `index` of `count` in a stack."""
    low, high = (get_float_column(rows, f"energy_{end}_kev") for end in ("min", "max"))
    shift = _MARKER_SHIFT ** (index - (count - 1) / 2)
    x, first = np.where(low > 0, np.sqrt(low * high), high / 2) * shift, rows.iloc[0]
    lag = PointSeries(
        x, get_float_column(rows, "lag_us"), markers.get_series_marker(index),
        f"{first['point_name']} ({first['mode_name']}, {first['peak_hz']:.0f}\xa0Hz)",
        trusted=get_float_column(rows, "trusted") > 0,
        x_error=np.abs([x - low, high - x]), y_error=get_float_column(rows, "lag_err_us"),
    )  # fmt: skip
    rms = replace(
        lag, y=100 * get_float_column(rows, "rms"), y_error=100 * get_float_column(rows, "rms_err"),
        limiter_flagged=rows["limiter"].notna().to_numpy(),
        too_thick=get_float_column(rows, "too_thick") > 0,
    )  # fmt: skip
    return rms, lag
