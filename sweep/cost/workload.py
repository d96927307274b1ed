"""The cost of a whole sweep: its simulations, their analysis and the process starts.

benchmarks/estimate.py --sweep compares it with a real sweep.
"""

from collections.abc import Sequence
from typing import NamedTuple

from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.parameters import Parameters

# CPU seconds on the reference machine.
JOB_START_S = 3.0  # the imports of one job
DRIVER_S = 12.0  # Snakemake, the tables and the report
DRIVER_S_PER_RUN = 0.3
# Likewise, to measure one sample for one observer. The last three add to the first.
SAMPLE_S, DISC_SAMPLE_S, RELATIVISTIC_SAMPLE_S, BAND_SAMPLE_S = 2e-4, 3e-4, 7e-4, 1.1e-3
#: The fraction of that time for a polar observer, who sees only m = 0.
POLAR_FRACTION = 0.3


class Job(NamedTuple):
    """Equal jobs. `simulation_s` is the wall time of one on `threads` threads."""

    simulation_s: float
    threads: int
    analysis_s: float
    multiplicity: float = 1
    #: The wall time of the jobs that must precede it.
    delay_s: float = 0.0

    @property
    def wall_s(self) -> float:
        return JOB_START_S + self.simulation_s + self.analysis_s


class Workload(NamedTuple):
    """The jobs of each round, and the number, disk space and peak memory of their runs."""

    rounds: Sequence[Sequence[Job]]
    run_count: float
    disk_mb: float
    memory_mb: float

    @property
    def driver_s(self) -> float:
        return DRIVER_S + DRIVER_S_PER_RUN * self.run_count

    @property
    def overhead_s(self) -> float:
        """The CPU time of all but the simulations."""
        jobs = (job for jobs in self.rounds for job in jobs)
        return self.driver_s + sum(
            job.multiplicity * (JOB_START_S + job.analysis_s) for job in jobs
        )

    @property
    def cpu_s(self) -> float:
        jobs = (job for jobs in self.rounds for job in jobs)
        return self.overhead_s + sum(
            job.multiplicity * job.threads * job.simulation_s for job in jobs
        )

    def estimate_wall_time(self, core_count: float) -> float:
        """Return seconds without queue waits. A round lasts at least as long as its longest job."""
        wall_s = self.driver_s
        for jobs in self.rounds:
            core_seconds = sum(job.multiplicity * job.threads * job.wall_s for job in jobs)
            longest_s = max(
                (job.delay_s + job.wall_s * max(job.threads / core_count, 1) for job in jobs),
                default=0,
            )
            wall_s += max(core_seconds / core_count, longest_s)
        return wall_s


def estimate_analysis_seconds(parameters: Parameters, observers: Sequence[Observer]) -> float:
    """Return the CPU time to measure a whole run."""
    return parameters.last_sample * sum(map(_estimate_sample_seconds, observers))


def _estimate_sample_seconds(observer: Observer) -> float:
    seconds = SAMPLE_S + DISC_SAMPLE_S * observer.disc + BAND_SAMPLE_S * bool(observer.band_kev)
    seconds += RELATIVISTIC_SAMPLE_S * observer.relativistic
    return seconds * (POLAR_FRACTION if observer.colatitude_deg % 180 == 0 else 1)
