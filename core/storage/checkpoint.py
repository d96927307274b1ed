"""The checkpoints and the append-only journal of an unfinished run.

A journal is one headerless file of fixed-size binary rows per table. A checkpoint stores the
solver's state and a `JournalMark` per table. Rows that a crash left beyond the mark are overwritten
on resuming. Neither memory use nor the cost of a checkpoint grows with the run's duration.
"""

import json
import os
import shutil
import zlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, TypedDict, cast

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage import header, migrations
from spreadlayer.core.storage.filesystem import access
from spreadlayer.core.storage.filesystem.access import RetryingReader, list_directory, remove_file
from spreadlayer.core.storage.filesystem.atomic import replace_file
from spreadlayer.core.storage.filesystem.io_retry import retry_io
from spreadlayer.core.storage.header import Arrays, CorruptFileError, RunHeader, iter_blocks

#: The newest checkpoint and one fallback.
RETAINED_CHECKPOINT_COUNT = 2


class JournalMark(TypedDict):
    """The prefix of a journal file that belongs to a checkpoint."""

    columns: list[Any]  # name, dtype and shape of each
    rows: int
    crc32: int


def get_journal_path(directory: Path, table: str) -> Path:
    return directory / f"{table}.rows"


def create_empty_mark(dtype: np.dtype[Any]) -> JournalMark:
    columns = [[name, dtype[name].base.str, dtype[name].shape] for name in dtype.names or ()]
    return JournalMark(columns=columns, rows=0, crc32=0)


def infer_row_dtype(row: Mapping[str, Any]) -> np.dtype[Any]:
    """Return the structured dtype of `row`, with float64 for scalars."""
    cells = [(name, np.asarray(value)) for name, value in row.items()]
    return np.dtype([(key, cell.dtype if cell.ndim else float, cell.shape) for key, cell in cells])


def _get_mark_dtype(mark: JournalMark) -> np.dtype[Any]:
    return np.dtype([(name, base, tuple(shape)) for name, base, shape in mark["columns"]])


class JournalWriter:
    """Appends rows after `mark`, through a buffer of one block. No file stays open.

    Each block is synced when it is written, so that it can be rewritten if the sync fails.
    """

    def __init__(self, path: Path, mark: JournalMark, guard: Callable[[], None]):
        self._path = path
        self._mark = mark.copy()
        self._guard = guard
        dtype = _get_mark_dtype(mark)
        self._column_names = dtype.names or ()
        self._buffer = np.zeros(header.compute_rows_per_block(dtype), dtype)
        self._buffered_row_count = 0

    def append(self, row: Mapping[str, Any]) -> None:
        self._buffer[self._buffered_row_count] = tuple([row[name] for name in self._column_names])
        self._buffered_row_count += 1
        if self._buffered_row_count == len(self._buffer):
            self._flush_buffer()

    def extend(self, rows: NDArray[Any]) -> None:
        self._flush_buffer()
        self._write_rows(rows)

    def commit(self) -> JournalMark:
        """Sync all rows to disk and return the mark that covers them."""
        self._flush_buffer()
        return self._mark.copy()

    def _flush_buffer(self) -> None:
        if self._buffered_row_count:
            self._write_rows(self._buffer[: self._buffered_row_count])
            self._buffered_row_count = 0

    def _write_rows(self, rows: NDArray[Any]) -> None:
        data = rows.tobytes()
        offset = self._mark["rows"] * self._buffer.itemsize
        retry_io(lambda: self._write_bytes(data, offset), self._path)
        self._mark["rows"] += len(rows)
        self._mark["crc32"] = zlib.crc32(data, self._mark["crc32"])

    def _write_bytes(self, data: bytes, offset: int) -> None:
        self._guard()
        descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o666)
        try:
            written = 0
            while written < len(data):
                written += os.pwrite(descriptor, data[written:], offset + written)
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class JournalTable:
    """The rows up to `mark`. They stay readable while a writer appends to or removes the file."""

    def __init__(self, path: Path, mark: JournalMark):
        self._path = path
        self._mark = mark
        self.dtype = _get_mark_dtype(mark)
        self._file = RetryingReader(path, may_grow=True)

    def __len__(self) -> int:
        return self._mark["rows"]

    def read_rows(self, start: int, stop: int) -> NDArray[Any]:
        size = (stop - start) * self.dtype.itemsize
        self._file.seek(start * self.dtype.itemsize)
        data = self._file.read(size)
        if len(data) < size:
            raise CorruptFileError(f"{self._path} is truncated before row {stop}")
        return np.frombuffer(data, self.dtype)

    def read_column(self, name: str, start: int, stop: int) -> NDArray[Any]:
        values = np.empty(stop - start, self.dtype[name])
        for low, high in iter_blocks(self.dtype, start, stop):
            values[low - start : high - start] = self.read_rows(low, high)[name]
        return values

    def verify_integrity(self) -> None:
        checksum = 0
        for start, stop in iter_blocks(self.dtype, 0, len(self)):
            checksum = zlib.crc32(self.read_rows(start, stop).tobytes(), checksum)
        if checksum != self._mark["crc32"]:
            raise CorruptFileError(f"checksum mismatch in {self._path}")

    def close(self) -> None:
        self._file.close()


