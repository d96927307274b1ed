"""The search for the cheapest design whose intervals meet their tolerances.

`converge` selects its rounds from these candidates. `recommend_next_step` is the only estimate of
a next step's CPU time, for `converge` and for the tables.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from spreadlayer.core.parameters import MAX_RESOLUTION
from spreadlayer.sweep.analysis.convergence import ladders
from spreadlayer.sweep.analysis.convergence.extrapolation import MIN_RESOLUTION_COUNT, Limit
from spreadlayer.sweep.analysis.convergence.ladders import (
    MIN_EFFORT,
    Design,
    FinishedRun,
    LadderPlanner,
)
from spreadlayer.sweep.campaign.analysis import AnalysisSettings

#: A design aims at this fraction of a tolerance, since the predicted half-width has an error.
TARGET_FRACTION = 0.93
#: Where no design meets a tolerance, ln(half-width) must fall by this much for each unit of
#: ln(CPU time): by 10% for a doubling. Sampling alone gives 0.5, and a bias ∝ 1/N gives 0.3.
MIN_ELASTICITY = 0.15
#: A design that meets no further tolerance must narrow the intervals by this fraction, and add
#: this fraction to the CPU time spent. Less work does not justify a round.
MIN_GAIN, MIN_WORK_FRACTION = 0.04, 0.1
#: The efforts on the finest grid: from half of `unit_span` to 256 times that span.
_EFFORTS = range(MIN_EFFORT, 17)
#: Each coarser grid gets one more effort level, up to this many. It costs a third as much.
_MAX_EFFORT_OFFSET = 4
#: Half-widths are predicted at every this many efforts, and interpolated between them.
_PREDICTION_STRIDE = 6


class Target(Protocol):
    """The part of a `SequenceResult` that a design depends on."""

    @property
    def samples(self) -> Mapping[int, Any]: ...
    @property
    def limit(self) -> Limit | None: ...
    @property
    def tolerance(self) -> float: ...


class Recommendation(NamedTuple):
    """The grids to add, the grids that need more steady time, and the CPU time of both."""

    added_resolutions: tuple[int, ...] = ()
    extended_resolutions: tuple[int, ...] = ()
    cpu_s: float | None = None
    #: False if no design is predicted to meet the tolerances. This one then only narrows them.
    is_sufficient: bool = True


class DesignSearch:
    """Candidate designs with their CPU time and predicted half-widths. Index 0 adds nothing.

    Every one of `targets` has a `limit`, and the first one takes precedence.
    """

    def __init__(self, planner: LadderPlanner, targets: Sequence[Target], max_resolution: int):
        self._planner = planner
        measured = list(targets[0].samples)
        self._grids = grids = _list_grids(planner, measured, max_resolution)
        top_indices = range(sum(n <= max(measured) for n in grids) - 1, len(grids))
        tops = np.repeat([i for i in top_indices if i >= 0], len(_EFFORTS)).astype(int)
        depth = tops[:, None] - np.arange(len(grids))
        #: Indices of the effort levels, with shape (candidate, grid). −1 means no work.
        levels = np.resize(np.arange(len(_EFFORTS)), len(tops))[:, None]
        levels = np.where(depth < 0, -1, levels + np.minimum(depth, _MAX_EFFORT_OFFSET))
        self._levels = np.vstack([np.full(len(grids), -1), levels])
        added_spans, cpu_s = self._look_up_work()
        self.cpu_s: np.ndarray = cpu_s.sum(axis=1)
        #: Half-width over tolerance, with shape (target, candidate).
        self.ratios = np.array(
            [self._predict_half_widths(x, added_spans) / x.tolerance for x in targets]
        )
        #: A target that is met already need not reach `TARGET_FRACTION`.
        aims = np.where(self.ratios[:, :1] <= 1, 1, TARGET_FRACTION)
        self._excess = np.log(np.maximum(self.ratios / aims, 1))

    def get_design(self, index: int) -> Design:
        levels = zip(self._grids, self._levels[index].tolist(), strict=True)
        return {n: level + MIN_EFFORT for n, level in levels if level >= 0}

    def is_sufficient(self, index: int) -> bool:
        return not self._excess[:, index].any()

    def select_candidate(self, budget: float = math.inf) -> int:
        """Return the cheapest sufficient candidate, or else the best one with a sufficient gain."""
        is_eligible = (self.cpu_s <= max(budget, 0)) & np.isfinite(self.cpu_s)
        for excess in self._excess:
            if not (is_met := is_eligible & (excess == 0)).any():
                break
            is_eligible = is_met
        else:
            return int(np.where(is_eligible, self.cpu_s, np.inf).argmin())
        index = self._select_best_candidate(is_eligible)
        gain = self._excess[:, 0].sum() - self._excess[:, index].sum()
        is_large = self.cpu_s[index] >= MIN_WORK_FRACTION * self._planner.spent_cpu_s
        return index if (gain >= MIN_GAIN and is_large) or not is_eligible[0] else 0

    def select_partial_candidate(self, index: int, budget: float) -> int:
        """Return the best candidate within `budget` whose work is a subset of candidate `index`."""
        is_subset = (self._levels <= self._levels[index]).all(axis=1)
        return self._select_best_candidate(is_subset & (self.cpu_s <= budget))

    def _select_best_candidate(self, is_eligible: np.ndarray) -> int:
        total_cpu_s = self._planner.spent_cpu_s + self.cpu_s
        unmet_count = max(np.count_nonzero(self._excess[:, 0]), 1)
        loss = self._excess.sum(axis=0) / unmet_count + MIN_ELASTICITY * np.log(total_cpu_s + 1e-9)
        return int(np.where(is_eligible, loss, np.inf).argmin())

    def _look_up_work(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the added steady span and the CPU time, each with shape (candidate, grid)."""
        table = np.zeros((2, len(self._grids), len(_EFFORTS) + _MAX_EFFORT_OFFSET + 1))
        for i, n in enumerate(self._grids):
            previous = self._grids[i - 1] if i else None
            for level in range(self._levels[:, i].max() + 1):
                work = self._planner.plan_grid_work(n, level + MIN_EFFORT, previous)
                table[:, i, level] = work.added_steady_span, work.cpu_s
        added_spans, cpu_s = table[:, np.arange(len(self._grids)), self._levels]
        return added_spans, cpu_s

    def _predict_half_widths(self, target: Target, added_spans: np.ndarray) -> np.ndarray:
        """Return the half-width of each candidate. Sampling errors fall as span^(−1/2)."""
        limit = target.limit
        assert limit is not None
        if limit.half_width <= TARGET_FRACTION * target.tolerance:
            return np.full(len(added_spans), limit.half_width)  # saves the prediction's CPU time
        measured = dict(zip(limit.resolutions, np.divide(limit.errors, limit.values), strict=True))
        grids = sorted({*map(int, measured), *self._grids})
        spans = np.array([self._planner.get_steady_span(n) * (n in measured) for n in grids])
        is_measured = np.array([n in measured for n in grids])
        spans = np.where(is_measured, np.maximum(spans, self._planner.unit_span / 100), 0)
        variances = np.array([measured.get(n, 0) ** 2 for n in grids]) * spans
        added = np.zeros((len(added_spans), len(grids)))
        added[:, np.searchsorted(grids, self._grids)] = added_spans
        totals = spans + added
        errors = np.sqrt(variances * spans + variances[is_measured].mean() * added)
        errors = np.divide(errors, totals, out=np.full_like(totals, np.inf), where=totals > 0)
        rows = np.arange(1, len(totals)).reshape(-1, len(_EFFORTS))
        knots = rows[:, ::_PREDICTION_STRIDE]
        predicted = limit.predict_half_width(grids, errors[[0, *knots.ravel()]])
        # The squared half-width is nearly linear in the finest grid's 1/span, except where the
        # coarser grids gain first. The geometric mean over the grids covers both.
        is_used = totals > 0
        inverse_span = np.exp(-np.log(np.where(is_used, totals, 1)).sum(1) / is_used.sum(1))
        squares = np.full(len(totals), predicted[0] ** 2)
        for row, knot, values in zip(rows, knots, predicted[1:].reshape(knots.shape), strict=True):
            squares[row] = np.interp(-inverse_span[row], -inverse_span[knot], values**2)
        # Scaling to the present half-width removes the prediction's offset.
        half_widths = np.sqrt(squares) * limit.half_width / predicted[0]
        return np.where(added.any(axis=1), half_widths, limit.half_width)


