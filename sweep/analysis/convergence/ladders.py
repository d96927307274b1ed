"""The finished runs of one point, and the runs and CPU time that a design adds to them.

CPU times are solver steps times the timings of a reference machine, so equal runs give equal
decisions while their measured CPU times are within `CPU_RATIO_RANGE` of that machine's.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import median
from typing import Any, NamedTuple, Self

from spreadlayer.core.parameters import MAX_RESOLUTION, MAX_SAMPLES, Parameters
from spreadlayer.core.storage.run_file.steady_span import MIN_STEADY_SPAN_S, get_spin_up_time
from spreadlayer.sweep.analysis.rows import Record
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.campaign.continuation import compute_end_time
from spreadlayer.sweep.cost import estimate

#: These resolutions have fast transforms, and any three span a factor of 2.
RESOLUTION_LEVELS = (16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, MAX_RESOLUTION)
#: A coarser grid does not resolve the width of the source.
MIN_RECOMMENDED_RESOLUTION = 48
#: Grids with a smaller ratio add little information on the bias.
MIN_REFINEMENT_RATIO = 1.15
#: A run that is not steady after this multiple of the first run's duration is not extended.
STEADY_STATE_TIMEOUT_FACTOR = 4.0
#: Measured CPU times within these multiples of the reference machine's do not affect a decision.
CPU_RATIO_RANGE = (0.4, 1.5)
#: A run is not extended by less than this fraction of its steady span.
_MIN_EXTENSION_FRACTION = 0.2
#: The minimum planned steady span, with a margin for a spin-up that is longer than predicted.
_MIN_SPAN_S = 1.25 * MIN_STEADY_SPAN_S
#: The sample count that the steady-state test requires.
_MIN_SAMPLES = 240
#: The cost of a long step, in classical steps.
_LONG_STEP_COST = 1.85


@dataclass(frozen=True)
class FinishedRun:
    """A run with its row of runs.csv, `outcome`, and its `rows` of steady.csv."""

    parameters: Parameters
    outcome: Record
    rows: list[Record]

    @classmethod
    def from_rows(cls, outcome: Record, rows: list[Record]) -> Self:
        # runs.csv stores these two as text, and its `mdot` is the mean of the table.
        names = Parameters.model_fields.keys() & outcome.keys() - {"mdot_table", "initial_file"}
        return cls(Parameters.model_construct(**{x: outcome[x] for x in names}), outcome, rows)

    @cached_property
    def is_valid(self) -> bool:
        return self.outcome["status"] != "failed" and bool(self.outcome["trusted"])

    @cached_property
    def steady_span(self) -> float:
        """In s. It is 0 unless the run is valid and steady."""
        spans = (row["t_stop_s"] - row["t_start_s"] for row in self.rows if row["steady"])
        return float(next(spans, 0)) if self.is_valid else 0.0

    @cached_property
    def elapsed(self) -> float:
        """The simulated time in s."""
        return max(float(self.outcome.get("t_reached_s") or 0) - self.parameters.start_time, 0)

    @property
    def has_peak(self) -> bool:
        return any(row["detected"] for row in self.rows)

    def has_waves(self, analysis: AnalysisSettings) -> bool:
        """Whether the flow has waves, even if no observer sees them in the search band."""
        return self.has_peak or (self.outcome.get("wave_rms") or 0) >= analysis.steady_rms_threshold

    def get_shared_value(self, name: str) -> Any:
        """Return a column of steady.csv that is constant across `rows`."""
        return next((row.get(name) for row in self.rows), None)


class GridWork(NamedTuple):
    """The work of one effort level on one grid: the simulated seconds to add, by seed."""

    added_times: Mapping[int, float] = {}
    added_steady_span: float = 0.0
    cpu_s: float = 0.0


#: Resolution → effort level. Level 0 is one replica with a steady span of `unit_span`, and every
#: two levels double the total span: first by more replicas, and then by longer ones.
type Design = Mapping[int, int]
MIN_EFFORT = -2


class LadderPlanner:
    """Turns designs into runs for the `replicas` seeds that start at that of `first`."""

    def __init__(
        self,
        first: Parameters,
        runs: Iterable[FinishedRun],
        replicas: int,
        analysis: AnalysisSettings,
    ):
        self.first, self.analysis = first, analysis
        self.seeds = range(first.seed, first.seed + replicas)
        #: By ascending resolution. The order within a grid does not depend on that of `runs`.
        self.runs: dict[int, list[FinishedRun]] = {}
        self._all_runs = sorted(runs, key=_rank_run)
        for run in self._all_runs:
            self.runs.setdefault(run.parameters.resolution, []).append(run)
        self._longest_runs = {
            (run.parameters.resolution, run.parameters.seed): run for run in self._all_runs
        }
        self._min_span = max(_MIN_SPAN_S, _MIN_SAMPLES * first.sample_interval)
        #: A replica's steady span is at least its spin-up, unless the budget requires less.
        self.unit_span = max(get_spin_up_time(first), self._min_span)
        self._cpu_rates: dict[int, float] = {}
        self._works: dict[tuple[int, int, int | None], GridWork] = {}

    def get_steady_span(self, resolution: int) -> float:
        """Return the sum over the grid's runs, in s."""
        return sum(run.steady_span for run in self.runs.get(resolution, ()))

    def list_finest_steady_runs(self) -> list[FinishedRun]:
        grids = ([run for run in each if run.steady_span] for each in reversed(self.runs.values()))
        return next(filter(None, grids), [])

    def is_extendable(self, resolution: int) -> bool:
        """Whether the grid has no run yet, or one that is steady or may become so."""
        runs = self.runs.get(resolution)
        return not runs or not all(map(self._is_abandoned, runs))

    @cached_property
    def spent_cpu_s(self) -> float:
        return self._cpu_factor * sum(cpu_s for _, cpu_s in self._reference_times)

    def plan_work(self, design: Design) -> dict[int, GridWork]:
        """Return the work on each grid of `design`, by ascending resolution."""
        works, previous = {}, None
        for resolution in sorted(design):
            works[resolution] = self.plan_grid_work(resolution, design[resolution], previous)
            previous = resolution
        return works

    def estimate_cpu_seconds(self, design: Design) -> float:
        return sum(work.cpu_s for work in self.plan_work(design).values())

    def plan_grid_work(self, resolution: int, effort: int, previous: int | None) -> GridWork:
        """`previous` is the next coarser grid of the design, whose effort is at least `effort`."""
        if (key := (resolution, effort, previous)) not in self._works:
            self._works[key] = self._compute_grid_work(*key)
        return self._works[key]

    def build_ladders(self, design: Design) -> list[tuple[tuple[Parameters, ...], float]]:
        """Return the runs of each seed that has work, with their CPU seconds."""
        ladders: dict[int, dict[int, Parameters]] = defaultdict(dict)
        cpu_seconds: dict[int, float] = defaultdict(float)
        previous = None
        for resolution, work in self.plan_work(design).items():
            for seed, added_time in work.added_times.items():
                ladder = ladders[seed]
                ladder[resolution] = self._build_run(resolution, seed, added_time, previous, ladder)
                cpu_seconds[seed] += added_time * self._estimate_cpu_rate(resolution)
            previous = resolution
        return [(tuple(ladders[seed].values()), cpu_seconds[seed]) for seed in sorted(ladders)]

    def _estimate_cpu_rate(self, resolution: int) -> float:
        """Return the CPU seconds for one simulated second."""
        if resolution not in self._cpu_rates:
            run = self.first.model_copy(update={"resolution": resolution})
            step_rate = self._step_rate_per_latitude * resolution
            cpu_rate = estimate.estimate_reference_cpu_rate(run, step_rate)
            self._cpu_rates[resolution] = self._cpu_factor * cpu_rate
        return self._cpu_rates[resolution]

    def _compute_grid_work(self, resolution: int, effort: int, previous: int | None) -> GridWork:
        stored = {seed: self._longest_runs.get((resolution, seed)) for seed in self.seeds}
        seeds = [seed for seed, run in stored.items() if not (run and self._is_abandoned(run))]
        unit_count = 2 ** (effort // 2) * (1.5 if effort % 2 else 1)
        seeds = seeds[: max(int(unit_count), 1)]
        span = max(unit_count * self.unit_span / max(len(seeds), 1), self._min_span)
        times, added_span, max_time = {}, 0.0, MAX_SAMPLES * self.first.sample_interval / 1.25
        for seed in seeds:
            run = stored[seed]
            if run is None:
                has_parent = self._find_parent_resolution(resolution, seed, previous) is not None
                spin_up = self._spin_ups[has_parent]
                time = max(spin_up + span, self.analysis.window or 0)
                time = time if has_parent else max(time, self.first.duration)
                gain = time - spin_up
            elif run.steady_span:
                time = gain = span - run.steady_span
                if gain < _MIN_EXTENSION_FRACTION * run.steady_span:
                    continue
            else:
                time, gain = max(span, self._get_time_until_steady(run) * (effort >= 0)), span
            if time + (run.elapsed if run else 0) > max(max_time, self.first.duration):
                return GridWork(cpu_s=math.inf)
            times[seed] = time
            added_span += gain
        return GridWork(
            times, added_span, sum(times.values()) * self._estimate_cpu_rate(resolution)
        )

    def _get_time_until_steady(self, run: FinishedRun) -> float:
        """Double the run. `duration_to_try_s` assumes a start from rest."""
        duration = 0 if run.parameters.parent else run.get_shared_value("duration_to_try_s") or 0
        return max(run.elapsed, duration - run.elapsed)

    def _is_abandoned(self, run: FinishedRun) -> bool:
        timeout = STEADY_STATE_TIMEOUT_FACTOR * max(self.first.duration, 2 * self.unit_span)
        return not run.is_valid or (not run.steady_span and run.elapsed >= timeout)

    def _find_parent_resolution(
        self, resolution: int, seed: int, previous: int | None
    ) -> int | None:
        """Return None for a start from rest: if the coarser run is invalid or has no waves."""
        coarser = [n for n in self.runs if (previous or 0) < n < resolution]
        parent_resolution = max(coarser, default=previous)
        if parent_resolution is None or resolution <= self.first.resolution:
            return None
        if parent := self._longest_runs.get((parent_resolution, seed)):
            is_quiet = parent.steady_span and not parent.has_waves(self.analysis)
            return None if is_quiet or self._is_abandoned(parent) else parent_resolution
        is_planned = parent_resolution == previous and self._expects_waves
        return parent_resolution if is_planned else None

    def _build_run(
        self,
        resolution: int,
        seed: int,
        added_time: float,
        previous: int | None,
        ladder: Mapping[int, Parameters],
    ) -> Parameters:
        if stored := self._longest_runs.get((resolution, seed)):
            return _extend_to_span(stored.parameters, stored.elapsed + added_time)
        values: dict[str, Any] = {"resolution": resolution, "seed": seed}
        if parent_resolution := self._find_parent_resolution(resolution, seed, previous):
            stored = self._longest_runs.get((parent_resolution, seed))
            if parent := ladder.get(parent_resolution) or (stored and stored.parameters):
                start_time = float(f"{compute_end_time(parent):.12g}")
                values |= {"parent": parent.run_id, "start_time": start_time}
                return _extend_to_span(self.first.model_copy(update=values), added_time)
        run = self.first.model_copy(update=values)
        return run if added_time <= run.duration else _extend_to_span(run, added_time)

    @cached_property
    def _expects_waves(self) -> bool:
        runs = self.list_finest_steady_runs()
        return not runs or any(run.has_waves(self.analysis) for run in runs)

    @cached_property
    def _spin_ups(self) -> dict[bool, float]:
        """The spin-up in s of a run with and without a parent."""
        measured = defaultdict(list)
        for run in self._all_runs:
            if run.steady_span:
                measured[bool(run.parameters.parent)].append(run.elapsed - run.steady_span)
        continued = get_spin_up_time(self.first)
        cold = max(self.first.duration - self.unit_span, 0)
        cold = min(cold, 2 * self.unit_span)
        return {
            True: max(continued, round(median(measured[True] or [0]), 9)),
            False: round(median(measured[False] or [cold]), 9),
        }

    @cached_property
    def _step_rate_per_latitude(self) -> float:
        """Classical steps per simulated second and latitude, on the finest valid grid."""
        grids = ([x for x in each if x.is_valid and x.elapsed] for each in self.runs.values())
        if runs := next(filter(None, reversed(list(grids))), None):
            step_count = sum(map(_count_classical_steps, runs))
            return step_count / sum(run.elapsed * run.parameters.resolution for run in runs)
        first = self.first
        return estimate.estimate_step_count(first) / (first.duration * first.resolution)

    @cached_property
    def _reference_times(self) -> list[tuple[FinishedRun, float]]:
        """Each run with its CPU seconds on the reference machine."""
        times = []
        for run in self._all_runs:
            if run.elapsed:
                step_rate = _count_classical_steps(run) / run.elapsed
                cpu_rate = estimate.estimate_reference_cpu_rate(run.parameters, step_rate)
                times.append((run, run.elapsed * cpu_rate))
        return times

    @cached_property
    def _cpu_factor(self) -> float:
        """Measured over reference CPU time: 1 within `CPU_RATIO_RANGE`, else a power of two."""
        timed = [(run, cpu_s) for run, cpu_s in self._reference_times if run.outcome.get("cpu_s")]
        if not timed:
            return 1.0
        reference_s = sum(cpu_s + estimate.START_SECONDS for _, cpu_s in timed)
        ratio = sum(run.outcome["cpu_s"] for run, _ in timed) / reference_s
        low, high = CPU_RATIO_RANGE
        return 1.0 if low <= ratio <= high else 2.0 ** math.ceil(math.log2(ratio / high))


def find_next_resolution(resolution: int, max_resolution: int) -> int | None:
    levels = (min(n, max_resolution) for n in RESOLUTION_LEVELS)
    return next((n for n in levels if n > MIN_REFINEMENT_RATIO * resolution), None)


def list_finer_resolutions(resolution: int, max_resolution: int = MAX_RESOLUTION) -> list[int]:
    finer = find_next_resolution(resolution, max_resolution)
    return [finer, *list_finer_resolutions(finer, max_resolution)] if finer else []


def list_unused_resolutions(used: Sequence[int], low: int, high: int) -> list[int]:
    """Return the levels from `low` to `high` that are not close to any of `used`."""
    return [
        n
        for n in RESOLUTION_LEVELS
        if low <= n <= high and all(max(n / x, x / n) > MIN_REFINEMENT_RATIO for x in used)
    ]


def _rank_run(run: FinishedRun) -> tuple[Any, ...]:
    parameters = run.parameters
    quality = run.is_valid, run.steady_span, run.elapsed
    return parameters.resolution, parameters.seed, *quality, parameters.parent or ""


def _count_classical_steps(run: FinishedRun) -> float:
    """A run records no count of its long steps, so take the mixture nearest to the cost model."""
    parameters = run.parameters
    fraction = run.elapsed / (parameters.duration - parameters.start_time)
    predicted = fraction * estimate.estimate_step_count(parameters)
    step_count = float(run.outcome.get("steps") or predicted)
    return min(max(predicted, step_count), _LONG_STEP_COST * step_count)


def _extend_to_span(run: Parameters, span: float) -> Parameters:
    """Round `span` up to a regular snapshot if one is near, or else to a sample.

    A finer run can be recomputed from that snapshot even after `run` is extended again.
    """
    stride = max(round(run.snapshot_interval / run.sample_interval), 1) * run.sample_interval
    unit = stride if stride < span / 4 else run.sample_interval
    end_time = run.start_time + math.ceil(span / unit - 1e-6) * unit
    return run.model_copy(update={"duration": float(f"{end_time:.12g}")})
