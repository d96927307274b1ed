"""Cache files for light curves from the surface record, which measurements and figures share."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from spreadlayer.core.observing.lightcurves import ObservableRun, Real, compute_observed_lightcurve
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.storage.filesystem.io_retry import StorageError
from spreadlayer.sweep.io import cache


class LightCurveCache:
    """The light curves of one run. Create it before the run is opened, since a run may advance."""

    def __init__(self, run_path: Path, output_directory: Path):
        self._run_digest = cache.compute_run_digest(run_path, output_directory)
        self._directory = output_directory / cache.STATE_DIRECTORY / "lightcurves"
        self._stem = run_path.stem

    def load_or_compute(self, run: ObservableRun, observer: Observer) -> Real:
        observer_digest = cache.compute_input_digest(None, observer)
        path = self._directory / f"{self._stem}-{observer_digest[:12]}.json"
        inputs = self._run_digest, len(run.time), observer
        key = cache.compute_input_digest(cache.Scope.SOLVER, *inputs)
        if (stored := cache.load_cached(path, key)) is not None:
            return np.array(stored, dtype=float)
        luminosity = compute_observed_lightcurve(run, observer)[1]
        with suppress(StorageError):  # the output directory may not be writable
            cache.store_cached(path, key, luminosity.tolist())
        return luminosity


def load_lightcurve(
    run: ObservableRun, observer: Observer, lightcurve_cache: LightCurveCache | None
) -> Real:
    """Return the luminosity in erg/s at each of `run.time`. Only slow light curves are cached."""
    if lightcurve_cache and observer.needs_surface:
        return lightcurve_cache.load_or_compute(run, observer)
    return compute_observed_lightcurve(run, observer)[1]
