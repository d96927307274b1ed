"""The relative errors of the conserved totals: mass, the three components of J, and energy."""

import math
from collections.abc import Sequence

#: J can pass through zero, so the divisor of its error is at least this fraction of the maximum J
#: that the layer's mass and energy allow.
LEAST_ANGULAR_MOMENTUM = 0.1


def compute_momentum_scale(totals: Sequence[float]) -> float:
    """Return the divisor of the error of J. `totals` are in any units with R = 1."""
    mass, *momentum, energy = totals
    return max(math.hypot(*momentum), LEAST_ANGULAR_MOMENTUM * math.sqrt(2 * mass * energy))


def compute_budget_errors(totals: Sequence[float], expected: Sequence[float]) -> list[float]:
    """Return the relative error of each of `quantities.BUDGETS`, for totals in units with R = 1."""
    return [
        abs(totals[0] - expected[0]) / totals[0],
        math.dist(totals[1:4], expected[1:4]) / compute_momentum_scale(totals),
        abs(totals[4] - expected[4]) / totals[4],
    ]
