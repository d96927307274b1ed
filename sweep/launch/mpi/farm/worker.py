"""The simulations of one rank.

Each is a child process, so a crash affects only one run, memory is released between runs, and the
rank keeps responding to messages, which lets rank 0 both coordinate and compute.
"""

import os
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from spreadlayer.core.storage.filesystem.access import make_directory
from spreadlayer.core.storage.filesystem.io_retry import retry_io
from spreadlayer.sweep.io.cpu_count import get_allowed_cores
from spreadlayer.sweep.launch.job_plan import COMMAND, PLAN_VARIABLE
from spreadlayer.sweep.launch.mpi.farm.world import is_bound_to_one_core


@dataclass(frozen=True)
class Assignment:
    """A run to simulate. `threads` is the number that its resolution can use efficiently."""

    plan: Path
    run_id: str
    threads: int
    log: Path


@dataclass(frozen=True)
class WorkerReport:
    """A rank's current run, or the run that has just exited with `exit_status`."""

    run_id: str | None = None
    exit_status: int | None = None
    stopping: bool = False

    @property
    def is_busy(self) -> bool:
        return self.run_id is not None and self.exit_status is None


class Worker:
    """Supervises one simulation at a time, with `threads` threads, or else up to `cores`."""

    def __init__(self, cores: int, threads: int | None):
        self._cores = cores
        self._threads = threads
        self._warned_of_binding = False
        self._run_id: str | None = None
        self._process: subprocess.Popen[bytes] | None = None

    def start_run(self, assignment: Assignment) -> None:
        cores = min(self._cores, len(get_allowed_cores()))
        threads = str(self._threads or min(assignment.threads, cores))
        is_multithreaded = (self._threads or assignment.threads) > 1
        if is_multithreaded and not self._warned_of_binding and is_bound_to_one_core():
            self._warned_of_binding = True
            log_message(
                f"{assignment.run_id} could use several cores, but its rank is bound to one; "
                "pass --cpus-per-task to srun, or --bind-to none to Open MPI's mpiexec"
            )
        environment = {
            **os.environ,
            PLAN_VARIABLE: str(assignment.plan),
            "OMP_NUM_THREADS": threads,
            "OPENBLAS_NUM_THREADS": "1",
            "MKL_NUM_THREADS": "1",
        }
        with retry_io(lambda: _open_log(assignment.log), assignment.log) as log:
            self._process = subprocess.Popen(
                [*COMMAND, "simulate", assignment.run_id, "--threads", threads, "--supervised"],
                env=environment,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
            )
        self._run_id = assignment.run_id

    def has_process_exited(self) -> bool:
        return self._process is not None and self._process.poll() is not None

    def build_report(self, stopping: bool) -> WorkerReport:
        """The exit of a simulation is reported only once."""
        if self._process is None:
            return WorkerReport(stopping=stopping)
        report = WorkerReport(self._run_id, self._process.poll(), stopping)
        if not report.is_busy:
            self.stop_run()
            self._process = None
        return report

    def stop_run(self, wait: bool = False) -> None:
        """Close the simulation's stdin, which makes it write a checkpoint and exit."""
        if self._process is not None and self._process.stdin is not None:
            self._process.stdin.close()
            if wait:
                self._process.wait()


def log_message(text: str) -> None:
    with suppress(OSError):
        print(f"farm: {text}", file=sys.stderr, flush=True)


def _open_log(path: Path) -> BinaryIO:
    make_directory(path.parent)
    return path.open("ab")
