"""An immutable snapshot of a campaign for its jobs.

Jobs start hours after the workflow and on other machines. They read this plan, not the campaign
file, so that editing the file meanwhile does not affect them.
"""

import itertools
import json
import math
import sys
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

from pydantic import BaseModel

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.parameters import FIRST_SCHEME, Parameters
from spreadlayer.core.parameters.models import ModelName
from spreadlayer.core.storage.filesystem.atomic import write_text
from spreadlayer.core.storage.filesystem.io_retry import read_bytes
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.campaign.converge import ConvergeSettings
from spreadlayer.sweep.campaign.model import Campaign, PlannedRun
from spreadlayer.sweep.campaign.points import RunSpec, expand_points
from spreadlayer.sweep.io.cache import STATE_DIRECTORY, compute_digest
from spreadlayer.sweep.launch.slurm.settings import ClusterSettings

#: Version 1 implies `FIRST_SCHEME`. Version 3 adds `converge`, 4 `mdot_tables`, and 5 rounds.
FORMAT_VERSION = 5

#: The command prefix of a step. -P keeps a user's own numpy.py or similar from being imported.
COMMAND = (sys.executable, "-P", "-m", "spreadlayer.sweep.launch.steps")

#: The environment variable that passes the path of the plan to a job.
PLAN_VARIABLE = "SPREADLAYER_PLAN"

#: Set by `spreadlayer sweep`, which prints the summary itself.
LAUNCHED_VARIABLE = "SPREADLAYER_SWEEP"

#: Larger campaigns measure several runs per job, since starting a job costs as much as one run.
MAX_BATCHES = 200

#: The memory that a ladder's job needs beyond the solver's, to measure its runs.
MEASUREMENT_MB = 300.0


class RunTask(BaseModel):
    """One run and its estimated resources. `values` are its non-default parameters.

    A task with a `ladder` simulates those runs instead, of the point that starts with this run.
    """

    values: dict[str, Any]
    name: str | None
    parent: str | None
    start_time: float
    duration: float
    threads: int
    seconds: float
    memory_mb: float
    rate_as_typed: str | None = None
    point_name: str = ""
    ladder: tuple[RunSpec, ...] = ()
    #: The estimate for each run of `ladder`, including any part that is stored.
    ladder_seconds: tuple[float, ...] = ()

    @classmethod
    def from_run(cls, run: PlannedRun, estimated: bool = True) -> Self:
        """Return the task for a run. If `estimated`, this may first calibrate this machine."""
        from spreadlayer.sweep.cost.estimate import CostEstimate, estimate_cost

        cost = estimate_cost(run.parameters) if estimated else CostEstimate(1, 0.0, 0.0, 0.0)
        return cls(
            values=run.parameters.model_dump(exclude_defaults=True),
            name=run.name,
            parent=run.parent,
            start_time=run.parameters.start_time,
            duration=run.parameters.duration,
            threads=cost.threads,
            seconds=cost.seconds,
            memory_mb=cost.memory_mb,
            rate_as_typed=run.rate_as_typed,
            point_name=run.point_name,
        )

    @classmethod
    def from_ladder(
        cls,
        first: PlannedRun,
        ladder: tuple[RunSpec, ...],
        cpu_s: float,
        earlier: Mapping[str, RunSpec],
    ) -> Self:
        """Return the task that takes `cpu_s` to add `ladder` to the `earlier` runs of a point."""
        from spreadlayer.sweep.cost.estimate import estimate_cost

        costs = [estimate_cost(run.apply_to(first.parameters), save_cpu=True) for run in ladder]
        new_seconds = 0.0
        for run, cost in zip(ladder, costs, strict=True):
            reached = earlier[run.run_id].duration if run.run_id in earlier else run.start_time
            new_seconds += cost.seconds * _compute_fraction_left(run, reached)
        resources = {
            "threads": max(cost.threads for cost in costs),
            "seconds": cpu_s,
            "memory_mb": max(cost.memory_mb for cost in costs) + MEASUREMENT_MB,
            "ladder": ladder,
            "ladder_seconds": tuple(cost.seconds * cpu_s / (new_seconds or 1) for cost in costs),
        }
        return cls.from_run(first, estimated=False).model_copy(update=resources)

    @property
    def run(self) -> PlannedRun:
        return PlannedRun(self.parameters, self.name, self.rate_as_typed, self.point_name)

    @property
    def parameters(self) -> Parameters:
        """Built on demand, since most jobs need the parameters of only one run."""
        return Parameters.from_resolved(self.values)


