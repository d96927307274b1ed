from itertools import chain
from pathlib import Path
from typing import Annotated

import typer

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.cli.commands import define_option
from spreadlayer.sweep.io.process import print_notes

_Text = str | None
_Texts = list[str] | None


def _get_only_value[T](values: list[T] | None, option: str) -> T | None:
    """Reject a repeated `option`, of which the parser would silently keep the last value."""
    if values and len(values) > 1:
        raise SpreadlayerError(f"{option} takes one value, got {len(values)}; plot each separately")
    return values[0] if values else None


def run_command(
    source: Annotated[
        Path,
        typer.Argument(
            description="A run file, a campaign file, or a campaign's output directory."
        ),
    ],
    figures: Annotated[
        _Texts, typer.Argument(description="Figure names. Default: all but movie.")
    ] = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", description="A directory, or a file for one figure.")
    ] = Path("figures"),
    file_format: Annotated[
        _Text, define_option("FORMAT", "pdf (default) or png; gif or mp4 for movie.", "--format")
    ] = None,
    run: Annotated[
        _Texts, define_option("RUN", "A run's name, or part of its id. Repeatable.")
    ] = None,
    point: Annotated[
        _Texts, define_option("NAME", "Select points: 'L = 0.2 Edd'. Repeatable.")
    ] = None,
    by: Annotated[_Texts, define_option("PARAMETER", "The parameter to colour by.")] = None,
    start: Annotated[_Text, define_option("TIME", "Start of plots and averages.", "--from")] = None,
    stop: Annotated[_Text, define_option("TIME", "End of plots and averages.", "--to")] = None,
    at: Annotated[_Texts, define_option("TIME", "Map the snapshot nearest to TIME.")] = None,
    observer: Annotated[
        _Texts, define_option("DEG", "An observer, as in a campaign. Repeatable.")
    ] = None,
    window: Annotated[_Text, define_option("TIME", "Length of a time window.")] = None,
    max_hz: Annotated[_Text, define_option("HZ", "Upper limit of the spectra.")] = None,
    dpi: Annotated[
        int | None, define_option("N", "Pixels per inch: 200, movies 80.", ge=30, le=600)
    ] = None,
    fps: Annotated[int, define_option("N", "Frames per second.", ge=1, le=50)] = 8,
    title: Annotated[
        bool,
        typer.Option(description="Print the header and the notes on omitted data on the figure."),
    ] = True,
    peak: Annotated[
        _Texts, define_option("HZ", "The peak to locate. Default: the strongest.")
    ] = None,
    family: Annotated[
        _Texts, define_option("FAMILY", "Select a family: 2, or sigma0=1e4. Repeatable.")
    ] = None,
    mode: Annotated[
        _Texts, define_option("MODE", "Select a mode: 1, m=2 or all. Repeatable.")
    ] = None,
    flux: Annotated[
        bool | None,
        typer.Option(
            "--flux/--luminosity", description="The x axis of the relation.", show_default=False
        ),
    ] = None,
    data: Annotated[
        list[Path] | None, define_option("TABLE", "Observed QPOs to overlay on the relation.")
    ] = None,
) -> None:
    """Write figures as PDF or PNG, or a movie of the maps as GIF or MP4.

    Figures of a run: lightcurves, steady-spectra, peak-location, dynamic-spectra, spectra, peaks,
    time-latitude, maps, reynolds-stress, heating, epicyclic, budgets, resolution, movie.

    Figures of a campaign: relation, convergence, spectrum, energy, frequency-luminosity,
    fpds-luminosity, paper; and after `spreadlayer stability`: steady-layer, growth, onset, wave.

    Example:
        spreadlayer plot results/demo relation -o relation.pdf
        spreadlayer plot results/demo relation --mode m=1 --data qpos.csv
        spreadlayer plot results/demo spectrum --point mdot=2e-8 --point mdot=3e-8
        spreadlayer plot run.h5 maps --at 0.05 -o maps.png
        spreadlayer plot campaign.yaml movie --run 3LR -o belt.gif
    """
    from spreadlayer.sweep.cli.plotting import PlotOptions
    from spreadlayer.sweep.presentation.figures.export import ExportOptions, write_figures

    options = PlotOptions(
        source, figures or (), run or (), observer or (), by or (), family or (), mode or (), flux,
        _get_only_value(data, "--data"), start, stop, _get_only_value(at, "--at"),
        _get_only_value(peak, "--peak"), window, max_hz, point or (),
    )  # fmt: skip
    export_options = ExportOptions(output, file_format, dpi, fps, title)
    with options.open_jobs() as (path, jobs, notes):
        for result in chain(write_figures(path, jobs, export_options, bool(figures)), notes):
            if isinstance(result, Path):
                print(result, flush=True)
            else:
                print_notes(result)
