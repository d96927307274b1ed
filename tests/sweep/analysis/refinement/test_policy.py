"""The decisions of `converge`, on synthetic layers whose true frequency is known."""

import math
import random
from collections import Counter
from dataclasses import dataclass

import intervals as benchmark
import numpy as np
import pytest

from spreadlayer.core import Parameters
from spreadlayer.sweep.analysis.convergence import design_search, ladders
from spreadlayer.sweep.analysis.convergence.ladders import FinishedRun
from spreadlayer.sweep.analysis.refinement import synthetic
from spreadlayer.sweep.analysis.refinement.plans import (
    DecisionCode,
    LinearStabilityVerdict,
    PointState,
)
from spreadlayer.sweep.analysis.refinement.policy import (
    allocate_budget,
    needs_linear_stability,
    plan_round,
)
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.campaign.converge import ConvergeSettings
from spreadlayer.sweep.cost.estimate import estimate_reference_cpu_rate, estimate_step_count
from spreadlayer.sweep.presentation.decision_messages import format_decision

FIRST_RUN = Parameters(
    mdot=2e-8, resolution=48, duration=0.2, snapshot_interval=4e-3, longitude_ratio=1.25
)
ANALYSIS, LUMINOSITY = AnalysisSettings(), 1e37


@dataclass
class SyntheticLayer:
    """A noise-free layer whose frequency has the relative `bias` at 48 latitudes."""

    bias: float = 0.05
    error_factor: float = 1.0
    #: The CPU time relative to the reference machine's.
    cpu_ratio: float = 1.0
    min_peak_resolution: float = 0
    max_peak_resolution: float = math.inf
    min_trusted_resolution: float = 0
    min_steady_time: float = 0
    outcome: dict | None = None

    def simulate_run(self, _, run):
        n, span = run.resolution, run.duration - run.start_time
        cpu_s = (
            self.cpu_ratio
            * span
            * estimate_reference_cpu_rate(run, estimate_step_count(run) / span)
        )
        frequency = 500 * (1 + self.bias * 48 / n)
        finished = synthetic.build_synthetic_run(run, frequency, 0.05, cpu_s, self.error_factor)
        (row,) = finished.rows
        row["total_luminosity_erg_s"] = LUMINOSITY
        if not self.min_peak_resolution <= n <= self.max_peak_resolution:
            row |= {"detected": False, "peak_hz": None, "rms": None}
        if run.duration < self.min_steady_time:
            row |= {"steady": False, "detected": False, "note": "the mass still rises"}
        outcome = finished.outcome | {"trusted": n >= self.min_trusted_resolution}
        return FinishedRun(run, outcome | (self.outcome or {}), [row])


def simulate_point(layer, theory=None, replicas=4, first=FIRST_RUN, stored=(), **limits):
    """Return the plans of one point, and its final state."""
    settings = ConvergeSettings(**limits)
    runs = [layer.simulate_run(0, run) for run in stored]
    state = PointState(first, runs, synthetic.assess_runs(runs, settings) if runs else None, theory)
    rounds = list(
        synthetic.simulate_rounds([state], layer.simulate_run, settings, ANALYSIS, replicas)
    )
    plans = [simulated.plans[0] for simulated in rounds]
    assert all(map(format_decision, plans))
    return plans, rounds[-1].points[0]


def count_runs(point):
    return Counter(run.parameters.resolution for run in point.runs)


def list_resolutions(plan):
    return [[run.resolution for run in ladder] for ladder in plan.ladders]


def sum_cpu_seconds(point):
    return sum(run.outcome["cpu_s"] for run in point.runs)


def test_pilot_takes_every_replica_up_three_grids():
    (plan,) = plan_round(1, [PointState(FIRST_RUN)], ConvergeSettings(), ANALYSIS, 4)
    assert list_resolutions(plan) == [[48, 64, 96]] * 4
    assert (plan.action, plan.ladders[0][0]) == ("start", FIRST_RUN)
    for seed, (cold, child, grandchild) in enumerate(plan.ladders):
        assert {cold.seed, child.seed, grandchild.seed} == {seed}
        assert (cold.parent, child.parent, grandchild.parent) == (None, cold.run_id, child.run_id)
        assert (child.start_time, grandchild.start_time) == (cold.duration, child.duration)


