"""Each run's figures as HTML, cached on disk until their input digest changes."""

import gzip
import math
import multiprocessing
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
from markupsafe import Markup

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.storage.filesystem.atomic import replace_file
from spreadlayer.core.storage.filesystem.io_retry import StorageError
from spreadlayer.core.storage.run_file.reader import open_run
from spreadlayer.sweep.analysis.convergence.results import PointResult
from spreadlayer.sweep.analysis.rows import VIEW_COLUMNS, Record, to_records
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.campaign.model import Campaign
from spreadlayer.sweep.catalogue.gathered import STEADY
from spreadlayer.sweep.catalogue.lightcurve_cache import LightCurveCache
from spreadlayer.sweep.io import cache
from spreadlayer.sweep.presentation.figures.chart import Chart, NoPlotDataError
from spreadlayer.sweep.presentation.figures.registry import RUN_FIGURES
from spreadlayer.sweep.presentation.figures.run_data import PRIORITY_COLUMN, RunPlotData
from spreadlayer.sweep.presentation.report import svg
from spreadlayer.sweep.presentation.report.page_index import PageIndex
from spreadlayer.sweep.presentation.report.templating import load_template

#: The columns of the catalogue that a run's figures read.
_PEAK_COLUMNS = [
    "observer_deg", "lightcurve", "band", "t_start_s", "t_stop_s", "detected", "peak_hz",
    "fwhm_hz", "rms", "azimuthal_m", "trusted", "limiter", "luminosity_erg_s", "peak_err_hz",
    "fpds_max_hz",
]  # fmt: skip
#: Those of steady.csv, except the labels that depend on other runs and would invalidate the cache.
_STEADY_COLUMNS = [
    x for x in STEADY.columns if x not in ("family", "point_name", "mode", "mode_name")
]

#: With more runs, the figures have less detail and each page is compressed.
_MAX_FULL_DETAIL_RUNS = 40
#: With at most this number of points, the finest run of each keeps the full detail.
_MAX_FULL_DETAIL_POINTS = 12
#: With more runs, each page has only the light curves and spectra.
MAX_ALL_FIGURES_RUNS = 2000
#: Follows a run's first figure, and is replaced by the run's tables.
TABLES_PLACEHOLDER = "<!--tables-->"
#: Starting a process takes about as long as rendering this number of runs.
_RUNS_PER_WORKER = 25


@dataclass(frozen=True)
class ReportStyle:
    """The detail of each run's page. The browser decompresses a page when it is opened."""

    detail: svg.SvgDetail
    figures: tuple[str, ...]
    is_compressed: bool


def choose_report_style(run_count: int) -> ReportStyle:
    """Choose a style that keeps the report small enough to open and to send."""
    if run_count <= _MAX_FULL_DETAIL_RUNS:
        return ReportStyle(svg.FULL_DETAIL, tuple(RUN_FIGURES), is_compressed=False)
    names = tuple(RUN_FIGURES) if run_count <= MAX_ALL_FIGURES_RUNS else ("lightcurves", "spectra")
    return ReportStyle(svg.COMPACT_DETAIL, names, is_compressed=True)


@dataclass(frozen=True)
class RunFigureJob:
    """All inputs of one run's figures."""

    run_path: Path
    output_directory: Path
    observers: tuple[Observer, ...]
    analysis: AnalysisSettings
    style: ReportStyle
    duration: float
    peaks: pd.DataFrame
    steady: pd.DataFrame

    @property
    def cache_path(self) -> Path:
        return self.output_directory / "views" / f"{self.run_path.stem}.cache"

    def compute_cache_key(self) -> str:
        run_digest = cache.compute_run_digest(self.run_path, self.output_directory)
        settings = self.observers, self.analysis.model_dump(), self.style, self.duration
        rows = [table.to_numpy().tolist() for table in (self.peaks, self.steady)]
        return cache.compute_input_digest(cache.Scope.PRESENTATION, run_digest, settings, rows)

    def load_cached_html(self, key: str) -> bytes | None:
        """Return the compressed HTML, or None if it is missing, corrupt or has another `key`."""
        try:
            header, _, compressed = self.cache_path.read_bytes().partition(b"\n")
        except OSError:
            return None
        return compressed if header == _build_cache_header(key, compressed) else None

    def render_figures(self, key: str) -> bytes:
        """Return the compressed HTML, and cache it unless the run is unreadable."""
        lightcurve_cache = LightCurveCache(self.run_path, self.output_directory)
        try:
            with open_run(self.run_path) as run:
                observers = [x for x in self.observers if run.has_surface or not x.needs_surface]
                data = RunPlotData(
                    run, observers, self.analysis, self.duration, lambda: self.peaks,
                    lambda: self.steady, lightcurve_cache=lightcurve_cache,
                )  # fmt: skip
                charts, errors = {}, {}
                for name in self.style.figures:
                    try:
                        charts[name] = RUN_FIGURES[name](data)
                    except NoPlotDataError as error:
                        errors[name] = str(error)
        except StorageError:
            raise
        except SpreadlayerError as error:
            return self._render_compressed_html({}, {"figures": str(error)})
        compressed = self._render_compressed_html(charts, errors)
        content = _build_cache_header(key, compressed) + b"\n" + compressed
        replace_file(self.cache_path, lambda target: target.write_bytes(content))
        return compressed

    def _render_compressed_html(self, charts: dict[str, Chart], errors: dict[str, str]) -> bytes:
        panels = [panel for chart in charts.values() for panel in chart.panels]
        html = load_template("figures.html").render(
            charts=charts,
            errors=errors,
            detail=self.style.detail,
            is_untrusted=any(panel.untrusted_from < math.inf for panel in panels),
            tables_placeholder=Markup(TABLES_PLACEHOLDER),
        )
        return gzip.compress(html.encode(errors="replace"), 4, mtime=0)


