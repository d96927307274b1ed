"""One job of a round under `converge`: it simulates and measures the runs of a ladder in order."""

import shutil
from collections.abc import Callable
from pathlib import Path

from spreadlayer.core.parameters import Parameters
from spreadlayer.core.storage.filesystem.signals import StopRequest
from spreadlayer.core.storage.header import compute_sample_index
from spreadlayer.core.storage.run_file.reader import open_run
from spreadlayer.core.storage.run_file.status import RunState, read_run_state
from spreadlayer.sweep.analysis.refinement import policy
from spreadlayer.sweep.catalogue.caching import load_or_measure_run
from spreadlayer.sweep.cost.estimate import choose_thread_count
from spreadlayer.sweep.launch.job_plan import JobPlan

#: (run, path, the parent's path, maximum thread count) → the final state; None if interrupted.
type Simulate = Callable[[Parameters, Path, Path | None, int], RunState | None]


def run_ladder(
    simulate: Simulate, plan: JobPlan, task_id: str, stop: StopRequest
) -> RunState | None:
    """Return the state of the last run, or None if interrupted. An invalid run ends the ladder."""
    task, finished = plan.tasks[task_id], []
    state: RunState | None = None
    first = task.parameters
    for spec in task.ladder:
        run, path = spec.apply_to(first), plan.get_run_path(spec.run_id)
        state = _simulate_from_parent(simulate, plan, run, path)
        if state is None or stop.reason:
            return None
        settings = plan.observers, plan.analysis, plan.output
        measurement = load_or_measure_run(path, *settings, run.duration)
        finished.append(policy.build_finished_run(run, measurement))
        if not finished[-1].is_valid:
            break
    if task.ladder[0].seed == first.seed and policy.needs_linear_stability(finished):
        from spreadlayer.sweep.launch.point_states import load_or_analyse_stability  # rarely needed

        load_or_analyse_stability(first, plan.output)
    return state


def _simulate_from_parent(
    simulate: Simulate, plan: JobPlan, run: Parameters, path: Path
) -> RunState | None:
    """A parent that was extended may have lost its snapshot at `run.start_time`.

    It is then simulated again up to that time, into a temporary file.
    """
    threads = choose_thread_count(run.resolution, save_cpu=True)
    if run.parent is None:
        return simulate(run, path, None, threads)
    parent_path = plan.get_run_path(run.parent)
    has_started = read_run_state(path).t_reached > run.start_time
    if has_started or not (parent := _read_parent_without_snapshot(parent_path, run.start_time)):
        return simulate(run, path, parent_path, threads)
    directory = path.with_suffix(".parent")
    copy_path = directory / parent_path.name
    if _simulate_from_parent(simulate, plan, parent, copy_path) is None:
        return None
    if state := simulate(run, path, copy_path, threads):
        shutil.rmtree(directory, ignore_errors=True)
    return state


def _read_parent_without_snapshot(path: Path, time: float) -> Parameters | None:
    """Return the run at `path` up to `time` in s, if it went on and stored no snapshot then."""
    with open_run(path) as stored:
        run, index = stored.parameters, compute_sample_index(stored.parameters, time)
        snapshot_indices = {compute_sample_index(run, x) for x in stored.snapshot_time.tolist()}
        if index in snapshot_indices or index >= len(stored.time):
            return None
    return run.model_copy(update={"duration": time})
