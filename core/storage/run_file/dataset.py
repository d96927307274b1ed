"""A run as an xarray dataset, whose values are read from the file only when they are used."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray, CachingFileManager
from xarray.core import indexing

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.quantities import MAPS, PROFILES, SERIES
from spreadlayer.core.storage.header import Arrays, Floats, RunData
from spreadlayer.core.storage.run_file.status import has_same_recording

#: The number of rows of a series or profile that are read at once.
_BLOCK_ROWS = 4096


class ExportableRun(RunData, Protocol):
    """The members of `Run` that the dataset reads."""

    path: Path
    status: str
    t_reached: float
    solver_digests: tuple[str, ...]

    @property
    def profile_time(self) -> Floats: ...
    @property
    def colatitude_deg(self) -> Floats: ...
    @property
    def longitude_deg(self) -> Floats: ...
    @property
    def profile_names(self) -> tuple[str, ...]: ...
    def close(self) -> None: ...
    def maps(self, i: int) -> Arrays: ...
    def lightcurve(self, observer_deg: Observer | float) -> Floats: ...


#: Yields a variable's rows at the given indices of its first axis, in blocks.
RowReader = Callable[[ExportableRun, NDArray[np.intp]], Iterator[Floats]]


def build_dataset(run: ExportableRun, path: Path, observers: Sequence[Observer]) -> xr.Dataset:
    """Return the dataset of `Run.to_xarray`. It opens `path` itself, so it outlives `run`."""
    # Without an explicit `mode`, an unpickled manager passes its placeholder to the opener.
    files = CachingFileManager(
        _reopen_run, type(run), path, run.parameters, run.solver_digests, run.t_reached, mode="r"
    )
    coordinates = _build_coordinates(run, observers)
    variables = {}
    for name, dimensions, metadata, read in _iter_variables(run, observers):
        shape = tuple(coordinates[dimension].size for dimension in dimensions)
        lazy: Any = indexing.LazilyIndexedArray(_LazyVariable(files, read, shape))
        values = indexing.CopyOnWriteArray(lazy)
        variables[name] = xr.Variable(dimensions, values, _build_attributes(*metadata))
    attributes = {"run_id": run.parameters.run_id, "status": run.status}
    attributes["parameters"] = run.parameters.model_dump_json()
    dataset = xr.Dataset(variables, coordinates, attributes)
    dataset.set_close(files.close)
    return dataset


def _reopen_run(
    open_run: Callable[[Path], ExportableRun],
    path: Path,
    parameters: Parameters,
    solver_digests: tuple[str, ...],
    t_reached: float,
    mode: str,
) -> ExportableRun:
    """Open `path`, and raise unless it still contains the same run, which may have advanced."""
    run = open_run(path)
    has_same_solver = run.solver_digests[: len(solver_digests)] == solver_digests
    is_same_run = has_same_solver and has_same_recording(run.parameters, parameters)
    if not is_same_run or run.t_reached < t_reached:
        run.close()
        raise _build_changed_error(path)
    return run


def _build_changed_error(path: Path) -> SpreadlayerError:
    return SpreadlayerError(f"{path} has changed; reopen it and call to_xarray() again")


def _build_coordinates(run: ExportableRun, observers: Sequence[Observer]) -> dict[str, xr.Variable]:
    by_angle = not any(observer.needs_surface for observer in observers)
    labels = [observer.colatitude_deg if by_angle else observer.label for observer in observers]
    axes = {
        "time": (_round_times(run.snapshot_time), "s", "time"),
        "profile_time": (_round_times(run.profile_time), "s", "time"),
        "sample_time": (_round_times(run.time), "s", "time"),
        "colatitude": (run.colatitude_deg, "deg", "colatitude"),
        "longitude": (run.longitude_deg, "deg", "longitude"),
        "component": (["x", "y", "z"], "", "component"),
        "observer": (labels, "deg" if by_angle else "", "observer"),
    }
    return {
        name: xr.Variable(name, values, _build_attributes(unit, description))
        for name, (values, unit, description) in axes.items()
    }


def _round_times(times: Floats) -> Floats:
    """Round to 1e-14 s, so that `sel(time=0.3)` finds the time that was stored as 3 × 0.1."""
    return np.round(times, 14)


def _iter_variables(
    run: ExportableRun, observers: Sequence[Observer]
) -> Iterator[tuple[str, tuple[str, ...], tuple[str, str], RowReader]]:
    times = run.snapshot_time
    metadata: tuple[str, str]
    for name, metadata in MAPS.items():
        yield name, ("time", "colatitude", "longitude"), metadata, partial(_read_maps, name, times)
    for name in run.profile_names:
        metadata, read = PROFILES.get(name, ("", name)), partial(_read_rows, "profile", name)
        yield f"{name}_profile", ("profile_time", "colatitude"), metadata, read
    for name in run.series_names:
        dimensions = ("sample_time", "component")[: run.series(name, 0, 1).ndim]
        label = f"{name}_series" if name in MAPS else name
        yield label, dimensions, SERIES.get(name, ("", name)), partial(_read_rows, "series", name)
    read = partial(_read_lightcurves, observers, len(run.time))
    yield "lightcurve", ("observer", "sample_time"), ("erg/s", "isotropic luminosity"), read


def _build_attributes(unit: str, description: str) -> dict[str, str]:
    return {"long_name": description} | ({"units": unit} if unit else {})


def _read_maps(name: str, times: Floats, run: ExportableRun, rows: Any) -> Iterator[Floats]:
    """An unfinished run may have advanced since `times` was read, so look snapshots up by time."""
    indices = {time: index for index, time in enumerate(run.snapshot_time.tolist())}
    if not all(time in indices for time in times[rows]):
        raise _build_changed_error(run.path)
    return (run.maps(indices[time])[name][None] for time in times[rows])


def _read_rows(method: str, name: str, run: ExportableRun, rows: Any) -> Iterator[Floats]:
    for block in np.split(rows, np.flatnonzero(np.diff(rows // _BLOCK_ROWS)) + 1):
        yield getattr(run, method)(name, block.min(), block.max() + 1)[block - block.min()]


def _read_lightcurves(
    observers: Sequence[Observer], sample_count: int, run: ExportableRun, rows: Any
) -> Iterator[Floats]:
    return (run.lightcurve(observers[row])[None, :sample_count] for row in rows)


class _LazyVariable(BackendArray):
    """Each block is indexed as soon as it is read, so a point's time series needs little memory."""

    def __init__(self, files: CachingFileManager[Any], read: RowReader, shape: tuple[int, ...]):
        self._files, self._read = files, read
        self.shape, self.dtype = shape, np.dtype(np.float64)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read_values)

    def _read_values(self, key: tuple[Any, ...]) -> Floats:
        selection = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        shape = [len(indices) for indices in selection if indices.ndim]
        if 0 in shape:
            return np.empty(shape)
        rows, *other_axes = map(np.atleast_1d, selection)
        block_key: tuple[Any, ...] = (slice(None), *np.ix_(*other_axes))
        blocks = self._read(self._files.acquire(), rows)
        values = np.concatenate([block[block_key] for block in blocks])
        return values.astype(np.float64, copy=False).reshape(shape)
