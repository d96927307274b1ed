"""Retries after transient I/O errors, and the messages for persistent ones.

An `OSError` says nothing about a file's content. It never counts as corruption, and no file is
removed because of it.
"""

import errno
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from spreadlayer.core.errors import SpreadlayerError

#: The delay before each retry. Their sum is far below `locks.LEASE_S`.
RETRY_DELAYS_S: tuple[float, ...] = (0.1, 0.5, 2.0, 5.0)

#: Errors of a network file system while a server restarts or a client reconnects.
_TRANSIENT_ERRNOS = {
    errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.EAGAIN, errno.ENOTCONN, errno.ESHUTDOWN,
}  # fmt: skip
_DISK_FULL_ERRNOS = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}

log = logging.getLogger(__name__)


class StorageError(SpreadlayerError):
    """An I/O error that persisted after all retries. The file itself may be intact."""


def is_transient_error(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in _TRANSIENT_ERRNOS


def is_disk_error(error: BaseException) -> bool:
    """Return whether a `StorageError` is caused by a failing or full disk, not by one file."""
    cause = error.__cause__
    return is_transient_error(cause or error) or (
        isinstance(cause, OSError) and cause.errno in _DISK_FULL_ERRNOS
    )


def retry_io[T](action: Callable[[], T], path: Path) -> T:
    """Call `action`, retry after each transient error, and propagate the last error unchanged.

    `action` must open `path` itself, because a stale file handle does not recover.
    """
    for delay in RETRY_DELAYS_S:
        try:
            return action()
        except OSError as error:
            if not is_transient_error(error):
                raise
            log.warning("warning: %s: %s; retrying in %g s", path, error.strerror, delay)
        time.sleep(delay)
    return action()


def retry_read[T](action: Callable[[], T], path: Path) -> T:
    """Like `retry_io`, but raise `StorageError` for every error except `FileNotFoundError`."""
    try:
        return retry_io(action, path)
    except FileNotFoundError:
        raise
    except OSError as error:
        raise build_storage_error(error, path, "read") from error


def read_bytes(path: Path) -> bytes:
    """Raise `FileNotFoundError` if `path` is missing, and `StorageError` if it is unreadable."""
    return retry_read(path.read_bytes, path)


def build_storage_error(error: OSError, path: Path, operation: str) -> StorageError:
    """Convert `error`, raised by the `operation` "read" or "write" on `path`."""
    if is_transient_error(error):
        hint = "the file system failed, and nothing was removed; repeat the command later"
    elif error.errno in _DISK_FULL_ERRNOS:
        hint = "free disk space and repeat the command to resume"
    elif operation == "write":
        hint = "choose a writable path"
    else:
        hint = "check the path and its permissions"
    cause = error.strerror or str(error)
    if error.filename and str(error.filename) != str(path):
        cause += f": {error.filename}"
    return StorageError(f"cannot {operation} {path} ({cause}); {hint}")


@contextmanager
def translate_os_errors(path: Path) -> Iterator[None]:
    """Convert an `OSError` raised while writing `path` to `StorageError`."""
    try:
        yield
    except OSError as error:
        raise build_storage_error(error, path, "write") from error
