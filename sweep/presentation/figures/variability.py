"""Figures of one run's light curves, their power spectra, and the catalogue's peaks."""

from dataclasses import replace

import numpy as np
import pandas as pd

from spreadlayer.sweep.campaign.analysis import MIN_SAMPLES
from spreadlayer.sweep.presentation.figures.chart import (
    GREY,
    PALETTE,
    VERMILION,
    WHITE,
    Array,
    Chart,
    ChartAxis,
    Heatmap,
    LineSeries,
    MarkerStyle,
    NoPlotDataError,
    Panel,
    PointSeries,
    ReferenceLine,
    build_line_series,
)
from spreadlayer.sweep.presentation.figures.markers import get_series_marker
from spreadlayer.sweep.presentation.figures.run_data import (
    FREQUENCY_AXIS,
    TIME_AXIS,
    RunPlotData,
    format_time_span,
)
from spreadlayer.sweep.timing.spectra import compute_power_spectrum, split_into_windows

LUMINOSITY_AXIS = ChartAxis("Observed luminosity", "erg/s")
_POWER_AXIS = ChartAxis("f·PDS", "(rms/mean)²", log=True, max_decades=8)
#: The duration of a light curve's close-up: a few spin periods.
_ZOOM_DURATION_S = 0.01


def build_lightcurve_chart(data: RunPlotData) -> Chart:
    indices = data.select_time_indices(data.run.time, "samples")
    time, until = data.run.time[indices], data.trust.until
    curves = {label: curve[indices] for label, curve in data.lightcurves.items()}
    lines = build_line_series(time, curves)
    panels = [Panel(TIME_AXIS, LUMINOSITY_AXIS, "", lines, untrusted_from=until)]
    zoom = time >= time[-1] - _ZOOM_DURATION_S
    if zoom.sum() >= MIN_SAMPLES:
        residuals = {label: _detrend_curve(time[zoom], y[zoom]) for label, y in curves.items()}
        lines = build_line_series(time[zoom], residuals)
        axis = ChartAxis("Luminosity / trend − 1", signed=True)
        panels.append(Panel(TIME_AXIS, axis, "Close-up of the end", lines, untrusted_from=until))
    caption = (
        "Isotropic luminosity, by the observer's colatitude. The close-up is divided by a fitted "
        f"parabola. {data.describe_models()}"
    )
    return Chart("Light curves", caption, panels)


def build_dynamic_spectra_chart(data: RunPlotData) -> Chart:
    time, dt = data.run.time, data.run.parameters.sample_interval
    windows = split_into_windows(time.size - 1, dt, data.window)
    windows = [window for window in windows if data.is_in_time_range(time[window]).mean() >= 0.5]
    if not windows or (sample_count := windows[0].stop - windows[0].start) < MIN_SAMPLES:
        raise NoPlotDataError(
            f"requires a complete window of {data.window:g} s with at least {MIN_SAMPLES} samples"
        )
    edges = (time[windows[0].start], time[windows[-1].stop - 1] + dt)
    half_bin = 0.5 / (dt * sample_count)
    curves = data.lightcurves.items()
    spectra = {label: _compute_window_spectra(data, curve, windows) for label, curve in curves}
    images = [frequency * power for frequency, power in spectra.values()]
    colour_axis = _build_power_axis(images, data.analysis.rms_floor)
    references = _build_reference_lines(data, WHITE)
    template = Panel(TIME_AXIS, FREQUENCY_AXIS, "", [], references, untrusted_from=data.trust.until)
    panels = []
    for label, (frequency, power) in spectra.items():
        band = (frequency[0] - half_bin, frequency[-1] + half_bin)
        image = Heatmap((frequency * power).T[::-1], edges, band, colour_axis)
        points = []
        if label in data.catalogue_rows:
            rows = select_detections(data.catalogue_rows[label])
            centres = (get_float_column(rows, "t_start_s") + get_float_column(rows, "t_stop_s")) / 2
            peak_hz = get_float_column(rows, "peak_hz")
            marker = MarkerStyle("circle", VERMILION)
            points = [_build_flagged_points(rows, centres, peak_hz, marker, "peak")]
        panels.append(replace(template, title=f"Observer at {label}", points=points, image=image))
    caption = (
        f"Frequency times power in windows of {data.window:.3g} s, detrended and tapered, on one "
        "scale for all windows and observers. Markers are the catalogue's detections. "
        f"{data.describe_models()}"
    )
    return Chart("Dynamic spectra", caption, panels)


def build_mean_spectra_chart(data: RunPlotData) -> Chart:
    indices = data.select_averaging_indices(data.run.time, "samples")
    dt = data.run.parameters.sample_interval
    windows = split_into_windows(indices.size, dt, data.window) or [slice(0, indices.size)]
    if (sample_count := windows[0].stop - windows[0].start) < MIN_SAMPLES:
        raise NoPlotDataError(f"requires {MIN_SAMPLES} samples in a window; found {sample_count}")
    time = data.run.time[indices][: windows[-1].stop]
    mean_power = {}
    for label, curve in data.lightcurves.items():
        frequency, power = _compute_window_spectra(data, curve[indices], windows)
        mean_power[label] = power.mean(axis=0)
    axis = ChartAxis("PDS", "(rms/mean)²/Hz", log=True, max_decades=12)
    placeholder = "" if any(np.any(p > 0) for p in mean_power.values()) else "no variability"
    lines = build_line_series(frequency, mean_power)
    panel = Panel(FREQUENCY_AXIS, axis, format_time_span(time), lines, placeholder=placeholder)
    caption = (
        f"The mean of windows of {dt * sample_count:.3g} s, by the observer's colatitude. "
        f"Its frequency integral is the squared fractional rms. {data.describe_models()}"
    )
    return Chart("Integrated spectra", caption, [panel], data.format_trust_warning(time[-1]))


