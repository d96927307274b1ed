"""Matching peaks between windows, runs or families, by one-to-one assignment of minimum cost."""

import math
from collections.abc import Callable, Sequence

import numpy as np

_FORBIDDEN_COST = 1e6


def compute_match_cost(
    shift: float, max_shift: float, order: int | None, other_order: int | None
) -> float:
    """Return (shift/max_shift)², or infinity beyond `max_shift` or if known orders m differ."""
    if abs(shift) > max_shift or (None not in (order, other_order) and order != other_order):
        return math.inf
    return (shift / max_shift) ** 2


def match_pairs[New, Known](
    new: Sequence[New], known: Sequence[Known], compute_cost: Callable[[New, Known], float]
) -> list[Known | None]:
    """Return the match in `known` for each item of `new`, or None. No match is used twice."""
    matches: list[Known | None] = [None] * len(new)
    if new and known:
        from scipy.optimize import linear_sum_assignment  # loading a table must not import SciPy

        costs = np.array([[min(compute_cost(a, b), _FORBIDDEN_COST) for b in known] for a in new])
        for i, j in zip(*linear_sum_assignment(costs), strict=True):
            if costs[i, j] < _FORBIDDEN_COST:
                matches[i] = known[j]
    return matches
