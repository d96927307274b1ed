"""Compare the estimates of sweep/cost/estimate.py with real runs, as estimate / measurement.

    python benchmarks/estimate.py                      # a few minutes of short runs
    python benchmarks/estimate.py --up-to 64           # only the coarse ones
    python benchmarks/estimate.py results/x/runs/*.h5  # finished runs; their memory is not known
    python benchmarks/estimate.py --sweep CAMPAIGN     # the CPU time and disk of a whole new sweep

Use an idle machine: runs on several threads are judged by wall time. The calibration is
repeated. Every ratio should lie between 0.5 and 2; the exit status is 1 if one does not.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from spreadlayer.core import open_run
from spreadlayer.sweep import load_campaign
from spreadlayer.sweep.catalogue.loading import load_runs
from spreadlayer.sweep.cli.formatting import costs
from spreadlayer.sweep.cost import calibration
from spreadlayer.sweep.cost import estimate as model

CASES = (
    (16, "duration=0.2"),
    (32, "duration=0.2"),
    (32, "duration=0.05 mdot=0"),
    (32, "duration=0.05 inclination=60 surface_degree=16"),
    (32, "duration=0.1 model=paper mdot=1e-8 sigma0=1e4"),
    (48, "duration=0.15 mdot=1e-5 sigma0=1e6 inclination=60"),
    (64, "duration=0.1 inclination=45"),
    (128, "duration=0.03"),
    (256, "duration=0.003"),
    (512, "duration=0.0005"),
)


def run_case(resolution: int, assignments: str, path: Path) -> float:
    """Simulate in a new process, and return its peak memory in MB."""
    command = [sys.executable, "-m", "spreadlayer.sweep.cli", "run", "-o", str(path)]
    command += [
        "--threads",
        str(min(model.choose_thread_count(resolution), len(os.sched_getaffinity(0)))),
    ]
    for assignment in (f"resolution={resolution}", *assignments.split()):
        command += ["--set", assignment]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"exit status {process.returncode} from: {' '.join(command)}")
    return usage.ru_maxrss * 1024 / 1e6


def print_comparison(path: Path, label: str, memory_mb: float | None = None) -> bool:
    """Print one row, and return whether all its ratios are within a factor of two."""
    with open_run(path) as run:
        parameters = run.parameters.model_copy(update={"duration": run.t_reached})
        threads = int(run.cost["threads"])
        # On one thread, CPU time is the wall time of an idle machine.
        seconds = run.cost["cpu_s" if threads == 1 else "wall_s"]
    cost = model.estimate_cost(parameters, threads)
    ratios = [
        cost.seconds / seconds,
        cost.disk_mb * 1e6 / path.stat().st_size,
        *([cost.memory_mb / memory_mb] if memory_mb else []),
    ]
    print(f"{label:<56}{seconds:8.1f}", *(f"{ratio:7.2f}" for ratio in ratios), flush=True)
    return all(0.5 <= ratio <= 2 for ratio in ratios)


def compare_sweep(path: Path) -> bool:
    """Sweep a campaign whose output directory does not exist, and compare `plan` with it."""
    campaign = load_campaign(path)
    if campaign.output.exists():
        sys.exit(f"{campaign.output} exists; the comparison requires a new output directory")
    workload = costs.estimate_workload(campaign)
    assert workload is not None
    cpu_before_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, "-m", "spreadlayer.sweep.cli", "sweep", path], check=True)
    cpu_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu_before_s
    overhead_s = cpu_s - load_runs(campaign.output)["cpu_s"].sum()
    disk_mb = sum(x.stat().st_size for x in campaign.output.rglob("*") if x.is_file()) / 1e6
    ratios = workload.cpu_s / cpu_s, workload.disk_mb / disk_mb
    print(f"CPU time: {cpu_s:.0f} s, ratio {ratios[0]:.2f}")
    print(f"  of which overhead: {overhead_s:.0f} s, ratio {workload.overhead_s / overhead_s:.2f}")
    print(f"disk: {disk_mb:.0f} MB, ratio {ratios[1]:.2f}")
    return all(0.5 <= ratio <= 2 for ratio in ratios)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="*", type=Path, help="run files made on this machine")
    parser.add_argument("--up-to", type=int, default=512, help="highest resolution to simulate")
    parser.add_argument("--sweep", type=Path, metavar="CAMPAIGN", help="a campaign to sweep")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as cache:
        os.environ["XDG_CACHE_HOME"] = cache
        calibration.load_timings()
    if options.sweep:
        sys.exit(0 if compare_sweep(options.sweep) else 1)
    print(f"{'run':<56}  real s    time    disk  memory")
    in_tolerance = [print_comparison(path, path.stem) for path in options.files]
    for resolution, assignments in () if options.files else CASES:
        if resolution <= options.up_to:
            with tempfile.TemporaryDirectory() as directory:
                path = Path(directory, "run.h5")
                memory_mb = run_case(resolution, assignments, path)
                in_tolerance.append(
                    print_comparison(path, f"{resolution:<4}{assignments}", memory_mb)
                )
    sys.exit(0 if all(in_tolerance) else 1)


if __name__ == "__main__":
    main()
