"""Analysing one file outside a campaign: command-line settings, and the rows of a run file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from pydantic import ValidationError

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.parameters import AXES
from spreadlayer.core.storage.filesystem.access import is_file
from spreadlayer.sweep.campaign.analysis import NYQUIST_FRACTION, AnalysisSettings
from spreadlayer.sweep.catalogue import columns

if TYPE_CHECKING:
    from spreadlayer.core.storage.run_file.reader import Run


_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_run_file(path: Path) -> bool:
    """Whether `path` has the suffix or the signature of an HDF5 file."""
    if path.suffix.lower() in (".h5", ".hdf5"):
        return True
    if not is_file(path):
        return False
    with path.open("rb") as file:
        return file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE


def parse_analysis_options(options: Mapping[str, Any]) -> AnalysisSettings:
    """Return the settings for command-line `options`, in which None selects the default."""
    try:
        return AnalysisSettings(**{key: x for key, x in options.items() if x is not None})
    except ValidationError as error:
        messages = [
            f"{_format_option_name(str(x['loc'][0]))}: {x['msg'].replace('Input should', 'must')}"
            if x["loc"]
            else "--min-hz must be less than --max-hz (by default 100 and 2000); change one of them"
            for x in error.errors()
        ]
        raise SpreadlayerError("; ".join(messages)) from None


def analyse_run(
    run: Run, observers: Sequence[Observer], analysis: AnalysisSettings, notes: list[str]
) -> pd.DataFrame:
    """Return the catalogue rows of an open run, and append warnings to `notes`."""
    from spreadlayer.sweep.catalogue.measure import measure_open_run  # slow to import

    parameters, interval = run.parameters, run.parameters.sample_interval
    span = parameters.duration - parameters.start_time
    analysis = adapt_analysis_to_sampling(run.path, analysis, span, interval, notes)
    measurement = measure_open_run(run, observers, analysis)
    if run.status != "complete":
        notes.append(f"the run ends at t = {run.t_reached:g} s ({run.status}: {run.reason})")
    if not measurement.rows["detected"]:
        raise SpreadlayerError(
            "; ".join(measurement.observer_errors or measurement.notes)
            or f"{run.path}: the run ends at t = {run.t_reached:g} s, within its first window of "
            f"{analysis.choose_window(span):g} s; use a shorter --window, or resume the run"
        )
    notes += measurement.notes
    if reason := measurement.outcome["untrusted_reason"]:
        trusted_until = measurement.outcome["trusted_until_s"]
        notes.append(f"not trusted from t = {trusted_until:g} s on: {reason}")
    labels = {"run_id": run.run_id} | {name: getattr(parameters, name) for name in AXES}
    return columns.apply_known_dtypes(pd.DataFrame(labels | measurement.rows))


def adapt_analysis_to_sampling(
    path: Path, analysis: AnalysisSettings, span: float, sample_interval: float, notes: list[str]
) -> AnalysisSettings:
    """Reject explicit settings that conflict with the sampling; narrow a default band instead."""
    max_hz = NYQUIST_FRACTION / (2 * sample_interval)
    if "sample_interval" in analysis.find_curve_conflicts(span, sample_interval):
        explicit = analysis.model_fields_set
        problem = f"a sample interval of {sample_interval:g} s undersamples"
        if "max_hz" in explicit or ("min_hz" in explicit and analysis.min_hz >= max_hz):
            key = "max_hz" if "max_hz" in explicit else "min_hz"
            raise SpreadlayerError(
                f"{path}: {_format_option_name(key)}: {problem} {getattr(analysis, key):g} Hz; "
                f"use less than {max_hz:.4g}"
            )
        min_hz = analysis.min_hz if analysis.min_hz < max_hz else 0.0
        analysis = analysis.model_copy(update={"min_hz": min_hz, "max_hz": max_hz})
        notes.append(f"{problem} the default band, which is reduced to {min_hz:g}–{max_hz:.4g} Hz")
    if conflict := analysis.find_curve_conflicts(span, sample_interval).get("window"):
        raise SpreadlayerError(f"{path}: --window: {conflict}")
    return analysis


def _format_option_name(key: str) -> str:
    return "--" + key.replace("_", "-")
