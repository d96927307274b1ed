"""Time a Snakemake dry run of 10,000 runs: python benchmarks/dry_run.py [RUNS]"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from spreadlayer.sweep.launch.installed import copy_workflow

CAMPAIGN = """\
output: results
grid:
  mdot: {{from: 1e-5, to: 1e-3, count: {count}, spacing: log}}
  inclination: {{from: 0, to: 90, count: 10}}
  resolution: [48, 64]
"""


def main(run_count: int) -> None:
    """Plan a fresh campaign with the slurm profile, and print the time and memory."""
    count = max(run_count // 20, 2)
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        copy_workflow(directory)
        (directory / "campaign.yaml").write_text(CAMPAIGN.format(count=count))
        command = [sys.executable, "-m", "snakemake", "--profile", "slurm", "--dry-run"]
        start = time.perf_counter()
        result = subprocess.run(command, cwd=directory, capture_output=True, text=True, check=True)
        wall = time.perf_counter() - start
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    planned = (result.stdout + result.stderr).count("rule simulate:")
    print(
        f"dry run of {planned:,} runs: {wall:.1f} s ({usage.ru_utime + usage.ru_stime:.1f} s of "
        f"CPU), {usage.ru_maxrss / 1024:.0f} MB"
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000)
