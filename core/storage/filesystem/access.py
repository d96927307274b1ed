"""File queries, reads and removals that retry after transient I/O errors.

pathlib's predicates and globs report an I/O error as a missing file. These raise `StorageError`.
"""

import io
import itertools
import os
import stat
from contextlib import suppress
from pathlib import Path
from typing import Any

from spreadlayer.core.storage.filesystem import io_retry
from spreadlayer.core.storage.filesystem.io_retry import StorageError, retry_read


class StaleFileError(StorageError):
    """A file is missing, or another host has replaced it since it was opened."""


def stat_path(path: Path, *, follow_links: bool = True) -> os.stat_result | None:
    """Return None if `path` does not exist."""

    def try_stat() -> os.stat_result | None:
        try:
            return path.stat(follow_symlinks=follow_links)
        except FileNotFoundError, NotADirectoryError, ValueError:  # ValueError: a null byte
            return None

    return retry_read(try_stat, path)


def path_exists(path: Path) -> bool:
    return stat_path(path) is not None


def is_file(path: Path) -> bool:
    return (status := stat_path(path)) is not None and stat.S_ISREG(status.st_mode)


def is_directory(path: Path) -> bool:
    return (status := stat_path(path)) is not None and stat.S_ISDIR(status.st_mode)


def list_directory(directory: Path, pattern: str = "*") -> list[Path]:
    """Return the entries that match the glob `pattern`; none if `directory` does not exist."""

    def list_entries() -> list[Path]:
        try:
            return [path for path in directory.iterdir() if path.match(pattern)]
        except FileNotFoundError, NotADirectoryError:
            return []

    return retry_read(list_entries, directory)


def list_files_recursively(directory: Path) -> list[Path]:
    files = []
    for path in sorted(list_directory(directory)):
        files += list_files_recursively(path) if is_directory(path) else [path]
    return files


def make_directory(path: Path) -> None:
    """Create a directory and its parents unless it exists. Raise `OSError`, for `retry_io`.

    `Path.mkdir(exist_ok=True)` would report an I/O error as `FileExistsError`, which is final.
    """
    try:
        path.mkdir(parents=True)
    except FileExistsError:
        if not stat.S_ISDIR(path.stat().st_mode):
            raise


def remove_file(path: Path) -> None:
    """A missing file is not an error."""
    with io_retry.translate_os_errors(path):
        io_retry.retry_io(lambda: path.unlink(missing_ok=True), path)


def find_quarantine_path(path: Path) -> Path:
    """Return the first of PATH.damaged, PATH.damaged-2, … that does not exist."""
    suffixes = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    names = (path.with_name(f"{path.name}.damaged{suffix}") for suffix in suffixes)
    return next(name for name in names if stat_path(name, follow_links=False) is None)


class RetryingReader(io.RawIOBase):
    """A read-only file that is reopened after a transient error.

    It raises `StorageError`, never `OSError`, which zipfile and HDF5 would report as corruption.
    With `may_grow`, a change of size or modification time does not count as a replacement.
    """

    #: For callers of a library that swallows exceptions.
    first_error: StorageError | None = None
    _descriptor: int | None = None

    def __init__(self, path: Path, *, may_grow: bool = False):
        self._path = path
        self._may_grow = may_grow
        self._identity: tuple[int, ...] | None = None
        self._position = self._size = 0
        self._read_at(0, 0)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError(f"negative seek position {position}")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        count = 0
        while count < len(view) and (data := self._read_at(self._position, len(view) - count)):
            view[count : count + len(data)] = data
            count += len(data)
            self._position += len(data)
        return count

    def close(self) -> None:
        self._close_descriptor()
        self.first_error = None  # its traceback keeps HDF5's handle open, which crashes at exit
        super().close()

    def _read_at(self, position: int, size: int) -> bytes:
        if self.closed:
            raise ValueError(f"read from closed file {self._path}")
        try:
            try:
                return retry_read(lambda: self._read_once(position, size), self._path)
            except FileNotFoundError:
                raise StaleFileError(
                    f"{self._path} was removed or replaced while it was read; repeat the command"
                ) from None
        except StorageError as error:
            self.first_error = self.first_error or error
            raise

    def _read_once(self, position: int, size: int) -> bytes:
        try:
            descriptor = self._open_descriptor() if self._descriptor is None else self._descriptor
            # A corrupt file may contain an offset far beyond its end, for which pread fails.
            size = min(size, self._size - position)
            return os.pread(descriptor, size, position) if size > 0 else b""
        except OSError:
            self._close_descriptor()
            raise

    def _open_descriptor(self) -> int:
        self._descriptor = os.open(self._path, os.O_RDONLY)
        status = os.fstat(self._descriptor)
        version = () if self._may_grow else (status.st_size, status.st_mtime_ns)
        identity = (status.st_ino, *version)
        if self._identity not in (None, identity):
            raise FileNotFoundError
        self._identity, self._size = identity, status.st_size
        return self._descriptor

    def _close_descriptor(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            with suppress(OSError):
                os.close(descriptor)
