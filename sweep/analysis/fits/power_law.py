"""Power-law fit to a few independent points with an unknown intrinsic scatter."""

import math
from typing import NamedTuple

import numpy as np
import scipy  # submodules load lazily

_CONFIDENCE_LEVELS = (0.6827, 0.95)
#: The number of trial scatters, and the trial half-widths in units of the maximum-likelihood error.
_TRIAL_SCATTER_COUNT = 150
_TRIAL_HALF_WIDTHS = np.geomspace(0.5, 300, 50)[:, None]


class PowerLaw(NamedTuple):
    """y = `pivot_y` (x/`pivot_x`)^`exponent`. The relative error of y is smallest at `pivot_x`."""

    exponent: float
    #: Half-widths of the 68% and 95% intervals.
    error: float
    error_95: float
    pivot_x: float
    pivot_y: float
    pivot_y_error: float
    #: The standard deviation of ln y about the law that the points' errors do not explain.
    scatter: float


def fit_power_law(x: np.ndarray, y: np.ndarray, y_error: np.ndarray) -> PowerLaw:
    """Fit ln y against ln x by weighted least squares, with an unknown extra scatter s.

    A few points constrain s poorly. The slope's distribution is therefore averaged over s, weighted
    by the restricted likelihood and by a prior that is flat in ln(s² + harmonic mean variance).

    Example:
        x = np.array([1.0, 2, 4, 8])
        fit_power_law(x, 400 * x**0.25, np.full(4, 5.0)).exponent  # 0.25
    """
    u, v = np.log(x), np.log(y)
    variance = np.maximum(np.nan_to_num(y_error / y), 1e-9) ** 2
    mean_variance = 1 / np.mean(1 / variance)
    max_variance = 1e4 * max(np.ptp(v) ** 2, variance.max())
    extra_variance = np.geomspace(mean_variance, max_variance, _TRIAL_SCATTER_COUNT) - mean_variance
    w = 1 / (variance + extra_variance[:, None])
    sum_w = w.sum(axis=1)
    mean_u, mean_v = w @ u / sum_w, w @ v / sum_w
    du, dv = u - mean_u[:, None], v - mean_v[:, None]
    sum_uu = np.sum(w * du**2, axis=1)
    slope = np.sum(w * du * dv, axis=1) / sum_uu
    chi2 = np.sum(w * (dv - slope[:, None] * du) ** 2, axis=1)
    log_weight = (np.log(w).sum(axis=1) - np.log(sum_w * sum_uu) - chi2) / 2
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    best = int(np.argmax(log_weight))

    def compute_half_widths(offset: np.ndarray, sigma: np.ndarray) -> list[float]:
        widths = sigma[best] * _TRIAL_HALF_WIDTHS
        ndtr = scipy.special.ndtr
        coverage = (ndtr((widths - offset) / sigma) - ndtr((-widths - offset) / sigma)) @ weight
        return np.interp(_CONFIDENCE_LEVELS, coverage, widths[:, 0]).tolist()

    error, error_95 = compute_half_widths(slope - slope[best], sum_uu**-0.5)
    pivot_x, pivot_y = math.exp(mean_u[best]), math.exp(mean_v[best])
    pivot_offset = mean_v - mean_v[best] + slope * (mean_u[best] - mean_u)
    pivot_error = pivot_y * compute_half_widths(pivot_offset, sum_w**-0.5)[0]
    scatter = math.sqrt(max(extra_variance[best], 0))
    return PowerLaw(float(slope[best]), error, error_95, pivot_x, pivot_y, pivot_error, scatter)
