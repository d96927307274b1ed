"""The commands that the rules run: `python -m spreadlayer.sweep.launch.steps STEP`.

The environment variable SPREADLAYER_PLAN names the plan. Each step imports only what it needs, and
returns an exit status.
"""

import argparse
import math
import os
import signal
import sys
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.signals import StopRequest
from spreadlayer.sweep.io.process import configure_process, exit_on_input_error
from spreadlayer.sweep.launch.completion_markers import CompletionMarkerStore
from spreadlayer.sweep.launch.job_plan import PLAN_VARIABLE, JobPlan
from spreadlayer.sweep.launch.slurm import commands


def simulate_task(plan: JobPlan, options: argparse.Namespace) -> int:
    """Simulate one run, or one ladder of a round. Return EX_TEMPFAIL if it must be resumed."""
    if plan.has_points:
        raise SpreadlayerError(
            "an earlier version of spreadlayer submitted this job; restart the sweep, which keeps "
            "the stored runs"
        )
    with StopRequest() as stop:
        if options.supervised:
            threading.Thread(target=_stop_when_stdin_closes, daemon=True).start()
        from spreadlayer.sweep.launch.simulate import run_to_completion

        # In the farm, the supervising rank enforces the time limit.
        has_time_limit = plan.queued and not options.supervised
        stop_time = commands.query_stop_time() if has_time_limit else math.inf
        is_finished = run_to_completion(plan, options.run_id, options.threads, stop_time, stop)
    return 0 if is_finished else os.EX_TEMPFAIL


def _stop_when_stdin_closes() -> None:
    """The supervisor has the write end of the pipe, so this also detects that it was killed."""
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)


def run_farm_rank(plan: JobPlan, options: argparse.Namespace) -> int:
    """Runs that could not be simulated do not fail the job."""
    from spreadlayer.sweep.launch.mpi.farm import run_farm

    status = run_farm(lambda: plan, cores=options.threads, ranks=options.ranks)
    return status if status == os.EX_TEMPFAIL else 0


def measure_batch(plan: JobPlan, options: argparse.Namespace) -> int:
    """An unreadable run does not fail the job; `gather` lists it in runs.csv."""
    from spreadlayer.sweep.catalogue.caching import load_or_measure_run

    with CompletionMarkerStore(plan).record_measurements([options.run_id]):
        for run_id in plan.batches[options.run_id]:
            run_path, duration = plan.get_run_path(run_id), plan.tasks[run_id].duration
            load_or_measure_run(run_path, plan.observers, plan.analysis, plan.output, duration)
    return 0


def plan_round(plan: JobPlan, options: argparse.Namespace) -> int:
    from spreadlayer.sweep.launch.rounds import plan_next_round

    plan_next_round(plan, options.index, options.threads)
    return 0


def run_stage(stage: str, plan: JobPlan, options: argparse.Namespace) -> int:
    from spreadlayer.sweep.launch import stages

    stages.run_stage(stage, plan, options.threads)
    return 0


#: The keys are part of the command lines of queued jobs, so they must not change.
STEPS: dict[str, Callable[[JobPlan, argparse.Namespace], int]] = {
    "simulate": simulate_task,
    "farm": run_farm_rank,
    "plan_round": plan_round,
    "measure": measure_batch,
    "gather": partial(run_stage, "gathered"),
    "converge": partial(run_stage, "derived"),  # the rule derive_tables
    "report": partial(run_stage, "reported"),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=STEPS)
    parser.add_argument("run_id", nargs="?")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--index", "--step", type=int, help="position of the round in the sweep")
    parser.add_argument("--ranks", type=int)
    parser.add_argument("--supervised", action="store_true", help="stop when stdin is closed")
    options = parser.parse_args()
    configure_process()
    with exit_on_input_error():
        return STEPS[options.name](JobPlan.load(Path(os.environ[PLAN_VARIABLE])), options)


if __name__ == "__main__":
    sys.exit(main())
