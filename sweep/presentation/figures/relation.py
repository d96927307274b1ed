"""The relation figure: each mode's frequency, rms and quality factor against luminosity."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from spreadlayer.sweep.analysis import main_modes
from spreadlayer.sweep.analysis.curves import (
    FamilyCurves,
    ViewKey,
    build_family_curves,
    compute_distance_factor,
)
from spreadlayer.sweep.analysis.rows import Record, to_records
from spreadlayer.sweep.catalogue.lightcurve_models import describe_model
from spreadlayer.sweep.catalogue.mode_tracking import build_mode_names
from spreadlayer.sweep.io.amounts import format_count
from spreadlayer.sweep.presentation import formatting
from spreadlayer.sweep.presentation.figures import labels, relation_panels
from spreadlayer.sweep.presentation.figures.chart import (
    BLACK,
    GREY,
    MAX_FULL_STACKS,
    MAX_STACKS,
    MODEL_COLOURS,
    Chart,
    ChartAxis,
    LegendEntry,
    MarkerStyle,
    NoPlotDataError,
    PointSeries,
)
from spreadlayer.sweep.presentation.figures.markers import get_series_marker, get_series_shape
from spreadlayer.sweep.presentation.figures.relation_panels import ModeSeries, PanelStack
from spreadlayer.sweep.presentation.figures.selection import (
    ALL_MODES,
    FigureSelection,
    ObservedSeries,
    list_views,
    select_families,
    select_modes,
    select_view,
)
from spreadlayer.sweep.presentation.formatting import format_observer

#: Up to this number of families, with one mode each, share a stack that fits one column.
_MAX_OVERLAID_FAMILIES = 4


def build_relation_chart(
    relation: pd.DataFrame, steady: pd.DataFrame, selection: FigureSelection | None = None
) -> Chart:
    """Plot the fits of relation.csv and their peaks in steady.csv, for a single observer.

    By default only each family's main mode is drawn. The notes list the omitted data.
    """
    selection, parameters = selection or FigureSelection(), main_modes.find_family_labels(steady)
    first_rows = main_modes.select_steady_layers(steady).drop_duplicates("family")
    settings = {row["family"]: row for row in to_records(first_rows.sort_values("family"))}
    numbers = select_families(settings, parameters, selection.families)
    view = select_view(relation, steady, selection, numbers)
    if not numbers:
        raise NoPlotDataError("no accreting run has become steady; see the notes in steady.csv")
    has_units = len(numbers) <= _MAX_OVERLAID_FAMILIES
    titles = labels.format_symbol_settings(settings, parameters, has_units)
    curves = build_family_curves(relation, main_modes.filter_by_view(steady, view))
    families = {n: curves.get((n, view), FamilyCurves([], {}, {})) for n in numbers}
    if not any(family.peaks for family in families.values()):
        raise NoPlotDataError("no peak was detected in the steady runs")
    names = build_mode_names(steady)
    modes = select_modes(families, names, selection.modes)
    overlaid = [name for name in selection.by if name in parameters][:1]
    if not overlaid and 1 < len(numbers) <= _MAX_OVERLAID_FAMILIES:
        overlaid = parameters if max(map(len, modes.values())) == 1 else []
    all_groups = _group_families({n: settings[n] for n in numbers}, parameters, overlaid)
    groups = all_groups[:MAX_STACKS]
    families = {family: families[family] for group in groups for family in group}
    x_axis, x_scale, observed_scale, distance = _build_x_axis(steady, selection)
    indices = _assign_value_indices({n: settings[n] for n in families}, overlaid)
    layout = _RelationLayout(families, titles, names, modes, overlaid, indices, x_scale)
    shows_all = ALL_MODES in selection.modes
    stacks = [layout.build_stack(group, shows_all) for group in groups]
    observations = selection.observations
    observed = _build_observed_points(observations.series, observed_scale) if observations else {}
    axes = relation_panels.SharedAxes(stacks, x_axis, x_scale, observed)
    panels = [panel for stack in stacks for panel in axes.build_panels(stack)]

    omitted = list(_describe_hidden_data(axes))
    hidden_modes = {mode for n in families for mode in families[n].peaks if mode not in modes[n]}
    if hidden_modes and not selection.modes:
        omitted.append(format_count(len(hidden_modes), "secondary mode"))
    if len(all_groups) > len(groups):
        omitted.append(format_count(len(all_groups) - len(groups), "more panel"))
    if len(stacks) > MAX_FULL_STACKS:
        omitted.append("rms and quality factor")
    omitted += _describe_omitted_data(steady, view, families, selection)
    notes = labels.describe_omissions(omitted)
    if observations and (band := observations.band) != view[2]:
        notes.append(f"The observed band is taken as {band}, but the model's is {view[2]}.")
    resolutions = [row["resolution"] for family in families.values() for row in family.layers]
    subtitle = [
        f"Observer at {format_observer(view)}{distance}",
        f"{labels.format_integer_range(resolutions)} latitudes",
        "thin bars are 68% errors",
        "" if has_units else labels.format_symbol_units(parameters),
    ]
    return Chart(
        "Frequency against luminosity in the steady state",
        "Each marker is a peak at the finest resolution of its accretion rate, with statistical "
        "errors at 68%. The broad bar is the 95% interval of its limit at infinite resolution. "
        "Lines are the fits f ∝ Lᵃ to the markers; a is extrapolated too, at 95%.",
        panels,
        stack_size=len(axes.y_axes),
        legend_entries=layout.build_legend() + axes.build_legend(panels),
        subtitle=f"{'; '.join(filter(None, subtitle))}. {describe_model(*view[1:])}",
        notes=notes,
    )


@dataclass(frozen=True)
class _RelationLayout:
    """The labels and markers. Colour encodes the `overlaid` parameters, or else the mode."""

    families: dict[int, FamilyCurves]
    titles: dict[int, dict[str, str]]
    mode_names: dict[int, str]
    #: The selected modes of each family.
    modes: dict[int, list[int]]
    overlaid: list[str]
    #: For each family, the rank of its values of `overlaid`. Empty without an overlay.
    value_indices: dict[int, int]
    x_scale: float

    @cached_property
    def _mode_markers(self) -> dict[int, MarkerStyle]:
        return _assign_markers(sorted({mode for n in self.families for mode in self.modes[n]}))

    def _get_marker(self, family: int, mode: int | None) -> MarkerStyle:
        """If all families have the same mode, the shape too encodes `overlaid`."""
        marker = self._mode_markers.get(mode or 0, MarkerStyle("circle"))
        if not self.overlaid:
            return marker
        index, value_count = self.value_indices[family], max(self.value_indices.values()) + 1
        shape = get_series_shape(index) if len(self._mode_markers) == 1 else marker.outline
        if value_count <= len(MODEL_COLOURS):
            return MarkerStyle(shape, MODEL_COLOURS[index])
        return MarkerStyle(shape, to_hex(colormaps["viridis"](0.85 * index / (value_count - 1))))

    def build_stack(self, group: list[int], include_other_peaks: bool) -> PanelStack:
        series, other_series, annotations, non_detections = [], [], [], []
        for family in sorted(group, key=lambda n: self.value_indices.get(n, 0)):
            curves, plotted_ids = self.families[family], set()
            for mode, peaks in sorted(curves.peaks.items()):
                if mode in self.modes[family]:
                    marker, fit = self._get_marker(family, mode), curves.fits[mode]
                    series.append(ModeSeries(peaks, fit, marker, self.x_scale))
                    if fit["exponent"] is not None:
                        annotations.append((self._format_fit(family, mode, fit), marker.colour))
                elif include_other_peaks:
                    marker = relation_panels.OTHER_PEAK_MARKER
                    other_series.append(ModeSeries(peaks, None, marker, self.x_scale))
                else:
                    continue
                plotted_ids |= {peak["run_id"] for peak in peaks}
            rows = [row for row in curves.layers if row["run_id"] not in plotted_ids]
            non_detections.append((self._get_marker(family, None).colour, rows))
        texts = (text for name, text in self.titles[group[0]].items() if name not in self.overlaid)
        title = ", ".join(texts)
        title = title and f"({', '.join(map(str, group))}) {title}"
        return PanelStack(title, [*other_series, *reversed(series)], annotations, non_detections)

    def build_legend(self) -> list[LegendEntry]:
        modes = {self.mode_names[mode]: marker for mode, marker in self._mode_markers.items()}
        if not self.overlaid:
            return [LegendEntry(name, marker) for name, marker in modes.items()]
        if all(len(self.modes[n]) <= 1 for n in self.families):
            entries = (
                LegendEntry(
                    f"{self.mode_names[mode]}, {self._format_values(n)}", self._get_marker(n, mode)
                )
                for n in self.value_indices
                for mode in self.modes[n] or list(self._mode_markers)[:1]
            )
            return list(dict.fromkeys(entries))
        values = {self._format_values(n): self._get_marker(n, None) for n in self.value_indices}
        modes = {name: replace(marker, colour=GREY) for name, marker in modes.items()}
        return [LegendEntry(label, marker) for label, marker in (modes | values).items()]

    def _format_values(self, family: int) -> str:
        return ", ".join(self.titles[family][name] for name in self.overlaid)

    def _format_fit(self, family: int, mode: int, fit: Record) -> str:
        """Return, for example, "m = 1: a = −0.10 (−0.37 to 0.17), on grid 0.08"."""
        is_only_mode = self._mode_markers.keys() == {mode}
        mode_name = "" if is_only_mode else self.mode_names[mode].replace(" ", "\xa0")
        name = ", ".join(filter(None, [self._format_values(family), mode_name]))
        slope = f"{fit['exponent']:z.2f}"
        interval = [fit[f"extrapolated_exponent{suffix}"] for suffix in ("", "_low", "_high")]
        if None in interval:
            parts = [f"a = {slope}", "not extrapolated"]
        else:
            parts = [
                "a = {} ({} to {})".format(*formatting.round_interval(*interval)),
                f"on grid {slope}",
            ]
        text = ", ".join(part.replace("-", "−").replace(" ", "\xa0") for part in parts)
        return f"{name}: {text}" if name else text


def _group_families(
    settings: dict[int, Record], parameters: list[str], overlaid: list[str]
) -> list[list[int]]:
    """Return the families of each stack, which differ only in the parameters `overlaid`."""
    groups = defaultdict(list)
    for family, row in settings.items():
        shared = tuple(row[name] for name in parameters if name not in overlaid)
        groups[shared if overlaid else family].append(family)
    return list(groups.values())


def _build_x_axis(
    steady: pd.DataFrame, selection: FigureSelection
) -> tuple[ChartAxis, float, float, str]:
    """Return the axis, x/luminosity, x/(observed brightness), and the subtitle's distance."""
    is_observed_flux = selection.observations is not None and selection.observations.is_flux
    is_flux = is_observed_flux if selection.flux is None else selection.flux
    name, unit = ("Flux", "erg s⁻¹ cm⁻²") if is_flux else ("Luminosity", "erg s⁻¹")
    axis = ChartAxis(name, unit, log=True)
    if not (is_flux or is_observed_flux):
        return axis, 1, 1, ""
    if (factor := compute_distance_factor(steady)) is None:
        raise NoPlotDataError("steady.csv has no flux; use luminosities")
    scale, distance = 1 / factor if is_flux else 1, formatting.format_distance(factor)
    return axis, scale, scale * factor if is_observed_flux else scale, f", {distance} away"


