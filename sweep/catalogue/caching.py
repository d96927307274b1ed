"""One cache file for each run's measurement, so that gathering need not open the run files."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.storage.checkpoint import get_checkpoint_directory, list_checkpoints
from spreadlayer.core.storage.filesystem.access import path_exists
from spreadlayer.core.storage.filesystem.io_retry import StorageError, build_storage_error
from spreadlayer.core.storage.run_file.status import read_run_state, resolve_run_path
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.catalogue.lightcurve_cache import LightCurveCache
from spreadlayer.sweep.catalogue.measure import (
    RunMeasurement,
    build_unreadable_measurement,
    measure_open_run,
)
from spreadlayer.sweep.io import cache


def get_measurement_path(output_directory: Path, run_id: str) -> Path:
    return output_directory / "measurements" / f"{run_id}.json"


def load_or_measure_run(
    run_path: Path,
    observers: Sequence[Observer],
    analysis: AnalysisSettings,
    output_directory: Path,
    duration: float,
) -> RunMeasurement:
    """Return a run's measurement up to `duration` in s, from the cache unless that is stale.

    A corrupt run file gives the status "unreadable". A file system error says nothing about the
    run, so it raises `StorageError` and nothing is stored.
    """
    # Computed first: if the run advances during the measurement, the stored result is stale.
    input_digest = _compute_input_digest(run_path, observers, analysis, output_directory)
    path = get_measurement_path(output_directory, run_path.stem)
    by_duration = cache.load_cached(path, input_digest) or {}
    if measurement := _select_measurement(by_duration, run_path, duration):
        return measurement
    measurement = _measure_run(run_path, observers, analysis, output_directory, duration)
    cache.store_cached(path, input_digest, by_duration | {repr(duration): asdict(measurement)})
    return measurement


def load_measurement(
    run_path: Path,
    observers: Sequence[Observer],
    analysis: AnalysisSettings,
    output_directory: Path,
    duration: float,
) -> RunMeasurement | None:
    """Return what `load_or_measure_run` has cached, or None if it would measure the run."""
    input_digest = _compute_input_digest(run_path, observers, analysis, output_directory)
    path = get_measurement_path(output_directory, run_path.stem)
    return _select_measurement(cache.load_cached(path, input_digest) or {}, run_path, duration)


def _compute_input_digest(
    run_path: Path, observers: Sequence[Observer], analysis: AnalysisSettings, directory: Path
) -> str:
    run_digest = cache.compute_run_digest(run_path, directory)
    settings = analysis.model_dump(exclude={"star_name"})
    return cache.compute_input_digest(cache.Scope.ANALYSIS, run_digest, observers, settings)


def _select_measurement(
    by_duration: Mapping[str, Any], run_path: Path, duration: float
) -> RunMeasurement | None:
    stored = by_duration.get(repr(duration))
    if stored and _is_status_current(stored["outcome"]["status"], run_path, duration):
        return RunMeasurement(**stored)
    return None


def _measure_run(
    run_path: Path,
    observers: Sequence[Observer],
    analysis: AnalysisSettings,
    output_directory: Path,
    duration: float,
) -> RunMeasurement:
    from spreadlayer.core.storage.run_file.reader import open_run

    lightcurve_cache = LightCurveCache(run_path, output_directory)
    try:
        state = read_run_state(run_path, duration, verify=True)
        if state.status in ("queued", "running") and not _has_run_files(run_path):
            return RunMeasurement({"status": state.status, "trusted": False})
        with open_run(run_path) as run:
            measurement = measure_open_run(run, observers, analysis, duration, lightcurve_cache)
    except StorageError:
        raise
    except OSError as error:
        if error.errno and not isinstance(error, FileNotFoundError):
            raise build_storage_error(error, run_path, "read") from error
        return build_unreadable_measurement(str(error))
    except SpreadlayerError as error:
        return build_unreadable_measurement(str(error))
    measurement.outcome |= {"status": state.status, "reason": state.reason or None}
    return measurement


def _has_run_files(run_path: Path) -> bool:
    path = resolve_run_path(run_path)
    return bool(list_checkpoints(get_checkpoint_directory(path))) or path_exists(path)


def _is_status_current(status: str, run_path: Path, duration: float) -> bool:
    """A run can start or stop without a change in its files, so check any non-final status."""
    if status in ("complete", "failed"):
        return True
    try:
        return status == read_run_state(run_path, duration).status
    except StorageError:
        raise
    except SpreadlayerError:
        return False