def get_checkpoint_directory(run_path: Path) -> Path:
    return run_path.with_name(f"{run_path.name}.checkpoints")


def list_checkpoints(directory: Path) -> list[Path]:
    """Return the checkpoints, newest first."""
    return sorted(list_directory(directory, "checkpoint-*.npz"), reverse=True)


def write_checkpoint(
    directory: Path,
    run_header: RunHeader,
    marks: dict[str, JournalMark],
    restart_state: Arrays,
    guard: Callable[[], None],
) -> Path:
    """Write a checkpoint atomically, and only then remove the oldest."""
    contents = {**run_header.to_attributes(), "tables": marks, "restart": list(restart_state)}
    members = {f"restart/{name}": values for name, values in restart_state.items()}
    members["header"] = np.frombuffer(json.dumps(contents).encode(), np.uint8)
    path = directory / f"checkpoint-{run_header.index:08d}.npz"

    def write_archive(temporary: Path) -> None:
        with temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, **members)

    replace_file(path, write_archive, directory, guard)
    for old_path in list_checkpoints(directory)[RETAINED_CHECKPOINT_COUNT:]:
        remove_file(old_path)
    return path


def remove_temporaries(directory: Path) -> None:
    for path in list_directory(directory, "*.tmp"):
        remove_file(path)


def remove_checkpoint_directory(directory: Path) -> None:
    """Remove the checkpoints before the journal, so that no checkpoint ever lacks its rows."""
    for path in [*reversed(list_checkpoints(directory)), *list_directory(directory, "*.rows")]:
        remove_file(path)
    remove_temporaries(directory)
    with suppress(OSError):  # it contains a user's file, or one that NFS retains for a reader
        retry_io(directory.rmdir, directory)


def quarantine_checkpoints(directory: Path, corrupt_paths: Iterable[Path]) -> Path:
    """Move `corrupt_paths` to a new directory, and return that.

    The journal is copied too, because it may contain the corruption and resuming overwrites it.
    """
    quarantine = access.find_quarantine_path(directory)
    retry_io(partial(access.make_directory, quarantine), quarantine)
    for path in list_directory(directory, "*.rows"):
        replace_file(quarantine / path.name, partial(shutil.copyfile, path))
    for path in corrupt_paths:
        retry_io(partial(path.replace, quarantine / path.name), path)
    return quarantine


class Checkpoint:
    """A `StoredRun`. Unless `header_only`, the state is loaded and every row is verified."""

    def __init__(self, path: Path, *, header_only: bool = False):
        self.path = path
        self.tables: dict[str, JournalTable] = {}
        self._restart_state: Arrays = {}
        try:
            self._load_archive(header_only)
        except Exception as error:  # zipfile and NumPy raise many types on corrupt input
            self.close()
            is_other_error = isinstance(error, SpreadlayerError | MemoryError)
            if is_other_error and not isinstance(error, CorruptFileError):
                raise
            raise CorruptFileError(f"checkpoint {path} is corrupt ({error})") from error

    def _load_archive(self, header_only: bool) -> None:
        with RetryingReader(self.path) as file, np.lib.npyio.NpzFile(cast(BinaryIO, file)) as npz:
            if not header_only and npz.zip is not None and (member := npz.zip.testzip()):
                raise CorruptFileError(f"checksum mismatch in {member}")
            contents = json.loads(npz["header"].tobytes())
            self.header = migrations.parse_header(contents, self.path)
            self.marks: dict[str, JournalMark] = contents["tables"]
            if header_only:
                return
            self._restart_state = {name: npz[f"restart/{name}"] for name in contents["restart"]}
        for name, mark in self.marks.items():
            path = get_journal_path(self.path.parent, name)
            try:
                self.tables[name] = JournalTable(path, mark)
            except access.StaleFileError:
                raise CorruptFileError(f"{path} is missing") from None
            self.tables[name].verify_integrity()

    def read_restart_state(self) -> Arrays:
        return self._restart_state

    def close(self) -> None:
        for table in self.tables.values():
            table.close()
