"""Targets of the subprocesses in the lock tests."""

import socket
import time
from contextlib import suppress
from pathlib import Path

from spreadlayer.core.storage.filesystem import locks


def hold_lock(path: Path, host: str | None = None) -> None:
    """Acquire a run's lock and sleep. `host` replaces the host name."""
    locks.HEARTBEAT_S = 0.02
    if host is not None:
        socket.gethostname = lambda: host
    with locks.RunLock(path) as lock:
        lock.progress = {"time": 0.001, "duration": 0.002, "fraction": 0.5, "seconds_left": 7.0}
        time.sleep(120)


def increment_under_lock(path: Path, increment_count: int) -> None:
    """Increment the number in `path` with a read-modify-write that races without the lock."""
    while increment_count:
        with suppress(locks.RunLockedError), locks.RunLock(path):
            count = int(path.read_text())
            time.sleep(0.001)
            path.write_text(str(count + 1))
            increment_count -= 1