def _build_observed_points(
    series: list[ObservedSeries], x_scale: float
) -> dict[str, list[PointSeries]]:
    """Return the observed frequencies, and the rms in per cent. x = `x_scale` · brightness."""
    frequency_points, rms_points = [], []
    for name, brightness, frequency, rms in series:
        x, x_error = (x_scale * values for values in brightness)
        label = "observed" if name == "frequency" else f"observed, {name}"
        outline, size = ("down", 0.6) if name == "upper" else ("circle", 0.55)
        marker = MarkerStyle(outline, BLACK, size=size)
        points = PointSeries(x, frequency[0], marker, label, x_error=x_error)
        frequency_points.append(replace(points, y_error=frequency[1]))
        rms_points.append(replace(points, y=100 * rms[0], y_error=100 * rms[1]))
    return {relation_panels.FREQUENCY: frequency_points, relation_panels.RMS: rms_points}


def _assign_markers(modes: list[int]) -> dict[int, MarkerStyle]:
    """Modes 1 to len(MODEL_COLOURS) have fixed markers, whichever other modes are selected."""
    indices = {mode: mode - 1 for mode in modes if mode <= len(MODEL_COLOURS)}
    unused_indices = (index for index in count() if index not in indices.values())
    indices |= {mode: next(unused_indices) for mode in modes if mode not in indices}
    return {mode: get_series_marker(index) for mode, index in indices.items()}