def generate_run_figures(
    campaign: Campaign,
    pages: PageIndex,
    catalogue: pd.DataFrame,
    steady: pd.DataFrame,
    points: Mapping[str, PointResult],
    workers: int,
) -> Iterator[str]:
    """Yield the figures of each run with a page as HTML, or "" for a run without data."""
    priorities = {PRIORITY_COLUMN: _rank_peaks(steady, points)}
    tables = [
        (catalogue[_PEAK_COLUMNS], catalogue.groupby("run_id").indices),
        (steady[_STEADY_COLUMNS].assign(**priorities), steady.groupby("run_id").indices),
    ]
    style, styles = choose_report_style(len(pages.runs)), {}
    if len(pages.main_run_ids) <= _MAX_FULL_DETAIL_POINTS:
        styles = dict.fromkeys(pages.main_run_ids, replace(style, detail=svg.FULL_DETAIL))
    settings, jobs = (campaign.output, campaign.observers, campaign.analysis), {}
    for run_id, run in pages.paged_runs.items():
        if run["status"] not in ("queued", "unreadable"):
            rows = (table.iloc[indices.get(run_id, [])] for table, indices in tables)
            path, run_style = campaign.run_path(run_id), styles.get(run_id, style)
            jobs[run_id] = RunFigureJob(path, *settings, run_style, run["duration"], *rows)
    rendered = _render_jobs(list(jobs.values()), workers)
    return (next(rendered) if run_id in jobs else "" for run_id in pages.paged_runs)


def _rank_peaks(steady: pd.DataFrame, points: Mapping[str, PointResult]) -> list[int]:
    """Return each row's priority: its point's published mode first, then the published view."""

    def rank_peak(row: Record) -> int:
        if not row["detected"] or (point := points.get(row["point_name"])) is None:
            return int(row["detected"])
        is_published = row["mode"] == point.frequency.mode and row["harmonic"] == 1
        return 1 + 2 * is_published + (tuple(row[name] for name in VIEW_COLUMNS) == point.view)

    rows = to_records(steady[["point_name", "detected", "mode", "harmonic", *VIEW_COLUMNS]])
    return list(map(rank_peak, rows))


def _render_jobs(jobs: Sequence[RunFigureJob], max_workers: int) -> Iterator[str]:
    """Yield the HTML of each job in order. Only stale figures are rendered."""
    keys = [job.compute_cache_key() for job in jobs]
    cached = [job.load_cached_html(key) for job, key in zip(jobs, keys, strict=True)]
    stale = [index for index, compressed in enumerate(cached) if compressed is None]
    arguments = [jobs[index] for index in stale], [keys[index] for index in stale]
    if (worker_count := min(max_workers, len(stale) // _RUNS_PER_WORKER)) > 1:
        with ProcessPoolExecutor(worker_count, multiprocessing.get_context("spawn")) as pool:
            rendered = iter(list(pool.map(RunFigureJob.render_figures, *arguments, chunksize=4)))
    else:
        rendered = map(RunFigureJob.render_figures, *arguments, strict=True)
    for compressed in cached:
        yield gzip.decompress(compressed or next(rendered)).decode()


def _build_cache_header(key: str, compressed: bytes) -> bytes:
    return f"{key} {cache.compute_digest(compressed)}".encode()
