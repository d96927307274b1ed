"""Write the figures that accompany a campaign's tables, for the workflow and for archives."""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

from spreadlayer.core.storage.filesystem.access import remove_file
from spreadlayer.sweep.catalogue.loading import ResultTables
from spreadlayer.sweep.presentation.figures.chart import NoPlotDataError
from spreadlayer.sweep.presentation.figures.export import ExportOptions, FigureJob, write_figure
from spreadlayer.sweep.presentation.figures.registry import CAMPAIGN_FIGURES, CampaignPlotData

MAIN_FIGURES = ("relation", "convergence", "spectrum", "energy")


def write_main_figures(
    output_directory: Path, figure_directory: Path, formats: Sequence[str] = ("pdf",)
) -> tuple[list[Path], list[str]]:
    """Write NAME.FORMAT for each of `MAIN_FIGURES`. Return their paths, and notes.

    A figure for which the campaign has too little data gets a note, and loses its earlier files.
    `energy` also writes its table into `output_directory`.
    """
    data, paths, notes = CampaignPlotData(ResultTables(output_directory)), [], []
    for name in MAIN_FIGURES:
        build_chart = cache(partial(CAMPAIGN_FIGURES[name].build, data))
        try:
            build_chart()
        except NoPlotDataError as error:
            notes.append(f"{name} cannot be drawn: {error}")
            for suffix in formats:
                remove_file(figure_directory / f"{name}.{suffix}")
            continue
        for suffix in formats:
            options = ExportOptions(figure_directory / f"{name}.{suffix}")
            write_figure(FigureJob(name, build_chart), options.output, suffix, options)
            paths.append(options.output)
    return paths, notes
