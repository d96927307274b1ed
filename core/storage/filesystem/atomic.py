"""Atomic file replacement: a crash or a power failure leaves either the old or the new file."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from spreadlayer.core.storage.filesystem.access import make_directory
from spreadlayer.core.storage.filesystem.io_retry import retry_io, translate_os_errors

#: The file system cannot sync directories, or this directory is not readable.
_DIRECTORY_SYNC_UNSUPPORTED = {errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES}


def replace_file(
    path: Path,
    write: Callable[[Path], object],
    temporary_directory: Path | None = None,
    guard: Callable[[], None] = lambda: None,
) -> None:
    """Call `write` with a temporary path, and rename that to `path`. Raises `StorageError`.

    `temporary_directory` defaults to the parent of `path`. `guard` may raise to prevent the rename.
    After a transient error the whole file is rewritten, because a repeated fsync may succeed
    although the data of the failed one are lost.
    """

    def write_once() -> None:
        if temporary_directory is None:
            make_directory(path.parent)
        with _replace_via_temporary(path, temporary_directory or path.parent, guard) as temporary:
            write(temporary)

    with translate_os_errors(path):
        retry_io(write_once, path)


def write_text(path: Path, text: str) -> None:
    replace_file(path, lambda temporary: temporary.write_text(text, encoding="utf-8"))


@contextmanager
def replace_file_atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path that then replaces `path`. Prefer `replace_file`, which can retry."""
    with translate_os_errors(path):
        retry_io(lambda: make_directory(path.parent), path)
        with _replace_via_temporary(path, path.parent, lambda: None) as temporary:
            yield temporary


@contextmanager
def _replace_via_temporary(
    path: Path, temporary_directory: Path, guard: Callable[[], None]
) -> Iterator[Path]:
    temporary = temporary_directory / f".{os.urandom(6).hex()}.tmp"
    try:
        yield temporary
        _sync_path(temporary, os.O_RDWR)
        guard()
        temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()
    try:
        _sync_path(path.parent, os.O_RDONLY)
    except OSError as error:
        if error.errno not in _DIRECTORY_SYNC_UNSUPPORTED:
            raise


def _sync_path(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
