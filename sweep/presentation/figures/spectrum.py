"""Steady power spectra with their peaks: of a campaign's points, and of one run's observers."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from spreadlayer.core.observing.observer import Observer
from spreadlayer.sweep.analysis.main_modes import filter_by_view
from spreadlayer.sweep.analysis.replicas import merge_repeats, pool_spectra, select_finest_runs
from spreadlayer.sweep.analysis.rows import VIEW_COLUMNS, Record, to_records
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.catalogue.lightcurve_models import describe_model
from spreadlayer.sweep.catalogue.loading import ResultTables
from spreadlayer.sweep.catalogue.mode_tracking import format_azimuthal_order
from spreadlayer.sweep.io.amounts import format_count
from spreadlayer.sweep.presentation.figures import labels, markers
from spreadlayer.sweep.presentation.figures.chart import (
    BLACK,
    MAX_STACKS,
    Array,
    Chart,
    ChartAxis,
    LegendEntry,
    LineSeries,
    MarkerStyle,
    NoPlotDataError,
    Panel,
    PointSeries,
)
from spreadlayer.sweep.presentation.figures.run_data import RunPlotData, format_time_span
from spreadlayer.sweep.presentation.figures.selection import require_run_files
from spreadlayer.sweep.presentation.formatting import format_observer, format_with_error
from spreadlayer.sweep.timing.spectra import compute_power_spectrum, rebin_spectrum

_CAPTION = (
    "Frequency times power in the steady span. Each marker is a peak of steady.csv, and its bar "
    "spans the FWHM. Errors are statistical, at 68%."
)
#: The y axis extends at most this number of decades below the maximum of the weakest spectrum.
_DECADE_COUNT = 4.5
#: The x axis starts at most this factor below the lowest peak.
_LOW_FREQUENCY_RATIO = 4
#: With more panels, each has a short title and labels only its strongest peak.
_MAX_DETAILED = 12


class SteadySpectrum(NamedTuple):
    """A power spectrum in (rms/mean)²/Hz, with the rows of steady.csv that have its peaks."""

    title: str
    frequency: Array
    power: Array
    peaks: list[Record]


def build_campaign_spectrum_chart(
    results: ResultTables, view: Sequence[Any], point_names: Sequence[str], include_undetected: bool
) -> Chart:
    """Plot the pooled replicas of each point's finest grid.

    A point without a peak is only listed in a note, unless `include_undetected` or none has a peak.
    """
    if not view:
        raise NoPlotDataError("no run has a light curve; see runs.csv")
    finest = filter_by_view(select_finest_runs(results.steady), view)
    finest = finest[finest["steady"] & (finest["luminosity_erg_s"] > 0)]
    replicas: dict[str, list[Record]] = defaultdict(list)
    pooled: dict[str, list[Record]] = defaultdict(list)
    for rows, table in ((replicas, finest), (pooled, merge_repeats(finest))):
        for row in to_records(table):
            rows[row["point_name"]].append(row)
    if not (steady := [name for name in point_names if name in pooled]):
        raise NoPlotDataError("no selected point is steady; see the notes in steady.csv")
    detected = [name for name in steady if any(row["detected"] for row in pooled[name])]
    names = steady if include_undetected else detected or steady
    spectra = []
    for name in names[:MAX_STACKS]:
        require_run_files(results.directory, [row["run_id"] for row in replicas[name]])
        frequency, power = pool_spectra(
            results.directory, replicas[name], Observer.from_columns(*view)
        )
        title = name + f" ({_describe_runs(pooled[name])})" * (len(names) <= _MAX_DETAILED)
        spectra.append(SteadySpectrum(title, frequency, power, pooled[name]))
    omitted = [
        labels.list_point_names([name for name in point_names if name not in pooled], "not steady"),
        labels.list_point_names([name for name in steady if name not in names], "no peak"),
        labels.list_point_names(names[MAX_STACKS:], "select with --point"),
    ]
    analysis = AnalysisSettings(**results.settings.get("analysis", {}))
    chart = build_spectrum_chart(spectra, analysis, omitted)
    first_rows = [pooled[name][0] for name in names[:MAX_STACKS]]
    steps = [each.frequency[1] - each.frequency[0] for each in spectra]
    subtitle = (
        f"Observer at {format_observer(view)}; {_describe_runs(first_rows)}. Errors are 68%. The "
        f"spectra have bins of {labels.format_integer_range(steps)}\xa0Hz, or 2% if that is wider. "
        f"{describe_model(*view[1:])}"
    )
    return replace(chart, subtitle=subtitle)


def build_run_spectrum_chart(data: RunPlotData) -> Chart:
    time, dt, spectra = data.run.time, data.run.parameters.sample_interval, []
    for view, rows in data.require_steady_rows().groupby(list(VIEW_COLUMNS), sort=False):
        start, stop = rows["t_start_s"].iloc[0], rows["t_stop_s"].iloc[0]
        label = format_observer(view)
        curve = data.lightcurves[label][(time > start - dt / 2) & (time < stop - dt / 2)]
        if curve.mean() > 0:
            title = f"Observer at {label}, {format_time_span(np.array([start, stop]))}"
            spectra.append(
                SteadySpectrum(title, *compute_power_spectrum(curve, dt), to_records(rows))
            )
    if not spectra:
        raise NoPlotDataError("no light curve has a positive mean")
    chart = build_spectrum_chart(spectra, data.analysis, [])
    caption = f"{chart.caption} {data.describe_models()}"
    return replace(chart, caption=caption, warning=data.format_trust_warning(stop))


def build_spectrum_chart(
    spectra: list[SteadySpectrum], analysis: AnalysisSettings, omitted: list[str]
) -> Chart:
    """Plot each spectrum in its own panel, with common axes. `omitted` goes into the note."""
    max_peaks = 5 if len(spectra) <= _MAX_DETAILED else 1
    detections = [
        sorted((row for row in each.peaks if row["detected"]), key=lambda row: -row["rms"])
        for each in spectra
    ]
    if hidden_count := sum(len(rows[max_peaks:]) for rows in detections):
        omitted = [*omitted, f"markers of {format_count(hidden_count, 'weaker peak')}"]
    detections = [rows[:max_peaks] for rows in detections]
    peaks = [row for rows in detections for row in rows]
    lowest_hz = min((row["peak_hz"] for row in peaks), default=0) / _LOW_FREQUENCY_RATIO
    min_hz = max(lowest_hz, analysis.steady_min_hz, min(each.frequency[0] for each in spectra))
    x_axis = ChartAxis("Frequency", "Hz", True, (min_hz, 1.15 * analysis.max_hz), tick_margin=0.01)
    names = dict.fromkeys(map(_get_peak_name, sorted(peaks, key=lambda row: -row["rms"])))
    styles = {name: markers.get_series_marker(index) for index, name in enumerate(names)}
    y_axis = ChartAxis(
        "f × power" if len(spectra) <= _MAX_DETAILED else "f·P",
        "rms²",
        log=True,
        max_ticks=6,
        tick_margin=0.03,
    )
    panels = []
    for spectrum, rows in zip(spectra, detections, strict=True):
        frequency, power = rebin_spectrum(spectrum.frequency, spectrum.power)
        in_band = (frequency >= min_hz / 1.2) & (frequency <= analysis.max_hz)
        line = LineSeries(frequency[in_band], (frequency * power)[in_band], colour="#333333")
        rows.sort(key=lambda row: row["peak_hz"])
        points = [_build_peak_marker(row, line, styles[_get_peak_name(row)]) for row in rows]
        for previous, series in pairwise(points):  # separates the markers of blended peaks
            if series.x[0] < 1.15 * previous.x[0] and abs(np.log10(series.y / previous.y)[0]) < 0.6:
                series.y[0] = 5 * previous.y[0]
        annotations = [(_format_peak(row), styles[_get_peak_name(row)].colour) for row in rows]
        annotations = annotations or [("no peak detected", BLACK)]
        panels.append(
            Panel(x_axis, y_axis, spectrum.title, [line], points=points, annotations=annotations)
        )
    curves = [panel.lines[0].y for panel in panels if (panel.lines[0].y > 0).any()]
    if not curves:
        raise NoPlotDataError("the light curves are constant")
    heights = [series.y for panel in panels for series in panel.points]
    low = min(y.max() for y in curves) / 10**_DECADE_COUNT
    limits = max(low, min(y.min() for y in curves) / 2), 3 * np.concatenate(curves + heights).max()
    legend = [LegendEntry("centre and FWHM", MarkerStyle("circle"), "solid")] if peaks else []
    legend += markers.build_flag_legend([series for panel in panels for series in panel.points])
    return Chart(
        "Steady spectra",
        _CAPTION,
        [replace(panel, y=replace(y_axis, limits=limits)) for panel in panels],
        stack_size=1,
        panel_heights=(2.2 if len(panels) == 1 else 1.5,),
        max_columns=1 if len(panels) <= 3 else 2 if len(panels) <= 8 else 3,
        legend_entries=legend,
        notes=labels.describe_omissions(omitted),
    )


def _describe_runs(rows: list[Record]) -> str:
    """Return, for example, "64–96 latitudes, 4 replicas", for pooled rows."""
    counts = [row["replica_count"] or 1 for row in rows]
    text = f"{labels.format_integer_range([row['resolution'] for row in rows])}\xa0latitudes"
    return text + f", {labels.format_integer_range(counts)}\xa0replicas" * (max(counts) > 1)


def _get_peak_name(row: Record) -> str:
    """A single run's rows have no `mode_name`."""
    if row["harmonic"] > 1:
        return f"harmonic {row['harmonic']}"
    return str(row.get("mode_name") or format_azimuthal_order(row["azimuthal_m"]))


