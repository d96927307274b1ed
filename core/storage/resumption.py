"""The initial state of a writer: the stored run that it resumes, or a parent run's snapshot."""

import logging
import reprlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.numerics.maps import convert_snapshot
from spreadlayer.core.parameters import (
    FIRST_SCHEME,
    INITIAL_FILE_CONFLICT_HINT,
    RECORDING,
    SCHEME,
    Parameters,
)
from spreadlayer.core.quantities import BUDGETS
from spreadlayer.core.storage import checkpoint
from spreadlayer.core.storage.checkpoint import get_checkpoint_directory
from spreadlayer.core.storage.filesystem.access import find_quarantine_path, path_exists
from spreadlayer.core.storage.filesystem.io_retry import retry_io
from spreadlayer.core.storage.filesystem.locks import find_live_claim, get_lock_directory
from spreadlayer.core.storage.header import (
    Arrays,
    RunHeader,
    StoredRun,
    compute_sample_index,
    compute_sample_time,
)
from spreadlayer.core.storage.migrations import FIRST_SCHEME_DEFECT, find_former_defaults
from spreadlayer.core.storage.provenance import compute_solver_digest, list_equivalent_digests
from spreadlayer.core.storage.run_file import status
from spreadlayer.core.storage.run_file.reader import open_run
from spreadlayer.core.storage.run_file.status import RunScan, has_same_recording, read_stored_header

log = logging.getLogger(__name__)


class ParentFailedError(SpreadlayerError):
    """The parent failed before the child's `start_time`."""


def needs_writer(parameters: Parameters, path: Path) -> bool:
    """This takes no lock, so that a finished run may be in a read-only directory."""
    with status.scan_run(path, header_only=True) as scan:
        _reject_other_run(scan, parameters, path)
        if scan.file is None or not _is_finished(scan.file.header, parameters):
            return True
        _warn_of_ignored_recording(scan.file.header.parameters, parameters, path)
        directories = get_checkpoint_directory(path), get_lock_directory(path)
        if any(map(path_exists, directories)) and find_live_claim(path) is None:
            return True  # to clean up after a killed writer
        scan.file.verify_integrity()
    return False


def choose_resume_point(
    scan: RunScan, parameters: Parameters, path: Path, parent_path: Path | None
) -> tuple[StoredRun | None, RunHeader] | None:
    """Return the source to resume (None for a new run) and its header; None if the run is finished.

    Corrupt files are quarantined and obsolete ones removed. The caller owns the lock.
    """
    _reject_other_run(scan, parameters, path)
    if scan.file is not None and _is_finished(scan.file.header, parameters):
        if scan.latest is scan.file and scan.file.header.status != "partial":
            # The writer was killed between publishing the file and removing its checkpoints.
            _quarantine_corrupt_checkpoints(scan, path, f"{path} contains the complete run")
            checkpoint.remove_checkpoint_directory(get_checkpoint_directory(path))
        return None
    if (source := _choose_source(scan, parameters, path)) is None:
        parent = read_stored_header(parent_path) if parent_path else None
        header = RunHeader(parameters, -1, solver_digests=parent.solver_digests if parent else ())
        if parameters.scheme == FIRST_SCHEME:
            message = "warning: %s starts with scheme %d, which %s"
            log.warning(message, path, FIRST_SCHEME, FIRST_SCHEME_DEFECT)
    else:
        header = source.header
        _warn_of_ignored_recording(header.parameters, parameters, path)
        if header.index <= parameters.last_sample:
            extended = header.parameters.model_copy(update={"duration": parameters.duration})
            header = replace(header, parameters=extended)
    if header.index < parameters.last_sample:
        _warn_of_mixed_solvers(header, path, parent_path if source is None else None)
    return source, header


def _is_finished(header: RunHeader, parameters: Parameters) -> bool:
    """A run that failed before its first sample is retried, since its parent may be valid now."""
    return header.index >= parameters.last_sample or (header.failed and header.index >= 0)