def test_tighter_tolerance_costs_more_and_is_met():
    costs = []
    for tolerance in (0.2, 0.1, 0.05):
        plans, point = simulate_point(SyntheticLayer(), tolerance=tolerance, rms_tolerance=0.9)
        assert plans[-1].action == "converged"
        assert point.result.frequency.limit.half_width <= tolerance
        costs.append(sum_cpu_seconds(point))
    assert 1.5 * costs[0] < costs[1] < costs[2] / 1.5


def test_rms_has_its_own_tolerance():
    plans, point = simulate_point(SyntheticLayer(), tolerance=0.5, rms_tolerance=0.25)
    assert "the rms is known to" in format_decision(plans[1])
    assert plans[-1].action == "converged"
    assert point.result.rms.limit.half_width <= 0.25


def test_more_replicas_are_shorter_down_to_their_spin_up():
    def list_spans(replicas):
        _, point = simulate_point(SyntheticLayer(), replicas=replicas)
        return [run.steady_span for run in point.runs if run.parameters.resolution == 128]

    few, many = list_spans(2), list_spans(64)
    assert len(many) > 2 * len(few) == 4
    assert 0.0899 <= min(many) <= max(many) < min(few) / 2


def test_tight_budget_gives_up_replicas_before_the_third_grid():
    for max_cpu, resolutions in ((23, [48, 64, 96]), (15, [48, 56, 72])):
        plans, point = simulate_point(SyntheticLayer(), max_cpu=max_cpu, max_resolution=96)
        assert sorted(count_runs(point)) == resolutions
        assert count_runs(point)[resolutions[-1]] == 1
        assert point.result.frequency.limit and plans[-1].action == "stopped"
    plans, point = simulate_point(SyntheticLayer(), max_cpu=6)
    assert (count_runs(point), plans[-1].limit) == ({48: 1}, "max_cpu")
    assert "an interval requires 3 grids, found 1" in format_decision(plans[-1])


def test_unreachable_tolerance_does_not_use_up_the_budget():
    plans, point = simulate_point(SyntheticLayer(), tolerance=0.001, max_resolution=96, max_cpu=1e7)
    assert (plans[-1].action, plans[-1].limit) == ("stopped", "max_resolution")
    assert plans[0].cpu_s * 2 < sum_cpu_seconds(point) < 1e4


def test_cost_of_a_stopped_point_is_that_of_the_tables_and_predicts_the_cost():
    limits = {"tolerance": 0.08, "rms_tolerance": 0.9}
    plans, point = simulate_point(SyntheticLayer(), max_cpu=180, **limits)
    assert (plans[-1].action, plans[-1].limit) == ("stopped", "max_cpu")
    rows = [FinishedRun.from_rows(dict(x.parameters) | x.outcome, x.rows) for x in point.runs]
    next_step = design_search.recommend_next_step(point.result.judged_sequences, rows[::-1])
    assert next_step.cpu_s == plans[-1].cpu_s
    stored = [run.parameters for run in point.runs]
    plans, continued = simulate_point(SyntheticLayer(), stored=stored, **limits)
    assert plans[-1].action == "converged"
    assert 0.5 < (sum_cpu_seconds(continued) - sum_cpu_seconds(point)) / next_step.cpu_s < 2


def test_stored_runs_cost_nothing():
    stored = [FIRST_RUN.replace(resolution=n, duration=4, seed=9) for n in (40, 80, 160, 320)]
    plans, _ = simulate_point(SyntheticLayer(), stored=stored, tolerance=0.1, max_cpu=1)
    assert [plan.action for plan in plans] == ["converged"]


def test_decisions_ignore_the_load_and_the_order_of_the_runs():
    expected, _ = simulate_point(SyntheticLayer(), max_cpu=600)
    for cpu_ratio in (0.5, 1.4):
        plans, _ = simulate_point(SyntheticLayer(cpu_ratio=cpu_ratio), max_cpu=600)
        assert [plan.ladders for plan in plans] == [plan.ladders for plan in expected]
    settings = ConvergeSettings(max_cpu=600)
    runs = [SyntheticLayer().simulate_run(0, x) for each in expected[0].ladders for x in each]
    point = PointState(FIRST_RUN, runs[::-1], synthetic.assess_runs(runs, settings))
    assert plan_round(2, [point], settings, ANALYSIS, 4)[0].ladders == expected[1].ladders


