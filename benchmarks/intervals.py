"""Whether the 95% intervals of `converge` hold the truth, on synthetic ladders.

    python benchmarks/intervals.py    # about 4 minutes

Each ladder goes through all rounds of the policy, so the effect of its repeated looks is included.
The frequency is 1 + b(N) times the truth, where b changes by ±D from 48 to 192 latitudes; half of
the ladders have each sign. The noise is 2.1% for 0.1 s, and an extended run keeps its earlier
draws. Each run understates its errors by a factor from 1 to 3.

The exit status is 1 unless, for each of `CAMPAIGNS` and each power-law bias, at least 90% of the
intervals hold the truth, and at most 10% of the converged power-law ladders of each campaign are
outside their tolerance. The last two biases violate the estimator's model, and are only reported.
"""

import argparse
import math
import sys
from collections.abc import Callable
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from spreadlayer.core import Parameters
from spreadlayer.sweep.analysis.convergence.ladders import FinishedRun
from spreadlayer.sweep.analysis.refinement import synthetic
from spreadlayer.sweep.analysis.refinement.plans import PointState
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.campaign.converge import ConvergeSettings

TRUE_HZ, TRUE_RMS = 500.0, 0.05
MAX_UNDERSTATEMENT = 3.0
MIN_COVERAGE, MAX_FALSE_FRACTION = 0.9, 0.1
#: The simulated time in s of one independent draw of the noise.
DRAW_SPAN_S = 0.01
FIRST_RUN = Parameters(
    mdot=2e-8, resolution=48, duration=0.2, longitude_ratio=1.25, sample_interval=1e-4, tracer=False
)


class Bias(NamedTuple):
    """`shape` is b(N) up to a factor, and `grid_offset` a random offset at 48 latitudes, ∝ N^-½."""

    shape: Callable[[float], float]
    change: float
    is_power_law: bool = True
    grid_offset: float = 0.0


BIASES = {
    "none": Bias(lambda n: 1 / n, 0),
    "N^-2, 12%": Bias(lambda n: n**-2, 0.12),
    "N^-1, 12%": Bias(lambda n: 1 / n, 0.12),
    "N^-1/2, 6%": Bias(lambda n: n**-0.5, 0.06),
    "N^-1/2, 12%": Bias(lambda n: n**-0.5, 0.12),
    "N^-1, 12%, offsets of 3%": Bias(lambda n: 1 / n, 0.12, grid_offset=0.03),
    "ln N up to 1,024, 12%": Bias(lambda n: math.log(1024 / n), 0.12, is_power_law=False),
    "a step beyond 384, 10%": Bias(lambda n: 1.0, 0.1, is_power_law=False),
}
CAMPAIGNS = {
    "5%, 384 latitudes, 4 h": ConvergeSettings(max_resolution=384),
    "10%, 256 latitudes, 1 h": ConvergeSettings(tolerance=0.1, max_cpu=3600),
    "15%, 96 latitudes, 70 s": ConvergeSettings(tolerance=0.15, max_resolution=96, max_cpu=70),
}


class LadderOutcome(NamedTuple):
    holds_truth: bool
    half_width: float
    #: Whether the frequency's verdict is `converged`, and its limit is then outside the tolerance.
    is_converged: bool
    is_false: bool


def simulate_ladder(
    bias: Bias, settings: ConvergeSettings, seed: int, replicas: int = 4
) -> LadderOutcome:
    """The parity of `seed` is the sign of the bias."""
    amplitude = (-1) ** seed * bias.change / (bias.shape(48) - bias.shape(192) or 1)

    def simulate(_: int, run: Parameters) -> FinishedRun:
        n = run.resolution
        offset = np.random.default_rng([seed, n]).normal(0, bias.grid_offset * math.sqrt(48 / n))
        rng = np.random.default_rng([seed, n, run.seed + 1])
        error_factor = MAX_UNDERSTATEMENT ** -rng.uniform()
        draw_count = round(synthetic.compute_steady_span(run) / DRAW_SPAN_S)
        noise = rng.normal(size=(draw_count, 2)).mean(axis=0)
        noise *= math.sqrt(synthetic.ERROR_SPAN_S / DRAW_SPAN_S)
        frequency = TRUE_HZ * (1 + amplitude * bias.shape(n) + offset)
        frequency *= 1 + synthetic.FREQUENCY_ERROR * noise[0]
        rms = TRUE_RMS * math.exp(synthetic.RMS_ERROR * noise[1])
        return synthetic.build_synthetic_run(run, frequency, rms, error_factor=error_factor)

    start = [PointState(FIRST_RUN)]
    *_, last = synthetic.simulate_rounds(start, simulate, settings, AnalysisSettings(), replicas)
    result = last.points[0].result
    assert result and result.frequency.limit
    limit = result.frequency.limit
    is_converged = result.frequency.verdict == "converged"
    is_false = is_converged and abs(limit.value / TRUE_HZ - 1) > settings.tolerance
    holds_truth = limit.low <= TRUE_HZ <= limit.high
    return LadderOutcome(holds_truth, limit.half_width, is_converged, is_false)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="ladders for each row")
    parser.add_argument("--seed", type=int, default=0, help="the first ladder's seed")
    parser.add_argument("--replicas", type=int, default=4)
    parser.add_argument("--campaign", type=int, help="index of the only campaign to simulate")
    options = parser.parse_args()
    has_passed = True
    for index, (title, settings) in enumerate(CAMPAIGNS.items()):
        if options.campaign not in (None, index):
            continue
        print(f"{title:<28}holds (+, −)  half-width  converged  and outside")
        false_count = converged_count = 0
        for row, (name, bias) in enumerate(BIASES.items()):
            first = 2 * (options.seed + (index * len(BIASES) + row) * options.count)
            seeds = range(first, first + options.count)
            outcomes = [simulate_ladder(bias, settings, seed, options.replicas) for seed in seeds]
            holds, half_widths, is_converged, is_false = zip(*outcomes, strict=True)
            print(
                f"  {name:<26}{fmean(holds):6.1%} ({fmean(holds[::2]):4.0%}, "
                f"{fmean(holds[1::2]):4.0%}){median(half_widths):7.1%}"
                f"{sum(is_converged):9}{sum(is_false):11}",
                flush=True,
            )
            if bias.is_power_law:
                has_passed &= fmean(holds) >= MIN_COVERAGE
                false_count += sum(is_false)
                converged_count += sum(is_converged)
        print(f"  {false_count} of {converged_count} converged power-law ladders are outside")
        has_passed &= false_count <= MAX_FALSE_FRACTION * converged_count
    sys.exit(0 if has_passed else 1)


if __name__ == "__main__":
    main()
