"""Figures of the flow in one run: maps, longitude averages, and the latitude of a peak."""

import contourpy
import numpy as np

from spreadlayer.core.constants import KM
from spreadlayer.core.storage.run_file.derived import iter_flux_maps
from spreadlayer.sweep.analysis import flow
from spreadlayer.sweep.analysis.rows import Record, to_records
from spreadlayer.sweep.presentation.figures.chart import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    VERMILION,
    WHITE,
    Array,
    Chart,
    ChartAxis,
    Heatmap,
    LineSeries,
    NoPlotDataError,
    Panel,
    ReferenceLine,
)
from spreadlayer.sweep.presentation.figures.run_data import (
    FREQUENCY_AXIS,
    PRIORITY_COLUMN,
    RunPlotData,
    format_time_span,
)
from spreadlayer.sweep.presentation.formatting import format_observer

_LATITUDE_AXIS = ChartAxis("Latitude", "deg", limits=(-90, 90), ticks=tuple(range(-90, 91, 30)))
_LONGITUDE_AXIS = ChartAxis("Longitude", "deg", limits=(0, 360), ticks=(0, 90, 180, 270, 360))
_DENSITY_AXIS = ChartAxis("Σ", "g/cm²", log=True, max_decades=6)
_FLUX_AXIS = ChartAxis("Flux", "Eddington units")
_TRACER_AXIS = ChartAxis("Fraction of accreted matter", limits=(0, 1))
_STRESS_PROFILES = (
    "sigma", "pressure", "v_theta", "v_phi", "momentum_theta", "momentum_phi", "momentum_flux",
)  # fmt: skip

#: The number of snapshots or profiles required to locate a peak, and the maximum that is read.
_MIN_SNAPSHOTS, _MAX_SNAPSHOTS = 8, 200
#: The maximum relative difference between --peak and the frequency of the selected peak.
_PEAK_MATCH_TOLERANCE = 0.1


def compute_latitude_edges(latitude_count: int) -> tuple[float, float]:
    """Return the outer edges, in degrees, of the uniform grid closest to the Gauss latitudes.

    Node j of n is at θ ≈ π (j + 3/4)/(n + 1/2), within 1/50 of a cell.
    """
    edge = 90 * latitude_count / (latitude_count + 0.5)
    return -edge, edge


def build_time_latitude_chart(data: RunPlotData) -> Chart:
    run, eddington_flux = data.run, flow.compute_eddington_flux(data.run.parameters)
    indices = data.select_time_indices(run.profile_time, "profiles")
    time = run.profile_time[indices]
    # The last interval between profiles may be shorter than the others.
    uniform_time = np.linspace(time[0], time[-1], time.size)
    rows = indices[np.rint(np.interp(uniform_time, time, np.arange(time.size))).astype(int)]
    half_step = (uniform_time[1] - uniform_time[0]) / 2
    omega = _compute_omega(data, run.profile("v_phi")[rows])
    fields = {
        "Rotation": (omega / (2 * np.pi), ChartAxis("Rotation frequency", "Hz")),
        "Surface density": (run.profile("sigma")[rows], _DENSITY_AXIS),
        "Radiated flux": (run.profile("flux")[rows] / eddington_flux, _FLUX_AXIS),
    }
    if run.parameters.tracer:
        fields["Accreted matter"] = (run.profile("tracer")[rows], _TRACER_AXIS)
    x, until = ChartAxis("Time", "s", limits=(time[0], time[-1])), data.trust.until
    time_edges = (time[0] - half_step, time[-1] + half_step)
    panels = []
    for title, (values, axis) in fields.items():
        image = Heatmap(values.T, time_edges, compute_latitude_edges(values.shape[1]), axis)
        panels.append(Panel(x, _LATITUDE_AXIS, title, image=image, untrusted_from=until))
    caption = (
        f"Longitude averages. The Eddington flux is GMc/(κR²) = {eddington_flux:.3g} erg/(s cm²), "
        f"and the Keplerian frequency is {1 / run.parameters.kepler_period:.0f} Hz."
    )
    return Chart("Time–latitude diagrams", caption, panels)