@pytest.mark.parametrize("seed", range(25))
def test_any_plan_is_valid_and_within_the_limits(seed):
    rng = random.Random(seed)
    layer = SyntheticLayer(
        bias=rng.uniform(-0.2, 0.2),
        error_factor=rng.choice([0.01, 1, 3]),
        cpu_ratio=rng.choice([0.2, 1, 1.45, 2.9]),
        min_peak_resolution=rng.choice([0, 0, 0, 64, 100, math.inf]),
        min_trusted_resolution=rng.choice([0, 0, 0, 64]),
        min_steady_time=rng.choice([0, 0, 0.3, 0.6]),
    )
    max_cpu, max_resolution = 60 * 10 ** rng.uniform(0, 2), rng.choice([48, 64, 112, 256])
    stored = [FIRST_RUN.replace(resolution=rng.choice([32, 48, 56]), seed=rng.randrange(6))]
    stored = stored[: rng.randrange(2)]
    limits = {"max_cpu": max_cpu, "max_resolution": max_resolution}
    plans, point = simulate_point(layer, replicas=rng.choice([1, 3, 9]), stored=stored, **limits)
    assert len(plans) <= 5 and plans[-1].is_final
    assert sum_cpu_seconds(point) <= 1.55 * max_cpu
    durations = {run.run_id: run.duration for run in stored}
    for plan in plans:
        ids = [run.run_id for ladder in plan.ladders for run in ladder]
        assert len(ids) == len(set(ids))
        assert len({ladder[0].seed for ladder in plan.ladders}) == len(plan.ladders)
        for run in (run for ladder in plan.ladders for run in ladder):
            assert run.resolution <= max_resolution and not run.conflicts()
            assert run.duration > durations.get(run.run_id, run.start_time)
            assert run.parent is None or durations[run.parent] >= run.start_time
            durations[run.run_id] = run.duration


def test_total_budget_gives_every_point_an_interval_and_a_fair_share():
    points = [PointState(FIRST_RUN.replace(mdot=rate)) for rate in (1e-8, 2e-8, 3e-8)]
    for total in (120, 3000):
        settings = ConvergeSettings(tolerance=0.01, max_total_cpu=total)
        simulate = SyntheticLayer().simulate_run
        *_, last = synthetic.simulate_rounds(points, simulate, settings, ANALYSIS, 4)
        spent = list(map(sum_cpu_seconds, last.points))
        assert all(point.result.frequency.limit for point in last.points)
        assert 0.7 * total < sum(spent) <= 1.03 * total
        assert max(spent) < 2 * min(spent)


@pytest.mark.parametrize(
    ("total", "spent", "essential", "requested", "expected"),
    [
        (100, [0, 0, 0], [0, 0, 0], [10, 80, 80], [10, 45, 45]),
        (100, [60, 0, 0], [0, 0, 0], [99, 99, 99], [0, 20, 20]),
        (100, [0, 0, 0], [70, 0, 0], [99, 99, 99], [70, 15, 15]),
        (100, [0, 0, 0], [70, 50, 40], [70, 50, 40], [0, 50, 40]),
        (100, [90, 20, 0], [5, 0, 0], [9, 9, 9], [0, 0, 0]),
    ],
)
def test_budget_is_shared_max_min_fairly(total, spent, essential, requested, expected):
    shares = allocate_budget(total, *map(np.array, (spent, essential, requested)))
    assert shares == pytest.approx(expected, abs=1e-9)


def test_unsteady_runs_are_extended_until_the_timeout():
    plans, point = simulate_point(SyntheticLayer(min_steady_time=0.65), tolerance=0.3)
    assert (plans[1].action, plans[1].code) == ("lengthen", DecisionCode.NOT_STEADY)
    assert point.result.frequency.limit
    plans, _ = simulate_point(SyntheticLayer(min_steady_time=math.inf), max_resolution=96)
    assert plans[-1].action == "stopped"
    assert "is steady: the mass still rises" in format_decision(plans[-1])


def test_untrusted_run_is_neither_continued_nor_counted():
    plans, point = simulate_point(SyntheticLayer(min_trusted_resolution=64), tolerance=0.15)
    assert (plans[1].action, plans[1].code) == ("restart", DecisionCode.RUN_UNTRUSTED)
    assert list_resolutions(plans[1])[0] == [64, 96, 128]
    assert plans[1].ladders[0][0].parent is None
    assert (plans[-1].action, point.result.resolutions[0]) == ("converged", 64)