def _reject_other_run(scan: RunScan, parameters: Parameters, path: Path) -> None:
    """Raise if the run at `path` has another identity than `parameters`.

    Checkpoints without a run file belong to a removed run, unless only defaults differ.
    """
    source = scan.file or scan.checkpoint
    if source is None:
        return
    stored, requested = source.header.parameters.identity(), parameters.identity()
    changes = {key: (stored[key], new) for key, new in requested.items() if stored[key] != new}
    if not changes:
        return
    abbreviate = reprlib.Repr(maxstring=80, maxtuple=3).repr
    differences = "; ".join(
        f"{key}: stored {abbreviate(old)}, requested {abbreviate(new)}"
        for key, (old, new) in changes.items()
    )
    if settings := find_former_defaults(changes, has_sink=stored["depletion_time"] is not None):
        raise SpreadlayerError(
            f"{path} contains a run with other defaults ({differences}); "
            f"add {' and '.join(settings)} to resume it, or choose another file"
        )
    if scan.file or scan.file_error:
        raise SpreadlayerError(
            f"{path} contains a run with other parameters ({differences}); "
            "use the stored parameters to resume it, choose another file, or remove it"
        )


def _choose_source(scan: RunScan, parameters: Parameters, path: Path) -> StoredRun | None:
    source = scan.latest
    if scan.checkpoint and source and scan.checkpoint.header.index == source.header.index:
        source = scan.checkpoint  # its journal need not be rebuilt
    if source is not None and source.header.index < 0:
        source = None
    is_removed = scan.file is None and scan.file_error is None
    if source and is_removed and not has_same_recording(source.header.parameters, parameters):
        directory = get_checkpoint_directory(path)
        log.warning("warning: discarding %s, which belongs to a removed run", directory)
        source = None

    fallback = "restarting the run"
    if source is not None:
        fallback = f"falling back to {source.path}, at t = {source.header.t_reached:g} s"
    _quarantine_corrupt_checkpoints(scan, path, fallback)
    if scan.file_error is not None:
        quarantine = find_quarantine_path(path)
        retry_io(lambda: path.replace(quarantine), path)
        log.warning("warning: %s is corrupt and was moved to %s; %s", path, quarantine, fallback)
    return source


def _quarantine_corrupt_checkpoints(scan: RunScan, path: Path, fallback: str) -> None:
    if errors := scan.corrupt_checkpoints:
        quarantine = checkpoint.quarantine_checkpoints(get_checkpoint_directory(path), errors)
        for error in errors.values():
            log.warning("warning: %s and was moved to %s; %s", error, quarantine, fallback)


def _warn_of_mixed_solvers(header: RunHeader, path: Path, parent_path: Path | None) -> None:
    current, accepted = compute_solver_digest(), list_equivalent_digests()
    if others := ", ".join(digest for digest in header.solver_digests if digest not in accepted):
        log.warning(
            f"warning: {parent_path or path} was simulated with solver digest {others}, but the "
            f"current digest is {current}, so {path} will mix solvers; if the physics differs, "
            f"remove {'both runs' if parent_path else 'it and its checkpoints'} and simulate again"
        )


def _warn_of_ignored_recording(stored: Parameters, requested: Parameters, path: Path) -> None:
    """A resumed run keeps the recording settings that it was started with."""
    for name in RECORDING:
        old, new = getattr(stored, name), getattr(requested, name)
        if name in requested.model_fields_set and old != new:
            log.warning(
                f"warning: {path} keeps its {name} = {_format_setting(old)}; "
                f"to record with {_format_setting(new)}, remove it and simulate again"
            )


def _format_setting(value: float) -> str:
    return str(value).lower() if isinstance(value, bool) else f"{value:g}"


