"""Bayesian Richardson extrapolation to infinite resolution, with a 95% interval.

After Oliver, Malaya, Ulerich & Moser (2014, Phys. Fluids 26, 035101). At N latitudes,

    ln y = μ + D hᵖ / (1 − 4⁻ᵖ) + e,    h = 48/N,    Var e = (k s)² + τ² h.

μ is the limit, D the change of the bias from 48 to 192 latitudes, and s the relative sampling
error, which may be understated by a factor k. τ is an offset that each grid has of its own.
μ has a flat prior and D a normal one, so both are integrated exactly. p, k, τ and the width of
D's prior take the discrete values in `THRESHOLDS`, and each combination is one mixture component.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # submodules load lazily
from numpy.typing import ArrayLike

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS

#: The limit, the bias and its order are three unknowns.
MIN_RESOLUTION_COUNT = 3
_CONFIDENCE = 0.95
_REFERENCE_RESOLUTION = 48
#: Bounds exp(), for ladders that constrain nothing.
_MAX_LOG_HALF_WIDTH = 50.0

#: p, k, τ and the width of D's prior, by component. Components are the last axis of every
#: array, since NumPy is slow along a short one.
_ORDER, _ERROR_FACTOR, _GRID_OFFSET, _BIAS_WIDTH = (
    values.ravel()
    for values in np.meshgrid(
        np.geomspace(*THRESHOLDS.bias_order_prior),
        np.geomspace(*THRESHOLDS.error_factor_prior),
        np.geomspace(*THRESHOLDS.grid_offset_prior),
        THRESHOLDS.bias_width_prior,
    )
)
#: The distinct pairs (k, τ), which alone determine the weights, and the pair of each component.
_NOISE_PAIRS, _NOISE_INDEX = np.unique([_ERROR_FACTOR, _GRID_OFFSET], axis=1, return_inverse=True)
_BIAS_COEFFICIENT = _BIAS_WIDTH / (1 - 4**-_ORDER)


class Interval(NamedTuple):
    """A posterior mean with its 95% interval."""

    value: float
    low: float
    high: float


class _Posterior(NamedTuple):
    """Arrays of shape (..., component). μ is normal, with `mean` and `variance`, in each one."""

    log_likelihood: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    #: The mean of D, in units of `_BIAS_WIDTH`.
    bias: np.ndarray

    @property
    def weight(self) -> np.ndarray:
        return _normalise_weights(self.log_likelihood)


@dataclass(frozen=True)
class Limit:
    """The limit `value`, and its 95% interval from `low` to `high`, symmetric in ln `value`.

    `resolutions`, `values` and `errors` are the fitted ladder, ascending and with repeats pooled.
    """

    value: float
    low: float
    high: float
    resolutions: tuple[float, ...]
    values: tuple[float, ...]
    errors: tuple[float, ...]
    #: The posterior mean and standard deviation of p. Most ladders leave it near its prior.
    order: tuple[float, float]

    def __repr__(self) -> str:
        return f"Limit(value={self.value:.6g}, low={self.low:.6g}, high={self.high:.6g})"

    @property
    def half_width(self) -> float:
        """(`high` − `low`) / 2, relative to `value`. A verdict compares it with the tolerance."""
        return (self.high - self.low) / (2 * self.value)

    def predict(self, resolutions: ArrayLike) -> np.ndarray:
        """Return the fitted law at `resolutions`. It tends to `value`."""
        grids, posterior = np.asarray(resolutions, dtype=float), self._fit_posterior()
        log_bias = _compute_bias_basis(grids.ravel()) @ (posterior.weight * posterior.bias)
        return np.asarray(self.value * np.exp(log_bias.reshape(grids.shape)))

    def predict_half_width(self, resolutions: ArrayLike, relative_errors: ArrayLike) -> np.ndarray:
        """Return the expected `half_width` of planned ladders that follow the median law.

        `relative_errors` has the shape (..., len(`resolutions`)), with one candidate in each row.
        It describes the whole ladder, stored runs included, with inf for a grid that is not used.
        """
        grids, errors = np.asarray(resolutions, float), np.asarray(relative_errors, float)
        is_used = np.isfinite(errors)
        is_ladder = is_used.sum(axis=-1) >= MIN_RESOLUTION_COUNT
        errors, posterior = errors[is_ladder], self._fit_posterior()
        weight = posterior.weight
        # The mean law has the slow tail of the lowest orders, and would overstate the width.
        order = np.quantile(_ORDER, 0.5, weights=weight, method="inverted_cdf")
        law_weight = np.where(order == _ORDER, weight, 0)
        logs = _compute_bias_basis(grids) @ (law_weight * posterior.bias) / law_weight.sum()
        factor, offset = _ERROR_FACTOR[weight.argmax()], _GRID_OFFSET[weight.argmax()]
        noise = np.where(is_used[is_ladder], _compute_variance(grids, errors, factor, offset), 0)
        planned = _compute_posterior(grids, logs, errors, noise)
        half_widths = np.full(is_ladder.shape, np.inf)
        _, log_half_width = _summarise_mixture(planned.weight, planned.mean, planned.variance)
        half_widths[is_ladder] = np.sinh(np.minimum(log_half_width, _MAX_LOG_HALF_WIDTH))
        return half_widths

    def _fit_posterior(self) -> _Posterior:
        values = np.array(self.values)
        return _compute_posterior(np.array(self.resolutions), np.log(values), self.errors / values)


def extrapolate_limit(resolutions: ArrayLike, values: ArrayLike, errors: ArrayLike) -> Limit:
    """Return the limit of infinite resolution, with a 95% interval that includes the grids' bias.

    Args:
        resolutions: Latitude counts, in any order. At least three must differ.
        values: A positive quantity, such as a frequency in Hz, at each resolution. Values at
            one resolution are independent replicas, and are averaged.
        errors: Their 1σ sampling errors, in the same unit. They may be 0.

    >>> limit = extrapolate_limit([48, 96, 192], [520, 505, 501], [2, 2, 2])
    >>> limit.low < 500 < limit.high
    True
    """
    grids, means, mean_errors = _pool_repeats(*_parse_ladder(resolutions, values, errors))
    posterior = _compute_posterior(grids, np.log(means), mean_errors / means)
    weight = posterior.weight
    centre, width = _summarise_mixture(weight, posterior.mean, posterior.variance)
    value, factor = math.exp(centre), math.exp(min(float(width), _MAX_LOG_HALF_WIDTH))
    ladder = [tuple(array.tolist()) for array in (grids, means, mean_errors)]
    order = float(weight @ _ORDER)
    order_std = math.sqrt(weight @ (_ORDER - order) ** 2)
    return Limit(
        value, value / factor, value * factor, ladder[0], ladder[1], ladder[2], (order, order_std)
    )


def extrapolate_exponent(luminosities: Sequence[float], limits: Sequence[Limit]) -> Interval:
    """Return a in y ∝ Lᵃ at infinite resolution, from one of `limits` for each of `luminosities`.

    The ladders share p, k and τ, but each has its own bias. The limits may scatter about the power
    law by any of `THRESHOLDS.relation_scatter_prior`.
    """
    fits = [limit._fit_posterior() for limit in limits]
    log_likelihood, mean, variance, _ = np.stack(fits, axis=-1)
    scatter = np.array(THRESHOLDS.relation_scatter_prior)[:, None, None]
    weight = 1 / (variance + scatter**2)
    x, y = (_subtract_mean(values, weight)[0] for values in (np.log(luminosities), mean))
    precision = np.sum(weight * x**2, axis=-1)
    slope = np.sum(weight * x * y, axis=-1) / precision
    chi2 = np.sum(weight * y**2, axis=-1) - precision * slope**2
    log_norm = np.log(weight).sum(axis=-1) - np.log(weight.sum(axis=-1) * precision)
    # A good fit is evidence on the scatter only. It says nothing about p, because a bias that
    # changes smoothly with L leaves the points on a power law too.
    scatter_weight = _normalise_weights((log_norm - chi2).T / 2).T
    mixture = (scatter_weight * _normalise_weights(log_likelihood.sum(axis=-1))).ravel()
    centre, width = map(float, _summarise_mixture(mixture, slope.ravel(), 1 / precision.ravel()))
    return Interval(centre, centre - width, centre + width)


def _parse_ladder(*columns: ArrayLike) -> list[np.ndarray]:
    """Return resolutions, values and errors as arrays, or raise `SpreadlayerError`."""
    arrays = []
    for name, column in zip(("resolutions", "values", "errors"), columns, strict=True):
        try:
            array = np.asarray(column, dtype=float)
        except TypeError, ValueError:
            array = np.array(math.nan)
        if array.ndim != 1:
            raise SpreadlayerError(f"{name} must be a sequence of numbers, one for each run")
        is_valid = np.isfinite(array) & (array >= 0 if name == "errors" else array > 0)
        if not is_valid.all():
            index, bound = int(is_valid.argmin()), "≥ 0" if name == "errors" else "> 0"
            raise SpreadlayerError(
                f"{name} must be finite and {bound}, got {array[index]:g} at index {index}; "
                "correct or remove that run"
            )
        arrays.append(array)
    if len({len(array) for array in arrays}) > 1:
        lengths = ", ".join(str(len(array)) for array in arrays)
        raise SpreadlayerError(
            f"resolutions, values and errors must have equal lengths, got {lengths}"
        )
    if (count := len(set(arrays[0].tolist()))) < MIN_RESOLUTION_COUNT:
        raise SpreadlayerError(
            f"a limit requires {MIN_RESOLUTION_COUNT} different resolutions, got {count}; "
            "add runs on other grids"
        )
    return arrays


def _pool_repeats(
    resolutions: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Average the runs of each grid, which share its offset, with error max(stated, scatter)/√n."""
    grids, index, count = np.unique(resolutions, return_inverse=True, return_counts=True)
    means = np.bincount(index, values) / count
    stated = np.bincount(index, (errors / means[index]) ** 2) / count
    scatter = np.bincount(index, (values / means[index] - 1) ** 2) / np.maximum(count - 1, 1)
    return grids, means, means * np.sqrt(np.maximum(stated, scatter) / count)


