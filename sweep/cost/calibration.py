"""Solver timings on this machine, measured once (in about a second) and then cached.

They are measured in a subprocess, so that planning neither loads SHTns nor crashes on a build that
this CPU cannot execute.
"""

import hashlib
import json
import math
import os
import platform
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import NamedTuple

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.atomic import write_text

FORMAT_VERSION = 1
RESOLUTIONS = (16, 32, 48, 64, 96, 128)  # powers of two transform faster than sizes between them
_TIMING_REPEATS = 5
_TIMEOUT_S = 120


class SolverTimings(NamedTuple):
    """CPU seconds, on one thread, for a time step, a sample and a record of the surface."""

    step: float
    sample: float
    surface: float


@cache
def load_timings() -> dict[int, SolverTimings]:
    """Return the timings at each of `RESOLUTIONS`."""
    paths = list_cache_paths()
    for path in paths:
        with suppress(OSError, ValueError):
            return _decode_calibration(path.read_text(encoding="utf-8"))
    text = _measure_in_subprocess()
    for path in paths:
        with suppress(SpreadlayerError):
            write_text(path, text)
            break
    return _decode_calibration(text)


def list_cache_paths() -> list[Path]:
    """Return the calibration's paths: in the user's cache, then in the temporary directory."""
    name = f"calibration-{_compute_machine_key()}.json"
    paths = []
    with suppress(RuntimeError):  # a user without a home directory
        paths.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"))
    with suppress(OSError):  # no writable temporary directory
        paths.append(Path(tempfile.gettempdir()) / f"cache-{os.getuid()}")
    return [directory / "spreadlayer" / name for directory in paths]


def _compute_machine_key() -> str:
    """Hash the CPU model and the compiled code, so that identical nodes can use one cache file."""
    parts = [str(FORMAT_VERSION), platform.machine()]
    with suppress(OSError), Path("/proc/cpuinfo").open(encoding="utf-8") as lines:
        parts.append(next((line for line in lines if line.startswith("model name")), ""))
    for module in ("shtns", "spreadlayer.core._kernels"):
        if (spec := find_spec(module)) and spec.origin:
            parts += [spec.origin, str(int(Path(spec.origin).stat().st_mtime))]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:12]


def _decode_calibration(text: str) -> dict[int, SolverTimings]:
    """Raise ValueError unless `text` is a complete calibration of `FORMAT_VERSION`."""
    try:
        record = json.loads(text)
        timings = {n: SolverTimings(**record["speeds"][str(n)]) for n in RESOLUTIONS}
        times = [seconds for timing in timings.values() for seconds in timing]
        if record["version"] == FORMAT_VERSION and all(0 < t < math.inf for t in times):
            return timings
    except KeyError, TypeError:
        pass
    raise ValueError(f"not a calibration of format version {FORMAT_VERSION}")


def _measure_in_subprocess() -> str:
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-m", __name__]
    try:
        process = subprocess.run(
            command, capture_output=True, text=True, env=environment, timeout=_TIMEOUT_S
        )
    except subprocess.TimeoutExpired:
        cause = f"timed out after {_TIMEOUT_S} s"
    else:
        if process.returncode == 0:
            return process.stdout
        cause = process.stderr.strip().rpartition("\n")[2] or f"exit status {process.returncode}"
    raise SpreadlayerError(
        f"cannot time the solver ({cause}); run `spreadlayer doctor` to diagnose it"
    )


def measure_timings(resolution: int) -> SolverTimings:
    """Measure a run's first steps in CPU time, which is unaffected by the load on a login node."""
    from spreadlayer.core.numerics.solver import Solver
    from spreadlayer.core.observing import surface
    from spreadlayer.core.parameters import Parameters

    def time_sample(solver: Solver) -> tuple[float, float]:
        """Return the time for one more sample, and the steps taken since the start."""
        start = time.process_time()
        solver.advance_sample()
        step_count = float(solver.sample()["steps"])
        solver.compute_moments()
        return time.process_time() - start, step_count

    # At this sample_interval most samples need no new step, so the median excludes stepping.
    dense_solver = Solver(Parameters(resolution=resolution, sample_interval=1e-9, duration=1e-6))
    sample_seconds = median(time_sample(dense_solver)[0] for _ in range(_TIMING_REPEATS))

    solver = Solver(Parameters(resolution=resolution, sample_interval=5e-4 / resolution))
    step_seconds: list[float] = []
    surface_seconds, previous_steps = [], time_sample(solver)[1]
    while len(step_seconds) < _TIMING_REPEATS:
        seconds, total_steps = time_sample(solver)
        if total_steps > previous_steps:
            step_seconds.append(
                max(seconds - sample_seconds, sample_seconds) / (total_steps - previous_steps)
            )
        previous_steps = total_steps
    for _ in range(_TIMING_REPEATS):
        start = time.process_time()
        surface.encode_surface(solver.sphere, solver.compute_surface(), surface.DEFAULT_DEGREE)
        surface_seconds.append(time.process_time() - start)
    return SolverTimings(median(step_seconds), sample_seconds, median(surface_seconds))


if __name__ == "__main__":
    measured = {resolution: measure_timings(resolution)._asdict() for resolution in RESOLUTIONS}
    print(json.dumps({"version": FORMAT_VERSION, "speeds": measured}))
