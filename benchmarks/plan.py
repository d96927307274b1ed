"""Time `spreadlayer plan` for 10,000 runs, and every command's `--help`.

python benchmarks/plan.py
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from spreadlayer.sweep.cli import COMMANDS

GRID = """
grid:
  mdot: {from: 1e-8, to: 1e-3, count: 25, spacing: log}
  sigma0: {from: 1e4, to: 1e8, count: 10, spacing: log}
  inclination: {from: 0, to: 90, count: 10}
  resolution: [32, 64, 128, 256]
"""


def time_command(label: str, *arguments: str) -> None:
    """Run the command once and print its wall and CPU time."""
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    command = [sys.executable, "-m", "spreadlayer.sweep.cli", *arguments]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    print(f"{label:<42}{wall:6.2f} s wall{cpu:6.2f} s CPU")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        os.environ["XDG_CACHE_HOME"] = os.environ["TMPDIR"] = name
        rows = [f"r{i},{i + 1}e-7,{1e4 * (i + 1):g}\n" for i in range(10_000)]
        (directory / "runs.csv").write_text("".join(["name,mdot,sigma0\n", *rows]))
        (directory / "table.yaml").write_text("runs: runs.csv")
        (directory / "grid.yaml").write_text(GRID)
        grid = str(directory / "grid.yaml")
        time_command("plan, grid of 10,000, with calibration", "plan", grid)
        time_command("plan, grid of 10,000", "plan", grid)
        time_command("plan --csv, grid of 10,000", "plan", grid, "--csv")
        time_command("plan, table of 10,000", "plan", str(directory / "table.yaml"))
        time_command("status, 10,000 queued", "status", grid)
    for command in COMMANDS:
        time_command(f"{command} --help", command, "--help")


if __name__ == "__main__":
    main()
