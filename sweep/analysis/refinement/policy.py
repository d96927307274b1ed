"""The decisions of `converge`: the jobs of each point in one round. No file is read or written."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from statistics import fmean
from typing import Any

import numpy as np

from spreadlayer.core.parameters import Parameters
from spreadlayer.sweep.analysis.convergence import design_search, ladders
from spreadlayer.sweep.analysis.convergence.extrapolation import MIN_RESOLUTION_COUNT
from spreadlayer.sweep.analysis.convergence.ladders import MIN_EFFORT, Design, FinishedRun
from spreadlayer.sweep.analysis.convergence.results import SequenceResult
from spreadlayer.sweep.analysis.refinement.plans import (
    MAX_ROUND_COUNT,
    Action,
    LinearStabilityVerdict,
    PointPlan,
    PointState,
)
from spreadlayer.sweep.analysis.refinement.plans import DecisionCode as Code
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.campaign.converge import ConvergeSettings
from spreadlayer.sweep.catalogue.measure import RunMeasurement

#: The fraction of the budget for replicas on the first three grids, before their noise is known.
PILOT_BUDGET_FRACTION = 1 / 3
#: Up to round 2, a design that costs over this multiple of the CPU time spent runs only in part.
STAGING_FACTOR = 4.0
_LAST_STAGED_ROUND = MAX_ROUND_COUNT - 2


def plan_round(
    round_number: int,
    points: Sequence[PointState],
    settings: ConvergeSettings,
    analysis: AnalysisSettings,
    replicas: int,
) -> list[PointPlan]:
    """Return a plan for each of `points`. Only `max_total_cpu` couples them."""
    # A policy keeps its candidate designs, so it is freed early where possible.
    lazy_policies = (_PointPolicy(round_number, x, settings, analysis, replicas) for x in points)
    if settings.max_total_cpu is None:
        return [policy.build_plan(policy.max_budget) for policy in lazy_policies]
    policies = list(lazy_policies)
    demands = np.array([policy.estimate_demand() for policy in policies]).reshape(-1, 3)
    budgets = allocate_budget(settings.max_total_cpu, *demands.T).tolist()
    return [policy.build_plan(budget) for policy, budget in zip(policies, budgets, strict=True)]


def allocate_budget(
    total: float, spent: np.ndarray, essential: np.ndarray, requested: np.ndarray
) -> np.ndarray:
    """Return the further CPU seconds of each point.

    The `essential` amounts are granted first, smallest first. The remainder raises all points'
    totals to a common level, but none beyond `requested` (max-min fairness).
    """
    remaining, order = total - spent.sum(), np.argsort(essential, kind="stable")
    is_admitted = np.empty(len(order), bool)
    is_admitted[order] = np.cumsum(essential[order]) <= remaining

    def compute_budgets(level: float) -> np.ndarray:
        return np.where(is_admitted, np.maximum(np.minimum(level - spent, requested), essential), 0)

    low, high = 0.0, 2 * total
    for _ in range(60):
        level = (low + high) / 2
        low, high = (level, high) if compute_budgets(level).sum() <= remaining else (low, level)
    return compute_budgets(low)


def build_finished_run(run: Parameters, measurement: RunMeasurement) -> FinishedRun:
    labels = {"run_id": run.run_id, "resolution": run.resolution, "mdot": run.mdot}
    labels["seed"] = run.seed
    return FinishedRun(run, measurement.outcome, [row | labels for row in measurement.steady])


def needs_linear_stability(runs: Sequence[FinishedRun]) -> bool:
    """Whether the finest grid with a steady run has no peak."""
    steady = [run for run in runs if run.steady_span]
    finest = max((run.parameters.resolution for run in steady), default=None)
    return bool(steady) and not any(x.has_peak for x in steady if x.parameters.resolution == finest)


def analyse_linear_stability(parameters: Parameters) -> LinearStabilityVerdict | None:
    """This takes seconds. Return None where linear theory does not apply, as for a tilted disc."""
    from spreadlayer.core.stability.analysis import analyse_stability  # lazy: rarely required

    result = analyse_stability(parameters, until_unstable=True)
    if result.verdict == "failed" or result.layer is None:
        return None
    return LinearStabilityVerdict(result.verdict == "stable", result.layer.luminosity)


class _PointPolicy:
    """The decision at one point, as a function of its budget in CPU seconds."""

    def __init__(
        self,
        round_number: int,
        point: PointState,
        settings: ConvergeSettings,
        analysis: AnalysisSettings,
        replicas: int,
    ):
        self._round_number, self._point, self._settings = round_number, point, settings
        self._planner = ladders.LadderPlanner(point.first, point.runs, replicas, analysis)
        self._steady_runs = self._planner.list_finest_steady_runs()
        self._has_waves = any(run.has_waves(analysis) for run in self._steady_runs)
        self._targets: list[SequenceResult] = []
        if result := point.result:
            self._targets = list(result.judged_sequences)
        #: The grids that count towards an interval.
        self._measured = list(self._targets[0].samples) if self._targets else []
        self._final_action, self._code, self._values = self._diagnose_point()
        self.max_budget = settings.max_cpu - self._planner.spent_cpu_s

    def estimate_demand(self) -> tuple[float, float, float]:
        """Return the CPU seconds spent, those for any interval, and those for the requested one."""
        spent_cpu_s = self._planner.spent_cpu_s
        if self._final_action:
            return spent_cpu_s, 0, 0
        if self._code is Code.INTERVAL_TOO_WIDE:
            return (
                spent_cpu_s,
                0,
                self._search.cpu_s[self._search.select_candidate(self.max_budget)],
            )
        if (essential := self._estimate_minimal_cost()) > self.max_budget:
            return spent_cpu_s, 0, 0
        # The cost of the requested interval is unknown, so the whole budget is reserved for it.
        is_last_round = self._is_past_round(MAX_ROUND_COUNT - 1)
        design = self._obtain_interval(self.max_budget)
        requested = self._planner.estimate_cpu_seconds(design) if is_last_round else self.max_budget
        return spent_cpu_s, essential, requested

    def build_plan(self, budget: float) -> PointPlan:
        if self._final_action:
            return PointPlan(self._final_action, self._code, self._values)
        is_refining = self._code is Code.INTERVAL_TOO_WIDE
        select_design = self._narrow_intervals if is_refining else self._obtain_interval
        design = {} if self._is_past_round(MAX_ROUND_COUNT) else select_design(budget)
        if not (jobs := self._planner.build_ladders(design)):
            step = design_search.recommend_next_step(self._targets, self._point.runs)
            values, limit = (
                self._values | {"recommendation": step},
                self._find_binding_limit(budget),
            )
            return PointPlan("stopped", self._code, values, cpu_s=step.cpu_s, limit=limit)
        planned, cpu_seconds = zip(*jobs, strict=True)
        on_new_grids = [
            x for each in planned for x in each if x.resolution not in self._planner.runs
        ]
        action: Action = "lengthen" if self._point.runs else "start"
        if self._point.runs and on_new_grids:
            action = "refine" if on_new_grids[0].parent or is_refining else "restart"
        return PointPlan(action, self._code, self._values, planned, cpu_seconds, sum(cpu_seconds))

    def _is_past_round(self, round_number: int) -> bool:
        return self._round_number > round_number

    def _diagnose_point(self) -> tuple[Action | None, Code, dict[str, Any]]:
        """Return the action if it is final whatever the budget, and the reason."""
        if not self._point.runs:
            return None, Code.PILOT, {}
        resolution, runs = max(self._planner.runs.items())
        values: dict[str, Any] = {"resolution": resolution}
        valid = [run for run in runs if run.is_valid]
        if not valid and (errors := [x for x in runs if x.outcome.get("is_model_error")]):
            values["detail"] = errors[0].outcome["untrusted_reason"]
            return "stopped", Code.MODEL_ERROR, values
        action, code, steady_values = self._diagnose_steady_runs()
        if action or code is Code.INTERVAL_TOO_WIDE or any(run.steady_span for run in runs):
            return action, code, steady_values
        if valid:
            return None, Code.NOT_STEADY, values | {"detail": valid[0].get_shared_value("note")}
        has_failed = runs[0].outcome["status"] == "failed"
        return None, Code.RUN_FAILED if has_failed else Code.RUN_UNTRUSTED, values

    def _diagnose_steady_runs(self) -> tuple[Action | None, Code, dict[str, Any]]:
        runs, result, theory = self._steady_runs, self._point.result, self._point.stability
        if not runs or result is None:
            return None, Code.TOO_FEW_GRIDS, {"count": 0, "absent": []}
        values: dict[str, Any] = {"resolution": runs[0].parameters.resolution}
        if not any(run.has_peak for run in runs):
            if any(run.outcome.get("has_aliases") for run in runs):
                return "stopped", Code.POSSIBLE_ALIASES, values
            if theory and not self._has_waves:
                if not theory.stable:
                    self._targets, self._measured = [result.frequency], []
                    return None, Code.INSTABILITY_UNRESOLVED, values
                luminosity = fmean(run.get_shared_value("total_luminosity_erg_s") for run in runs)
                if (error := abs(luminosity / theory.luminosity - 1)) <= self._settings.tolerance:
                    return "quiet", Code.LINEARLY_STABLE, {"error": error}
            if lost := design_search.find_lost_peak(self._planner, self._measured):
                self._measured = [n for n in self._measured if n > lost]
                return None, Code.PEAK_LOST, {"resolution": lost}
        if not all(target.limit for target in self._targets):
            absent = [n for n in result.resolutions if n not in self._measured]
            return None, Code.TOO_FEW_GRIDS, {"count": len(self._measured), "absent": absent}
        wide = [x for x in self._targets if x.limit and x.limit.half_width > x.tolerance]
        if wide:
            return None, Code.INTERVAL_TOO_WIDE, {"sequences": wide}
        values = {"sequences": self._targets, "resolutions": self._measured}
        if result.has_no_peak:
            return "quiet", Code.WAVES_NOT_OBSERVED if self._has_waves else Code.NO_PEAK, values
        return "converged", Code.WITHIN_TOLERANCE, values

    @cached_property
    def _search(self) -> design_search.DesignSearch:
        return design_search.DesignSearch(
            self._planner, self._targets, self._settings.max_resolution
        )

    def _narrow_intervals(self, budget: float) -> Design:
        """An expensive design is measured in part first, as its prediction may be wrong."""
        search = self._search
        index = search.select_candidate(budget)
        cpu_s, spent_cpu_s = search.cpu_s[index], self._planner.spent_cpu_s
        if not self._is_past_round(_LAST_STAGED_ROUND) and cpu_s > STAGING_FACTOR * spent_cpu_s:
            index = search.select_partial_candidate(index, cpu_s / STAGING_FACTOR) or index
        return search.get_design(index)

    def _obtain_interval(self, budget: float) -> Design:
        """Return the first design for the missing grids that fits in `budget`, or none."""
        planner, first = self._planner, self._point.first
        minimal = list(self._iter_minimal_designs())
        # Finding a grid that resolves the waves, or does not fail, takes only one replica.
        is_search = self._code not in (Code.PILOT, Code.TOO_FEW_GRIDS, Code.NOT_STEADY)
        max_effort = 0 if is_search else math.ceil(2 * math.log2(len(planner.seeds)))
        for effort in range(max_effort, -1, -1) if minimal else ():
            # The coarser grids are the parents of further replicas.
            parents = [n for n in self._measured if n < min(minimal[0])] if effort else []
            design = dict.fromkeys([*parents, *minimal[0]], effort)
            if planner.estimate_cpu_seconds(design) <= PILOT_BUDGET_FRACTION * budget:
                return design
        if not self._point.runs:
            # The campaign's own run measures the CPU rate before the budget is committed.
            return {first.resolution: MIN_EFFORT}
        return next((x for x in minimal if planner.estimate_cpu_seconds(x) <= budget), {})

    def _iter_minimal_designs(self) -> Iterator[Design]:
        """Yield one-replica designs that complete three grids, in the order of preference."""
        planner, max_resolution = self._planner, self._settings.max_resolution
        missing_count = max(MIN_RESOLUTION_COUNT - len(self._measured), 1)
        grids = design_search.list_unsteady_grids(planner, max_resolution)
        if not self._point.runs:
            grids = [self._point.first.resolution]
        elif self._steady_runs and not self._measured:
            # No grid shows the mode yet, and each finer one costs three times as much.
            missing_count = 2 if self._is_past_round(_LAST_STAGED_ROUND) else 1
        elif not self._steady_runs and grids:
            missing_count = len(grids)  # a finer grid would not be steady either
        finest = max([*planner.runs, *grids])
        coarser = design_search.list_coarser_grids(planner, self._measured or grids)
        closer = [finest]
        while len(closer) <= missing_count:
            closer.append(8 * math.ceil(closer[-1] * ladders.MIN_REFINEMENT_RATIO / 8))
        closer = [n for n in closer[1:] if n <= max_resolution]
        finer = ladders.list_finer_resolutions(finest, max_resolution)
        for added in (finer + coarser, coarser + finer, coarser + closer):
            if len(selected := (grids + added)[: max(missing_count, len(grids))]) >= missing_count:
                yield from (dict.fromkeys(selected, effort) for effort in (0, -1, MIN_EFFORT))
        # A short run may miss a weak mode.
        missed = [n for n in planner.runs if n not in self._measured and planner.get_steady_span(n)]
        missed = [n for n in missed if n <= max_resolution][-missing_count:]
        if self._code is Code.TOO_FEW_GRIDS and self._measured and len(missed) == missing_count:
            design = dict.fromkeys(missed, 2)
            if planner.estimate_cpu_seconds(design):
                yield design

    def _estimate_minimal_cost(self) -> float:
        designs = self._iter_minimal_designs()
        return min(map(self._planner.estimate_cpu_seconds, designs), default=math.inf)

    def _find_binding_limit(self, budget: float) -> str:
        """Return the setting that prevents the next step, or "rounds"."""
        if self._code is Code.INTERVAL_TOO_WIDE:
            search = self._search
            index = search.select_candidate()
            cpu_s, is_possible = search.cpu_s[index], search.is_sufficient(index)
            allowed_cpu_s = search.cpu_s[search.select_candidate(self.max_budget)]
        else:
            cpu_s = self._estimate_minimal_cost()
            is_possible = math.isfinite(cpu_s)
            allowed_cpu_s = cpu_s if cpu_s <= self.max_budget else 0
        if allowed_cpu_s > max(budget, 0):
            return "max_total_cpu"
        if not is_possible:
            return "max_resolution"
        return "max_cpu" if cpu_s > self.max_budget else "rounds"