def build_maps_chart(data: RunPlotData) -> Chart:
    time = data.run.snapshot_time
    indices = data.select_time_indices(time, "snapshots", min_count=1)
    at = time[indices[-1]] if data.times.at is None else data.times.at
    if not time[0] - 1e-9 <= at <= time[-1] + 1e-9:
        hint = f"use {time[0]:g} to {time[-1]:g} s"
        raise NoPlotDataError(f"--at {at:g} s is outside the run; {hint}")
    return build_snapshot_chart(data, int(indices[np.argmin(np.abs(time[indices] - at))]))


def build_snapshot_chart(data: RunPlotData, index: int) -> Chart:
    run = data.run
    maps, time = run.maps(index), float(run.snapshot_time[index])
    fields = {
        "Surface density": (maps["sigma"], _DENSITY_AXIS),
        "Radiated flux": (maps["flux"] / flow.compute_eddington_flux(run.parameters), _FLUX_AXIS),
        "Accreted matter": (maps["tracer"], _TRACER_AXIS),
        "Vorticity": (maps["vorticity"], ChartAxis("Vorticity", "1/s", signed=True)),
        "Southward velocity": (maps["v_theta"], ChartAxis("Velocity", "cm/s", signed=True)),
        "Eastward velocity": (maps["v_phi"], ChartAxis("Velocity", "cm/s")),
    }
    latitude_count, longitude_count = maps["sigma"].shape
    half_cell = 180 / longitude_count
    edges = (-half_cell, 360 + half_cell), compute_latitude_edges(latitude_count)
    caption = "One snapshot, in the non-rotating frame; observers are at longitude 0."
    contour = []
    if run.parameters.tracer:
        contour = _compute_tracer_contour(_wrap_longitude(maps["tracer"]), 90 - run.colatitude_deg)
        caption += " The contour on the flux is where half of the matter is accreted."
    else:
        del fields["Accreted matter"]
    panels = []
    for name, (values, axis) in fields.items():
        title, lines = f"{name}, t = {time:.4f} s", contour if axis is _FLUX_AXIS else []
        image = Heatmap(_wrap_longitude(values), *edges, axis)
        panels.append(Panel(_LONGITUDE_AXIS, _LATITUDE_AXIS, title, lines, image=image))
    return Chart("Maps", caption, panels, data.format_trust_warning(time))


def build_reynolds_stress_chart(data: RunPlotData) -> Chart:
    time, latitude, profiles = _read_averaging_profiles(data, *_STRESS_PROFILES)
    mean = {name: values.mean(axis=0) for name, values in profiles.items()}
    stress = flow.compute_reynolds_stress(mean)
    advection = mean["sigma"] * mean["v_theta"] * mean["v_phi"]
    magnitudes = [
        LineSeries(latitude, np.abs(stress), "Reynolds stress", BLUE),
        LineSeries(latitude, np.abs(advection), "mean flow", VERMILION, "dashed"),
        LineSeries(latitude, mean["pressure"], "pressure", BLACK, "dotted"),
    ]
    title, axis = format_time_span(time), ChartAxis("Southward stress", "erg/cm²", signed=True)
    magnitude_axis = ChartAxis("Magnitude", "erg/cm²", log=True, max_decades=10)
    panels = [
        Panel(_LATITUDE_AXIS, axis, title, [LineSeries(latitude, stress)], [ReferenceLine(0)]),
        Panel(_LATITUDE_AXIS, magnitude_axis, title, magnitudes),
    ]
    caption = (
        "⟨Σ (v_θ − ⟨v_θ⟩)(v_φ − ⟨v_φ⟩)⟩, where ⟨…⟩ averages time and longitude. It transports "
        "angular momentum to the poles where it is negative in the north and positive in the "
        "south. The mean flow transports ⟨Σ⟩⟨v_θ⟩⟨v_φ⟩."
    )
    return Chart("Reynolds stress", caption, panels, data.format_trust_warning(time[-1]))