def require_scheme_choice(parent_path: Path, path: Path) -> None:
    """Raise if a new run at `path`, which sets no scheme, would continue a run of scheme 1."""
    parent = read_stored_header(parent_path)
    if parent and parent.parameters.scheme == FIRST_SCHEME and read_stored_header(path) is None:
        raise SpreadlayerError(
            f"{path} continues {parent_path}, whose scheme {FIRST_SCHEME} {FIRST_SCHEME_DEFECT}; "
            f"add scheme={SCHEME} for the current scheme, or scheme={FIRST_SCHEME} to keep it"
        )


def read_parent_info(parent_path: Path, path: Path) -> tuple[Parameters, float]:
    """Return the parent's parameters, and the `start_time` in s of its child at `path`.

    A new child starts at the parent's end. An existing one keeps its `start_time`, even if the
    parent has been extended since.
    """
    with open_run(parent_path) as run:
        parent = run.parameters
    child = read_stored_header(path)
    if child is not None and child.parameters.parent == parent.run_id:
        return parent, child.parameters.start_time
    return parent, compute_sample_time(parent, parent.last_sample)


def build_child_parameters(parameters: Parameters, parent_path: Path, path: Path) -> Parameters:
    """Return `parameters` with `parent` and `start_time` set."""
    if "scheme" not in parameters.model_fields_set:
        require_scheme_choice(parent_path, path)
    parent, start_time = read_parent_info(parent_path, path)
    context = f"{path}, continuing {parent_path}"
    if parameters.initial_file not in (None, parent.initial_file):
        raise SpreadlayerError(f"{context}: initial_file: {INITIAL_FILE_CONFLICT_HINT}")
    values = {"parent": parent.run_id, "start_time": start_time}
    for key, hint in parameters.model_copy(update=values).conflicts().items():
        raise SpreadlayerError(f"{context}: {key}: {hint}")
    return Parameters(**{**dict(parameters), **values})


def read_parent_state(child: Parameters, parent_path: Path | None, path: Path) -> Arrays | None:
    """Return the snapshot from which the run at `path` starts, or None if it has no parent.

    The extra item `errors` is the maximum of each of the parent's budget errors up to that time.
    """
    if child.parent is None:
        return None
    hint = "pass that run's file to --start-from"
    if parent_path is None:
        raise SpreadlayerError(f"{path} continues the run {child.parent}; {hint}")
    status.read_run_state(parent_path, verify=True)  # corruption must not propagate to the child
    with open_run(parent_path) as parent:
        if parent.run_id != child.parent:
            raise SpreadlayerError(
                f"{parent_path} contains the run {parent.run_id}, but the parent of {path} is "
                f"{child.parent}; {hint}"
            )
        start_index = compute_sample_index(parent.parameters, child.start_time)
        start_time = compute_sample_time(parent.parameters, start_index)
        times, interval = parent.snapshot_time, parent.parameters.sample_interval
        distance = np.abs(times - start_time) / interval
        if (distance < 0.5).any():
            if child.tracer and not parent.parameters.tracer:
                log.warning(
                    f"warning: {parent_path} has no tracer, so the tracer of {path} marks only "
                    f"matter accreted after t = {child.start_time:g} s"
                )
            history = parent.time <= start_time + interval / 2
            errors = np.array([parent.series(f"{name}_error")[history].max() for name in BUDGETS])
            snapshot = parent.snapshot(int(distance.argmin()))
            return convert_snapshot(snapshot, parent.parameters, child) | {"errors": errors}
        if parent.status == "failed" and (start_time > parent.t_reached or not len(times)):
            raise ParentFailedError(f"its parent {parent.run_id} failed: {parent.reason}")
        if start_time > parent.t_reached:
            raise SpreadlayerError(
                f"{parent_path} has only reached t = {parent.t_reached:g} s, but {path} has "
                f"start_time = {child.start_time:g} s; finish the parent first"
            )
        raise SpreadlayerError(
            f"{parent_path} has no snapshot at t = {child.start_time:g} s, the start_time of "
            f"{path}; the nearest is at {times[distance.argmin()]:.12g} s, so use that time, or "
            "remove the parent and simulate it again with that duration"
        )
