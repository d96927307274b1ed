"""The implementation that `spreadlayer plot` and `spreadlayer.sweep.plot` share."""

import difflib
import json
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.parameters import AXES, Parameters
from spreadlayer.core.storage.filesystem.access import path_exists
from spreadlayer.sweep.campaign import parse_observer, parse_quantity
from spreadlayer.sweep.campaign.model import Campaign
from spreadlayer.sweep.catalogue.loading import RUNS_FILE, ResultSource, ResultTables
from spreadlayer.sweep.catalogue.single_file import is_run_file
from spreadlayer.sweep.launch.stages import find_current_tables
from spreadlayer.sweep.observations.comparison.statistics import compare_with_observations
from spreadlayer.sweep.observations.readers.qpos import ObservedQpoTable, read_qpo_table
from spreadlayer.sweep.presentation.figures import labels, registry, selection, sources
from spreadlayer.sweep.presentation.figures.chart import NoPlotDataError
from spreadlayer.sweep.presentation.figures.export import FigureJob
from spreadlayer.sweep.presentation.figures.matplotlib_backend import render_figure
from spreadlayer.sweep.presentation.figures.run_data import RunPlotData, TimeSelection
from spreadlayer.sweep.presentation.formatting import join_with_and

_MOVIE = "movie"
_RUN_OPTION_UNITS = {
    "--from": "s", "--to": "s", "--at": "s", "--peak": "Hz", "--window": "s", "--max-hz": "Hz",
}  # fmt: skip


def plot(
    source: ResultSource,
    figure: str = "relation",
    *,
    data: Path | str | None = None,
    family: Any = None,
    mode: Any = None,
    observer: Any = None,
    flux: bool | None = None,
    by: str | None = None,
    point: Any = None,
    run: Any = None,
    start: Any = None,
    stop: Any = None,
    at: Any = None,
    peak: Any = None,
    window: Any = None,
    max_hz: Any = None,
    title: bool = True,
) -> Figure:
    """Return one figure of `spreadlayer plot` as a Matplotlib figure, to restyle and save.

    `source` is a campaign file, its output directory or a run file. A `Campaign` stands for its
    up-to-date results, and an open `Run` for its file. The keywords are the command's
    options, with `start` and `stop` for --from and --to. Times are in s and frequencies in Hz,
    unless they include a unit, as "5 ms" does. `family`, `point`, `run`, `mode` and `observer`
    take one value or a list, and a family or an observer may be a dict. `data` is the path of a
    table of observed QPOs.

    `axes[0]` is the first panel. Whatever power of ten the labels show, the data are in erg/s,
    erg/(s cm²), Hz and s, and rms is in per cent. Assumptions about `data`, and the notes that
    `title=False` removes from the figure, are issued as warnings. Raises `SpreadlayerError` if the
    figure cannot be drawn.

    >>> figure = plot("run.h5", "lightcurves", observer=60, stop="2 ms")
    >>> _ = figure.axes[0].set_title("Seen from 60°")
    >>> figure.savefig("lightcurve.pdf")
    """
    if isinstance(source, Campaign):
        source = find_current_tables(source, _list_input_files([figure]))
    source = Path(source)
    if figure == _MOVIE:
        raise SpreadlayerError(f"{source}: plot() cannot return a movie; use `spreadlayer plot`")
    observers = [x if isinstance(x, Observer) else _to_yaml_flow(x) for x in _to_list(observer)]
    families = list(map(_format_family_selector, _to_list(family)))
    options = PlotOptions(
        source, [figure], list(map(str, _to_list(run))), observers, _to_list(by), families,
        list(map(str, _to_list(mode))), flux, data, start, stop, at, peak, window, max_hz,
        list(map(str, _to_list(point))),
    )  # fmt: skip
    with options.open_jobs() as (_, jobs, notes):
        job = next(iter(jobs.values()))
        if figure in registry.RUN_FIGURES and len(jobs) > 1:
            raise SpreadlayerError(
                f"{source}: {figure} shows one run, got {len(jobs)}; call plot() for each"
            )
        assert not isinstance(job.content, RunPlotData)
        try:
            chart = job.content()
        except NoPlotDataError as error:
            raise SpreadlayerError(f"{source}: {figure} cannot be drawn: {error}") from None
    for note in notes if title else notes + chart.notes:
        warnings.warn(note, stacklevel=2)
    return render_figure(chart, job.heading) if title else render_figure(chart.remove_captions())


