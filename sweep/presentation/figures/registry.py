"""All figures, by the names that `spreadlayer plot` takes. A new figure needs one entry here."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import pandas as pd

from spreadlayer.sweep.analysis.assessment import get_assessment
from spreadlayer.sweep.analysis.convergence.windowed import assess_windowed_runs
from spreadlayer.sweep.analysis.curves import ViewKey
from spreadlayer.sweep.analysis.main_modes import find_family_labels
from spreadlayer.sweep.catalogue.loading import RUNS_FILE, ResultTables
from spreadlayer.sweep.presentation.figures import (
    campaign,
    convergence,
    diagnostics,
    energy,
    layer,
    relation,
    spectrum,
    stability,
    variability,
)
from spreadlayer.sweep.presentation.figures.chart import Chart
from spreadlayer.sweep.presentation.figures.run_data import RunPlotData
from spreadlayer.sweep.presentation.figures.selection import (
    FigureSelection,
    select_points,
    select_view,
)
from spreadlayer.sweep.presentation.tables.convergence import TABLE as CONVERGENCE
from spreadlayer.sweep.presentation.tables.energy import TABLE as ENERGY
from spreadlayer.sweep.presentation.tables.relation import TABLE as RELATION


@dataclass(frozen=True)
class CampaignPlotData:
    """The input of a campaign's figures."""

    results: ResultTables
    selection: FigureSelection = field(default_factory=FigureSelection)
    #: If given, `filter_runs` keeps only these runs.
    run_ids: Collection[str] | None = None

    def filter_runs(self, rows: pd.DataFrame) -> pd.DataFrame:
        if self.run_ids is None or "run_id" not in rows:
            return rows
        return rows[rows["run_id"].isin(self.run_ids) | rows["run_id"].isna()]

    def select_measured_runs(self) -> pd.DataFrame:
        runs = self.filter_runs(self.results.runs)
        return runs[runs["run_id"].isin(self.results.catalogue["run_id"])]

    def select_points(self) -> list[str]:
        return select_points(self.filter_runs(self.results.steady), self.selection)

    def select_view(self) -> ViewKey:
        """Return the published view, or the best one of `selection.observers`."""
        steady = self.results.steady
        if not self.selection.observers:
            return get_assessment(self.results).view or ()
        return select_view(self.results[RELATION], steady, self.selection, list(steady["family"]))


@dataclass(frozen=True)
class CampaignFigure:
    build: Callable[[CampaignPlotData], Chart]
    #: The name of the table below which the report shows the figure, if any.
    report_table: str = ""
    #: The file of the output directory without which the figure is not a default.
    input_file: str = RUNS_FILE
    #: Whether there is one chart for each colour parameter, which `build` gets as `selection.by`.
    is_per_parameter: bool = False
    #: Whether `plot` draws it if no figure is named.
    is_default: bool = True
    #: The options of `plot` that the figure reads, apart from --by.
    options: Collection[str] = ()
    #: The file in the output directory to which `build` writes the plotted values, if any.
    data_file: str = ""
    #: Returns notes on options that have no effect on the figure.
    check_options: Callable[[CampaignPlotData], list[str]] = lambda _: []

    def list_builders(self, name: str, data: CampaignPlotData) -> dict[str, Callable[[], Chart]]:
        """Return the builder of each chart by the stem of its file."""
        if not self.is_per_parameter:
            return {name: partial(self.build, data)}
        builders: dict[str, Callable[[], Chart]] = {}
        for by in data.selection.by or campaign.find_colour_parameters(data.select_measured_runs()):
            selection = replace(data.selection, by=[by])
            builders[f"{name}-by-{by}"] = partial(self.build, replace(data, selection=selection))
        return builders


def _build_relation(data: CampaignPlotData) -> Chart:
    return relation.build_relation_chart(
        data.results[RELATION], data.results.steady, data.selection
    )


def _check_relation_options(data: CampaignPlotData) -> list[str]:
    if (by := data.selection.by) and not set(by) & set(find_family_labels(data.results.steady)):
        return [f"--by: all families of the relation have the same {by[0]}"]
    return []


