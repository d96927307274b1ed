"""One writer per run, without `flock`, which NFS and Lustre may lack or apply to one node only.

A writer creates a claim, a uniquely named file in the directory RUN.lock, and then lists that
directory. It owns the lock if no other claim is alive, and otherwise removes its claim. Of two
concurrent writers at least one sees the other's claim, so they never both proceed.

A claim's name identifies its process. A local claim is alive while that process exists, and a
remote one while its owner's heartbeat rewrites it. A writer polls for the heartbeat and never
relies on the file's age, because on Lustre each client sets timestamps from its own clock.
"""

import hashlib
import json
import logging
import os
import random
import re
import socket
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.access import list_directory, remove_file
from spreadlayer.core.storage.filesystem.io_retry import StorageError, retry_io, retry_read
from spreadlayer.core.storage.filesystem.signals import StopRequest

HEARTBEAT_S = 2.0
#: A remote claim expires after this long without a heartbeat.
LEASE_S = 60.0

_MAX_ATTEMPTS = 10
_PROGRESS_BYTES = 256
_CLAIM_NAME = re.compile(r"(?P<host>.*)\+(?P<machine>\w+)\+(?P<pid>\d{1,9})\+(?P<start>\d+)\+\w+")

#: Claims of this process whose removal failed with an I/O error. They must not block it.
_abandoned_claims: set[str] = set()

log = logging.getLogger(__name__)


class RunLockedError(SpreadlayerError):
    """Another process is writing the run."""


def _get_machine_id() -> str:
    """Return a digest of the scope in which a pid is unique: host, boot and pid namespace."""
    parts = [socket.gethostname()]
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        parts.append(str(Path("/proc/self/ns/pid").readlink()))
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:12]


def _read_process_stat(pid: int) -> tuple[str, str]:
    """Return the state and the start time in ticks since boot; "" and "0" without /proc."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()
        return fields[0], fields[19]
    except OSError, IndexError:
        return "", "0"


def _is_process_running(pid: int, start_time: str) -> bool:
    """A zombie does not count, nor does a later process that reuses `pid`."""
    try:
        with suppress(PermissionError):  # the process belongs to another user
            os.kill(pid, 0)
    except ProcessLookupError:
        return False
    state, actual_start_time = _read_process_stat(pid)
    return not state or (state not in "ZX" and actual_start_time == start_time)


@dataclass(frozen=True)
class LockClaim:
    path: Path
    host: str
    machine_id: str
    pid: int
    process_start_time: str

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"

    @property
    def is_local(self) -> bool:
        return self.machine_id == _get_machine_id()

    def is_alive(self) -> bool:
        """For a remote claim this depends on clock skew, so it may set a status but not a lock."""
        if self.is_local:
            is_abandoned = self.path.name in _abandoned_claims
            return not is_abandoned and _is_process_running(self.pid, self.process_start_time)
        now, heartbeat = time.time(), self.read_heartbeat_time()
        return heartbeat is not None and now - heartbeat < LEASE_S

    def read_heartbeat_time(self) -> float | None:
        """Return the claim's modification time, or None if it has been removed."""

        def read_mtime() -> float:
            with self.path.open("rb") as file:  # opening makes NFS refresh the attributes
                return os.fstat(file.fileno()).st_mtime

        try:
            return retry_read(read_mtime, self.path)
        except FileNotFoundError:
            return None

    def read_progress(self) -> dict[str, Any]:
        """Return the owner's last `RunLock.progress`; empty if it is unreadable."""
        try:
            return dict(json.loads(self.path.read_bytes()))
        except OSError, ValueError, TypeError:
            return {}


def get_lock_directory(path: Path) -> Path:
    return path.with_name(f"{path.name}.lock")


def list_claims(path: Path) -> list[LockClaim]:
    return [
        LockClaim(entry, match["host"], match["machine"], int(match["pid"]), match["start"])
        for entry in list_directory(get_lock_directory(path))
        if (match := _CLAIM_NAME.fullmatch(entry.name))
    ]


def find_live_claim(path: Path) -> LockClaim | None:
    return next((claim for claim in list_claims(path) if claim.is_alive()), None)