def _list_grids(planner: LadderPlanner, measured: list[int], max_resolution: int) -> list[int]:
    """Return the grids that may get work. A steady grid without the mode gets none."""
    used = list(planner.runs)
    grids = [n for n in used if n in measured or not planner.get_steady_span(n)]
    grids += ladders.list_unused_resolutions(used, min(measured), max(used))
    grids += ladders.list_finer_resolutions(max(used), max_resolution)
    return sorted(n for n in grids if n <= max_resolution and planner.is_extendable(n))


def list_unsteady_grids(planner: LadderPlanner, max_resolution: int) -> list[int]:
    """Return the grids without a steady run that may get one if their runs are extended."""
    grids = (n for n in planner.runs if n <= max_resolution and planner.is_extendable(n))
    return [n for n in grids if not planner.get_steady_span(n)]


def list_coarser_grids(planner: LadderPlanner, measured: Collection[int]) -> list[int]:
    """Return the unused levels below the finest of `measured`, finest first."""
    used = list(planner.runs) or [planner.first.resolution]
    excluded = [n for n in planner.runs if n not in measured]
    low = max([min(ladders.MIN_RECOMMENDED_RESOLUTION, *used), *excluded])
    return ladders.list_unused_resolutions(used, low, max(measured, default=0))[::-1]


