"""Computation and caching of the JSON stability record of a star or of a family's onset."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from spreadlayer.core.parameters import Parameters
from spreadlayer.sweep.analysis.rows import Record
from spreadlayer.sweep.campaign.automatic_rates import CACHE_DIRECTORY
from spreadlayer.sweep.io import cache

if TYPE_CHECKING:
    from spreadlayer.core.stability.search import LinearMode
    from spreadlayer.core.stability.zonal_layer import ZonalLayer


def load_record(output_directory: Path, name: str) -> Record | None:
    """Return a cached record, or None if it is missing, corrupt or from other source code."""
    return cache.load_cached(*_get_cache_entry(output_directory, name))


def store_record(output_directory: Path, name: str, record: Record) -> None:
    """Cache a record. `name` must identify all of its inputs."""
    cache.store_cached(*_get_cache_entry(output_directory, name), record)


def compute_star_record(star: Parameters) -> Record:
    """Return a star's verdict and modes, and the arrays that its figures need."""
    from spreadlayer.core.stability.analysis import analyse_stability

    result = analyse_stability(star)
    record: Record = {
        "verdict": result.verdict,
        "notes": list(result.notes),
        "modes": [_serialise_mode(mode) for mode in result.modes],
    }
    if (layer := result.layer) is not None:
        profiles = layer.compute_profiles()
        record |= {
            "equator_hz": layer.equator_hz,
            "total_luminosity_erg_s": layer.luminosity,
            "thickness": layer.thickness,
            "profiles": {name: _to_rounded_list(values) for name, values in profiles.items()},
        }
        if result.fastest_mode is not None and result.fastest_mode.unstable:
            record["shape"] = _compute_mode_shape(layer, result.fastest_mode)
    return record


def compute_onset_record(star: Parameters, stable: float | None, unstable: float | None) -> Record:
    """Return the rates that bracket a family's onset, and the unstable mode there."""
    from spreadlayer.core.stability.analysis import find_onset

    onset = find_onset(star, stable, unstable)
    return vars(onset) | {"mode": onset.mode and _serialise_mode(onset.mode)}


def _serialise_mode(mode: LinearMode) -> Record:
    return asdict(mode) | {"unstable": mode.unstable}


def _compute_mode_shape(layer: ZonalLayer, mode: LinearMode) -> Record:
    """The real and imaginary parts of δΣ/Σ and δQ⁻/Q⁻ against latitude."""
    from spreadlayer.core.stability.search import ModeSearch

    base, amplitude = ModeSearch(layer).compute_eigenfunction(mode)
    perturbations = base.compute_relative_perturbations(amplitude)
    latitudes = _to_rounded_list(base.compute_profiles()["latitude_deg"])
    parts = {name: [*map(_to_rounded_list, (z.real, z.imag))] for name, z in perturbations.items()}
    return {"mode": _serialise_mode(mode), "latitude_deg": latitudes, **parts}


def _to_rounded_list(values: np.ndarray) -> list[float]:
    return [float(f"{value:.6g}") for value in values]


def _get_cache_entry(output_directory: Path, name: str) -> tuple[Path, str]:
    """Return the path and the key of a record."""
    source_digest = cache.compute_file_digest(Path(__file__))
    key = cache.compute_input_digest(cache.Scope.SOLVER, name, source_digest)
    return output_directory / CACHE_DIRECTORY / f"{name}.json", key
