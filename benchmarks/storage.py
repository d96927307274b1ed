"""Measure what storing a run costs: `python benchmarks/storage.py`.

The default run's file is filled by storing the rows of one real sample repeatedly, which
costs the same as storing different ones, since nothing is compressed.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from spreadlayer.core import Parameters
from spreadlayer.core.numerics.solver import Solver
from spreadlayer.core.storage.header import RunHeader
from spreadlayer.core.storage.writer import RunWriter

CHECKPOINT_COUNT = 20


def store_default_run(path: Path) -> None:
    """Print the cost of rows, of checkpoints and of the final file."""
    parameters = Parameters()
    solver = Solver(parameters)
    solver.advance_sample()
    intervals_and_rows = {
        "series": (parameters.sample_interval, {"time": 0.0, **solver.sample()}),
        "moments": (parameters.sample_interval, {"flux": solver.compute_moments()}),
        "profiles": (parameters.profile_interval, {"time": 0.0, **solver.compute_profiles()}),
        "snapshots": (parameters.snapshot_interval, {"time": 0.0, **solver.compute_snapshot()}),
    }
    tables = [
        (name, round(interval / parameters.sample_interval), row)
        for name, (interval, row) in intervals_and_rows.items()
    ]
    sample_count, checkpoint_s = parameters.last_sample, []
    writer = RunWriter(path, lambda: None)
    writer.open_journals(None)
    started = time.perf_counter()
    for index in range(sample_count + 1):
        for name, stride, row in tables:
            if index % stride == 0:
                writer.append_row(name, row)
        if index and index % (sample_count // CHECKPOINT_COUNT) == 0:
            before = time.perf_counter()
            checkpoint = writer.write_checkpoint(
                RunHeader(parameters, index), solver.get_checkpoint()
            )
            checkpoint_s.append(time.perf_counter() - before)
    filled = time.perf_counter()
    writer.publish_run(RunHeader(parameters, sample_count), checkpoint)
    publish_s = time.perf_counter() - filled
    sample_s = (filled - started - sum(checkpoint_s)) / sample_count
    early, late = sorted(checkpoint_s[:5])[2], sorted(checkpoint_s[-5:])[2]
    print(f"file of the default run     {path.stat().st_size / 1e6:.0f} MB")
    print(f"storing one sample          {1e6 * sample_s:.0f} µs")
    print(f"checkpoint, early and late  {1e3 * early:.0f} ms, {1e3 * late:.0f} ms")
    print(f"writing the file            {publish_s:.2f} s")


def time_command(path: Path) -> None:
    """Print how long the command takes for a run of one sample."""
    command = [sys.executable, "-m", "spreadlayer.sweep.cli", "run", "--set=duration=5e-5"]
    started = time.perf_counter()
    subprocess.run([*command, "-o", str(path)], check=True, capture_output=True)
    print(f"run of one sample           {time.perf_counter() - started:.2f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        store_default_run(Path(directory) / "default.h5")
        time_command(Path(directory) / "short.h5")
