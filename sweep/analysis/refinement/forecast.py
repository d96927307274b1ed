"""The expected workload and intervals of a campaign with `converge`, before its runs exist."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spreadlayer.core.parameters import Parameters
from spreadlayer.sweep.analysis.refinement.plans import Ladder, PointState
from spreadlayer.sweep.analysis.refinement.synthetic import simulate_rounds, simulate_typical_run
from spreadlayer.sweep.campaign.model import Campaign
from spreadlayer.sweep.cost.estimate import choose_thread_count, estimate_cost
from spreadlayer.sweep.cost.workload import Job, Workload, estimate_analysis_seconds

#: The points are sorted by cost into at most this many groups, and one of each is simulated.
MAX_SAMPLE_COUNT = 9


class Forecast(NamedTuple):
    """`half_widths` has the relative half-widths of the frequency and the rms of each sample."""

    workload: Workload
    half_widths: list[tuple[float, float]]
    #: The number of points by the limit that stops them. None counts those that converge.
    point_counts: Counter[str | None]
    max_resolution: int


def forecast_campaign(campaign: Campaign, first_runs: Sequence[Parameters]) -> Forecast:
    """Apply the policy from the start of `first_runs`, with the standard layer's noise and bias."""
    settings = campaign.converge
    assert settings is not None
    ordered = sorted(first_runs, key=lambda run: estimate_cost(run, threads=1).seconds)
    groups = np.array_split(np.arange(len(ordered)), min(len(ordered), MAX_SAMPLE_COUNT))
    samples = [PointState(ordered[group[len(group) // 2]]) for group in groups]
    if settings.max_total_cpu is not None:
        total = settings.max_total_cpu * len(samples) / len(campaign.points)
        settings = settings.model_copy(update={"max_total_cpu": total})
    *rounds, (points, final_plans) = simulate_rounds(
        samples,
        lambda _, run: simulate_typical_run(run),
        settings,
        campaign.analysis,
        campaign.replicas,
    )
    counts = list(map(len, groups))
    jobs = [
        [
            _build_job(campaign, ladder, state, count)
            for state, plan, count in zip(*simulated, counts, strict=True)
            for ladder in plan.ladders
        ]
        for simulated in rounds
    ]
    runs = [(run.parameters, n) for x, n in zip(points, counts, strict=True) for run in x.runs]
    costs = [(estimate_cost(run), count) for run, count in runs]
    workload = Workload(
        jobs,
        sum(count for _, count in costs),
        sum(count * cost.disk_mb for cost, count in costs),
        max(cost.memory_mb for cost, _ in costs),
    )
    point_counts: Counter[str | None] = Counter()
    for plan, count in zip(final_plans, counts, strict=True):
        point_counts[plan.limit] += count
    half_widths = [
        (result.frequency.limit.half_width, result.rms.limit.half_width)
        for result in (point.result for point in points)
        if result and result.frequency.limit and result.rms.limit
    ]
    return Forecast(workload, half_widths, point_counts, max(run.resolution for run, _ in runs))


def _build_job(campaign: Campaign, ladder: Ladder, point: PointState, count: int) -> Job:
    """An extended run is simulated from its stored end, and measured again from its start."""
    stored = {run.parameters.run_id: run.elapsed for run in point.runs}
    threads = choose_thread_count(max(run.resolution for run in ladder), save_cpu=True)
    simulation_s = sum(
        estimate_cost(run, threads).seconds
        * (1 - stored.get(run.run_id, 0) / (run.duration - run.start_time))
        for run in ladder
    )
    analysis_s = sum(estimate_analysis_seconds(run, campaign.observers) for run in ladder)
    return Job(simulation_s, threads, analysis_s, count)
