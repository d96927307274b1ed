"""Write figures and movies to files."""

import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from subprocess import CalledProcessError
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from matplotlib.animation import AbstractMovieWriter, FFMpegWriter, PillowWriter

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.access import is_directory, path_exists
from spreadlayer.core.storage.filesystem.atomic import replace_file, replace_file_atomically
from spreadlayer.sweep.presentation.figures import matplotlib_backend
from spreadlayer.sweep.presentation.figures.axes import compute_data_range
from spreadlayer.sweep.presentation.figures.chart import Array, Chart, NoPlotDataError
from spreadlayer.sweep.presentation.figures.layer import build_snapshot_chart
from spreadlayer.sweep.presentation.figures.run_data import RunPlotData

#: A GIF is assembled in memory, at about 3 MB per frame.
_MAX_GIF_FRAMES = 300


class FigureJob(NamedTuple):
    """One output file. `content` builds a chart, or is the run of a movie."""

    name: str
    content: Callable[[], Chart] | RunPlotData
    heading: str = ""
    #: The table that `content` writes, if any.
    data_path: Path | None = None


@dataclass(frozen=True)
class ExportOptions:
    #: A directory, or a file if it has a suffix.
    output: Path
    file_format: str | None = None
    dpi: int | None = None
    fps: int = 8
    show_title: bool = True

    @property
    def is_file(self) -> bool:
        suffix = self.output.suffix[1:]
        return suffix.isalnum() and not (is_directory(self.output) or suffix[0].isdigit())

    def resolve_format(self, job: FigureJob) -> str:
        supported = ("gif", "mp4") if isinstance(job.content, RunPlotData) else ("pdf", "png")
        requested = (self.file_format or "").lower().lstrip(".")
        suffix = self.output.suffix[1:].lower() if self.is_file else ""
        if requested and suffix and requested != suffix:
            raise SpreadlayerError(
                f"{self.output}: the suffix conflicts with --format {requested}; remove --format"
            )
        if (file_format := suffix or requested or supported[0]) not in supported:
            raise SpreadlayerError(
                f"{self.output if suffix else '--format'}: {job.name} cannot be written as "
                f"{file_format}; use {' or '.join(supported)}"
            )
        return file_format


def write_figures(
    source: Path, jobs: Mapping[str, FigureJob], options: ExportOptions, require_all: bool
) -> Iterator[Path | str]:
    """Write `jobs`, which are keyed by file stem, and yield each path and each note.

    A figure without data is an error with `require_all` or if none has data, and else a note.
    """
    formats = {stem: options.resolve_format(job) for stem, job in jobs.items()}
    if options.is_file and len(jobs) > 1:
        is_per_parameter = any(stem.startswith(f"{job.name}-by-") for stem, job in jobs.items())
        hint = "name one figure" + " and one parameter with --by" * is_per_parameter
        if not is_per_parameter and len({job.name for job in jobs.values()}) < len(jobs):
            hint = "use one --run; the figure spectrum shows several together"
        raise SpreadlayerError(
            f"{options.output}: one file cannot contain {len(jobs)} figures; give a directory to "
            f"-o, or {hint}"
        )
    failures = []
    for stem, job in jobs.items():
        path = options.output if options.is_file else options.output / f"{stem}.{formats[stem]}"
        try:
            notes = write_figure(job, path, formats[stem], options)
        except NoPlotDataError as error:
            failures.append(f"{source}: {job.name} cannot be drawn: {error}")
        else:
            yield path
            if job.data_path and path_exists(job.data_path):
                yield job.data_path
            yield from (f"{path}: {note}" for note in notes)
    if failures and (require_all or len(failures) == len(jobs)):
        raise SpreadlayerError(failures[0])
    yield from dict.fromkeys(failures)


def write_figure(job: FigureJob, path: Path, suffix: str, options: ExportOptions) -> Sequence[str]:
    """Return the chart's notes, even if `show_title` excludes them from the image."""
    heading = job.heading if options.show_title else ""
    if isinstance(job.content, RunPlotData):
        _write_movie(job.content, path, heading, options.fps, options.dpi or 80)
        return []
    chart = job.content()
    rendered = chart if options.show_title else chart.remove_captions()
    dpi = options.dpi or 200
    replace_file(path, lambda x: matplotlib_backend.save_chart(rendered, x, suffix, heading, dpi))
    return chart.notes


def _write_movie(data: RunPlotData, path: Path, heading: str, fps: int, dpi: int) -> None:
    """Write one frame of maps for each snapshot, with the same colour scales in all frames."""
    indices = data.select_time_indices(data.run.snapshot_time, "snapshots").tolist()
    writer = _create_movie_writer(path, fps, len(indices))
    ranges = np.array([_compute_value_ranges(build_snapshot_chart(data, i)) for i in indices])
    with (
        matplotlib_backend.use_project_style(),
        replace_file_atomically(path) as target,
        TemporaryDirectory() as directory,
    ):
        movie_path = Path(directory) / f"movie{path.suffix.lower()}"  # the suffix sets the format
        figure = matplotlib_backend.create_grid_figure(build_snapshot_chart(data, indices[0]))
        try:
            with writer.saving(figure, str(movie_path), dpi):
                for index in indices:
                    chart = _apply_value_ranges(build_snapshot_chart(data, index), ranges)
                    # A blank warning reserves its space, so that the layout is constant.
                    chart = replace(chart, warning=chart.warning or " ")
                    figure.clear()
                    matplotlib_backend.draw_grid(chart, figure, heading)
                    writer.grab_frame()
        except CalledProcessError as error:
            last_line = (error.stderr or "").strip().rpartition("\n")[2]
            raise SpreadlayerError(
                f"{path}: ffmpeg failed ({last_line}); write a .gif, which needs no ffmpeg"
            ) from error
        shutil.copyfile(movie_path, target)


def _create_movie_writer(path: Path, fps: int, frame_count: int) -> AbstractMovieWriter:
    if path.suffix.lower() == ".mp4":
        if not FFMpegWriter.isAvailable():
            raise SpreadlayerError(f"{path}: MP4 requires ffmpeg; install it, or write a .gif")
        return FFMpegWriter(fps, codec="h264")
    if frame_count > _MAX_GIF_FRAMES:
        raise SpreadlayerError(
            f"{path}: {frame_count} frames exceed the limit of {_MAX_GIF_FRAMES} for a GIF; "
            "write an .mp4, or select a time range with --from and --to"
        )
    return PillowWriter(fps)


def _compute_value_ranges(chart: Chart) -> list[tuple[float, float]]:
    """Return each map's (min, max), or NaN if its colour axis can represent no value."""
    ranges = []
    for image in (panel.image for panel in chart.panels if panel.image):
        values = image.values[image.values > 0] if image.axis.log else image.values
        ranges.append((np.nanmin(values), np.nanmax(values)) if values.size else (np.nan, np.nan))
    return ranges


def _apply_value_ranges(chart: Chart, ranges: Array) -> Chart:
    """`ranges` has the shape (frame, panel, 2)."""
    panels = []
    for index, panel in enumerate(chart.panels):
        assert panel.image is not None
        axis = panel.image.axis
        axis = replace(axis, limits=axis.limits or compute_data_range(axis, [ranges[:, index]]))
        panels.append(replace(panel, image=replace(panel.image, axis=axis)))
    return replace(chart, panels=panels)
