"""Figures of the steady layers and linear modes that `spreadlayer stability` computes."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from spreadlayer.core.storage.filesystem.access import path_exists
from spreadlayer.sweep.analysis.rows import Record, to_records
from spreadlayer.sweep.analysis.stability.records import load_record
from spreadlayer.sweep.presentation.figures import labels
from spreadlayer.sweep.presentation.figures.chart import (
    BLACK,
    PALETTE,
    Chart,
    ChartAxis,
    Dash,
    Fill,
    Heatmap,
    LegendEntry,
    LineSeries,
    MarkerStyle,
    NoPlotDataError,
    Panel,
    PointSeries,
    ReferenceLine,
    get_series_style,
)
from spreadlayer.sweep.presentation.tables import stability

STABILITY_FILE = stability.TABLE.files[0]
_GROWTH_AXIS = ChartAxis("Growth", "1/s")
_MAX_FAMILIES, _MAX_MAPS = 8, 3
#: The maps end at the latitude where the amplitude falls below this fraction of its maximum.
_MIN_AMPLITUDE_FRACTION = 0.02
_REGENERATE_HINT = "run `spreadlayer stability` on the campaign"


def build_steady_layer_chart(directory: Path) -> Chart:
    families, notes = _load_families(directory, lambda t: t["equator_hz"].notna(), "a steady layer")
    colours, legend = _assign_rate_colours(families, notes)
    x_axis = ChartAxis("Latitude", "deg", limits=(0, 90), ticks=(0, 20, 40, 60, 80))
    y_axes = {
        "rotation_hz": ChartAxis("Rotation", "Hz"),
        "sigma_g_cm2": ChartAxis("Σ", "g/cm²", log=True),
        "flux_erg_s_cm2": ChartAxis("Q⁻", "erg/s/cm²", log=True),
    }
    panels: list[Panel] = []
    for title, rows in families.items():
        stack = {name: Panel(x_axis, y_axis, title) for name, y_axis in y_axes.items()}
        for star in to_records(stability.select_fastest_modes(rows)):
            if colour := colours.get(star["mdot"]):
                profiles = _load_star_record(directory, star)["profiles"]
                latitude = np.array(profiles["latitude_deg"])
                dash: Dash = "solid" if star["verdict"] == "stable" else "dashed"
                for name, panel in stack.items():
                    panel.lines.append(
                        LineSeries(latitude, np.array(profiles[name]), "", colour, dash)
                    )
        panels += stack.values()
    legend += [LegendEntry("stable", dash="solid"), LegendEntry("not stable", dash="dashed")]
    caption = "The steady, axisymmetric layer, which is symmetric about the equator."
    panels = _share_axis_limits(panels, len(y_axes))
    return Chart(
        "Steady layers", caption, panels, "", len(y_axes), legend_entries=legend, notes=notes
    )


def build_growth_chart(directory: Path) -> Chart:
    families, notes = _load_families(
        directory, lambda t: t["unstable"] & (t["azimuthal_m"] > 0), "a growing wave with m > 0"
    )
    colours, legend = _assign_rate_colours(families, notes)
    fills: dict[Any, Fill] = {"antisymmetric": "full", "symmetric": "none"}
    x_axis = ChartAxis("Azimuthal order, m", log=True)
    y_axes = {"growth_per_s": _GROWTH_AXIS, "pattern_hz": ChartAxis("f/m", "Hz")}
    panels: list[Panel] = []
    for title, rows in families.items():
        stack = {name: Panel(x_axis, y_axis, title) for name, y_axis in y_axes.items()}
        groups = rows[rows["mdot"].isin(list(colours))].groupby(["mdot", "symmetry"])
        for (rate, symmetry), modes in groups:
            marker = MarkerStyle("circle", colours[cast(float, rate)], fills[symmetry], 0.6)
            for name, panel in stack.items():
                panel.points.append(_build_points(modes[["azimuthal_m", name]], marker))
        panels += stack.values()
    legend += [LegendEntry(name, MarkerStyle("circle", BLACK, x, 0.6)) for name, x in fills.items()]
    caption = "The fastest wave of each order and symmetry, where it grows."
    panels = _share_axis_limits(panels, len(y_axes))
    return Chart(
        "Growing waves", caption, panels, "", len(y_axes), legend_entries=legend, notes=notes
    )


def build_onset_chart(directory: Path) -> Chart:
    families, notes = _load_families(
        directory, lambda t: t["growth_per_s"].notna() & (t["mdot"] > 0), "a verdict"
    )
    x_axis, legend = ChartAxis("Accretion rate", "M☉/yr", log=True), []
    panel = Panel(x_axis, _GROWTH_AXIS, reference_lines=[ReferenceLine(0.0)])
    for index, (title, rows) in enumerate(families.items()):
        stars, (colour, dash) = stability.select_fastest_modes(rows), get_series_style(index)
        growth, marker = stars[["mdot", "growth_per_s"]], MarkerStyle("circle", colour)
        onset = pd.DataFrame({"mdot": stars["onset_mdot"].dropna().head(1), "growth_per_s": 0.0})
        x, y = pd.concat([growth, onset]).sort_values("mdot").to_numpy(float).T
        panel.lines.append(LineSeries(x, y, "", colour, dash))
        panel.points.append(_build_points(growth, marker))
        panel.points.append(_build_points(onset, MarkerStyle("diamond", colour, "none")))
        legend.append(LegendEntry(title or "fastest wave", marker, dash, colour))
    legend.append(LegendEntry("onset", MarkerStyle("diamond", fill="none")))
    caption = "The fastest wave of each star. Lines only join the points."
    return Chart("The onset of growth", caption, [panel], "", 1, legend_entries=legend, notes=notes)


def build_eigenmode_chart(directory: Path) -> Chart:
    """Map the fastest mode at the lowest unstable rate of each family."""
    families, notes = _load_families(
        directory, lambda t: t["unstable"], "a growing wave", _MAX_MAPS
    )
    panels: list[Panel] = []
    for title, rows in families.items():
        star = to_records(stability.select_fastest_modes(rows).sort_values("mdot"))[0]
        m, eigenfunction = star["azimuthal_m"], _load_star_record(directory, star)["shape"]
        mode = f"{_format_rate(star['mdot'])}: m = {m}, {star['frequency_hz']:.0f} Hz"
        panels += _build_map_panels(eigenfunction, m, f"{title}, {mode}" if title else mode)
    caption = "The fastest wave at one instant, scaled so that the largest δΣ/Σ is 1."
    return Chart("A wave on the star", caption, panels, notes=notes)


def _build_map_panels(eigenfunction: Record, m: int, title: str) -> list[Panel]:
    nodes = np.array(eigenfunction["latitude_deg"])
    amplitudes = {name: np.array([1, 1j]) @ eigenfunction[name] for name in ("sigma", "flux")}
    extent = np.abs(nodes[np.abs(amplitudes["sigma"]) > _MIN_AMPLITUDE_FRACTION]).max()
    max_latitude, max_longitude = min(90, 5 * np.ceil(extent / 5)), 360 * min(1, 12 / max(m, 1))
    latitude = max_latitude - (np.arange(300) + 0.5) * (2 * max_latitude / 300)
    phase = np.exp(1j * m * np.radians((np.arange(480) + 0.5) * max_longitude / 480))
    edges = (0, max_longitude), (-max_latitude, max_latitude)
    x_axis = ChartAxis("Longitude", "deg", limits=edges[0])
    y_axis = ChartAxis("Latitude", "deg", limits=edges[1])
    panels: list[Panel] = []
    for amplitude, name in zip(amplitudes.values(), ("δΣ/Σ", "δQ⁻/Q⁻"), strict=True):
        values = np.outer(np.interp(-latitude, -nodes, amplitude), phase).real
        image = Heatmap(values, *edges, ChartAxis(name, signed=True))
        panels.append(Panel(x_axis, y_axis, title, image=image))
    return panels


def _load_families(
    directory: Path,
    predicate: Callable[[pd.DataFrame], Any],
    requirement: str,
    max_count: int = _MAX_FAMILIES,
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Return the rows that satisfy `predicate` by family title, and notes on the omitted ones."""
    if not path_exists(directory / STABILITY_FILE):
        raise NoPlotDataError(f"{STABILITY_FILE} does not exist; {_REGENERATE_HINT}")
    table = stability.load_stability(directory)
    rows = table[predicate(table).fillna(False).astype(bool)]
    if rows.empty:
        raise NoPlotDataError(f"no star in {STABILITY_FILE} has {requirement}")
    names = stability.find_family_parameters(rows)
    groups = [g for _, g in rows.groupby(names, dropna=False, sort=False)] if names else [rows]
    first_rows = {index: to_records(group)[0] for index, group in enumerate(groups)}
    titles = [
        ", ".join(x.values()) for x in labels.format_symbol_settings(first_rows, names).values()
    ]
    notes = [f"{units}."] if (units := labels.format_symbol_units(names)) else []
    star_count = table["star_id"].nunique()
    if omitted_count := star_count - rows["star_id"].nunique():
        notes.append(f"Not shown: {omitted_count} of {star_count} stars, without {requirement}.")
    if len(groups) > max_count:
        notes.append(f"These are the first {max_count} of {len(groups)} families.")
    return dict(zip(titles[:max_count], groups, strict=False)), notes


