"""The cost of running `converge`: the driver for many points, and the farm's overhead.

    python benchmarks/rounds.py driver 100 300 1000
    python benchmarks/rounds.py planning 20 60
    python benchmarks/rounds.py farm CAMPAIGN --ranks 2 --pad 60

`driver` runs `spreadlayer sweep` with the real rules and monitor, but every job is a stand-in: each
point gets four ladders in each of four rounds, and a shell script writes their markers.

`planning` runs the real `plan_round` of every round, each in a forked process, without Snakemake.
One short real run stands in for every run file: its header and cached measurement are read as
often as theirs would be, and its peaks get a bias ∝ 1/N and noise for the span of the run that it
replaces. Each run's own file has one line of text, and imports are not timed.

`farm` runs a real campaign in a new output directory, and reports the solver's share of the time.
With `--pad`, each call of the solver also sleeps for that many seconds, which count as its own.
"""

import argparse
import dataclasses
import itertools
import json
import os
import random
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Set
from contextlib import chdir
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest import mock

from spreadlayer.core import Parameters, simulate
from spreadlayer.core.storage.run_file.status import read_stored_header
from spreadlayer.sweep import load_campaign
from spreadlayer.sweep.campaign import Campaign, points
from spreadlayer.sweep.campaign.stored_runs import StoredRunInfo
from spreadlayer.sweep.launch import session
from spreadlayer.sweep.launch.completion_markers import CompletionMarkerStore, RoundMarker
from spreadlayer.sweep.launch.installed import SNAKEFILE
from spreadlayer.sweep.launch.job_plan import PLAN_VARIABLE, JobPlan, RunTask
from spreadlayer.sweep.launch.snakemake import launcher

CAMPAIGN = """\
output: results
grid:
  mdot: {{from: 2e-8, to: 3e-8, count: 10}}
  inclination: {{from: 1, to: 20, count: {count}}}
fixed: {{resolution: 16, duration: 0.06, sigma0: 1e4, drag_coefficient: 1e-4, turn_on: 0.001,
  depletion_time: 0.004, keep_background: true, sample_interval: 2e-4, tracer: false}}
observers: [30, 45, 60, 90]
converge: {{tolerance: 5%, max_cpu: 1 h}}
"""
#: Its arguments are those of `steps`. The round's index is the last of the planner's.
STAND_IN = """\
case $1 in
  simulate) read -r index < index; directory=results/.workflow/rounds/$index/simulated
            echo '{{"stamp": ""}}' > "$directory/$2.json";;
  plan_round) echo "$3" > index; exec {python} {script} driver-step "$3";;
esac
"""
RULES = """\
jobs.step_command = ("env", "OPENBLAS_NUM_THREADS=1", "sh", "stand_in.sh")
import atexit, runpy
atexit.register(runpy.run_path("{script}")["record_usage"], "Snakemake")

rule all:
    input:
        lambda wildcards: jobs.list_gather_inputs(checkpoints),
"""
TEMPLATE_RUN, USAGE_FILE = Path("template.h5"), Path("usage.jsonl")


def record_usage(name: str) -> None:
    """Append this process's CPU seconds and peak memory in MB to `USAGE_FILE`."""
    usage = resource.getrusage(resource.RUSAGE_SELF)
    with USAGE_FILE.open("a") as file:
        print(
            json.dumps([name, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024]), file=file
        )


def write_fixed_round(index: int) -> None:
    """Replace the checkpoint's step: extend three grids of each replica, for four rounds."""
    plan = JobPlan.load(Path(os.environ[PLAN_VARIABLE]))
    campaign = dataclasses.replace(plan.to_campaign(), runs=())
    decisions, tasks = {}, {}
    for first in campaign.points:
        ladders = [
            tuple(
                points.RunSpec.from_parameters(first.parameters.model_copy(update=values))
                for n in (16, 24, 32)
                for values in [{"resolution": n, "seed": seed, "duration": 0.1 * (index + 1)}]
            )
            for seed in range(campaign.replicas if index < 4 else 0)
        ]
        decisions[first.run_id] = points.Decision(action="lengthen", reason="", ladders=ladders)
        tasks |= {x[-1].run_id: RunTask.from_ladder(first, x, 600.0, {}) for x in ladders}
    points.store_rounds(campaign, [*points.load_rounds(campaign), decisions])
    changes: dict[str, object] = {"tasks": tasks, "pending": tuple(tasks), "round_index": index}
    changes["round_number"] = index + 1
    marker = RoundMarker(index + 1, list(decisions) if tasks else [])
    marker.plan_path = str(plan.model_copy(update=changes).save()) if tasks else None
    CompletionMarkerStore(plan).record_round(index, marker)