class RunLock:
    """A context manager that locks the run at `path`, or raises `RunLockedError`."""

    def __init__(self, path: Path, stop: StopRequest | None = None):
        self._path = path
        self._stop = stop or StopRequest()
        host = re.sub(r"[^\w.-]", "_", socket.gethostname())[:64]
        pid = os.getpid()
        owner = f"{host}+{_get_machine_id()}+{pid}+{_read_process_stat(pid)[1]}"
        self._claim = get_lock_directory(path) / f"{owner}+{os.urandom(4).hex()}"
        self._released = threading.Event()
        self._heartbeat_thread = threading.Thread(target=self._run_heartbeat, daemon=True)
        #: Written to the claim with each heartbeat.
        self.progress: dict[str, Any] = {}

    def __enter__(self) -> Self:
        try:
            self._acquire_lock()
        except BaseException:
            self._remove_claim()
            raise
        self._heartbeat_thread.start()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._released.set()
        self._heartbeat_thread.join()
        self._remove_claim()

    def check_ownership(self) -> None:
        """Raise if the claim was removed, as happens to a process suspended for `LEASE_S`."""
        try:
            retry_io(lambda: self._claim.open("rb").close(), self._claim)
        except FileNotFoundError:
            raise RunLockedError(
                f"{self._path}: this process lost its lock and has stopped writing; "
                "repeat the command unless another process has resumed the run"
            ) from None

    def _acquire_lock(self) -> None:
        for attempt in range(_MAX_ATTEMPTS):
            retry_io(self._create_claim, self._claim)
            competing = self._list_competing_claims()
            if not competing:
                return
            self._remove_claim()
            all_remote = not any(claim.is_local for claim in competing)
            if all_remote and (live_claim := self._wait_for_lease_expiry(competing)):
                competing = [live_claim]
                break
            # Concurrent writers have both removed their claims; a random backoff breaks the tie.
            time.sleep(random.SystemRandom().uniform(0, 0.02 * (attempt + 1)))
        raise RunLockedError(
            f"{self._path} is being written by {competing[0]}; wait for it to exit, or stop it"
        )

    def _create_claim(self) -> None:
        _abandoned_claims.discard(self._claim.name)
        for _ in range(100):
            with suppress(FileExistsError):
                self._claim.parent.mkdir()
            with suppress(FileNotFoundError):  # another process removed the empty directory
                self._claim.open("ab").close()
                return
        raise SpreadlayerError(f"cannot create a lock in {self._claim.parent}; remove that path")

    def _list_competing_claims(self) -> list[LockClaim]:
        """Return the other claims, after removing those of local processes that have exited."""
        competing = []
        for claim in list_claims(self._path):
            if claim.is_local and not claim.is_alive():
                remove_file(claim.path)  # safe, because claim names are never reused
            elif claim.path != self._claim:
                competing.append(claim)
        return competing

    def _wait_for_lease_expiry(self, claims: list[LockClaim]) -> LockClaim | None:
        """Return a claim that is renewed within `LEASE_S`, or else remove all `claims`."""
        heartbeats = {
            claim: mtime for claim in claims if (mtime := claim.read_heartbeat_time()) is not None
        }
        if heartbeats:
            message = "%s is locked by %s; waiting up to %.0f s for its heartbeat"
            log.warning(message, self._path, next(iter(heartbeats)), LEASE_S)
        deadline = time.monotonic() + LEASE_S
        while heartbeats and time.monotonic() < deadline:
            time.sleep(HEARTBEAT_S / 10)
            for claim, previous in list(heartbeats.items()):
                latest = claim.read_heartbeat_time()
                if latest is None:
                    del heartbeats[claim]
                elif latest != previous or self._stop.reason:
                    return claim
        for claim in heartbeats:
            remove_file(claim.path)
        return None

    def _remove_claim(self) -> None:
        try:
            remove_file(self._claim)
        except StorageError:
            _abandoned_claims.add(self._claim.name)
        with suppress(OSError):  # the directory contains another claim
            retry_io(self._claim.parent.rmdir, self._claim.parent)

    def _run_heartbeat(self) -> None:
        while not self._released.wait(HEARTBEAT_S):
            with suppress(OSError):
                os.utime(self._claim)  # succeeds on a full disk too
                with self._claim.open("r+b") as file:
                    file.write(json.dumps(self.progress).encode().ljust(_PROGRESS_BYTES))