def _assign_rate_colours(
    families: dict[str, pd.DataFrame], notes: list[str]
) -> tuple[dict[float, str], list[LegendEntry]]:
    """Return the colours and their legend. If rates are omitted, append a note to `notes`."""
    rates = sorted({rate for rows in families.values() for rate in rows["mdot"]})
    if len(rates) > len(PALETTE):
        notes.append(f"These are {len(PALETTE)} of {len(rates)} rates.")
        rates = [rates[round(index)] for index in np.linspace(0, len(rates) - 1, len(PALETTE))]
    colours = dict(zip(rates, PALETTE, strict=False))
    return colours, [LegendEntry(_format_rate(x), None, "solid", c) for x, c in colours.items()]


def _format_rate(rate: float) -> str:
    return f"{labels.format_symbol_settings({0: {'mdot': rate}}, ['mdot'])[0]['mdot']} M☉/yr"


def _load_star_record(directory: Path, star: Record) -> Record:
    if (record := load_record(directory, star["star_id"])) is None:
        reason = f"the arrays of star {star['star_id']} are missing or from another version"
        raise NoPlotDataError(f"{reason}; {_REGENERATE_HINT}")
    return record


def _build_points(xy_columns: pd.DataFrame, marker: MarkerStyle) -> PointSeries:
    x, y = xy_columns.to_numpy(float, na_value=np.nan).T
    return PointSeries(x, y, marker)


def _share_axis_limits(panels: list[Panel], stack_size: int) -> list[Panel]:
    """Give all panels one x range, and each row one y range, since they share tick labels."""

    def fit_limits(members: list[Panel], coordinate: str) -> ChartAxis:
        axis: ChartAxis = getattr(members[0], coordinate)
        arrays = [getattr(series, coordinate) for p in members for series in (*p.lines, *p.points)]
        if axis.limits or not arrays:
            return axis
        transform, inverse = (np.log, np.exp) if axis.log else (np.asarray, np.asarray)
        values = transform(np.concatenate(arrays))
        margin = 0.06 * (np.ptp(values) or 1)
        low, high = inverse([values.min() - margin, values.max() + margin])
        return replace(axis, limits=(low, high))

    x_axis = fit_limits(panels, "x")
    y_axes = [fit_limits(panels[row::stack_size], "y") for row in range(stack_size)]
    return [replace(panel, x=x_axis, y=y_axes[i % stack_size]) for i, panel in enumerate(panels)]
