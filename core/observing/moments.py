"""Newtonian light curves for any observer, from the low-order moments of the flux Q⁻.

    L_obs = 4 ∮ Q⁻ max(cos α_obs, 0) dA = 4 R² Σ_lm k_l Q_lm Y_lm(observer)

by the Funk–Hecke theorem, with k_l = 2π ∫₀¹ μ P_l(μ) dμ. That vanishes for odd l > 1 and falls
as l^(−5/2), so only l = 1 and the even degrees up to `moment_degree` are kept.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core.constants import KM
from spreadlayer.core.parameters import Parameters


def get_max_degree(parameters: Parameters) -> int:
    """The highest degree among the stored moments.

    >>> get_max_degree(Parameters(moment_degree=8))
    8
    """
    return min(parameters.moment_degree, parameters.l_max)


def list_moment_indices(parameters: Parameters) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Degree l and order m of each stored moment.

    >>> [part.tolist() for part in list_moment_indices(Parameters(moment_degree=2))]
    [[0, 1, 2, 1, 2, 2], [0, 0, 0, 1, 1, 2]]
    """
    degree, order = np.array(_list_degree_order_pairs(get_max_degree(parameters))).T
    return degree, order


def compute_luminosity(
    parameters: Parameters, moments: NDArray[np.complex128], observer_deg: float
) -> NDArray[np.float64]:
    """L_obs in erg/s, for an observer at that colatitude and longitude 0.

    `moments` are in erg/s/cm², in the order of `list_moment_indices`; the colatitude is in degrees.

    >>> star = Parameters(radius=10, moment_degree=2)
    >>> uniform = np.array([math.sqrt(4 * math.pi) * 1e24, 0, 0, 0, 0, 0], complex)
    >>> print(f"{compute_luminosity(star, uniform, 45):.4g}")  # 4πR² × 1e24 erg/s/cm²
    1.257e+37
    """
    return (moments.real * _compute_response(parameters, observer_deg)).sum(axis=-1)


def compute_luminosity_by_order(
    parameters: Parameters, moments: NDArray[np.complex128], observer_deg: float
) -> NDArray[np.float64]:
    """The part of L_obs that is due to each azimuthal number m, along the last axis.

    The arguments and the unit, erg/s, are those of `compute_luminosity`.

    >>> star = Parameters(radius=10, moment_degree=2)
    >>> uniform = np.array([math.sqrt(4 * math.pi) * 1e24, 0, 0, 0, 0, 0], complex)
    >>> (compute_luminosity_by_order(star, uniform, 45) > 0).tolist()
    [True, False, False]
    """
    _, order = list_moment_indices(parameters)
    starts = np.flatnonzero(np.diff(order, prepend=-1))
    return np.add.reduceat(
        moments.real * _compute_response(parameters, observer_deg), starts, axis=-1
    )


def _list_degree_order_pairs(max_degree: int) -> list[tuple[int, int]]:
    degrees = [n for n in range(max_degree + 1) if n == 1 or n % 2 == 0]
    return [(n, m) for m in range(max_degree + 1) for n in degrees if n >= m]


def _compute_response(parameters: Parameters, observer_deg: float) -> NDArray[np.float64]:
    return (
        4
        * (parameters.radius * KM) ** 2
        * _compute_unit_response(get_max_degree(parameters), observer_deg)
    )


@lru_cache(maxsize=64)
def _compute_unit_response(max_degree: int, observer_deg: float) -> NDArray[np.float64]:
    """k_l Y_lm(observer), doubled for m > 0 to include the negative orders."""
    nodes, weights = np.polynomial.legendre.leggauss(max_degree // 2 + 2)
    mu = (nodes + 1) / 2
    kernel = np.pi * (weights * mu) @ np.polynomial.legendre.legvander(mu, max_degree)
    harmonics = _compute_harmonics(max_degree, math.radians(observer_deg))
    return np.array(
        [
            (2 if m else 1) * kernel[n] * harmonics[n, m]
            for n, m in _list_degree_order_pairs(max_degree)
        ]
    )


def _compute_harmonics(max_degree: int, colatitude: float) -> NDArray[np.float64]:
    """Orthonormal Y_lm at longitude 0, with the Condon–Shortley phase, indexed [l, m]."""
    cos, sin = math.cos(colatitude), math.sin(colatitude)
    values = np.zeros((max_degree + 1, max_degree + 1))
    sectoral = 1 / math.sqrt(4 * math.pi)
    for m in range(max_degree + 1):
        values[m, m] = sectoral
        previous_term = 0.0
        for n in range(m + 1, max_degree + 1):
            coupling = math.sqrt((n * n - m * m) / (4 * n * n - 1))
            values[n, m] = (cos * values[n - 1, m] - previous_term) / coupling
            previous_term = coupling * values[n - 1, m]
        sectoral *= -sin * math.sqrt((2 * m + 3) / (2 * m + 2))
    return values