def build_run_peaks_chart(data: RunPlotData) -> Chart:
    if not data.catalogue_rows:
        raise NoPlotDataError(f"requires a complete window of {data.window:g} s in the catalogue")
    peaks, maxima = [], []
    for index, (label, rows) in enumerate(data.catalogue_rows.items()):
        style = get_series_marker(index, PALETTE), label
        peaks.append(build_peak_points(select_detections(rows), "peak_hz", *style))
        maxima.append(build_peak_points(rows.drop_duplicates("t_start_s"), "fpds_max_hz", *style))
    axis = replace(FREQUENCY_AXIS, limits=(0, data.analysis.max_hz))
    # An invisible line through all luminosities gives both panels the same x range.
    luminosity = np.concatenate([points.x for points in maxima])
    lines = [LineSeries(luminosity, np.full_like(luminosity, np.nan))]
    references = _build_reference_lines(data, GREY)
    maxima_panel = Panel(LUMINOSITY_AXIS, axis, "Maximum of f·PDS", lines, references, maxima)
    placeholder = "" if any(points.x.size for points in peaks) else "no peak was detected"
    peak_panel = replace(
        maxima_panel, title="Detected peaks", points=peaks, placeholder=placeholder
    )
    caption = (
        "One marker for each window and peak, by the observer's colatitude. The maximum of f·PDS "
        "is the paper's estimator; it gives a value even where there is no peak. "
        f"{data.describe_models()}"
    )
    return Chart("Frequency against luminosity", caption, [peak_panel, maxima_panel])


def get_float_column(rows: pd.DataFrame, name: str) -> Array:
    """Return a column as floats, with NaN for missing values."""
    return rows[name].to_numpy(dtype=float, na_value=np.nan)


def select_detections(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["detected"].to_numpy(dtype=bool, na_value=False)]


def build_peak_points(
    rows: pd.DataFrame, column: str, marker: MarkerStyle, label: str
) -> PointSeries:
    """Return the frequencies in `column` against luminosity."""
    x, y = get_float_column(rows, "luminosity_erg_s"), get_float_column(rows, column)
    return replace(
        _build_flagged_points(rows, x, y, marker, label),
        y_error=get_float_column(rows, "peak_err_hz") if column == "peak_hz" else None,
        too_thick=get_float_column(rows.reindex(columns=["too_thick"]), "too_thick") > 0,
    )


def _build_flagged_points(
    rows: pd.DataFrame, x: Array, y: Array, marker: MarkerStyle, label: str
) -> PointSeries:
    """Return points with the `trusted` and `limiter` flags of `rows`. Missing values are False."""
    trusted = rows["trusted"].to_numpy(dtype=bool, na_value=False)
    flagged = rows.reindex(columns=["limiter"])["limiter"].notna().to_numpy()
    return PointSeries(
        x, y, marker, label, trusted, limiter_flagged=flagged, shares_point_limit=True
    )


def _detrend_curve(time: Array, curve: Array) -> Array:
    if not np.all(curve > 0):
        return np.full_like(curve, np.nan)
    return curve / np.polynomial.Polynomial.fit(time, curve, 2)(time) - 1


def _compute_window_spectra(
    data: RunPlotData, curve: Array, windows: list[slice]
) -> tuple[Array, Array]:
    """Return the frequencies up to `max_hz`, and the power with the shape (window, frequency)."""
    dt, max_hz = data.run.parameters.sample_interval, data.analysis.max_hz
    spectra = [compute_power_spectrum(curve[window], dt) for window in windows]
    frequency = spectra[0][0]
    in_band = (frequency > 0) & (frequency <= max_hz)
    if in_band.sum() < 2:
        raise NoPlotDataError(
            f"windows of {dt * curve[windows[0]].size:.3g} s are too short to resolve "
            f"max_hz = {max_hz:g} Hz; increase --window or --max-hz"
        )
    return frequency[in_band], np.array([power[in_band] for _, power in spectra])


def _build_power_axis(images: list[Array], rms_floor: float) -> ChartAxis:
    """Return a colour axis of f·PDS on which a peak below `rms_floor` is dark."""
    maxima = np.concatenate([image.max(axis=1) for image in images])
    maxima = np.append(maxima[np.isfinite(maxima)], 0)
    high = max(maxima.max(), 1e6 * rms_floor**2)
    # The median keeps the later windows in range after a strong initial transient.
    low = max(min(1e-6 * high, 1e-3 * float(np.median(maxima))), rms_floor**2)
    return replace(_POWER_AXIS, limits=(low, high))


def _build_reference_lines(data: RunPlotData, colour: str) -> list[ReferenceLine]:
    kepler = ReferenceLine(1 / data.run.parameters.kepler_period, "Kepler", colour, "dotted")
    return [ReferenceLine(data.spin_hz, "spin", colour), kepler] if data.spin_hz else [kepler]