@dataclass(frozen=True)
class PlotOptions:
    """The unparsed options. Times and frequencies are numbers, or text with a unit."""

    source: Path
    figures: Sequence[str] = ()
    runs: Sequence[str] = ()
    observers: Sequence[str | Observer] = ()
    by: Sequence[str] = ()
    families: Sequence[str] = ()
    modes: Sequence[str] = ()
    flux: bool | None = None
    data: Path | str | None = None
    start: Any = None
    stop: Any = None
    at: Any = None
    peak: Any = None
    window: Any = None
    max_hz: Any = None
    points: Sequence[str] = ()

    @contextmanager
    def open_jobs(self) -> Iterator[tuple[Path, dict[str, FigureJob], list[str]]]:
        """Yield the run file or output directory, the jobs by file stem, and notes on the input."""
        selects_points = any(name in _list_figures_with("--run") for name in self.figures)
        if not is_run_file(self.source) and (selects_points or not self.runs):
            yield self._build_campaign_jobs()
            return
        jobs: dict[str, FigureJob] = {}
        queries: list[str | None] = [*self.runs]
        with ExitStack() as stack:
            for query in queries or [None]:
                source, times = self._resolve_run(query)
                self._check_figure_names(source.path, [*registry.RUN_FIGURES, _MOVIE])
                data = stack.enter_context(source.open_data(times))
                settings = dict(data.run.parameters) | {"mdot": data.mean_mdot}
                heading = ": ".join(
                    filter(None, [source.name, labels.format_settings(settings, AXES)])
                )
                for name in self.figures or registry.RUN_FIGURES:
                    content = data if name == _MOVIE else partial(registry.RUN_FIGURES[name], data)
                    jobs[f"{source.path.stem}-{name}"] = FigureJob(name, content, heading)
            yield source.path if len(self.runs) < 2 else self.source, jobs, []

    def _resolve_run(self, query: str | None) -> tuple[sources.RunSource, TimeSelection]:
        campaign_options = {"--by": self.by or None, **self._get_campaign_options()}
        self._reject_options(campaign_options, "a whole campaign; remove it")
        if is_run_file(self.source):
            self._reject_options({"--run": query}, "a campaign; remove it")
        source = sources.find_run_source(self.source, query)
        start, stop, at, peak, window, max_hz = (
            None if value is None else parse_quantity(str(value), _RUN_OPTION_UNITS[key], key=key)
            for key, value in self._get_run_options().items()
        )
        source = source.apply_options(self._parse_observers(), {"window": window, "max_hz": max_hz})
        if start is not None and stop is not None and start > stop:
            raise SpreadlayerError(f"--from {self.start} is after --to {self.stop}; swap them")
        return source, TimeSelection(start, stop, at, peak)

    def _build_campaign_jobs(self) -> tuple[Path, dict[str, FigureJob], list[str]]:
        options = {name: x for name, x in self._get_campaign_options().items() if x is not None}
        names = list(self.figures)
        if options and not names:
            names = _list_figures_with("--point") if self.points else ["relation"]
        self._check_figure_names(self.source, registry.CAMPAIGN_FIGURES)
        run_options = self._get_run_options()
        if not names or not set(names) <= set(_list_figures_with("--observer")):
            run_options["--observer"] = self.observers or None
        self._reject_options(run_options, "a single run; select one with --run")
        for option, value in options.items():
            if not set(names) & set(figures := _list_figures_with(option)):
                noun = "figures" if len(figures) > 1 else "figure"
                self._reject_options(
                    {option: value}, f"the {noun} {join_with_and(figures)}; remove it"
                )
        directory = find_current_tables(self.source, _list_input_files(names))
        observed = None if self.data is None else read_qpo_table(self.data, directory)
        notes = [f"{observed.source}: {note}" for note in observed.notes] if observed else []
        observations = convert_observations(observed) if observed else None
        run_ids = [sources.find_run_source(directory, query).path.stem for query in self.runs]
        selected = selection.FigureSelection(
            self.families, self.modes, self._parse_observers(), self.flux, self.by, observations,
            self.points, run_ids,
        )  # fmt: skip
        if unknown := [name for name in self.by if name not in Parameters.model_fields]:
            hint = _suggest_name(unknown[0], Parameters.model_fields)
            raise SpreadlayerError(f"{directory}: --by: {unknown[0]!r} is not a parameter; {hint}")
        data = registry.CampaignPlotData(ResultTables(directory), selected)
        jobs: dict[str, FigureJob] = {}
        for name in names or _list_default_figures(directory):
            figure = registry.CAMPAIGN_FIGURES[name]
            builders = figure.list_builders(name, data)
            data_path = directory / figure.data_file if figure.data_file else None
            jobs |= {
                stem: FigureJob(name, build, data_path=data_path)
                for stem, build in builders.items()
            }
            if names:
                notes += [f"{directory}: {note}" for note in figure.check_options(data)]
        return directory, jobs, notes

    def _parse_observers(self) -> list[Observer]:
        parsed = (x if isinstance(x, Observer) else parse_observer(x) for x in self.observers)
        return list(dict.fromkeys(parsed))

    def _get_run_options(self) -> dict[str, Any]:
        values = (self.start, self.stop, self.at, self.peak, self.window, self.max_hz)
        return dict(zip(_RUN_OPTION_UNITS, values, strict=True))

    def _get_campaign_options(self) -> dict[str, Any]:
        return {
            "--family": self.families or None,
            "--point": self.points or None,
            "--mode": self.modes or None,
            "--data": self.data,
            "--flux" if self.flux else "--luminosity": self.flux,
        }

    def _reject_options(self, options: dict[str, Any], scope_and_hint: str) -> None:
        if names := [name for name, value in options.items() if value is not None]:
            raise SpreadlayerError(f"{self.source}: {names[0]} applies only to {scope_and_hint}")

    def _check_figure_names(self, path: Path, valid_names: Collection[str]) -> None:
        for name in (name for name in self.figures if name not in valid_names):
            if name in registry.CAMPAIGN_FIGURES:
                message = f"{name} is a figure of a whole campaign; give a campaign without --run"
                message += ", or use steady-spectra" * (name == "spectrum")
            elif name in registry.RUN_FIGURES or name == _MOVIE:
                message = f"{name} is a figure of a single run; select one with --run"
                message += ", and draw it separately" * bool(self.runs)
            else:
                message = f"unknown figure {name!r}; {_suggest_name(name, valid_names)}"
            raise SpreadlayerError(f"{path}: {message}")


