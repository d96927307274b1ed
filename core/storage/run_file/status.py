"""Locating a run's file and newest valid checkpoint, and deriving its state from their headers.

These functions take no lock, and are safe while the run is being written.
"""

import stat
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Self

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters import RECORDING, Parameters
from spreadlayer.core.storage import header
from spreadlayer.core.storage.checkpoint import (
    Checkpoint,
    get_checkpoint_directory,
    list_checkpoints,
)
from spreadlayer.core.storage.filesystem.access import StaleFileError, stat_path
from spreadlayer.core.storage.filesystem.locks import LockClaim, find_live_claim
from spreadlayer.core.storage.header import CorruptFileError, RunHeader, StoredRun

if TYPE_CHECKING:
    from spreadlayer.core.storage.run_file.hdf5 import RunFile

Status = Literal["queued", "running", "partial", "failed", "complete"]


@dataclass(frozen=True)
class RunState:
    """A run's status. It is complete or failed only once its file contains all its data.

    `reason` says why the run failed or stopped early. `t_reached` is the simulation time in s,
    `seconds_left` is the estimated wall-clock time to the end or None, and `fraction` is the
    completed fraction of the simulated time. `solver_digests` is ordered oldest first.

    >>> state = read_run_state("run.h5")
    >>> state.status, state.fraction
    ('complete', 1.0)
    """

    status: Status
    reason: str = ""
    t_reached: float = 0.0
    seconds_left: float | None = None
    fraction: float = 0.0
    solver_digests: tuple[str, ...] = field(default=(), compare=False)


@dataclass
class RunScan:
    """A run's file and its newest valid checkpoint, open for reading. Either may be missing."""

    file: RunFile | None = None
    checkpoint: Checkpoint | None = None
    #: Set if the run file is corrupt and `checkpoint` is its fallback.
    file_error: CorruptFileError | None = None
    corrupt_checkpoints: dict[Path, CorruptFileError] = field(default_factory=dict)

    @property
    def latest(self) -> StoredRun | None:
        """The source with the higher sample index; the file if they are equal."""
        if self.file is None or self.checkpoint is None:
            return self.file or self.checkpoint
        is_checkpoint_newer = self.checkpoint.header.index > self.file.header.index
        return self.checkpoint if is_checkpoint_newer else self.file

    def close(self) -> None:
        for source in (self.file, self.checkpoint):
            if source is not None:
                source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()


def resolve_run_path(path: Path | str) -> Path:
    """Follow a symbolic link, so that all names of a run use one lock and one journal."""
    path = Path(path)
    status = stat_path(path, follow_links=False)
    is_link = status is not None and stat.S_ISLNK(status.st_mode)
    return path.resolve() if is_link or path.name in ("", "..") else path


def has_same_recording(first: Parameters, second: Parameters) -> bool:
    """Return whether two runs store identical rows up to the shorter duration."""
    return first.identity() == second.identity() and all(
        getattr(first, name) == getattr(second, name) for name in RECORDING
    )


def scan_run(path: Path, *, header_only: bool = False, verify: bool = False) -> RunScan:
    """Open a run. `header_only` applies to the checkpoint; `verify` checks the whole run file.

    A writer publishes the file before it removes the checkpoints, so opening them in the opposite
    order finds at least one.
    """
    scan = RunScan()
    try:
        _open_checkpoint(scan, get_checkpoint_directory(path), header_only)
        _open_file(scan, path, verify)
    except BaseException:
        scan.close()
        raise
    if scan.file is None or scan.checkpoint is None:
        return scan
    if not has_same_recording(scan.file.header.parameters, scan.checkpoint.header.parameters):
        scan.checkpoint.close()  # it belongs to an earlier run at this path
        scan.checkpoint = None
    return scan


def _open_checkpoint(scan: RunScan, directory: Path, header_only: bool) -> None:
    tried: set[Path] = set()
    # List in each iteration: a concurrent writer may have replaced every listed checkpoint.
    while untried := [path for path in list_checkpoints(directory) if path not in tried]:
        tried.add(newest := untried[0])
        try:
            scan.checkpoint = Checkpoint(newest, header_only=header_only)
            return
        except StaleFileError:
            continue
        except CorruptFileError as error:
            if stat_path(newest) is not None:
                scan.corrupt_checkpoints[newest] = error


def _open_file(scan: RunScan, path: Path, verify: bool) -> None:
    status = stat_path(path)
    if status is None or (stat.S_ISREG(status.st_mode) and status.st_size == 0):
        return
    if stat.S_ISDIR(status.st_mode):
        raise SpreadlayerError(f"cannot read {path}: it is a directory; specify a run file")
    from spreadlayer.core.storage.run_file.hdf5 import RunFile  # queued runs need no h5py

    try:
        scan.file = RunFile(path)
        if verify:
            scan.file.verify_integrity()
    except CorruptFileError as error:
        if scan.file is not None:
            scan.file.close()
            scan.file = None
        if scan.checkpoint is None:
            raise
        scan.file_error = error


def read_stored_header(path: Path) -> RunHeader | None:
    with scan_run(resolve_run_path(path), header_only=True) as scan:
        return scan.latest.header if scan.latest else None


def read_run_state(
    path: Path | str, duration: float | None = None, *, verify: bool = False
) -> RunState:
    """Return a run's state relative to `duration` in s, by default the stored duration.

    Raises `SpreadlayerError` if the run is unreadable. With `verify` the whole file is read, and
    corruption raises too, unless the file can be rebuilt from a checkpoint.
    """
    path = resolve_run_path(path)
    claim = find_live_claim(path)
    with scan_run(path, header_only=True, verify=verify) as scan:
        return derive_run_state(scan, duration, claim)


def derive_run_state(scan: RunScan, duration: float | None, claim: LockClaim | None) -> RunState:
    """`claim` is that of the process that is writing the run, if any."""
    if scan.latest is None:
        return RunState("running" if claim else "queued")
    latest, published = scan.latest.header, scan.file.header if scan.file else None
    progress = claim.read_progress() if claim else {}
    if duration is None:
        duration = progress.get("duration", latest.parameters.duration)
    last_index = max(1, header.compute_sample_index(latest.parameters, duration))

    if published and published.index >= last_index:
        state = RunState("complete", "", published.t_reached, 0.0, 1.0)
    elif published and published.failed:
        state = _build_state("failed", published.reason, published, last_index)
    elif claim is None:
        reason = latest.reason or ("" if latest.status == "complete" else "interrupted")
        state = _build_state("partial", reason, latest, last_index)
    elif progress.get("duration") == duration and progress["time"] >= latest.t_reached:
        seconds_left, fraction = progress["seconds_left"], progress["fraction"]
        state = RunState("running", "", progress["time"], seconds_left, fraction)
    else:
        state = _build_state("running", "", latest, last_index)
    return replace(state, solver_digests=latest.solver_digests)


def _build_state(status: Status, reason: str, stored: RunHeader, last_index: int) -> RunState:
    seconds_left = None
    if status != "failed" and stored.index > 0:
        seconds_left = stored.cost["wall_s"] / stored.index * max(0, last_index - stored.index)
    fraction = min(1.0, max(stored.index, 0) / last_index)
    return RunState(status, reason, stored.t_reached, seconds_left, fraction)