def _compute_bias_basis(resolutions: np.ndarray) -> np.ndarray:
    """Return the bias for D = `_BIAS_WIDTH`, with the shape (resolution, component)."""
    return np.asarray(_BIAS_COEFFICIENT * (_REFERENCE_RESOLUTION / resolutions[:, None]) ** _ORDER)


def _compute_variance(
    resolutions: np.ndarray, errors: np.ndarray, factor: np.ndarray, offset: np.ndarray
) -> np.ndarray:
    return np.asarray((factor * errors) ** 2 + offset**2 * _REFERENCE_RESOLUTION / resolutions)


def _subtract_mean(values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the residuals and the weighted mean along the last axis."""
    mean = np.vecdot(weight, values) / weight.sum(axis=-1)
    return values - mean[..., None], mean


def _compute_posterior(
    resolutions: np.ndarray, logs: np.ndarray, errors: np.ndarray, noise: np.ndarray | None = None
) -> _Posterior:
    """Fit `logs` = ln y, with relative `errors` of shape (..., resolution).

    If `logs` is a noise-free prediction, `noise` is the variance that it will have when measured,
    and the log-likelihood is the expectation over that noise.
    """
    weight = 1 / _compute_variance(resolutions[:, None], errors[..., None], *_NOISE_PAIRS)
    log_norm = np.log(weight + np.isinf(errors)[..., None]).sum(axis=-2).take(_NOISE_INDEX, axis=-1)
    weight = weight.take(_NOISE_INDEX, axis=-1)
    total_weight = weight.sum(axis=-2)

    def sum_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.asarray(np.einsum("...ij,...ij->...j", a, b))

    basis = _compute_bias_basis(resolutions)
    mean_basis, mean_log = sum_products(weight, basis) / total_weight, logs @ weight / total_weight
    basis, residual = basis - mean_basis[..., None, :], logs[:, None] - mean_log[..., None, :]
    weighted_basis = weight * basis
    precision = 1 + sum_products(weighted_basis, basis)
    bias = sum_products(weighted_basis, residual) / precision
    chi2 = sum_products(weight * residual, residual) - precision * bias**2
    if noise is not None:
        chi2 += np.vecmat(noise, weight) - np.vecmat(noise, weight**2) / total_weight
        chi2 -= np.vecmat(noise, weighted_basis**2) / precision
    log_likelihood = (log_norm - np.log(total_weight * precision) - chi2) / 2
    variance = 1 / total_weight + mean_basis**2 / precision
    return _Posterior(log_likelihood, mean_log - mean_basis * bias, variance, bias)


def _normalise_weights(log_weight: np.ndarray) -> np.ndarray:
    weight = np.exp(log_weight - log_weight.max(axis=-1, keepdims=True))
    return np.asarray(weight / weight.sum(axis=-1, keepdims=True))


def _summarise_mixture(
    weight: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of a mixture of normals, and the half-width about it that holds 95%."""
    offset, centre = _subtract_mean(mean, weight)
    sigma = np.sqrt(variance)
    std = np.sqrt(np.vecdot(weight, variance + offset**2))
    # Newton's method, with bisection as the fallback. Chebyshev's inequality gives the bracket.
    low, width, high = 0 * std, 2 * std, std / math.sqrt(1 - _CONFIDENCE)
    for _ in range(50):
        z = np.stack([width[..., None] - offset, width[..., None] + offset]) / sigma
        excess = np.vecdot(weight, scipy.special.ndtr(-z).sum(axis=0)) - (1 - _CONFIDENCE)
        is_pending = np.abs(excess) > 1e-7
        if not is_pending.any():
            break
        density = np.vecdot(weight / sigma, np.exp(-(z**2) / 2).sum(axis=0)) / math.sqrt(math.tau)
        low, high = np.where(excess > 0, width, low), np.where(excess > 0, high, width)
        newton = width + excess / np.maximum(density, 1e-100)
        step = np.where((low < newton) & (newton < high), newton, (low + high) / 2)
        width = np.where(is_pending, step, width)
    return centre, width
