"""The progress of a sweep, read from its run files and completion markers."""

import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.access import list_directory
from spreadlayer.core.storage.filesystem.locks import get_lock_directory
from spreadlayer.sweep.campaign.points import load_points
from spreadlayer.sweep.io.amounts import format_count, format_seconds
from spreadlayer.sweep.io.progress import ProgressDisplay
from spreadlayer.sweep.launch.completion_markers import CompletionMarkerStore
from spreadlayer.sweep.launch.job_plan import JobPlan, TaskProgress

#: The interval between log lines, in s, doubles from the first value up to the second.
LOG_INTERVAL_BOUNDS_S = (10.0, 300.0)
#: The fraction of a core that polling may use.
MAX_CPU_FRACTION = 0.005


def _iter_log_intervals() -> Iterator[float]:
    interval, max_interval = LOG_INTERVAL_BOUNDS_S
    while True:
        yield interval
        interval = min(2 * interval, max_interval)


class SweepMonitor:
    """Polls the pending tasks of a plan, on whichever host they run, and displays their progress.

    Under `converge` those are the ladders of the current round.
    """

    def __init__(self, plan: JobPlan):
        self.display = ProgressDisplay(_iter_log_intervals())
        self._sweep_plan = plan
        self._max_running_count = 1
        self._next_poll_time = self._last_poll_cpu_s = 0.0
        #: The index of the next round, if there may be one.
        self._round_index = 0 if plan.has_points and plan.pending else None
        self._printed_outcomes = plan.tasks.keys() - set(plan.pending)
        self._watch_tasks(plan)

    def _watch_tasks(self, plan: JobPlan) -> None:
        self._plan, self._markers = plan, CompletionMarkerStore(plan)
        #: The last known progress of each unfinished task.
        self._unfinished: dict[str, TaskProgress | None] = dict.fromkeys(
            () if plan.has_points else plan.pending
        )

    def update_display(self, force: bool = False) -> None:
        """Poll, unless that would exceed `MAX_CPU_FRACTION`, as it does with thousands of tasks."""
        if force or time.monotonic() >= self._next_poll_time:
            start_time = time.process_time()
            self._poll_tasks()
            cpu_s = time.process_time() - start_time
            # One slow poll, such as the first of a round, does not delay the next.
            delay_s = min(cpu_s, self._last_poll_cpu_s) / MAX_CPU_FRACTION
            self._next_poll_time, self._last_poll_cpu_s = time.monotonic() + delay_s, cpu_s

    def _poll_tasks(self) -> None:
        with suppress(SpreadlayerError):  # an I/O error; the next poll retries
            self._print_ended_tasks()
            while self._round_index is not None and self._print_next_round(self._round_index):
                self._print_ended_tasks()
        if not self.display.is_due:
            return
        if self._unfinished:
            fraction, text = self._compute_progress()
            prefix = f"round {self._plan.round_number}, " if self._plan.converge else ""
            self.display.update(fraction, f"{prefix}{fraction:.0%}: {text}")
        elif self._round_index is not None:
            self.display.update(0.0, "planning the next round")
        else:
            self.display.update(1.0, "100%: measuring, and writing the tables and the report")

    def _print_next_round(self, index: int) -> bool:
        """Print a round's decisions and watch its ladders. Return False until it is planned."""
        marker = CompletionMarkerStore(self._sweep_plan).read_round_marker(index)
        if marker is None:
            return False
        plan, active_ids = marker.load_plan(), set(marker.point_ids)
        for point in load_points(self._sweep_plan.to_campaign()):
            point_id = point.first_run.run_id
            if point_id in active_ids:
                for decision in point.rounds[marker.number - 1 : marker.number]:
                    self.display.print_line(f"round {marker.number}, {point.name}: {decision}")
                self._printed_outcomes.discard(point_id)
            elif point_id not in self._printed_outcomes and point.outcome:
                self.display.print_line(f"{point.name}: {point.outcome}")
                self._printed_outcomes.add(point_id)
        self._round_index = index + 1 if plan else None
        self._watch_tasks(plan or self._sweep_plan)
        return True

    def _print_ended_tasks(self) -> None:
        """Print each run that has ended since the last call, and each ladder that ended early."""
        directory = self._markers.get_run_marker_path("").parent
        for path in list_directory(directory) if self._unfinished else ():
            if path.stem in self._unfinished and (
                marker := self._markers.read_run_marker(path.stem)
            ):
                del self._unfinished[path.stem]
                if not self._plan.converge or marker.status != "complete":
                    parts = self._plan.format_label(path.stem), marker.status, marker.reason
                    self.display.print_line(": ".join(filter(None, parts)))

    def _update_progress(self) -> list[TaskProgress]:
        """Read the run files of each task once, and again only while one of them is locked."""
        plan, tasks = self._plan, []
        locks = list_directory(plan.output / "runs", get_lock_directory(Path("*.h5")).name)
        locked_ids = {Path(path.stem).stem for path in locks}
        for task_id, progress in self._unfinished.items():
            run_ids = {task_id, *(run.run_id for run in plan.tasks[task_id].ladder)}
            if progress is None or progress.is_running or run_ids & locked_ids:
                progress = self._unfinished[task_id] = plan.read_progress(task_id)
            tasks.append(progress)
        return tasks

    def _compute_progress(self) -> tuple[float, str]:
        """Return the completed fraction, weighted by estimated cost, and a summary.

        The remaining time assumes that queued tasks have the same ratio of actual to estimated
        time as the running ones.
        """
        tasks = self._update_progress()
        running_count = sum(task.is_running for task in tasks)
        self._max_running_count = max(self._max_running_count, running_count)
        total_count = len(self._plan.pending)
        total = format_count(total_count, "ladder" if self._plan.converge else "run")
        text = f"{total_count - len(tasks)} of {total} completed, {running_count} running"
        remaining_cost = sum(task.seconds_left for task in tasks)
        if forecasts := [task.forecast_s for task in tasks if task.forecast_s]:
            running_cost = sum(task.seconds_left for task in tasks if task.forecast_s)
            work_seconds = sum(forecasts) * remaining_cost / running_cost
            seconds_left = max(work_seconds / self._max_running_count, *forecasts, 1)
            text += f", about {format_seconds(seconds_left)} left"
        total_cost = sum(self._plan.tasks[run_id].seconds for run_id in self._plan.pending)
        return max(1 - remaining_cost / total_cost, 0.0) if total_cost else 1.0, text
