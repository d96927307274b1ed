"""The two locks of an output directory. Those of a killed process expire: see `RunLock`."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.access import make_directory
from spreadlayer.core.storage.filesystem.locks import RunLock, RunLockedError, find_live_claim
from spreadlayer.sweep.io.cache import STATE_DIRECTORY
from spreadlayer.sweep.io.process import print_notes

_POLL_INTERVAL_S = 1.0


@contextmanager
def lock_sweep(output_directory: Path) -> Iterator[None]:
    """Exclude other sweeps, which would remove this one's markers. Raises if one is running."""
    with ExitStack() as stack:
        if owner := _try_lock(stack, output_directory, "sweep"):
            raise SpreadlayerError(
                f"{output_directory}: a sweep is running ({owner}); "
                "wait for it to exit, stop it, or choose another `output`"
            )
        yield


@contextmanager
def lock_tables(output_directory: Path) -> Iterator[None]:
    """Wait for exclusive access to the tables, the report and their markers."""
    with ExitStack() as stack:
        if owner := _try_lock(stack, output_directory, "tables"):
            print_notes(f"waiting for {owner}, which is writing the tables in {output_directory}")
            while _try_lock(stack, output_directory, "tables"):
                time.sleep(_POLL_INTERVAL_S)
        yield


def _try_lock(stack: ExitStack, output_directory: Path, name: str) -> str | None:
    """Add the lock `name` to `stack`, or else return a description of its owner."""
    path = output_directory.absolute() / STATE_DIRECTORY / name
    make_directory(path.parent)
    try:
        stack.enter_context(RunLock(path))
    except RunLockedError:
        return str(find_live_claim(path) or "another process")
    return None