def find_lost_peak(planner: LadderPlanner, measured: Sequence[int]) -> int | None:
    """Return the finest of the last three grids that has a peak, if the very finest has none."""
    recent = measured[-MIN_RESOLUTION_COUNT:]
    with_peak = [n for n in recent if any(x.steady_span and x.has_peak for x in planner.runs[n])]
    return with_peak[-1] if with_peak and with_peak[-1] != recent[-1] else None


def recommend_next_step(targets: Sequence[Target], runs: Sequence[FinishedRun]) -> Recommendation:
    """Return the cheapest runs that meet the tolerances of `targets`, whatever the limits.

    `runs` are all those of one point. If a target has no interval, the step only obtains one.
    """
    if not runs:
        return Recommendation()
    seeds = {run.parameters.seed for run in runs}
    coarsest = min((run.parameters for run in runs), key=lambda x: (x.resolution, x.seed))
    first = coarsest.model_copy(update={"seed": min(seeds), "parent": None, "start_time": 0.0})
    planner = LadderPlanner(first, runs, len(seeds), AnalysisSettings())
    measured = list(targets[0].samples)
    if lost := find_lost_peak(planner, measured):
        measured = [n for n in measured if n > lost]
    if not lost and all(target.limit for target in targets):
        search = DesignSearch(planner, targets, MAX_RESOLUTION)
        index = search.select_candidate()
        design, is_sufficient = search.get_design(index), search.is_sufficient(index)
    else:
        grids = list_unsteady_grids(planner, MAX_RESOLUTION)
        grids += list_coarser_grids(planner, measured)
        grids += ladders.list_finer_resolutions(max(planner.runs))
        # Without a grid that has the mode, the next step is the search for one.
        missing_count = max(MIN_RESOLUTION_COUNT - len(measured), 1) if measured else 1
        design, is_sufficient = dict.fromkeys(grids[:missing_count], 0), True
    works = {n: work for n, work in planner.plan_work(design).items() if work.added_times}
    return Recommendation(
        tuple(n for n in works if n not in planner.runs),
        tuple(n for n in works if n in planner.runs),
        round_estimate(sum(work.cpu_s for work in works.values())) or None,
        is_sufficient,
    )


def round_estimate(value: float) -> float:
    return float(f"{value:.2g}")
