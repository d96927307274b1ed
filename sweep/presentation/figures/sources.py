"""The inputs of `spreadlayer plot`: a run file, a campaign file or an output directory."""

import difflib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.storage.filesystem.access import is_directory
from spreadlayer.core.storage.run_file.hdf5 import DEFAULT_OBSERVERS
from spreadlayer.core.storage.run_file.reader import open_run
from spreadlayer.sweep.analysis.rows import Record, to_records
from spreadlayer.sweep.campaign import load_campaign
from spreadlayer.sweep.campaign.analysis import NYQUIST_FRACTION, AnalysisSettings
from spreadlayer.sweep.campaign.model import get_id_hash, get_run_path
from spreadlayer.sweep.catalogue import columns
from spreadlayer.sweep.catalogue.declaration import transpose_rows
from spreadlayer.sweep.catalogue.loading import ResultTables, load_runs
from spreadlayer.sweep.catalogue.measure import measure_open_run
from spreadlayer.sweep.catalogue.single_file import parse_analysis_options
from spreadlayer.sweep.presentation.figures.labels import format_settings
from spreadlayer.sweep.presentation.figures.run_data import RunPlotData, TimeSelection

_MAX_SUGGESTIONS = 8


@dataclass(frozen=True)
class RunSource:
    """A run file, with the observers and analysis settings of its campaign, if any."""

    path: Path
    observers: tuple[Observer, ...] = tuple(map(Observer, DEFAULT_OBSERVERS))
    analysis: AnalysisSettings = AnalysisSettings()  # noqa: RUF009 (it is immutable)
    duration: float | None = None
    name: str | None = None

    def apply_options(self, observers: Sequence[Observer], options: Mapping[str, Any]) -> RunSource:
        """Override the observers, if any, and the analysis settings that are not None."""
        overrides = {key: value for key, value in options.items() if value is not None}
        analysis = parse_analysis_options(self.analysis.model_dump() | overrides)
        return replace(self, observers=tuple(observers) or self.observers, analysis=analysis)

    @contextmanager
    def open_data(self, times: TimeSelection) -> Iterator[RunPlotData]:
        """Open the run. Its peaks are measured only if a figure requires them."""
        with open_run(self.path) as run:
            duration = self.duration or run.parameters.duration
            span, dt = duration - run.parameters.start_time, run.parameters.sample_interval
            analysis = _clip_band_to_nyquist(self.analysis, dt)
            if conflict := analysis.find_curve_conflicts(span, dt).get("window"):
                raise SpreadlayerError(f"{self.path}: --window: {conflict}")
            measure_run = cache(partial(measure_open_run, run, self.observers, analysis, duration))

            def load_rows() -> pd.DataFrame:
                return columns.apply_known_dtypes(pd.DataFrame(measure_run().rows))

            def load_steady() -> pd.DataFrame:
                cells = transpose_rows(measure_run().steady, columns.STEADY_STATE_COLUMNS)
                return columns.apply_known_dtypes(pd.DataFrame(cells))

            yield RunPlotData(
                run, self.observers, analysis, duration, load_rows, load_steady, times
            )


def find_run_source(source: Path, query: str | None) -> RunSource:
    """Find a campaign's run by name, id or part of its id. Without `query`, `source` is a run."""
    if query is None:
        return RunSource(source)
    if not is_directory(source):
        campaign = load_campaign(source)
        runs = {
            run.run_id: {"name": run.name, **columns.build_parameter_cells(run.parameters)}
            for run in campaign.runs
        }
        run = campaign.by_id[_resolve_run_id(source, runs, query)]
        path, duration = campaign.run_path(run.run_id), run.parameters.duration
        return RunSource(path, campaign.observers, campaign.analysis, duration, run.name)
    runs = {row["run_id"]: row for row in to_records(load_runs(source))}
    run_id = _resolve_run_id(source, runs, query)
    path, row = get_run_path(source, run_id), runs[run_id]
    return RunSource(path, *_read_measurement_settings(source), row["duration"], row["name"])


def _resolve_run_id(source: Path, runs: Mapping[str, Record], query: str) -> str:
    """`runs` maps each id to the run's name and parameters."""
    matches = [run_id for run_id, run in runs.items() if query in (run_id, run["name"])]
    matches = matches or [run_id for run_id in runs if query in run_id]
    if len(matches) == 1:
        return matches[0]
    if matches:
        values = {name: {runs[x].get(name) for x in matches} for name in Parameters.model_fields}
        varied = [name for name in values if len(values[name]) > 1]
        examples = "; ".join(
            f"{runs[run_id]['name'] or get_id_hash(run_id)} "
            f"({format_settings(runs[run_id], varied)})"
            for run_id in matches[:_MAX_SUGGESTIONS]
        )
        ellipsis = "; …" if len(matches) > _MAX_SUGGESTIONS else ""
        message = f"matches {len(matches)} runs; give one of {examples}{ellipsis}"
    else:
        names = filter(None, (run["name"] for run in runs.values()))
        similar = difflib.get_close_matches(query, [*names, *runs], 1)
        message = "matches no run; " + (
            f"did you mean {similar[0]}?" if similar else "see runs.csv"
        )
    raise SpreadlayerError(f"{source}: --run: {query!r} {message}")


def _read_measurement_settings(directory: Path) -> tuple[tuple[Observer, ...], AnalysisSettings]:
    settings = ResultTables(directory).settings
    try:
        observers = tuple(Observer(**fields) for fields in settings["observers"])
        return observers, AnalysisSettings(**settings["analysis"])
    except (ValueError, KeyError, TypeError) as error:
        raise SpreadlayerError(
            f"{directory}: steady.ecsv records no observers and analysis settings; "
            "give the campaign file or the run file instead of the output directory"
        ) from error


def _clip_band_to_nyquist(analysis: AnalysisSettings, dt: float) -> AnalysisSettings:
    """Limit `max_hz` to what the sample interval `dt` resolves. The axes show the limit."""
    max_hz = min(analysis.max_hz, NYQUIST_FRACTION / (2 * dt))
    min_hz = analysis.min_hz if analysis.min_hz < max_hz else 0.0
    return analysis.model_copy(update={"min_hz": min_hz, "max_hz": max_hz})
