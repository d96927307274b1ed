"""Figures of a run's numerical diagnostics: budgets, resolution and limiters."""

from dataclasses import replace

import numpy as np

from spreadlayer.core.quantities import BUDGETS, LIMITERS
from spreadlayer.sweep.presentation.figures.chart import (
    Array,
    Chart,
    ChartAxis,
    Panel,
    ReferenceLine,
    build_line_series,
)
from spreadlayer.sweep.presentation.figures.run_data import TIME_AXIS, RunPlotData


def build_budget_chart(data: RunPlotData) -> Chart:
    tolerance = data.analysis.budget_tolerance
    errors = _read_series(data, {name.replace("_", " "): f"{name}_error" for name in BUDGETS})
    maxima = (np.max(error, where=np.isfinite(error), initial=0) for error in errors.values())
    low, high = 1e-8 * tolerance, 3 * max(tolerance, *maxima)
    axis = ChartAxis("Relative error", log=True, limits=(low, high))
    placeholder = f"all below {low:g}" if all(np.all(e < low) for e in errors.values()) else ""
    panel = _build_time_panel(data, "Budget errors", axis, errors, placeholder)
    panels = [replace(panel, reference_lines=[ReferenceLine(tolerance, "tolerance")])]
    for name, unit in zip(BUDGETS, ("g", "g cm²/s", "erg"), strict=True):
        totals = _read_series(data, {"in the layer": name, "expected": f"{name}_expected"})
        norms = {k: np.linalg.norm(v, axis=1) if v.ndim > 1 else v for k, v in totals.items()}
        title = name.replace("_", " ").capitalize()
        panels.append(_build_time_panel(data, title, ChartAxis(title, unit), norms))
    kinetic = {"north–south": "kinetic_energy_theta", "east–west": "kinetic_energy_phi"}
    for axis, names in (
        (ChartAxis("Kinetic energy", "erg", log=True, max_decades=12), kinetic),
        (ChartAxis("Accretion rate", "M☉/yr"), {"": "mdot"}),
    ):
        panels.append(_build_time_panel(data, axis.name, axis, _read_series(data, names)))
    caption = (
        "Totals of the layer against the time-integrated sources, sinks and torques. The run is "
        "trusted until an error first exceeds the tolerance. The error of angular momentum "
        "compares vectors; its total is shown as a magnitude."
    )
    return Chart("Budgets", caption, panels)


def build_resolution_chart(data: RunPlotData) -> Chart:
    tail = _read_series(data, {"": "spectral_tail"})
    stored = {name.replace("_", " "): name for name in LIMITERS if name in data.run.series_names}
    active = {label: values for label, values in _read_series(data, stored).items() if values.any()}
    placeholder = "" if active else "no limiter was active"
    extremes = _read_series(data, {"maximum": "sigma_max", "minimum": "sigma_min"})
    samples_per_step = _compute_samples_per_step(_read_series(data, {"": "steps"})[""])
    dt = data.run.parameters.sample_interval * samples_per_step
    fraction_axis = ChartAxis("Fraction", log=True, max_decades=8)
    density_axis = ChartAxis("Surface density", "g/cm²", log=True)
    panels = [
        _build_time_panel(data, "Power in the highest degrees", fraction_axis, tail),
        _build_time_panel(data, "Limiter use", fraction_axis, active, placeholder),
        _build_time_panel(data, "Density contrast", density_axis, extremes),
        _build_time_panel(data, "Time step", ChartAxis("Mean time step", "µs"), {"": 1e6 * dt}),
    ]
    caption = (
        "A well-resolved run has little power in the top tenth of its spherical-harmonic "
        "degrees. Where a limiter is active, the solution departs from the model's equations. "
        "Limiters that were never active are omitted."
    )
    return Chart("Resolution and limiters", caption, panels)


def _compute_samples_per_step(steps: Array) -> Array:
    """Average blocks of 50 steps, since one step may span several samples."""
    edges = np.unique([*np.searchsorted(steps, np.arange(steps[0], steps[-1], 50)), steps.size - 1])
    if edges.size < 2:
        return np.full(steps.size, np.nan)
    ratios = np.diff(edges) / np.where(np.diff(steps[edges]) > 0, np.diff(steps[edges]), np.nan)
    return np.append(np.repeat(ratios, np.diff(edges)), ratios[-1])


def _read_series(data: RunPlotData, names: dict[str, str]) -> dict[str, Array]:
    """`names` maps legend labels to the names of series."""
    rows = data.select_time_indices(data.run.time, "samples")
    return {label: np.asarray(data.run.series(name), float)[rows] for label, name in names.items()}


def _build_time_panel(
    data: RunPlotData, title: str, axis: ChartAxis, curves: dict[str, Array], placeholder: str = ""
) -> Panel:
    time = data.run.time[data.select_time_indices(data.run.time, "samples")]
    lines, until = build_line_series(time, curves), data.trust.until
    return Panel(TIME_AXIS, axis, title, lines, untrusted_from=until, placeholder=placeholder)