def plan_with_stand_ins(plan: JobPlan, index: int) -> None:
    """Run the checkpoint's step, as if every run of the recorded rounds were stored."""
    from spreadlayer.sweep.catalogue import caching
    from spreadlayer.sweep.launch import rounds, run_index

    runs: dict[str, Parameters] = {}
    load_measurement = caching.load_measurement

    def find_runs(campaign: Campaign, skipped_ids: Set[str]) -> dict[str, dict[str, StoredRunInfo]]:
        found: dict[str, dict[str, StoredRunInfo]] = {}
        for point in points.load_points(campaign):
            infos = found[point.first_run.run_id] = {}
            for run_id in point.specs:
                runs[run_id] = point.runs[run_id].parameters
                if run_id not in skipped_ids:
                    read_stored_header(TEMPLATE_RUN)
                    infos[run_id] = StoredRunInfo(runs[run_id], "complete")
        return found

    def load_stand_in(path: Path, *settings: Any) -> Any:
        observers, analysis, output, _ = settings
        measurement = load_measurement(TEMPLATE_RUN, observers, analysis, output, 0.06)
        assert measurement is not None
        run, rng = runs[path.stem], random.Random(f"{path.stem} {settings[-1]}")
        start = run.start_time + 0.02
        scale = (0.04 / (run.duration - start)) ** 0.5
        for row in measurement.steady:
            row |= {"mdot": run.mdot, "t_start_s": start, "t_stop_s": run.duration}
            row["solution_digest"] = path.stem
            for name, error_name in (("peak_hz", "peak_err_hz"), ("rms", "rms_err")):
                if row.get(error_name):
                    row[error_name] *= scale
                    row[name] *= 1 - 2 / run.resolution
                    row[name] += rng.gauss(0, min(row[error_name], row[name] / 5))
        measurement.outcome |= {"t_reached_s": run.duration, "cpu_s": None, "steps": None}
        return measurement

    with (
        mock.patch.object(run_index, "find_point_runs", find_runs),
        mock.patch.object(caching, "load_measurement", load_stand_in),
    ):
        rounds.plan_next_round(plan, index)
    record_usage("planner")


