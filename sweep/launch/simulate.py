"""The simulation of one task of a plan, as a Snakemake job or for a rank of the farm."""

import faulthandler
import math
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.simulation import MAX_THREADS, simulate
from spreadlayer.core.storage.filesystem.io_retry import StorageError, is_transient_error
from spreadlayer.core.storage.filesystem.locks import RunLockedError
from spreadlayer.core.storage.filesystem.signals import StopRequest
from spreadlayer.core.storage.run_file.status import RunState
from spreadlayer.sweep.io.progress import display_run_progress
from spreadlayer.sweep.launch.completion_markers import ERROR, FINAL_STATUSES, CompletionMarkerStore
from spreadlayer.sweep.launch.job_plan import JobPlan

LOCK_POLL_SECONDS = 2.0

#: The delays before each retry after a transient I/O error. A file server may need minutes.
DISK_RETRY_DELAYS_S = (10.0, 50.0, 240.0)


def run_to_completion(
    plan: JobPlan, task_id: str, threads: int, stop_time: float, stop: StopRequest
) -> bool:
    """Simulate a task to a final status and write its marker. Return False if stopped earlier.

    An error that a retry would repeat, such as a corrupt file, is also recorded in the marker, so
    that it does not block the rest of the campaign. `stop_time` is a Unix time in s.
    """
    faulthandler.enable(2)  # logs a crash in compiled code; see exit_status.py
    markers, task = CompletionMarkerStore(plan), plan.tasks[task_id]
    simulator = Simulator(plan, threads, stop_time, stop)
    try:
        if task.ladder:
            from spreadlayer.sweep.launch.ladders import run_ladder  # loads pandas

            state = run_ladder(simulator.simulate_run, plan, task_id, stop)
        else:
            parent_path = plan.get_run_path(task.parent) if task.parent else None
            state = simulator.simulate_run(task.parameters, plan.get_run_path(task_id), parent_path)
    except SpreadlayerError as error:
        _log_message(str(error))
        markers.record_run(task_id, ERROR, str(error))
        return True
    if state is not None:
        markers.record_run(task_id, state.status, state.reason)
    return state is not None


@dataclass(frozen=True)
class Simulator:
    """The limits of one job. `stop_time` is a Unix time in s."""

    plan: JobPlan
    threads: int
    stop_time: float
    stop: StopRequest

    def simulate_run(
        self, run: Parameters, path: Path, parent_path: Path | None, max_threads: int = MAX_THREADS
    ) -> RunState | None:
        """Return the final state of `run`, or None if it was stopped earlier."""
        state = self._simulate_when_unlocked(run, path, parent_path, min(self.threads, max_threads))
        if state is None:
            return None
        reason = f": {state.reason}" if state.reason else ""
        is_final = state.status in FINAL_STATUSES
        suffix = "" if is_final else "; it resumes from that time"
        _log_message(f"{path.stem} is {state.status} at t = {state.t_reached:g} s{reason}{suffix}")
        return state if is_final else None

    def _simulate_when_unlocked(
        self, run: Parameters, path: Path, parent_path: Path | None, threads: int
    ) -> RunState | None:
        """Wait for any other writer, such as an orphaned job, and retry transient I/O errors."""
        is_wait_logged, retry_delays = False, list(DISK_RETRY_DELAYS_S)
        while not self.stop.reason:
            seconds_left = max(self.stop_time - time.time(), LOCK_POLL_SECONDS)
            try:
                with display_run_progress(path.stem) as progress:
                    return simulate(
                        run,
                        path,
                        threads=threads,
                        checkpoint_interval=self.plan.cluster.checkpoint_interval,
                        start_from=parent_path,
                        max_wall_time=seconds_left if math.isfinite(seconds_left) else None,
                        progress=progress,
                        stop=self.stop,
                    )
            except RunLockedError:
                if not is_wait_logged:
                    _log_message(f"waiting for the process that is writing {path.stem}")
                    is_wait_logged = True
                if time.time() > self.stop_time:
                    break
                time.sleep(LOCK_POLL_SECONDS)
            except StorageError as error:
                if not (is_transient_error(error.__cause__ or error) and retry_delays):
                    raise
                retry_time = min(time.time() + retry_delays.pop(0), self.stop_time)
                _log_message(f"waiting for the file system: {error}")
                while time.time() < retry_time and not self.stop.reason:
                    time.sleep(0.2)
        return None


def _log_message(text: str) -> None:
    with suppress(OSError):  # the log is on the same file system as the run
        print(text, file=sys.stderr, flush=True)
