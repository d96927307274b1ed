"""The policy's input for each point: its runs' measurements, their result and linear stability.

The jobs that simulate fill the caches. Anything that they have left is computed here, in parallel.
"""

import sys
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from spreadlayer.core.parameters import Parameters
from spreadlayer.sweep.analysis.assessment import CampaignAssessment
from spreadlayer.sweep.analysis.refinement import policy
from spreadlayer.sweep.analysis.refinement.plans import LinearStabilityVerdict, PointState
from spreadlayer.sweep.analysis.stability.scan import run_jobs
from spreadlayer.sweep.campaign.model import Campaign, PlannedRun
from spreadlayer.sweep.campaign.points import RunSpec
from spreadlayer.sweep.campaign.stored_runs import StoredRunInfo, compute_point_key
from spreadlayer.sweep.catalogue import caching
from spreadlayer.sweep.catalogue.gathered import STEADY, CampaignMeasurements
from spreadlayer.sweep.catalogue.measure import RunMeasurement
from spreadlayer.sweep.io import cache

#: A worker process takes as long to start as this many measurements.
_MEASUREMENTS_PER_WORKER = 8


class PointStateLoader:
    """Points are identified by the id of their first run. `stored` has the run files of each."""

    def __init__(
        self, campaign: Campaign, stored: Mapping[str, Mapping[str, StoredRunInfo]], workers: int
    ):
        self._campaign = campaign
        self._stored = stored
        self._workers = workers
        self._first_runs = {run.run_id: run for run in campaign.points}
        self._measurements: dict[RunSpec, RunMeasurement] = {}

    def measure_runs(self, runs: Iterable[RunSpec]) -> None:
        """Load the measurements of `runs`, and compute the missing ones."""
        campaign, missing = self._campaign, {}
        for run in (run for run in runs if run not in self._measurements):
            settings = campaign.observers, campaign.analysis, campaign.output
            arguments = campaign.run_path(run.run_id), *settings, run.duration
            if measurement := caching.load_measurement(*arguments):
                self._measurements[run] = _compact_measurement(measurement)
            else:
                missing[run] = arguments
        jobs = {str(run): (_measure_run, arguments) for run, arguments in missing.items()}
        workers = min(self._workers, len(jobs) // _MEASUREMENTS_PER_WORKER)
        results = dict(run_jobs(jobs, workers))
        self._measurements |= {run: RunMeasurement(**results[str(run)]) for run in missing}

    def get_measurement(self, point_id: str, run: RunSpec) -> RunMeasurement:
        """Return a run's measurement, with only the CPU time up to `run.duration`."""
        self.measure_runs([run])
        measurement, info = self._measurements[run], self._stored[point_id][run.run_id]
        fraction = (run.duration - run.start_time) / (info.parameters.duration - run.start_time)
        if fraction >= 1 or not (cpu_s := measurement.outcome.get("cpu_s")):
            return measurement
        return replace(measurement, outcome=measurement.outcome | {"cpu_s": cpu_s * fraction})

    def load_states(self, runs: Mapping[str, Mapping[str, RunSpec]]) -> dict[str, PointState]:
        """Return the state of each point that consists of `runs`, which must be finished."""
        self.measure_runs(run for specs in runs.values() for run in specs.values())
        planned: list[PlannedRun] = []
        measurements: list[RunMeasurement] = []
        states = {}
        for point_id, specs in runs.items():
            first, finished = self._first_runs[point_id], []
            for spec in specs.values():
                planned.append(replace(first, parameters=spec.apply_to(first.parameters)))
                measurements.append(self.get_measurement(point_id, spec))
                finished.append(policy.build_finished_run(planned[-1].parameters, measurements[-1]))
            states[point_id] = PointState(first.parameters, finished)
        if not planned:
            return states
        measured = CampaignMeasurements(replace(self._campaign, runs=tuple(planned)), measurements)
        results = CampaignAssessment(STEADY.build_from_source(measured), measured.runs).points
        stabilities = self._load_stabilities(states)
        return {
            point_id: state._replace(
                result=results.get(self._first_runs[point_id].point_name),
                stability=stabilities.get(point_id),
            )
            for point_id, state in states.items()
        }

    def _load_stabilities(
        self, states: Mapping[str, PointState]
    ) -> dict[str, LinearStabilityVerdict]:
        output = self._campaign.output
        stars = {
            point_id: state.first
            for point_id, state in states.items()
            if state.runs and policy.needs_linear_stability(state.runs)
        }
        records = {x: cache.load_cached(*_locate_stability(stars[x], output)) for x in stars}
        jobs = {x: (load_or_analyse_stability, (stars[x], output)) for x in stars if not records[x]}
        records |= run_jobs(jobs, self._workers)
        return {
            point_id: LinearStabilityVerdict(*record["verdict"])
            for point_id, record in records.items()
            if record["verdict"]
        }


def _compact_measurement(measurement: RunMeasurement) -> RunMeasurement:
    """Drop the catalogue rows, and share the column names, of which each cache file has copies."""
    outcome, *steady = (
        {sys.intern(name): value for name, value in row.items()}
        for row in (measurement.outcome, *measurement.steady)
    )
    return replace(measurement, outcome=outcome, steady=steady, rows={})


def _measure_run(*arguments: Any) -> dict[str, Any]:
    """Return the fields of a measurement without its catalogue rows, which are large."""
    return vars(caching.load_or_measure_run(*arguments)) | {"rows": {}}


def load_or_analyse_stability(first: Parameters, output_directory: Path) -> dict[str, Any]:
    """Return a record of the linear stability of the point that starts with the run `first`."""
    path, key = _locate_stability(first, output_directory)
    if not (record := cache.load_cached(path, key)):
        verdict = policy.analyse_linear_stability(first)
        record = {"verdict": verdict and [bool(verdict.stable), float(verdict.luminosity)]}
        cache.store_cached(path, key, record)
    return dict(record)


def _locate_stability(first: Parameters, output_directory: Path) -> tuple[Path, str]:
    """Return the path of the cache file and its key."""
    path = output_directory / "measurements" / f"stability-{compute_point_key(first)}.json"
    return path, cache.compute_input_digest(cache.Scope.ANALYSIS, first.run_id)