def _build_peak_marker(row: Record, line: LineSeries, marker: MarkerStyle) -> PointSeries:
    """Place the marker above the highest part of `line` within the peak."""
    centre, half_width = row["peak_hz"], row["fwhm_hz"] / 2
    within = line.y[np.abs(line.x - centre) <= max(half_width, 0.06 * centre)]
    height = 3 * within.max(initial=np.interp(centre, line.x, line.y))
    return PointSeries(
        np.array([centre]), np.array([height]), replace(marker, size=0.7),
        trusted=np.array([bool(row["trusted"])]), x_error=np.array([half_width]),
        limiter_flagged=np.array([bool(row["limiter"])]),
        too_thick=np.array([bool(row["too_thick"])]),
    )  # fmt: skip


def _format_peak(row: Record) -> str:
    """Return, for example, "m = 1: 716 ± 11 Hz, FWHM 80 ± 20 Hz"."""
    centre = format_with_error(row["peak_hz"], row["peak_err_hz"], " ± ")
    width = format_with_error(row["fwhm_hz"], row["fwhm_err_hz"], " ± ", decimals=1)
    parts = [f"{_get_peak_name(row)}:", f"{centre} Hz,", f"FWHM {width} Hz"]
    if (count := row.get("detection_count")) and count < row["replica_count"]:
        parts.append(f"(in {count} of {row['replica_count']})")
    return " ".join(part.replace(" ", "\xa0") for part in parts)
