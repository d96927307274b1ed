"""Detection of stale output, and the cache files that depend on it.

Every result is stored with one digest of its inputs, its settings and the source of its `Scope`
(`compute_input_digest`). It is stale if and only if that digest has changed. The digest depends on
content only, so a copy of an output directory is as current as the original.
"""

import hashlib
import json
import stat
from contextlib import suppress
from enum import Enum
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from spreadlayer.core.storage.filesystem import access
from spreadlayer.core.storage.filesystem.atomic import write_text
from spreadlayer.core.storage.filesystem.io_retry import StorageError, is_disk_error, read_bytes
from spreadlayer.sweep.io.versions import VERSION_KEY, check_version

FORMAT_VERSION = 1

#: The bookkeeping subdirectory of an output directory. It may be deleted between sweeps.
STATE_DIRECTORY = ".workflow"

_SOURCE_SUFFIXES = (".py", ".html", ".css", ".js")


class Scope(Enum):
    """The source directories that can affect a result. No scope contains cli/ or launch/."""

    SOLVER = ("core",)
    ANALYSIS = (
        *SOLVER,
        "sweep/io",
        "sweep/campaign",
        "sweep/timing",
        "sweep/cost",
        "sweep/catalogue",
        "sweep/analysis",
    )
    PRESENTATION = (*ANALYSIS, "sweep/presentation")


def compute_input_digest(scope: Scope | None, *inputs: Any) -> str:
    """Return the digest of a step's `inputs` and of the source in `scope`, if any.

    Pass a file as its `compute_file_digest` or `compute_run_digest`. A value that JSON cannot
    represent counts by its `repr`, which must be complete: convert arrays and frames to lists.
    """
    source = [compute_source_digest(directory) for directory in scope.value] if scope else []
    return compute_digest(json.dumps([source, inputs], sort_keys=True, default=repr).encode())


def compute_digest(content: bytes) -> str:
    """Return the hexadecimal SHA-256 of `content`."""
    return hashlib.sha256(content).hexdigest()


def compute_file_digest(path: Path) -> str | None:
    """Return the digest of a file's content, or None if the file does not exist."""
    try:
        return compute_digest(read_bytes(path))
    except FileNotFoundError:
        return None


@cache
def compute_source_digest(directory: str, exclude: tuple[str, ...] = ()) -> str:
    """Return the digest of the installed source in `directory`, such as "sweep/timing".

    Hidden files and the subdirectories named in `exclude` are skipped. Raises `OSError` if
    `directory` is missing or unreadable.
    """

    def raise_error(error: OSError) -> None:
        raise error

    package, _, subdirectory = directory.partition("/")
    root = Path(str(files(f"spreadlayer.{package}")), subdirectory)
    digests = {}
    for parent, children, names in root.walk(on_error=raise_error):
        children[:] = [name for name in children if not name.startswith((".", "__pycache__"))]
        if parent == root:
            children[:] = set(children).difference(exclude)
        for name in names:
            if name.endswith(_SOURCE_SUFFIXES) and not name.startswith("."):
                digests[str((parent / name).relative_to(root))] = compute_file_digest(parent / name)
    return compute_input_digest(None, digests)


def compute_run_digest(path: Path, output_directory: Path, *, read_only: bool = False) -> str:
    """Return the digest of the content of the run file at `path` and of its checkpoints.

    A run file is read in full once. Like Git's index, a record in `output_directory` then keeps its
    digest until its size or ctime changes, so any later damage changes the digest.
    With `read_only`, no record is written.
    """
    record_path = output_directory.absolute() / STATE_DIRECTORY / "digests" / f"{path.stem}.json"
    # Imported here, since they load NumPy and an invalid campaign must fail without it.
    from spreadlayer.core.storage.checkpoint import get_checkpoint_directory, list_checkpoints
    from spreadlayer.core.storage.run_file.status import resolve_run_path

    path = resolve_run_path(path)
    checkpoints = list_checkpoints(get_checkpoint_directory(path))
    status = access.stat_path(path)
    file_digest = None
    if status and stat.S_ISREG(status.st_mode):
        try:
            file_digest = _load_or_compute_run_file_digest(
                path, status.st_size, status.st_ctime_ns, record_path, read_only
            )
        except StorageError as error:
            if is_disk_error(error):
                raise
            file_digest = "unreadable"  # the step that opens the run reports the cause
    return compute_input_digest(None, file_digest, list(map(compute_file_digest, checkpoints)))


@cache
def _load_or_compute_run_file_digest(
    path: Path, size: int, ctime_ns: int, record_path: Path, read_only: bool
) -> str:
    from spreadlayer.core.storage.run_file.checksum import read_checksum, verify_checksum

    if digest := load_cached(record_path, [size, ctime_ns]):
        return str(digest)
    with access.RetryingReader(path) as file:
        digest = f"{size} {read_checksum(file)}"
        if not verify_checksum(file):  # damaged, or written before run files had a checksum line
            file.seek(0)
            digest = hashlib.file_digest(file, "sha256").hexdigest()
    if not read_only:
        with suppress(StorageError):  # the output directory may not be writable
            store_cached(record_path, [size, ctime_ns], digest)
    return digest


def store_cached(path: Path, key: Any, content: Any) -> None:
    """Write `content` under `key`, usually an input digest. Both must be JSON values."""
    write_text(path, _prepend_checksum(json.dumps({"basis": key, "content": content})[1:]))


def load_cached(path: Path, key: Any) -> Any:
    """Return the content stored under `key`, or None if the file is missing, corrupt or stale."""
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        text = read_bytes(path).decode()
        stored = json.loads(text)
        check_version(path, stored[VERSION_KEY], FORMAT_VERSION)
        if text == _prepend_checksum(text.partition("\n")[2]) and stored["basis"] == key:
            return stored["content"]
    return None


def _prepend_checksum(body: str) -> str:
    """Open a JSON object with a line that contains the checksum of its remaining `body`."""
    checksum = compute_digest(body.encode())
    return f'{{"{VERSION_KEY}": {FORMAT_VERSION}, "checksum": "{checksum}",\n{body}'