def _build_convergence(data: CampaignPlotData) -> Chart:
    assessment, names = get_assessment(data.results), data.select_points()
    points = [assessment.points[name] for name in names]
    has_steady_pair = any(len(x.resolutions) > 1 for x in points)
    if has_steady_pair or all(len(x.resolutions + x.excluded_resolutions) < 2 for x in points):
        return convergence.build_convergence_chart(points)
    runs = data.results.runs
    sequences = assess_windowed_runs(data.results.catalogue, runs, assessment.tolerances.tolerance)
    names_by_run = {run_id: point.point_name for point in points for run_id in point.run_ids}
    return convergence.build_window_convergence_chart(
        [
            replace(x, point_name=names_by_run[run_id])
            for x in sequences
            if (run_id := str(x.finest.run_id)) in names_by_run
        ]
    )


def _build_spectrum(data: CampaignPlotData) -> Chart:
    names, is_explicit = data.select_points(), bool(data.selection.points or data.selection.run_ids)
    return spectrum.build_campaign_spectrum_chart(
        data.results, data.select_view(), names, is_explicit
    )


def _build_energy(data: CampaignPlotData) -> Chart:
    names = data.select_points()
    return energy.build_energy_chart(
        energy.update_energy_table(data.results, data.select_view()), names
    )


def _build_paper(data: CampaignPlotData) -> Chart:
    return campaign.build_paper_chart(data.results.catalogue, data.select_measured_runs())


def _define_window_figure(estimator: str) -> CampaignFigure:
    def build_chart(data: CampaignPlotData) -> Chart:
        catalogue, runs = data.filter_runs(data.results.catalogue), data.select_measured_runs()
        (by,) = data.selection.by
        return campaign.build_frequency_luminosity_chart(catalogue, runs, by, estimator)

    return CampaignFigure(build_chart, "frequency_luminosity", is_per_parameter=True)


def _define_stability_figure(build: Callable[[Path], Chart]) -> CampaignFigure:
    return CampaignFigure(lambda data: build(data.results.directory), "", stability.STABILITY_FILE)


_POINT_OPTIONS = ("--family", "--point", "--run")

CAMPAIGN_FIGURES = {
    "relation": CampaignFigure(
        _build_relation,
        options=("--family", "--mode", "--observer", "--data", "--flux", "--luminosity"),
        check_options=_check_relation_options,
    ),
    "convergence": CampaignFigure(_build_convergence, CONVERGENCE.name, options=_POINT_OPTIONS),
    "spectrum": CampaignFigure(_build_spectrum, options=(*_POINT_OPTIONS, "--observer")),
    "energy": CampaignFigure(
        _build_energy, options=(*_POINT_OPTIONS, "--observer"), data_file=ENERGY.files[0]
    ),
    "frequency-luminosity": _define_window_figure("peak_hz"),
    "fpds-luminosity": _define_window_figure("fpds_max_hz"),
    "paper": CampaignFigure(_build_paper, is_default=False),
    "steady-layer": _define_stability_figure(stability.build_steady_layer_chart),
    "growth": _define_stability_figure(stability.build_growth_chart),
    "onset": _define_stability_figure(stability.build_onset_chart),
    "wave": _define_stability_figure(stability.build_eigenmode_chart),
}

#: In the order of a run's page in the report.
RUN_FIGURES: dict[str, Callable[[RunPlotData], Chart]] = {
    "lightcurves": variability.build_lightcurve_chart,
    "steady-spectra": spectrum.build_run_spectrum_chart,
    "peak-location": layer.build_peak_location_chart,
    "dynamic-spectra": variability.build_dynamic_spectra_chart,
    "spectra": variability.build_mean_spectra_chart,
    "peaks": variability.build_run_peaks_chart,
    "time-latitude": layer.build_time_latitude_chart,
    "maps": layer.build_maps_chart,
    "reynolds-stress": layer.build_reynolds_stress_chart,
    "heating": layer.build_heating_chart,
    "epicyclic": layer.build_epicyclic_chart,
    "budgets": diagnostics.build_budget_chart,
    "resolution": diagnostics.build_resolution_chart,
}