def _assign_value_indices(settings: dict[int, Record], names: list[str]) -> dict[int, int]:
    """Return for each family the rank of its values of the parameters `names`, in that order."""
    keys = {n: tuple((row[x] is not None, row[x]) for x in names) for n, row in settings.items()}
    values = sorted(set(keys.values()))
    return {n: values.index(keys[n]) for n in sorted(keys, key=keys.__getitem__) if names}


def _describe_hidden_data(axes: relation_panels.SharedAxes) -> Iterator[str]:
    hidden_frequencies, non_detection_count = axes.find_hidden_data()
    for hz in filter(len, hidden_frequencies):
        yield f"{format_count(hz.size, 'peak')} at {labels.format_integer_range(hz)} Hz"
    if non_detection_count:
        yield f"{format_count(non_detection_count, 'run')} without a peak, outside the axis"


def _describe_omitted_data(
    steady: pd.DataFrame,
    view: ViewKey,
    families: dict[int, FamilyCurves],
    selection: FigureSelection,
) -> Iterator[str]:
    """Describe the points, peaks and observers without a marker, unless `selection` omits them."""
    rows = steady[steady["family"].isin(families)] if selection.families else steady
    view_rows = main_modes.filter_by_view(rows, view)
    layers = [row for family in families.values() for row in family.layers]
    is_shown = view_rows["steady"] & (view_rows["luminosity_erg_s"] > 0) & (view_rows["mdot"] > 0)
    listed = set(view_rows.loc[is_shown, "point_name"])
    for mask, reason in (
        (rows["mdot"] == 0, "no accretion"),
        (rows["steady"], "no such light curve"),
        (~rows["steady"], "not steady"),
    ):
        names = [name for name in rows.loc[mask, "point_name"].unique() if name not in listed]
        listed.update(names)
        yield labels.list_point_names(names, reason)
    is_plotted = view_rows["run_id"].isin([row["run_id"] for row in layers])
    if harmonic_count := int((is_plotted & (view_rows["harmonic"] > 1)).sum()):
        yield format_count(harmonic_count, "harmonic")
    others = [
        format_observer(other) + (", newtonian" if other[1] == "newtonian" != view[1] else "")
        for other in list_views(steady)
        if other != view
    ]
    if others and len(selection.observers) != 1:
        yield f"{len(others)} other observers" if others[1:] else f"the observer at {others[0]}"
