"""A subclass of Snakemake's scheduler, for thousands of ready jobs. See also `workarounds`."""

import heapq
import itertools
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any, ClassVar

import snakemake.api  # its other modules can be imported only after this one
import snakemake.workflow
from snakemake.scheduling.job_scheduler import JobScheduler

#: The number of ready jobs of each rule that one iteration of the scheduler considers.
MAX_CANDIDATE_COUNT = 4


def install_scheduler(record_failure: Callable[[Any], bool]) -> None:
    """Make Snakemake use `Scheduler`.

    `record_failure` is called for a job without retries left. If it returns True, it has written
    the job's output, and the job counts as finished: no checkpoint would run after a failed one.
    """
    Scheduler.record_failure = record_failure
    vars(snakemake.workflow)["JobScheduler"] = Scheduler


class Scheduler(JobScheduler):
    """Snakemake's own evaluates every ready job after each finished one, which is quadratic."""

    record_failure: ClassVar[Callable[[Any], bool]]

    def __init__(self, *arguments: Any):
        #: For each rule, a heap of (−priority, sequence number, job). It may contain started jobs.
        self._heaps: dict[str, list[tuple[float, int, Any]]] = defaultdict(list)
        self._sequence = itertools.count()
        self._seen_jobs: set[Any] = set()
        self._candidates: list[Any] | None = None  # unless they are all the ready jobs
        self._timer_end = 0.0
        super().__init__(*arguments)

    @property
    def open_jobs(self) -> list[Any]:
        """The ready jobs of the highest priority in each rule."""
        ready = self.workflow.dag.ready_jobs
        if self.dryrun:
            return list(ready)
        for job in ready - self._seen_jobs:
            heapq.heappush(self._heaps[job.name], (-job.priority, next(self._sequence), job))
        self._seen_jobs, jobs = set(ready), []
        for heap in self._heaps.values():
            entries: list[tuple[float, int, Any]] = []
            while heap and len(entries) < MAX_CANDIDATE_COUNT:
                if (entry := heapq.heappop(heap))[-1] in ready:
                    entries.append(entry)
            for entry in entries:
                heapq.heappush(heap, entry)
                jobs.append(entry[-1])
        self._candidates = jobs if len(jobs) < len(ready) else None
        return jobs

    @property
    def remaining_jobs(self) -> list[Any]:
        return self._candidates or super().remaining_jobs

    def run(self, jobs: Any, executor: Any = None) -> None:
        """Also request another iteration, since more jobs may fit than were candidates."""
        super().run(jobs, executor)
        if self._candidates and self.resources["_cores"] and self.resources.get("_nodes", 1):
            self._open_jobs.release()

    def _schedule_reevalutation(self, delay: int) -> None:
        """Keep at most one timer, and none while only a job's end can start another one.

        Snakemake would add a perpetual timer after each job.
        """
        limiter, now = self.job_rate_limiter, time.monotonic()
        if self.workflow.dag.queue_input_jobs or limiter is None:
            super()._schedule_reevalutation(delay)
        elif now >= self._timer_end and (
            limiter.get_free_jobs() < limiter.max_jobs or not self.running
        ):
            self._timer_end = now + delay
            super()._schedule_reevalutation(delay)

    def error_callback(self, job: Any) -> None:
        if job.attempt > job.restart_times and Scheduler.record_failure(job):
            self.finish_callback(job)
        else:
            super().error_callback(job)