def _list_figures_with(option: str) -> list[str]:
    return [name for name, figure in registry.CAMPAIGN_FIGURES.items() if option in figure.options]


def _list_input_files(names: Collection[str]) -> set[str]:
    """Return the tables that the campaign figures in `names` read; all if `names` is empty."""
    figures = registry.CAMPAIGN_FIGURES
    return {figures[name].input_file for name in names or figures if name in figures}


def _list_default_figures(directory: Path) -> list[str]:
    """Return the figures whose input file exists; if none does, those of a sweep."""
    inputs = {
        name: figure.input_file
        for name, figure in registry.CAMPAIGN_FIGURES.items()
        if figure.is_default
    }
    available = [name for name, file in inputs.items() if path_exists(directory / file)]
    return available or [name for name, file in inputs.items() if file == RUNS_FILE]


def convert_observations(table: ObservedQpoTable) -> selection.Observations:
    def find_best_view(relation: pd.DataFrame, steady: pd.DataFrame) -> tuple[Any, ...] | None:
        best = compare_with_observations(relation, steady, table, []).head(1).query("points > 0")
        return next(iter(selection.list_views(best)), None)

    series = [
        selection.ObservedSeries(qpo.name, qpo.brightness, qpo.frequency, qpo.rms)
        for qpo in table.series
    ]
    return selection.Observations(series, table.is_flux, table.band, find_best_view)


def _suggest_name(name: str, valid_names: Collection[str]) -> str:
    matches = difflib.get_close_matches(name.lower(), valid_names, 1)
    return f"did you mean {matches[0]}?" if matches else f"use one of {', '.join(valid_names)}"


def _to_list(value: Any) -> list[Any]:
    if value is None:
        return []
    is_scalar = isinstance(value, str | Mapping) or getattr(value, "ndim", 1) == 0
    return [value] if is_scalar or not hasattr(value, "__iter__") else list(value)


def _format_family_selector(family: Any) -> str:
    if isinstance(family, Mapping):
        return ",".join(f"{name}={value}" for name, value in family.items())
    return str(family)


def _to_yaml_flow(value: Any) -> str:
    return json.dumps(dict(value), default=str) if isinstance(value, Mapping) else str(value)
