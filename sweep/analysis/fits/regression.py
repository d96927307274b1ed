"""Means and slopes of window statistics, with errors that allow for correlated windows."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy  # submodules load lazily

#: Correlations between neighbouring windows, spaced by the reference prior 1/√(1 − ρ²).
_CORRELATIONS = np.sin(np.pi / 2 * (np.arange(24) + 0.5) / 25)[:, None]
#: Trial half-widths of an interval, in units of the mixture's geometric mean width.
_TRIAL_HALF_WIDTHS = np.geomspace(0.3, 100, 20)[:, None]
_NEGATIVE_LOG_TAIL_PROBABILITIES = -np.log([1 - 0.6827, 1 - 0.95])
_STUDENT_T_GRID = np.sinh(np.linspace(-7, 7, 701))
_TINY = 1e-300


class IntervalEstimate(NamedTuple):
    """A value with the half-widths of its 68% and 95% intervals."""

    value: float
    error: float
    error_95: float


def estimate_correlated_mean(index: np.ndarray, y: np.ndarray) -> IntervalEstimate:
    """Return the unweighted mean of `y`. `index` is the ascending time in window lengths."""
    return _estimate_intervals(index, y - y.mean(), None, float(y.mean()))


def estimate_correlated_slope(index: np.ndarray, x: np.ndarray, y: np.ndarray) -> IntervalEstimate:
    """Return the least-squares slope of `y` on `x`. `index` is the time in window lengths."""
    x, y = x - x.mean(), y - y.mean()
    slope = float(x @ y / (x @ x))
    return _estimate_intervals(index, y - slope * x, x, slope)


def _estimate_intervals(
    index: np.ndarray, residual: np.ndarray, x: np.ndarray | None, value: float
) -> IntervalEstimate:
    """Attach intervals about `value`, for residuals that are correlated as ρ^|Δindex|.

    At each ρ, generalised least squares gives the coefficient a Student distribution with
    ν = n − k degrees of freedom, offset δ from `value` and of scale √(RSS/ν) / |x|.
    A few windows constrain ρ poorly, so these distributions are averaged with the
    restricted likelihood |V|^(−1/2) |XᵀV⁻¹X|^(−1/2) RSS^(−ν/2).
    """
    if not residual.any():
        return IntervalEstimate(value, 0.0, 0.0)
    columns = [np.ones_like(residual), *([] if x is None else [x]), residual]
    whitening, log_weight = _compute_whitening(tuple(np.diff(index).round(6).tolist()))
    data = np.array(columns)
    whitened = data[None] * whitening[0]
    whitened[..., 1:] -= data[None, :, :-1] * whitening[1]
    gram = whitened @ whitened.transpose(0, 2, 1)
    if x is not None:  # project out the intercept, which leaves one coefficient
        log_weight = log_weight - np.log(gram[:, 0, 0]) / 2
        gram = gram[:, 1:, 1:] - gram[:, 1:, :1] * gram[:, :1, 1:] / gram[:, :1, :1]
    dof = len(residual) - len(columns) + 1
    norm = gram[:, 0, 0]
    offset = gram[:, 0, 1] / norm
    rss = np.maximum(gram[:, 1, 1] - offset**2 * norm, _TINY)
    log_weight = log_weight - (np.log(norm) + dof * np.log(rss)) / 2
    weight = np.exp(log_weight - log_weight.max())
    scale = np.sqrt(rss / dof / norm)
    return IntervalEstimate(value, *_compute_half_widths(weight / weight.sum(), offset, scale, dof))


@lru_cache(maxsize=64)
def _compute_whitening(lags: tuple[float, ...]) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """For each ρ: a and b such that aᵢvᵢ − bᵢvᵢ₋₁ is white noise, and ln |V|^(−1/2)."""
    correlation = _CORRELATIONS ** np.array(lags)
    gain = 1 / np.sqrt(1 - correlation**2)
    diagonal = np.hstack([np.ones_like(_CORRELATIONS), gain])
    return (diagonal[:, None], (correlation * gain)[:, None]), np.log(gain).sum(axis=1)


def _compute_half_widths(
    weight: np.ndarray, offset: np.ndarray, scale: np.ndarray, dof: int
) -> list[float]:
    """Return the half-widths of the 68% and 95% intervals about 0 of a mixture of Student's t."""
    widths = _TRIAL_HALF_WIDTHS * np.exp(weight @ np.log(np.hypot(offset, scale)))
    bounds = np.array([offset - widths, -offset - widths]) / scale
    tails = np.interp(bounds, _STUDENT_T_GRID, _tabulate_student_cdf(dof)).sum(axis=0)
    negative_log_tails = -np.log(np.maximum(tails @ weight, _TINY))
    return np.interp(_NEGATIVE_LOG_TAIL_PROBABILITIES, negative_log_tails, widths[:, 0]).tolist()


@lru_cache(maxsize=256)
def _tabulate_student_cdf(dof: int) -> np.ndarray:
    """Cached, because a large campaign needs tens of thousands of intervals."""
    return scipy.special.stdtr(dof, _STUDENT_T_GRID)
