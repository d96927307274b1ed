"""Writing the run file from a checkpoint and its journal."""

import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from spreadlayer.core import quantities
from spreadlayer.core.observing.moments import compute_luminosity, list_moment_indices
from spreadlayer.core.parameters import Parameters, get_parameter_unit
from spreadlayer.core.storage import header
from spreadlayer.core.storage.header import Floats, RowTable, RunHeader, StoredRun, iter_blocks
from spreadlayer.core.storage.run_file.checksum import append_checksum
from spreadlayer.core.storage.run_file.hdf5 import DEFAULT_OBSERVERS, format_lightcurve_name

#: Table name → the description of its group, and the unit and description of each column.
_TABLE_METADATA: dict[str, tuple[str, Mapping[str, tuple[str, str]]]] = {
    "series": ("budgets and diagnostics at every sample", quantities.SERIES),
    "moments": (
        "harmonic coefficients at every sample, for grid/moment_l and grid/moment_m",
        {"flux": quantities.PROFILES["flux"]},
    ),
    "surface": (
        "harmonic coefficients at every sample, for relativistic light curves",
        {"coefficients": ("", "flux in erg/(s cm2); spheroidal, toroidal speed in cm/s")},
    ),
    "profiles": ("longitude averages against grid/colatitude", quantities.PROFILES),
    "snapshots": ("harmonic coefficients for grid/l and grid/m", quantities.SNAPSHOT),
    "ends": ("snapshots at each completion or numerical breakdown", quantities.SNAPSHOT),
}


def write_run_file(run_header: RunHeader, source: StoredRun | None, path: Path) -> None:
    """Write the data of `source` to `path` block by block. A full disk raises `OSError`."""
    tables, restart_state = (source.tables, source.read_restart_state()) if source else ({}, {})
    with _create_file(path) as (file, stream):
        _set_attributes(file, run_header.to_attributes())
        _write_parameters(file.create_group("parameters"), run_header.parameters)
        _write_grid(file.create_group("grid"), run_header.parameters)
        for name, table in tables.items():
            _write_table(file.create_group(name, track_order=True), table, stream)
        if tables:
            _write_lightcurves(file, run_header.parameters, tables["moments"])
        group = file.create_group("restart")
        _set_attributes(group, {"description": "the solver's internal state at the last sample"})
        for name, values in restart_state.items():
            flat = np.ravel(values)
            dataset = group.create_dataset(name, data=flat, fletcher32=flat.size > 0)
            dataset.attrs["shape"] = np.array(np.shape(values), np.int64)
    append_checksum(path)


def compute_colatitudes_deg(n_latitudes: int) -> Floats:
    """Return the Gauss–Legendre colatitudes of the grid, north to south."""
    return np.degrees(np.arccos(-np.polynomial.legendre.leggauss(n_latitudes)[0]))


class _DeferringStream(io.FileIO):
    """A file that defers its I/O errors, because HDF5 cannot close a file after one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        written = 0
        with self._defer_errors():
            while self.error is None and written < len(view):
                written += super().write(view[written:])
        return len(view)

    def readinto(self, buffer: Any) -> int:
        with self._defer_errors():
            return super().readinto(buffer) or 0
        return 0

    def truncate(self, size: int | None = None) -> int:
        with self._defer_errors():
            return super().truncate(size)
        return 0

    def raise_deferred_error(self) -> None:
        if self.error is not None:
            raise self.error

    def close(self) -> None:
        self.error = None  # its traceback keeps HDF5's handle open, which crashes at exit
        super().close()

    @contextmanager
    def _defer_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error


@contextmanager
def _create_file(path: Path) -> Iterator[tuple[h5py.File, _DeferringStream]]:
    with _DeferringStream(path, "w+") as stream:
        try:
            # The format of HDF5 1.10 is the oldest with checksums on all metadata.
            with h5py.File(stream, "w", libver=("v110", "v110"), rdcc_nbytes=0) as file:
                yield file, stream
        finally:
            stream.raise_deferred_error()


def _set_attributes(node: h5py.HLObject, attributes: Mapping[str, Any]) -> None:
    for name, value in attributes.items():
        node.attrs[name] = _encode_fixed_string(value) if isinstance(value, str) else value


def _encode_fixed_string(text: str) -> NDArray[Any]:
    """HDF5 stores variable-length strings in a heap that has no checksum."""
    data = text.encode(errors="backslashreplace")
    return np.array(data, h5py.string_dtype("utf-8", max(1, len(data))))


def _write_metadata(dataset: h5py.Dataset, unit: str, description: str) -> None:
    _set_attributes(dataset, {"unit": unit, "description": description})


def _write_parameters(group: h5py.Group, parameters: Parameters) -> None:
    for name, value in parameters:
        data = _encode_fixed_string(str(value)) if isinstance(value, str | os.PathLike) else value
        dataset = group.create_dataset(name, data=h5py.Empty("f8") if data is None else data)
        description = Parameters.model_fields[name].description or ""
        _write_metadata(dataset, get_parameter_unit(name), description)


def _write_grid(group: h5py.Group, parameters: Parameters) -> None:
    colatitudes = compute_colatitudes_deg(parameters.n_latitudes)
    orders, degrees = np.triu_indices(parameters.l_max + 1)
    moment_l, moment_m = list_moment_indices(parameters)
    for name, values, unit, description in (
        ("colatitude", colatitudes, "deg", "colatitude of each profile point"),
        ("l", degrees, "", "degree of each coefficient of a snapshot"),
        ("m", orders, "", "order of each coefficient of a snapshot"),
        ("moment_l", moment_l, "", "degree of each moment"),
        ("moment_m", moment_m, "", "order of each moment"),
    ):
        _write_metadata(group.create_dataset(name, data=values), unit, description)


def _create_column(
    group: h5py.Group, name: str, dtype: np.dtype[Any], table: RowTable
) -> h5py.Dataset:
    """Create a dataset whose chunks are the blocks of `table`, so that each is written once."""
    shape = (len(table), *dtype.shape)
    chunks = (min(len(table), header.compute_rows_per_block(table.dtype)), *dtype.shape)
    return group.create_dataset(name, shape, dtype.base, chunks=chunks, fletcher32=True)


def _write_table(group: h5py.Group, table: RowTable, stream: _DeferringStream) -> None:
    description, metadata = _TABLE_METADATA[group.name.lstrip("/")]
    metadata = {"time": ("s", "simulation time"), **metadata}
    _set_attributes(group, {"description": description})
    datasets = {}
    for name in table.dtype.names or ():
        datasets[name] = _create_column(group, name, table.dtype[name], table)
        if name in metadata:  # a column of an earlier release may have no entry
            _write_metadata(datasets[name], *metadata[name])
    for start, stop in iter_blocks(table.dtype, 0, len(table)):
        rows = table.read_rows(start, stop)
        for name, dataset in datasets.items():
            dataset[start:stop] = rows[name]
        stream.raise_deferred_error()


def _write_lightcurves(file: h5py.File, parameters: Parameters, moments: RowTable) -> None:
    file["lightcurves/time"] = file["series/time"]
    datasets = {}
    for angle in DEFAULT_OBSERVERS:
        dataset = _create_column(file, format_lightcurve_name(angle), np.dtype(float), moments)
        _write_metadata(dataset, "erg/s", f"isotropic luminosity at colatitude {angle:g} deg")
        datasets[angle] = dataset
    for start, stop in iter_blocks(moments.dtype, 0, len(moments)):
        flux = moments.read_column("flux", start, stop)
        for angle, dataset in datasets.items():
            dataset[start:stop] = compute_luminosity(parameters, flux, angle)
