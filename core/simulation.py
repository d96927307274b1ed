"""One run, from its parameters to its file."""

import math
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import threadpool_limits

from spreadlayer.core.errors import NumericalBreakdownError, SpreadlayerError
from spreadlayer.core.numerics.initial_conditions import add_seeded_noise
from spreadlayer.core.numerics.solver import Solver
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.progress import Progress, ProgressCallback, RemainingTimeEstimator
from spreadlayer.core.storage import resumption
from spreadlayer.core.storage.filesystem.access import make_directory
from spreadlayer.core.storage.filesystem.io_retry import retry_io, translate_os_errors
from spreadlayer.core.storage.filesystem.locks import RunLock
from spreadlayer.core.storage.filesystem.signals import StopRequest
from spreadlayer.core.storage.header import StoredRun
from spreadlayer.core.storage.run_file import status
from spreadlayer.core.storage.run_file.status import RunState
from spreadlayer.core.storage.writer import Recorder, RunWriter

MAX_THREADS = 1024

#: Wall-clock time between calls of the `progress` callback.
_REPORT_INTERVAL_S = 0.25
#: If samples take longer than this, a stop signal aborts the current sample immediately.
_SLOW_SAMPLE_S = 0.25


def simulate(
    parameters: Parameters,
    path: Path | str,
    *,
    threads: int = 1,
    checkpoint_interval: float = 300.0,
    start_from: Path | str | None = None,
    max_wall_time: float | None = None,
    progress: ProgressCallback | None = None,
    stop: StopRequest | None = None,
) -> RunState:
    """Simulate up to `parameters.duration` into the run file `path`, resuming an existing run.

    `checkpoint_interval` and `max_wall_time` are wall-clock seconds. `start_from` is the file of
    a parent run, whose last state and time this one starts from. `progress` is called a few times
    a second. `stop` is for a caller that handles the stop signals itself.

    The returned status is "complete", "failed" after a breakdown, or "partial" after SIGTERM,
    SIGUSR1, Ctrl-C or `max_wall_time`. `SpreadlayerError` is raised if `path` contains another run,
    is corrupt, is locked by another process, or is not writable. For a run with earlier defaults,
    the error names the keys to add. The logger `spreadlayer` receives a warning if a run is resumed
    with another solver digest.

    >>> from spreadlayer.core import Parameters
    >>> state = simulate(Parameters(resolution=16, duration=1e-3), "short.h5")
    >>> state.status, state.t_reached
    ('complete', 0.001)
    """
    _check_options(threads, checkpoint_interval, max_wall_time)
    deadline = time.monotonic() + (math.inf if max_wall_time is None else max_wall_time)
    path = status.resolve_run_path(path)
    parent_path = None if start_from is None else Path(start_from)
    with ExitStack() as stack:
        stop = stop or stack.enter_context(StopRequest())
        stack.enter_context(translate_os_errors(path))
        if parent_path is not None and parameters.parent is None:
            parameters = resumption.build_child_parameters(parameters, parent_path, path)
        if not resumption.needs_writer(parameters, path):
            return status.read_run_state(path, parameters.duration)

        retry_io(lambda: make_directory(path.parent), path)
        lock = stack.enter_context(RunLock(path, stop))
        stack.enter_context(threadpool_limits(1))  # only the kernels use `threads`
        job = _SimulationJob(path, threads, checkpoint_interval, deadline, progress, stop, lock)
        if started := job.start_solver(parameters, parent_path):
            job.advance_solver(*started, parameters.last_sample)
        with status.scan_run(path, header_only=True) as scan:
            return status.derive_run_state(scan, parameters.duration, claim=None)


def _check_options(threads: int, checkpoint_interval: float, max_wall_time: float | None) -> None:
    if not 1 <= threads <= MAX_THREADS:
        raise SpreadlayerError(f"threads must be between 1 and {MAX_THREADS}, got {threads}")
    if not checkpoint_interval >= 0:
        raise SpreadlayerError(f"checkpoint interval must be >= 0 s, got {checkpoint_interval:g}")
    if max_wall_time is not None and not max_wall_time >= 0:
        raise SpreadlayerError(f"max wall time must be >= 0 s, got {max_wall_time:g}")


