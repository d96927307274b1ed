import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.cli.commands import define_option
from spreadlayer.sweep.io.process import print_notes

if TYPE_CHECKING:
    import pandas as pd

    from spreadlayer.sweep.campaign.analysis import AnalysisSettings


def run_command(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE",
            description="A run file, or a light curve or event list in text, QDP or FITS. "
            "Several photon files are concatenated into one observation.",
        ),
    ],
    window: Annotated[
        str | None,
        define_option(
            "SECONDS",
            "Window length. Default: 1/20 of the duration, at least 20 ms; "
            "for photon counts, long enough to detect the peaks.",
        ),
    ] = None,
    min_hz: Annotated[str | None, define_option("HZ", "Band minimum. Default: 100.")] = None,
    max_hz: Annotated[str | None, define_option("HZ", "Band maximum. Default: 2000.")] = None,
    max_peaks: Annotated[int | None, define_option("N", "Peaks per window. Default: 3.")] = None,
    rms_floor: Annotated[
        float | None, define_option("RMS", "Minimum fractional rms. Default: 1e-6.")
    ] = None,
    distance_kpc: Annotated[
        float | None, define_option("KPC", "Source distance. Default: 10.")
    ] = None,
    budget_tolerance: Annotated[
        float | None, define_option("FRACTION", "Run files: maximum budget error. Default: 0.02.")
    ] = None,
    observer: Annotated[
        list[str] | None,
        define_option("DEG", "Run files: an observer, as in a campaign. Repeatable."),
    ] = None,
    column: Annotated[
        list[str] | None, define_option("NAME|NUMBER", "Tables: a light curve to use. Repeatable.")
    ] = None,
    time_column: Annotated[str | None, define_option("NAME|NUMBER", "Tables: time column.")] = None,
    time_unit: Annotated[str | None, define_option("UNIT", "Tables: time unit.")] = None,
    decimal: Annotated[
        str | None, define_option("point|comma", "Tables: the decimal mark.")
    ] = None,
    encoding: Annotated[str | None, define_option("NAME", "Tables: the text encoding.")] = None,
    gaps: Annotated[
        str | None, define_option("split|bridge|refuse", "Tables: gap handling. Default: split.")
    ] = None,
    method: Annotated[
        str | None, define_option("photons|smooth", "Tables: analysis. Default: by noise level.")
    ] = None,
    segment: Annotated[
        str | None, define_option("SECONDS", "Photon counts: length of the averaged segments.")
    ] = None,
    channels: Annotated[
        tuple[int, int] | None,
        define_option("LOW HIGH", "Event lists: the PI or PHA channels to use."),
    ] = None,
) -> None:
    """Find power-spectrum peaks in time windows of a light curve.

    It writes catalogue rows as CSV.

    Example:
        spreadlayer timing run.h5 --observer 0 --observer 45 > peaks.csv
        spreadlayer timing lightcurve.dat --window 0.025
        spreadlayer timing source.evt.gz --channels 30 1200
    """
    from spreadlayer.sweep.campaign import parse_quantity
    from spreadlayer.sweep.catalogue.single_file import is_run_file, parse_analysis_options
    from spreadlayer.sweep.io.formats import iter_csv_chunks

    def parse_option(text: str | None, unit: str, option: str) -> float | None:
        return None if text is None else parse_quantity(text, unit, key=option)

    analysis = parse_analysis_options(
        {
            "window": parse_option(window, "s", "--window"),
            "min_hz": parse_option(min_hz, "Hz", "--min-hz"),
            "max_hz": parse_option(max_hz, "Hz", "--max-hz"),
            "max_peaks": max_peaks,
            "rms_floor": rms_floor,
            "distance_kpc": distance_kpc,
            "budget_tolerance": budget_tolerance,
        }
    )
    run_options = {"observer": observer, "budget_tolerance": budget_tolerance}
    table_options = {
        "column": column, "time_column": time_column, "time_unit": time_unit,
        "decimal": decimal, "encoding": encoding, "gaps": gaps, "method": method,
        "segment": parse_option(segment, "s", "--segment"), "channels": channels,
    }  # fmt: skip
    notes: list[str] = []
    if run := next(filter(is_run_file, files), None):
        if len(files) > 1:
            raise SpreadlayerError(f"{run}: a run file cannot be concatenated; pass it alone")
        _reject_options(run, table_options, "tables, but this is a run file")
        rows = _analyse_run_file(run, observer or [], analysis, notes)
    else:
        _reject_options(files[0], run_options, "run files, but this is a table")
        rows = _analyse_table_files(files, table_options, analysis, notes)
    print_notes(*notes)
    sys.stdout.writelines(iter_csv_chunks(rows))


def _reject_options(file: Path, options: dict[str, Any], scope: str) -> None:
    flags = [f"--{name.replace('_', '-')}" for name, value in options.items() if value]
    if flags:
        raise SpreadlayerError(f"{file}: {', '.join(flags)}: only for {scope}; omit it")


def _analyse_run_file(
    file: Path, texts: list[str], analysis: AnalysisSettings, notes: list[str]
) -> pd.DataFrame:
    from spreadlayer.core.storage.run_file.reader import open_run
    from spreadlayer.sweep.catalogue.single_file import analyse_run
    from spreadlayer.sweep.cli.observers import parse_observers

    observers = parse_observers(texts)
    with open_run(file) as run:
        return analyse_run(run, observers, analysis, notes)


def _analyse_table_files(
    files: list[Path], options: dict[str, Any], analysis: AnalysisSettings, notes: list[str]
) -> pd.DataFrame:
    from spreadlayer.sweep.io import progress
    from spreadlayer.sweep.observations.catalogue_rows import analyse_observation
    from spreadlayer.sweep.observations.readers.lightcurves import open_observation

    options = {name: value for name, value in options.items() if value is not None}
    columns, segment = options.pop("column", ()), options.pop("segment", None)
    with (
        progress.display_progress(),
        open_observation(files, columns=columns, max_hz=analysis.max_hz, **options) as observation,
    ):
        notes += observation.notes
        return analyse_observation(files[0], observation, analysis, notes, segment)