def build_heating_chart(data: RunPlotData) -> Chart:
    names = ("heating", "heating_rms", "flux", "flux_rms")
    time, latitude, profiles = _read_averaging_profiles(data, *names)
    eddington_flux = flow.compute_eddington_flux(data.run.parameters)
    title, panels = format_time_span(time), []
    for name in ("heating", "flux"):
        values = profiles[name] / eddington_flux
        mean = values.mean(axis=0)
        std = flow.compute_total_std(values, profiles[f"{name}_rms"] / eddington_flux)
        lines = [
            LineSeries(latitude, mean, "mean", BLUE),
            LineSeries(latitude, std, "standard deviation", VERMILION, "dashed"),
        ]
        if np.any(mean < 0):  # invisible on the log axis otherwise
            lines.append(LineSeries(latitude, -mean, "−mean", BLACK, "dotted"))
        axis = ChartAxis(name.capitalize(), _FLUX_AXIS.unit, log=True, max_decades=6)
        placeholder = "" if np.any(values > 0) else "none"
        panels.append(Panel(_LATITUDE_AXIS, axis, title, lines, placeholder=placeholder))
    caption = (
        "Dissipation and radiated flux, averaged in time and longitude. The standard deviation "
        "includes any slow drift during that time."
    )
    return Chart("Mean heating and flux", caption, panels, data.format_trust_warning(time[-1]))


def build_epicyclic_chart(data: RunPlotData) -> Chart:
    time, latitude, profiles = _read_averaging_profiles(data, "v_phi")
    colatitude = np.radians(data.run.colatitude_deg)
    omega = _compute_omega(data, profiles["v_phi"].mean(axis=0))
    hz = {m: flow.compute_inertial_mode_frequency(omega, colatitude, m) for m in (-1, 0, 1, 2)}
    frequencies = [
        LineSeries(latitude, hz[0], "epicyclic", BLUE),
        LineSeries(latitude, omega / (2 * np.pi), "rotation", VERMILION, "dashed"),
    ]
    spin = []
    if spin_hz := data.spin_hz:
        spin = [
            ReferenceLine(spin_hz, "spin"),
            ReferenceLine(2 * spin_hz, "2 × spin", GREY, "dotted"),
        ]
    modes = [
        LineSeries(latitude, hz[-1], "m = −1", ORANGE, "dotted"),
        LineSeries(latitude, hz[0], "m = 0", BLUE),
        LineSeries(latitude, hz[1], "m = 1", GREEN, "dashed"),
        LineSeries(latitude, hz[2], "m = 2", PURPLE, "dashdot"),
    ]
    panels = [
        Panel(_LATITUDE_AXIS, FREQUENCY_AXIS, format_time_span(time), frequencies, spin),
        Panel(_LATITUDE_AXIS, FREQUENCY_AXIS, "Predicted inertial modes", modes),
    ]
    caption = (
        "From the mean rotation Ω(θ): Ω_e² = 2Ω cot θ ∂(Ω sin²θ)/∂θ, and inertial modes at "
        "|Ω_e + mΩ|/2π. Lines have gaps where Ω_e² < 0, that is where the rotation is unstable."
    )
    warning = data.format_trust_warning(time[-1])
    return Chart("Epicyclic frequency and inertial modes", caption, panels, warning)