def measure_planning(point_count: int) -> None:
    """Plan every round in the working directory, and print the cost."""
    from spreadlayer.sweep.catalogue import caching

    import_module("spreadlayer.sweep.launch.rounds")
    Path("campaign.yaml").write_text(CAMPAIGN.format(count=point_count // 10))
    campaign = load_campaign("campaign.yaml")
    simulate(campaign.points[-1].parameters, TEMPLATE_RUN)
    settings = campaign.observers, campaign.analysis, campaign.output
    caching.load_or_measure_run(TEMPLATE_RUN, *settings, 0.06)
    with session.open_sweep(plan := session.build_plan(campaign)):
        (campaign.output / "runs").mkdir(exist_ok=True)
        for index in itertools.count():
            process = get_context("fork").Process(target=plan_with_stand_ins, args=(plan, index))
            process.start()
            process.join()
            if process.exitcode:
                sys.exit(f"round {index + 1} failed with exit status {process.exitcode}")
            marker = CompletionMarkerStore(plan).read_round_marker(index)
            if not (marker and marker.plan_path):
                break
            for task in JobPlan.load(Path(marker.plan_path)).tasks.values():
                for run in task.ladder:
                    campaign.run_path(run.run_id).write_text(str(run))
    print_usage(campaign)


def measure_driver(point_count: int) -> None:
    """Sweep in the working directory, and print the cost of each process that is not a job."""
    script = Path(__file__).absolute()
    Path("campaign.yaml").write_text(CAMPAIGN.format(count=point_count // 10))
    Path("stand_in.sh").write_text(STAND_IN.format(python=sys.executable, script=script))
    head, _, tail = SNAKEFILE.read_text().partition(
        "rule all:\n    input:\n        jobs.results,\n"
    )
    Path("Snakefile").write_text(head + RULES.format(script=script) + tail)
    campaign = load_campaign("campaign.yaml")
    with (
        session.open_sweep(plan := session.build_plan(campaign)),
        mock.patch.object(launcher, "SNAKEFILE", Path("Snakefile").absolute()),
        mock.patch.object(session, "print_sweep_summary", return_value=0),
    ):
        if launcher.run_sweep(plan, "local", cores=2):
            sys.exit(f"the sweep failed in {Path.cwd()}")
    record_usage("launcher")
    print_usage(campaign)


def print_usage(campaign: Campaign) -> None:
    """Print the size of `campaign`, and the totals of `USAGE_FILE` by name."""
    usage = [json.loads(line) for line in USAGE_FILE.read_text().splitlines()]
    rounds = points.load_rounds(campaign)
    job_counts = [sum(len(x.ladders) for x in decisions.values()) for decisions in rounds]
    run_count = len({run.run_id for x in rounds for y in x.values() for run in y.planned_runs})
    print(f"{len(campaign.points):,} points, {run_count:,} runs; jobs by round: {job_counts}")
    for name in dict.fromkeys(row[0] for row in usage):
        cpu_s, memory_mb = zip(*(row[1:] for row in usage if row[0] == name), strict=True)
        print(f"  {name}: {sum(cpu_s):.0f} s of CPU, {max(memory_mb):.0f} MB", flush=True)


def measure_farm(source: Path, rank_count: int, pad_s: float) -> None:
    """Print the wall time in the solver as a fraction of the ranks' total."""
    command = ["mpiexec", "-n", str(rank_count), sys.executable, __file__, "rank", str(source)]
    start_time = time.perf_counter()
    subprocess.run([*command, f"--pad={pad_s}"], check=True)
    rank_seconds = rank_count * (time.perf_counter() - start_time)
    seconds = list(map(float, USAGE_FILE.read_text().split()))
    print(
        f"{len(seconds)} calls of the solver, of {min(seconds):.0f} to {max(seconds):.0f} s: "
        f"{sum(seconds) / rank_seconds:.0%} of the ranks' {rank_seconds:.0f} s"
    )


def run_rank(source: str, pad_s: float) -> None:
    """Run `spreadlayer farm` with jobs that call `run_timed_job`."""
    from spreadlayer.sweep import cli
    from spreadlayer.sweep.launch.mpi.farm import worker

    with mock.patch.object(worker, "COMMAND", (sys.executable, __file__, "job", str(pad_s))):
        cli.main(["farm", source, "--set=output=results"])


def run_timed_job(pad_s: float, arguments: list[str]) -> None:
    """Run a step, and append the duration of each call of the solver to `USAGE_FILE`."""
    from spreadlayer.sweep.launch import steps

    def simulate_timed(*arguments: Any, **options: Any) -> Any:
        start_time = time.perf_counter()
        state = simulate(*arguments, **options)
        time.sleep(pad_s)
        with USAGE_FILE.open("a") as file:
            print(time.perf_counter() - start_time, file=file)
        return state

    sys.argv[1:] = arguments
    with mock.patch("spreadlayer.sweep.launch.simulate.simulate", simulate_timed):
        sys.exit(steps.main())


def main() -> None:
    """Run each measurement in a temporary directory, and the driver in a new process."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "mode", choices=("driver", "planning", "farm", "rank", "job", "driver-step")
    )
    parser.add_argument("arguments", nargs="+")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--pad", type=float, default=0.0)
    options, _ = parser.parse_known_args()
    first, *others = options.arguments
    if options.mode == "driver-step":
        write_fixed_round(int(first))
    elif options.mode == "rank":
        run_rank(first, options.pad)
    elif options.mode == "job":
        run_timed_job(float(first), sys.argv[3:])
    elif others:
        for argument in options.arguments:
            subprocess.run([sys.executable, __file__, options.mode, argument], check=True)
    else:
        source = Path(first).absolute()
        with tempfile.TemporaryDirectory() as directory, chdir(directory):
            if options.mode == "farm":
                measure_farm(source, options.ranks, options.pad)
            elif options.mode == "planning":
                measure_planning(int(first))
            else:
                measure_driver(int(first))


if __name__ == "__main__":
    main()
