"""Reading the run file. Each table is a group, and each of its columns a dataset."""

import atexit
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any
from weakref import WeakSet

import h5py
import numpy as np
from numpy.typing import NDArray

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.access import RetryingReader
from spreadlayer.core.storage.header import BLOCK_BYTES, Arrays, CorruptFileError, Floats
from spreadlayer.core.storage.migrations import parse_header
from spreadlayer.core.storage.run_file.checksum import verify_checksum

#: Colatitudes in degrees whose light curves are precomputed in the run file.
DEFAULT_OBSERVERS = (0.0, 45.0, 90.0, 180.0)

_TABLE_NAMES = ("series", "moments", "surface", "profiles", "snapshots", "ends")
_CORRUPTION_HINT = "restore it from a backup, or remove it and simulate again"
#: The offset of the consistency flags in a superblock of version 3, which a writer sets.
_CONSISTENCY_FLAGS_OFFSET = 11


def format_lightcurve_name(observer_deg: float) -> str:
    return f"lightcurves/L_{observer_deg:g}"


@contextmanager
def _translate_hdf5_errors(path: Path, stream: RetryingReader) -> Iterator[None]:
    """Convert the exceptions that h5py raises on invalid content to `CorruptFileError`."""
    stream.first_error = None
    try:
        try:
            yield
        finally:
            if stream.first_error is not None:
                raise stream.first_error  # an I/O error overrides whatever HDF5 reported
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise CorruptFileError(
            f"{path} is corrupt or is not a run file ({cause}); if it was a run, {_CORRUPTION_HINT}"
        ) from error


class GroupTable:
    """A `RowTable` in the run file. Datasets are opened lazily."""

    def __init__(self, group: h5py.Group, path: Path, stream: RetryingReader):
        self._group = group
        self._path = path
        self._stream = stream

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        with _translate_hdf5_errors(self._path, self._stream):
            columns = _get_members(self._group).items()
            return np.dtype([(name, column.dtype, column.shape[1:]) for name, column in columns])

    @cached_property
    def _column_names(self) -> list[str]:
        with _translate_hdf5_errors(self._path, self._stream):
            return list(self._group)

    @cached_property
    def _row_count(self) -> int:
        with _translate_hdf5_errors(self._path, self._stream):
            return len(self._group[next(iter(self._group))])

    def __len__(self) -> int:
        return self._row_count

    def read_rows(self, start: int, stop: int) -> NDArray[Any]:
        rows = np.empty(stop - start, self.dtype)
        for name in self.dtype.names or ():
            rows[name] = self.read_column(name, start, stop)
        return rows

    def read_column(self, name: str, start: int, stop: int) -> NDArray[Any]:
        if name not in self._column_names:
            raise KeyError(name)
        with _translate_hdf5_errors(self._path, self._stream):
            return self._group[name][start:stop]


class RunFile:
    """A `StoredRun`. The file is never edited in place, so HDF5's locking is not needed."""

    def __init__(self, path: Path):
        self.path = path
        # Through a file object HDF5 takes no lock, regardless of HDF5_USE_FILE_LOCKING.
        self._stream = RetryingReader(path)
        try:
            with _translate_hdf5_errors(path, self._stream):
                self._file = h5py.File(self._stream, "r")
                attributes = {name: _to_python(value) for name, value in self._file.attrs.items()}
                self.header = parse_header(attributes, path)
        except BaseException:
            self.close()
            raise
        _open_files.add(self)

    @cached_property
    def tables(self) -> dict[str, GroupTable]:
        with _translate_hdf5_errors(self.path, self._stream):
            names = [name for name in self._file if name in _TABLE_NAMES]
            return {name: GroupTable(self._file[name], self.path, self._stream) for name in names}

    def read_stored_lightcurve(self, observer_deg: float) -> Floats:
        with _translate_hdf5_errors(self.path, self._stream):
            return self._file[format_lightcurve_name(observer_deg)][:]

    def read_restart_state(self) -> Arrays:
        with _translate_hdf5_errors(self.path, self._stream):
            return {
                name: dataset[:].reshape(tuple(dataset.attrs["shape"]))
                for name, dataset in _get_members(self._file["restart"]).items()
            }

    def verify_integrity(self) -> None:
        """Read the whole file, and raise `CorruptFileError` if it fails a checksum."""
        is_valid = verify_checksum(self._stream)
        if is_valid is None:  # written by an earlier release or edited, so use HDF5's checksums
            with _translate_hdf5_errors(self.path, self._stream):
                _read_all_datasets(self._file)
        elif not is_valid:
            self._stream.seek(_CONSISTENCY_FLAGS_OFFSET)
            if any(self._stream.read(1) or b""):  # HDF5 has verified the superblock's own checksum
                command = shlex.join(["h5clear", "-s", str(self.path)])
                raise SpreadlayerError(
                    f"{self.path} is open for writing, or was not closed; close the program that "
                    f"opened it, or if that has ended, run `{command}`"
                )
            message = f"{self.path} is corrupt (checksum mismatch); {_CORRUPTION_HINT}"
            raise CorruptFileError(message)

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        self._stream.close()
        _open_files.discard(self)


_open_files: WeakSet[RunFile] = WeakSet()


@atexit.register
def _close_open_files() -> None:
    """HDF5 would close them after interpreter shutdown, and crash when it calls their streams."""
    for file in list(_open_files):
        file.close()


def _read_all_datasets(node: h5py.Group | h5py.Dataset) -> None:
    dict(node.attrs)
    if isinstance(node, h5py.Group):
        for member in _get_members(node).values():
            _read_all_datasets(member)
    elif node.chunks:
        step = max(node.chunks[0], BLOCK_BYTES * len(node) // max(1, node.nbytes))
        for start in range(0, len(node), step):
            node[start : start + step]


def _get_members(group: h5py.Group) -> dict[str, h5py.Dataset]:
    """Raise for a corrupt member, for which `Group.items` yields None."""
    return {name: group[name] for name in group}


def _to_python(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode() if isinstance(value, bytes) else value