def build_peak_location_chart(data: RunPlotData) -> Chart:
    """Plot the amplitude of one steady peak and the mean flow's frequencies against latitude."""
    run, peak = data.run, _select_peak(data)
    observer, m, peak_hz = format_observer(peak), peak["azimuthal_m"], peak["peak_hz"]
    samples, profiles, snapshots = (
        np.flatnonzero((time >= peak["t_start_s"]) & (time <= peak["t_stop_s"]))
        for time in (run.time, run.profile_time, run.snapshot_time)
    )
    if m == 0:
        time, flux = run.profile_time[profiles], run.profile("flux")[profiles, :, None]
    else:
        snapshots = snapshots[-_MAX_SNAPSHOTS:]
        time, maps = run.snapshot_time[snapshots], iter_flux_maps(run, snapshots)
        flux = np.array([flow.filter_azimuthal_order(values, m) for values in maps])
    if time.size < _MIN_SNAPSHOTS or not profiles.size:
        noun = "profile" if m == 0 or not profiles.size else "snapshot"
        hint = f"decrease {noun}_interval"
        raise NoPlotDataError(f"requires {_MIN_SNAPSHOTS} {noun}s in the steady span; {hint}")
    dt, eddington_flux = run.parameters.sample_interval, flow.compute_eddington_flux(run.parameters)
    curve = data.lightcurves[observer][samples]
    signal = flow.extract_band_signal(curve, dt, peak_hz, peak["fwhm_hz"])
    nearest = np.rint((time - run.time[samples[0]]) / dt).astype(int).clip(0, samples.size - 1)
    rms, noise_rms = flow.compute_coherent_rms(flux / eddington_flux, signal[nearest])

    latitude, colatitude = 90 - run.colatitude_deg, np.radians(run.colatitude_deg)
    mean_flux = run.profile("flux")[profiles].mean(axis=0) / eddington_flux
    scaled_flux = mean_flux * rms.max() / mean_flux.max()
    amplitudes = [
        LineSeries(latitude, rms, "rms of the peak", BLUE),
        LineSeries(latitude, noise_rms, "expected by chance", GREY, "dotted"),
        LineSeries(latitude, scaled_flux, "mean flux, scaled", BLACK, "dashdot"),
    ]
    omega = _compute_omega(data, run.profile("v_phi")[profiles].mean(axis=0))
    epicyclic_hz = flow.compute_inertial_mode_frequency(omega, colatitude, 0)
    rates = [
        LineSeries(latitude, omega / (2 * np.pi), "rotation", VERMILION, "dashed"),
        LineSeries(latitude, epicyclic_hz, "epicyclic", GREEN),
        LineSeries(latitude, np.full_like(latitude, peak_hz), "peak", BLUE, "dotted"),
    ]
    pattern = [ReferenceLine(peak_hz / m, "pattern speed, f/m", BLUE)] if (m or 0) > 1 else []
    title = f"Peak at {peak_hz:.0f} Hz" + ("" if m is None else f", m = {m}")
    panels = [
        Panel(_LATITUDE_AXIS, _FLUX_AXIS, f"{title}, seen from {observer}", amplitudes),
        Panel(_LATITUDE_AXIS, FREQUENCY_AXIS, "Mean flow in the steady span", rates, pattern),
    ]
    caption = (
        "The component of the local flux that is coherent with the peak of the light curve. A "
        "pattern of azimuthal order m corotates with the gas where the rotation equals f/m."
    )
    return Chart("Location of a peak", caption, panels, data.format_trust_warning(peak["t_stop_s"]))


def _select_peak(data: RunPlotData) -> Record:
    rows = data.require_steady_rows()
    if PRIORITY_COLUMN in rows:
        rows = rows[rows[PRIORITY_COLUMN] == rows[PRIORITY_COLUMN].max()]
    peaks = to_records(rows[rows["detected"]].sort_values("rms", ascending=False))
    if not peaks:
        raise NoPlotDataError("no peak was detected in the steady span")
    if (requested_hz := data.times.peak_hz) is None:
        return peaks[0]
    nearest = min(peaks, key=lambda peak: abs(peak["peak_hz"] - requested_hz))
    tolerance_hz = max(_PEAK_MATCH_TOLERANCE * requested_hz, nearest["fwhm_hz"] / 2)
    if abs(nearest["peak_hz"] - requested_hz) > tolerance_hz:
        available = ", ".join(map(str, sorted({round(peak["peak_hz"]) for peak in peaks})))
        raise NoPlotDataError(f"--peak: no peak near {requested_hz:g} Hz; use one of {available}")
    return nearest


def _compute_omega(data: RunPlotData, v_phi: Array) -> Array:
    colatitude = np.radians(data.run.colatitude_deg)
    return flow.compute_rotation_rate(v_phi, colatitude, data.run.parameters.radius * KM)


def _read_averaging_profiles(
    data: RunPlotData, *names: str
) -> tuple[Array, Array, dict[str, Array]]:
    """Return the times to average, the latitudes in degrees, and the profiles at those times."""
    run = data.run
    rows = data.select_averaging_indices(run.profile_time, "profiles")
    profiles = {name: np.asarray(run.profile(name), float)[rows] for name in names}
    return run.profile_time[rows], 90 - run.colatitude_deg, profiles


def _wrap_longitude(values: Array) -> Array:
    """Repeat longitude 0 at 360°."""
    return np.column_stack([values, values[:, 0]])


def _compute_tracer_contour(tracer: Array, latitude: Array) -> list[LineSeries]:
    longitude = np.linspace(0, 360, tracer.shape[1])
    contours = contourpy.contour_generator(
        longitude, latitude, tracer, line_type="ChunkCombinedNan"
    )
    vertices = contours.lines(0.5)[0][0]
    return [] if vertices is None else [LineSeries(vertices[:, 0], vertices[:, 1], colour=WHITE)]
