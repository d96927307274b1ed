"""The policy of `converge`, applied to synthetic runs: for `plan`, benchmarks and tests."""

import math
from bisect import bisect
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from spreadlayer.core.parameters import Parameters
from spreadlayer.core.storage.run_file.steady_span import get_spin_up_time
from spreadlayer.sweep.analysis.convergence import steady
from spreadlayer.sweep.analysis.convergence.ladders import RESOLUTION_LEVELS, FinishedRun
from spreadlayer.sweep.analysis.convergence.results import PointResult
from spreadlayer.sweep.analysis.refinement.plans import MAX_ROUND_COUNT, PointPlan, PointState
from spreadlayer.sweep.analysis.refinement.policy import plan_round
from spreadlayer.sweep.analysis.rows import Record
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.campaign.converge import ConvergeSettings
from spreadlayer.sweep.cost.estimate import estimate_cost

# The prior of `plan`, from the standard layer. Errors are relative, for `ERROR_SPAN_S`.
ERROR_SPAN_S = 0.1
FREQUENCY_ERROR, RMS_ERROR, LUMINOSITY_ERROR = 0.021, 0.17, 1e-3
#: The bias ∝ 1/N at 48 latitudes, of the frequency and of the rms.
FREQUENCY_BIAS, RMS_BIAS = 0.08, 0.2
#: Each grid's own offset, ∝ N^(−1/2) and with alternating sign. It also models the noise.
FREQUENCY_OFFSET, RMS_OFFSET = 0.01, 0.04

#: Returns the measurement of a run, given the index of its point.
type RunSimulator = Callable[[int, Parameters], FinishedRun]


class SimulatedRound(NamedTuple):
    """The states at the start of a round, and the plans that follow from them."""

    points: list[PointState]
    plans: list[PointPlan]


def simulate_rounds(
    points: Sequence[PointState],
    simulate: RunSimulator,
    settings: ConvergeSettings,
    analysis: AnalysisSettings,
    replicas: int,
) -> Iterator[SimulatedRound]:
    """Yield each round, up to the first whose plans are all final. The runs have one mode."""
    states = list(points)
    for number in range(1, MAX_ROUND_COUNT + 2):
        plans = plan_round(number, states, settings, analysis, replicas)
        yield SimulatedRound(states, plans)
        if all(plan.is_final for plan in plans):
            return
        states = list(states)
        for index, (state, plan) in enumerate(zip(states, plans, strict=True)):
            if not plan.is_final:
                runs = {run.parameters.run_id: run for run in state.runs}
                for ladder in plan.ladders:
                    for run in ladder:
                        finished = runs[run.run_id] = simulate(index, run)
                        if not finished.is_valid:
                            break
                result = assess_runs(list(runs.values()), settings)
                states[index] = state._replace(runs=list(runs.values()), result=result)


def assess_runs(runs: Sequence[FinishedRun], settings: ConvergeSettings) -> PointResult:
    """Return the result of runs that have one view and at most one peak each."""
    rows: dict[int, list[Record]] = defaultdict(list)
    for run in sorted(runs, key=lambda run: run.parameters.resolution):
        if run.steady_span:
            rows[run.parameters.resolution] += run.rows
    detected = {n: [row for row in each if row["detected"]] for n, each in rows.items()}
    has_no_peak = bool(rows) and not detected[max(rows)]
    peaks = {n: each for n, each in detected.items() if each and not has_no_peak}
    return PointResult(
        steady.build_sequence(steady.LUMINOSITY, rows, settings.tolerance),
        steady.build_sequence(steady.FREQUENCY, peaks, settings.tolerance),
        steady.build_sequence(steady.RMS, peaks, settings.rms_tolerance),
        steady.build_sequence(steady.QUALITY, {}, settings.rms_tolerance),
        has_no_peak,
    )


def simulate_typical_run(run: Parameters) -> FinishedRun:
    """Return a run with the standard layer's bias and errors, at this machine's estimated cost."""
    spacing = 48 / run.resolution
    offset = (-1) ** bisect(RESOLUTION_LEVELS, run.resolution) * math.sqrt(spacing)
    frequency = 500 * (1 + FREQUENCY_BIAS * spacing + FREQUENCY_OFFSET * offset)
    rms = 0.05 * (1 + RMS_BIAS * spacing + RMS_OFFSET * offset)
    cost = estimate_cost(run, save_cpu=True)
    return build_synthetic_run(run, frequency, rms, cost.seconds * cost.threads)


def compute_steady_span(run: Parameters) -> float:
    """Return the steady span in s of a synthetic run."""
    span = run.duration - run.start_time
    return max(span - get_spin_up_time(run), span / 3)


def build_synthetic_run(
    run: Parameters,
    frequency: float,
    rms: float,
    cpu_s: float | None = None,
    error_factor: float = 1.0,
) -> FinishedRun:
    """Return a steady run with one peak. It states `error_factor` times the typical errors."""
    span = compute_steady_span(run)
    scale = error_factor * math.sqrt(ERROR_SPAN_S / span)
    row: Record = {
        "run_id": run.run_id, "resolution": run.resolution, "seed": run.seed, "mdot": run.mdot,
        "steady": True, "trusted": True, "detected": True, "harmonic": 1, "azimuthal_m": 1,
        "t_start_s": run.duration - span, "t_stop_s": run.duration,
        "solution_digest": run.run_id, "luminosity_erg_s": 1e37,
        "luminosity_err_erg_s": 1e37 * LUMINOSITY_ERROR * scale,
        "peak_hz": frequency, "peak_err_hz": frequency * FREQUENCY_ERROR * scale,
        "rms": rms, "rms_err": rms * RMS_ERROR * scale,
    }  # fmt: skip
    outcome = {"status": "complete", "trusted": True, "t_reached_s": run.duration, "cpu_s": cpu_s}
    return FinishedRun(run, outcome, [row])