@pytest.mark.parametrize(
    ("layer", "text"),
    [
        (
            SyntheticLayer(min_peak_resolution=math.inf, outcome={"has_aliases": True}),
            "reduce sample_interval",
        ),
        (
            SyntheticLayer(
                min_trusted_resolution=math.inf,
                outcome={"is_model_error": True, "untrusted_reason": "too thick"},
            ),
            "is untrusted: too thick",
        ),
    ],
)
def test_point_that_no_grid_can_repair_stops_after_the_pilot(layer, text):
    (_, plan), _ = simulate_point(layer, LinearStabilityVerdict(True, LUMINOSITY))
    assert plan.action == "stopped" and text in format_decision(plan)


def test_quiet_point_is_decided_by_linear_theory_or_by_the_interval_of_its_luminosity():
    quiet = SyntheticLayer(min_peak_resolution=math.inf)
    (_, plan), point = simulate_point(quiet, LinearStabilityVerdict(True, 1.01 * LUMINOSITY))
    assert (plan.action, plan.code) == ("quiet", DecisionCode.LINEARLY_STABLE)
    assert needs_linear_stability(point.runs)
    for theory in (None, LinearStabilityVerdict(True, 1.2 * LUMINOSITY)):
        plans, point = simulate_point(quiet, theory)
        assert (plans[-1].action, plans[-1].code) == ("quiet", DecisionCode.NO_PEAK)
        assert point.result.luminosity.limit.half_width <= 0.05


def test_unstable_layer_without_waves_restarts_on_finer_grids():
    layer = SyntheticLayer(min_peak_resolution=128)
    plans, point = simulate_point(layer, LinearStabilityVerdict(False, LUMINOSITY))
    assert (plans[1].action, list_resolutions(plans[1])) == ("restart", [[128]])
    assert point.result.frequency.limit.resolutions == (128, 192, 256)
    assert not needs_linear_stability(point.runs)


def test_waves_that_no_observer_sees_cause_no_restart():
    layer = SyntheticLayer(min_peak_resolution=math.inf, outcome={"wave_rms": 0.05})
    plans, point = simulate_point(layer, LinearStabilityVerdict(False, LUMINOSITY), tolerance=0.2)
    assert (plans[-1].code, max(count_runs(point))) == (DecisionCode.WAVES_NOT_OBSERVED, 96)


def test_point_whose_peak_vanishes_is_quiet_after_three_grids_without_it():
    plans, point = simulate_point(SyntheticLayer(max_peak_resolution=64), tolerance=0.2)
    assert (plans[1].code, plans[-1].action) == (DecisionCode.PEAK_LOST, "quiet")
    assert max(count_runs(point)) == 192


@pytest.mark.parametrize(
    ("layer", "theory", "added"),
    [
        (SyntheticLayer(min_peak_resolution=999), LinearStabilityVerdict(False, 1), (128,)),
        (SyntheticLayer(max_peak_resolution=64), None, (128, 192)),
    ],
)
def test_cost_without_a_peak_is_that_of_the_missing_grids(layer, theory, added):
    (_, plan), _ = simulate_point(layer, theory, max_resolution=96)
    assert plan.limit == "max_resolution"
    assert plan.values["recommendation"].added_resolutions == added


def test_grids_without_the_published_mode_are_named():
    plans, _ = simulate_point(SyntheticLayer(min_peak_resolution=96), max_resolution=96)
    assert "found 1, as the published mode is absent at 48 and 64" in format_decision(plans[-1])


def test_coarser_grids_complete_a_ladder_that_starts_at_max_resolution():
    _, point = simulate_point(
        SyntheticLayer(), first=FIRST_RUN.replace(resolution=128), max_resolution=128, tolerance=0.5
    )
    assert point.result.resolutions == (64, 96, 128)


@pytest.mark.slow
def test_intervals_hold_the_truth_despite_repeated_looks():
    settings = ConvergeSettings(tolerance=0.1, max_cpu=3600)
    outcomes = [
        benchmark.simulate_ladder(benchmark.BIASES[name], settings, seed)
        for name in ("N^-1, 12%", "N^-1/2, 6%")
        for seed in range(20)
    ]
    converged = [outcome for outcome in outcomes if outcome.is_converged]
    assert np.mean([outcome.holds_truth for outcome in outcomes]) >= 0.9
    assert len(converged) >= 10
    assert np.mean([outcome.is_false for outcome in converged]) <= 0.1


@pytest.mark.parametrize(
    ("resolution", "max_resolution", "finer"),
    [(48, 256, 64), (60, 256, 96), (96, 112, 112), (96, 100, None), (1024, 1024, None)],
)
def test_next_resolution_exceeds_the_min_refinement_ratio(resolution, max_resolution, finer):
    assert ladders.find_next_resolution(resolution, max_resolution) == finer
