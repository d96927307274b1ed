"""The scheduler on rank 0, which responds to each rank's report with a command."""

import heapq
import os
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress
from enum import Enum, auto

from spreadlayer.core.storage.filesystem.io_retry import StorageError
from spreadlayer.sweep.launch import session
from spreadlayer.sweep.launch.completion_markers import ERROR, CompletionMarkerStore
from spreadlayer.sweep.launch.exit_status import describe_exit_status
from spreadlayer.sweep.launch.job_plan import JobPlan
from spreadlayer.sweep.launch.mpi.farm.worker import Assignment, WorkerReport, log_message

#: Attempts per run, if its process crashes.
MAX_ATTEMPTS = 3


class RunQueue:
    """A priority queue by descending weight. A run becomes ready when its parent has finished."""

    def __init__(self, weights: Mapping[str, float], parents: Mapping[str, str | None]):
        self._weights = weights
        self._ready: list[tuple[float, str]] = []
        self._children: dict[str, list[str]] = defaultdict(list)
        self._attempts: Counter[str] = Counter()
        self.unfinished_count = len(weights)
        for run_id in weights:
            parent = parents[run_id]
            if parent is not None and parent in weights:
                self._children[parent].append(run_id)
            else:
                self._push_ready(run_id)

    def pop_next_run(self) -> str | None:
        if not self._ready:
            return None
        _, run_id = heapq.heappop(self._ready)
        self._attempts[run_id] += 1
        return run_id

    def mark_finished(self, run_id: str) -> None:
        """Release the children of a run, whether it completed or failed."""
        self.unfinished_count -= 1
        for child in self._children.pop(run_id, ()):
            self._push_ready(child)

    def retry_run(self, run_id: str) -> bool:
        """Requeue a crashed run. Return False if it has reached `MAX_ATTEMPTS`."""
        if self._attempts[run_id] >= MAX_ATTEMPTS:
            return False
        self._push_ready(run_id)
        return True

    def _push_ready(self, run_id: str) -> None:
        heapq.heappush(self._ready, (-self._weights[run_id], run_id))


class WorkerCommand(Enum):
    CONTINUE = auto()
    STOP = auto()  # the current simulation, with a checkpoint
    EXIT = auto()


class Coordinator:
    """Given the points of a campaign with `converge`, it plans and runs one round after another."""

    def __init__(self, plan: JobPlan, rank_count: int, host_count: int):
        self._sweep_plan = plan
        self._busy_ranks: set[int] = set()
        self._stopping = False
        plan.pending = CompletionMarkerStore(plan).reconcile_markers()
        #: The index of the next round, if this farm has to plan one.
        self._round_index = 0 if plan.has_points and plan.pending else None
        self._load_tasks(plan)
        ranks = "1 rank" if rank_count == 1 else f"{rank_count} ranks"
        nodes = f" on {host_count} nodes" if host_count > 1 else ""
        task_counts = f"{len(plan.pending)} of {len(plan.tasks)}"
        log_message(f"{task_counts} {plan.task_noun}, with {ranks}{nodes}")

    def _load_tasks(self, plan: JobPlan) -> None:
        self._plan, self._plan_path = plan, plan.save()
        self._markers = CompletionMarkerStore(plan)
        parents = {run_id: task.parent for run_id, task in plan.tasks.items()}
        self._queue = RunQueue({} if plan.has_points else plan.critical_path_seconds, parents)

    def _start_next_round(self, index: int) -> None:
        from spreadlayer.sweep.launch.rounds import plan_next_round  # loads pandas

        self._round_index = None
        if plan := plan_next_round(self._sweep_plan, index).load_plan():
            self._round_index = index + 1
            self._load_tasks(plan)
            log_message(f"{len(plan.tasks)} {plan.task_noun}")

    def request_stop(self, reason: str) -> None:
        """Assign no further runs, and make every simulation write a checkpoint and exit."""
        if not self._stopping:
            log_message(f"stopping: {reason}")
        self._stopping = True

    def mark_rank_lost(self, rank: int) -> None:
        self._busy_ranks.discard(rank)
        self.request_stop(f"rank {rank} does not respond")

    def handle_report(self, rank: int, report: WorkerReport) -> Assignment | WorkerCommand:
        if report.stopping:
            self.request_stop(f"rank {rank} received a signal")
        if report.is_busy:
            return WorkerCommand.STOP if self._stopping else WorkerCommand.CONTINUE
        self._busy_ranks.discard(rank)
        if report.run_id is not None:
            self._handle_run_exit(rank, report.run_id, report.exit_status or 0)
        if self._round_index is not None and not (self._stopping or self._queue.unfinished_count):
            self._start_next_round(self._round_index)
        run_id = None if self._stopping else self._queue.pop_next_run()
        if run_id is None:
            # Idle ranks sleep in their loop until the end, since MPI_Finalize would busy-wait.
            is_done = (self._stopping or not self._queue.unfinished_count) and not self._busy_ranks
            return WorkerCommand.EXIT if is_done else WorkerCommand.CONTINUE
        self._busy_ranks.add(rank)
        log_message(f"rank {rank} starts {self._plan.format_label(run_id)}")
        log = self._plan.get_log_path("simulate", run_id)
        return Assignment(self._plan_path, run_id, self._plan.tasks[run_id].threads, log)

    def _handle_run_exit(self, rank: int, run_id: str, exit_status: int) -> None:
        label = self._plan.format_label(run_id)
        if exit_status != 0:
            if self._stopping:
                return
            reason = describe_exit_status(exit_status)
            if self._queue.retry_run(run_id):
                log_message(f"rank {rank} lost {label}: {reason}; it will be resumed")
                return
            self._markers.record_run(run_id, ERROR, f"in each of {MAX_ATTEMPTS} attempts, {reason}")
        # A shared file system may show a marker late. That costs only the status in a log line.
        marker = None
        with suppress(StorageError):
            marker = self._markers.read_run_marker(run_id)
        self._queue.mark_finished(run_id)
        outcome = f": {marker.status} {marker.reason}".rstrip() if marker else ""
        log_message(f"rank {rank} ends {label}{outcome} ({self._queue.unfinished_count} left)")

    def report_final_status(self) -> int:
        """Log the result of the farm, and return its exit status."""
        if self._round_index is not None:
            log_message("the rounds are unfinished; repeat the command to resume")
            return os.EX_TEMPFAIL
        if count := self._queue.unfinished_count:
            runs = "1 run is" if count == 1 else f"{count} runs are"
            log_message(f"{runs} unfinished; repeat the command to resume")
            return os.EX_TEMPFAIL
        run_directory = self._plan.output / "runs"
        log_message(f"done; `spreadlayer gather` builds the catalogue from {run_directory}")
        return session.report_unfinished_runs(self._sweep_plan)