def _compute_fraction_left(run: RunSpec | RunTask, t_reached: float) -> float:
    """Return the fraction of a run, from 0 to 1, after `t_reached` in s."""
    return min(max((run.duration - t_reached) / (run.duration - run.start_time), 0), 1)


class TaskProgress(NamedTuple):
    """`seconds_left` is in the units of the estimate; `forecast_s` follows the actual speed."""

    seconds_left: float = 0.0
    is_running: bool = False
    forecast_s: float | None = None


class JobPlan(BaseModel):
    """The tasks by run id, parents first. `pending` are those that were unfinished at planning.

    Under `converge` a task is a point, identified by the id of its first run. Each round has a plan
    of its own, whose tasks are ladders, identified by the id of their last run.
    """

    format_version: int = FORMAT_VERSION
    source: Path
    output: Path
    observers: tuple[Observer, ...]
    analysis: AnalysisSettings
    cluster: ClusterSettings
    tasks: dict[str, RunTask]
    converge: ConvergeSettings | None = None
    model: ModelName = "paper"  # plans from before the key existed have the paper's defaults
    replicas: int = 1
    #: For the plan of a round: its position in the sweep, from 0, and in the campaign, from 1.
    round_index: int | None = None
    round_number: int = 0
    pending: tuple[str, ...] = ()
    queued: bool = False  # whether simulations are SLURM jobs, which must end in time
    trial: bool = False  # whether failed jobs are never retried

    @classmethod
    def from_campaign(cls, campaign: Campaign, cluster: ClusterSettings | None = None) -> Self:
        """Without `cluster` the plan only serves to check results, and has no cost estimates."""
        estimated = cluster is not None and campaign.converge is None
        runs = campaign.points or campaign.runs
        tasks = {run.run_id: RunTask.from_run(run, estimated) for run in runs}
        return cls(
            source=campaign.source,
            output=campaign.output,
            observers=campaign.observers,
            analysis=campaign.analysis,
            cluster=cluster or ClusterSettings.model_validate({}),
            tasks=tasks,
            converge=campaign.converge,
            model=campaign.model,
            replicas=campaign.replicas,
        )

    @classmethod
    def load(cls, path: Path) -> Self:
        content = json.loads(read_bytes(path))
        if content["format_version"] == 1:
            for task in content["tasks"].values():
                task["values"]["scheme"] = FIRST_SCHEME
        if content.pop("format_version") not in range(1, FORMAT_VERSION + 1):
            raise SpreadlayerError(
                f"{path} was written by another version of spreadlayer; restart the sweep"
            )
        if tables := content.pop("mdot_tables", None):
            for values in (task["values"] for task in content["tasks"].values()):
                if values.get("mdot_table") is not None:
                    values["mdot_table"] = tables[values["mdot_table"]]
        return cls.model_validate(content)

    def save(self, directory: Path | None = None) -> Path:
        """Write the plan to a file named by its digest, and return the path.

        In the file, a task's `mdot_table` is an index into `mdot_tables`, which has no duplicates.
        """
        table_indices: dict[object, int] = {}
        tasks = dict(self.tasks)
        for run_id, task in self.tasks.items():
            if table := task.values.get("mdot_table"):
                index = table_indices.setdefault(tuple(map(tuple, table)), len(table_indices))
                values = task.values | {"mdot_table": index}
                tasks[run_id] = task.model_copy(update={"values": values})
        content = json.loads(self.model_copy(update={"tasks": tasks}).model_dump_json())
        text = json.dumps(content | {"mdot_tables": list(table_indices)})
        directory = directory or self.state_directory / "plans"
        path = directory / f"{compute_digest(text.encode())[:16]}.json"
        write_text(path, text)
        return path.absolute()

    def to_campaign(self) -> Campaign:
        """Return the planned campaign, including the runs that `converge` has added since."""
        runs = tuple(task.run for task in self.tasks.values())
        settings = {name: getattr(self, name) for name in ("converge", "model", "replicas")}
        return expand_points(
            Campaign(self.source, self.output, runs, self.observers, self.analysis, **settings)
        )

    @property
    def has_points(self) -> bool:
        """Whether the tasks are points, whose jobs are in the plans of the rounds."""
        return self.converge is not None and self.round_index is None

    def read_progress(self, task_id: str) -> TaskProgress:
        """Return a task's progress from its run files. A failed or unreadable run ends it."""
        from spreadlayer.core.storage.run_file.status import read_run_state  # loads NumPy

        task = self.tasks[task_id]
        runs: list[tuple[str, RunSpec | RunTask]] = [(run.run_id, run) for run in task.ladder]
        seconds_left, is_running, pace = 0.0, False, None
        for (run_id, run), seconds in zip(
            runs or [(task_id, task)], task.ladder_seconds or [task.seconds], strict=True
        ):
            try:
                state = read_run_state(self.get_run_path(run_id), run.duration)
            except SpreadlayerError:
                break
            if state.status == "failed":
                break
            run_seconds_left = seconds * _compute_fraction_left(run, state.t_reached)
            seconds_left += run_seconds_left
            if state.status == "running":
                is_running = True
                if state.seconds_left is not None and run_seconds_left > 0:
                    pace = state.seconds_left / run_seconds_left
        return TaskProgress(seconds_left, is_running, pace and pace * seconds_left)

    @cached_property
    def state_directory(self) -> Path:
        """The directory of plans and completion markers. It may be deleted between sweeps."""
        return self.output / STATE_DIRECTORY

    @property
    def task_noun(self) -> str:
        """The description of the tasks in progress messages."""
        if self.round_index is not None:
            return f"ladders to simulate in round {self.round_number}"
        return "points to converge" if self.converge else "runs to simulate"

    def get_run_path(self, run_id: str) -> Path:
        return self.output / "runs" / f"{run_id}.h5"

    def get_log_path(self, *names: str) -> Path:
        """Return the path of a log, such as that of ("simulate", run_id)."""
        return self.output / "logs" / f"{'/'.join(names)}.log"

    def format_label(self, run_id: str) -> str:
        task = self.tasks[run_id]
        if self.has_points:
            return task.point_name or task.name or run_id
        name = task.point_name if task.ladder else task.name
        return f"{name} ({run_id})" if name else run_id

    def choose_thread_count(self, task_id: str, core_count: int | None) -> int:
        """Return a task's threads, at most its fraction of the pending work times `core_count`.

        Threads cost CPU time, so they serve only a task that would otherwise finish last.
        """
        threads = self.tasks[task_id].threads
        if not (core_count and task_id in self.critical_path_seconds and self._pending_seconds):
            return threads
        fraction = self.critical_path_seconds[task_id] / self._pending_seconds
        return min(threads, max(round(core_count * fraction), 1))

    @cached_property
    def _pending_seconds(self) -> float:
        return sum(self.tasks[task_id].seconds for task_id in self.pending)

    @cached_property
    def batches(self) -> dict[str, tuple[str, ...]]:
        """The runs that are measured together, by the id of the first of them."""
        if self.converge:  # each ladder measures its own runs
            return {}
        size = math.ceil(len(self.tasks) / MAX_BATCHES)
        return {batch[0]: batch for batch in itertools.batched(self.tasks, size, strict=False)}

    @cached_property
    def critical_path_seconds(self) -> dict[str, float]:
        """For each pending run, its own time plus that of the longest chain that continues it.

        Descending order gives longest-first scheduling, with parents before their children.
        """
        longest_child: dict[str | None, float] = {}
        seconds = {}
        for run_id in reversed(self.pending):
            task = self.tasks[run_id]
            seconds[run_id] = task.seconds + longest_child.get(run_id, 0.0)
            longest_child[task.parent] = max(longest_child.get(task.parent, 0.0), seconds[run_id])
        return seconds