def _restore_solver(source: StoredRun, parameters: Parameters, threads: int) -> Solver:
    try:
        return Solver.from_checkpoint(parameters, source.read_restart_state(), threads)
    except (KeyError, ValueError) as error:
        raise SpreadlayerError(
            f"{source.path} contains an incompatible solver state ({error}); "
            "resume it with the version that wrote it"
        ) from error


@dataclass
class _SimulationJob:
    """The part of one call of `simulate` that runs under `lock`."""

    path: Path
    threads: int
    checkpoint_interval: float
    deadline: float
    progress: ProgressCallback | None
    stop: StopRequest
    lock: RunLock

    def start_solver(
        self, requested: Parameters, parent_path: Path | None
    ) -> tuple[Solver, Recorder] | None:
        """Start or resume the run. Return None if it is finished, or fails at initialisation."""
        with status.scan_run(self.path, verify=True) as scan:
            resume_point = resumption.choose_resume_point(scan, requested, self.path, parent_path)
            if resume_point is None:
                return None
            source, header = resume_point
            parameters, writer = header.parameters, RunWriter(self.path, self.lock.check_ownership)
            recorder = Recorder(writer, header, self.threads)
            if source is not None:
                solver = _restore_solver(source, parameters, self.threads)
                writer.open_journals(source)
            else:
                try:
                    state = resumption.read_parent_state(parameters, parent_path, self.path)
                    state = state and add_seeded_noise(state, parameters.seed)
                    solver = Solver(parameters, self.threads, state)
                except (resumption.ParentFailedError, NumericalBreakdownError) as error:
                    writer.open_journals(None)
                    recorder.publish_empty_run(error)
                    return None
                writer.open_journals(None)
                recorder.record_sample(solver)

            if solver.index >= parameters.last_sample:
                return solver, recorder  # only the file is missing, and `advance_solver` writes it
            if source is None or scan.file is None:
                recorder.publish_run(solver)  # so that the file exists and identifies its run
            elif source is scan.file:
                recorder.write_checkpoint(solver)
            return solver, recorder

    def advance_solver(self, solver: Solver, recorder: Recorder, last_index: int) -> None:
        """Advance to sample `last_index`, a breakdown or a stop request, and publish the run."""
        estimator = RemainingTimeEstimator()
        now = time.monotonic()
        next_checkpoint, next_report = now + self.checkpoint_interval, now
        is_slow, reason, breakdown = True, "", None
        while solver.index < last_index and not reason:
            if now >= next_report:
                self._report_progress(solver, recorder.parameters, estimator)
                next_report = now + _REPORT_INTERVAL_S
            sample_start = now
            try:
                if not is_slow:
                    solver.advance_sample()
                elif restored := self._advance_or_restore(solver, recorder.parameters):
                    solver, reason = restored, self.stop.reason
                    break
            except NumericalBreakdownError as error:
                reason, breakdown = str(error), error
                break
            recorder.record_sample(solver)

            now = time.monotonic()
            is_slow = now - sample_start > _SLOW_SAMPLE_S
            if solver.index < last_index:
                timeout_reason = "stopped at the wall-time limit" if now >= self.deadline else ""
                reason = self.stop.reason or timeout_reason
                if now >= next_checkpoint and not reason:
                    recorder.write_checkpoint(solver)
                    next_checkpoint = time.monotonic() + self.checkpoint_interval
        recorder.publish_run(solver, reason, breakdown)
        self._report_progress(solver, recorder.parameters, estimator)

    def _advance_or_restore(self, solver: Solver, parameters: Parameters) -> Solver | None:
        """Advance by one sample. If a signal interrupts that, return a solver at the old state."""
        state = solver.get_checkpoint()
        if self.stop.run_interruptible(solver.advance_sample):
            return None
        return Solver.from_checkpoint(parameters, state, self.threads)

    def _report_progress(
        self, solver: Solver, parameters: Parameters, estimator: RemainingTimeEstimator
    ) -> None:
        index, last_index = solver.index, parameters.last_sample
        seconds_left = estimator.estimate_seconds_left(time.monotonic(), index, last_index)
        progress = Progress(solver.time, parameters.duration, index / last_index, seconds_left)
        self.lock.progress = progress._asdict()
        if self.progress is not None:
            self.progress(progress)
