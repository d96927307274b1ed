"""Small real campaigns, and helpers to monitor and interrupt them, for launcher tests."""

import contextlib
import functools
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import psutil
import yaml
from small_runs import assert_same_run

from spreadlayer.core import Parameters, simulate
from spreadlayer.core.numerics.solver import Solver
from spreadlayer.core.storage.run_file.status import read_run_state
from spreadlayer.sweep import load_campaign

SMALL = {"resolution": 16, "duration": 0.01}
STEADY = {"resolution": 32, "mdot": 1e-5}

#: With no dissipation and four times the stable step, this run fails numerically.
UNSTABLE = {"name": "doomed", "courant": 4, "viscosity": 0, "diffusion": 0, "turn_on": 0, "mdot": 1}

#: What `spreadlayer init` of version 0.2.0 wrote, without its two symlinks.
RELEASED_INIT = Path(__file__).parent / "sweep/launch/data/released-init"

#: Generous, since it only ends a test that would otherwise hang.
TIMEOUT_S = 300


class Study:
    """A directory with a campaign.yaml, whose output is results/."""

    def __init__(self, directory: Path, prefix: Sequence[str] = ()):
        directory.mkdir(parents=True, exist_ok=True)
        self.directory = directory
        self.output = directory / "results"
        self.prefix = list(prefix)
        self.runs: dict[str, Parameters] = {}

    def write_campaign(self, **campaign: Any) -> list[str]:
        """Write the campaign and return its run ids."""
        campaign = {"output": "results", "observers": [45], **campaign}
        campaign["fixed"] = {**SMALL, **campaign.get("fixed", {})}
        (self.directory / "campaign.yaml").write_text(yaml.safe_dump(campaign))
        runs = load_campaign(self.directory / "campaign.yaml").runs
        self.runs = {run.run_id: run.parameters for run in runs}
        return list(self.runs)

    def run_command(self, *command: str, status: int | None = 0) -> str:
        """Run a command to completion, check its exit `status`, and return its output."""
        with self.start_command(*command) as process:
            return self.wait_for_exit(process, status)

    def run_sweep(self, *options: str, status: int | None = 0) -> str:
        return self.run_command("spreadlayer", "sweep", "campaign.yaml", *options, status=status)

    @contextlib.contextmanager
    def start_command(self, *command: str) -> Iterator[subprocess.Popen[bytes]]:
        """Start a command in a process group of its own, which does not outlive the block."""
        with (self.directory / "command_output.txt").open("wb") as stream:
            process = subprocess.Popen(
                [*self.prefix, *command],
                cwd=self.directory,
                stdin=subprocess.DEVNULL,
                stdout=stream,
                stderr=stream,
                start_new_session=True,
            )
        self._process = process
        try:
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()

    def wait_for_exit(self, process: subprocess.Popen[bytes], status: int | None = 0) -> str:
        """Wait for a command. A `status` of None accepts any nonzero status."""
        process.wait(TIMEOUT_S)
        output = self.read_output()
        assert process.returncode != 0 if status is None else process.returncode == status, output
        assert "Traceback" not in output, output
        return output

    def is_running(self) -> bool:
        return self._process.poll() is None

    def build_short_timeout_farm_command(self) -> list[str]:
        """Return the command of a farm that declares a rank dead after 5 s, not 30."""
        code = (
            "from spreadlayer.sweep.launch.mpi.farm import ranks; ranks.TIMEOUT_POLLS = 100;"
            "from spreadlayer.sweep.cli import main; main()"
        )
        return [sys.executable, "-c", code, "farm", "campaign.yaml"]

    def simulate_all(self) -> None:
        """Simulate the runs in this process."""
        for run_id, parameters in self.runs.items():
            simulate(parameters, self.get_run_path(run_id))

    def get_time_reached(self, run_id: str) -> float:
        return read_run_state(self.get_run_path(run_id)).t_reached

    def read_output(self) -> str:
        """Return the output of the latest command so far."""
        return (self.directory / "command_output.txt").read_text()

    def get_run_path(self, run_id: str) -> Path:
        return self.output / "runs" / f"{run_id}.h5"

    def get_status(self, run_id: str) -> str:
        return read_run_state(self.get_run_path(run_id), self.runs[run_id].duration).status

    def get_modification_times(self) -> dict[str, int]:
        """Return the mtime in ns of each run file, by run id."""
        return {path.stem: path.stat().st_mtime_ns for path in self.output.glob("runs/*.h5")}

    def read_table(self, name: str) -> pd.DataFrame:
        return pd.read_csv(self.output / name)

    def wait_for_simulation(self, run_id: str, beyond: float = 0.0) -> psutil.Process:
        """Wait until a run is running and past the time `beyond` in s, and return its process."""

        def find_process() -> psutil.Process | None:
            assert self._process.poll() is None, self.read_output()
            state = read_run_state(self.get_run_path(run_id))
            if state.status != "running" or state.t_reached <= beyond:
                return None
            for process in psutil.process_iter(["cmdline", "cwd"]):
                arguments = (process.info["cmdline"] or [])[4:6]
                if arguments == ["simulate", run_id] and process.info["cwd"] == str(self.directory):
                    return process
            return None

        return wait_for_result(find_process)

    def assert_as_if_uninterrupted(self, run_id: str) -> None:
        """Compare every dataset of a run, bit for bit, with an uninterrupted simulation."""
        assert self.get_status(run_id) == "complete"
        assert_same_run(self.get_run_path(run_id), _simulate_uninterrupted(self.runs[run_id]))


_reference_directory = tempfile.TemporaryDirectory(prefix="references")


def _simulate_uninterrupted(parameters: Parameters) -> Path:
    path = Path(_reference_directory.name, f"{parameters.run_id}-{parameters.duration}.h5")
    simulate(parameters, path)
    return path


def size_run_for_cpu_time(seconds: float) -> dict[str, Any]:
    """Return the values of a small run that takes about `seconds` of CPU time here."""
    return {**STEADY, "duration": round(seconds * _measure_simulation_rate(), 3)}


@functools.cache
def _measure_simulation_rate() -> float:
    """Return the simulated time per second of CPU time."""
    solver = Solver(Parameters(**STEADY))
    start_time = time.process_time()
    for _ in range(100):
        solver.advance_sample()
        solver.sample()
    return solver.time / (time.process_time() - start_time)


def wait_for_result[T](poll: Callable[[], T | None]) -> T:
    """Return the first truthy result of `poll`."""
    deadline = time.monotonic() + TIMEOUT_S
    while not (result := poll()):
        assert time.monotonic() < deadline, f"timeout: the condition is false after {TIMEOUT_S} s"
        time.sleep(0.05)
    return result
