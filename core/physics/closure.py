"""The local state of the gas: gravity, radiation fraction, pressure and thickness.

Everything is in the code's units, R = c = Σ₀ = 1. core/kernels/closure.h is the fast form of these
functions, and the tests compare the two.

A column's "energy" is the evolved variable: the thermal energy E under the paper's equations,
and W = E + Π under the complete ones, where Π is the potential energy of the column's height.
"""

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core.physics.scales import Scales

Real = NDArray[np.float64]

#: Lower bound on g, as a fraction of GM/R². Where the bound acts, the layer is not bound to the
#: star.
MIN_GRAVITY = 0.01

_NEWTON_STEPS = 7


def compute_gravity(scales: Scales, speed_squared: Real, star_speed_squared: Real) -> Real:
    """g = GM/R² − |v|²/R, bounded below. The paper's equations add |v_NS|²/R back."""
    raw_g = scales.gravity - speed_squared + (not scales.complete) * star_speed_squared
    return np.maximum(raw_g, MIN_GRAVITY * scales.gravity)


def solve_radiation_from_energy(scales: Scales, sigma: Real, g: Real, energy: Real) -> Real:
    """1 − β, from β/[(1−β)^¼ (1−β/2)] = k ∝ g^¼ Σ^(5/4)/E.

    The unknown is x = (1 − β)^¼, which keeps its precision where radiation is weak. It solves
    k x (c + x⁴)/2 + x⁴ = 1, which is convex, so Newton's method converges from above.
    Here c = 1, or 5/3 with W in place of E.
    """
    k, c = compute_k_times_energy(scales, sigma, g) / energy, get_energy_offset(scales.complete)
    x = np.minimum(2 / (c * k), 1.0)
    for _ in range(_NEWTON_STEPS):
        fourth = np.square(x * x)
        x = 2 * (1 + fourth * (3 + 2 * k * x)) / (c * k + fourth * (5 * k + 8 / x))
    return np.square(x * x)


def solve_radiation_from_pressure(scales: Scales, sigma: Real, g: Real, pressure: Real) -> Real:
    """1 − β with Π known in place of E, from k x + x⁴ = 1."""
    k = compute_k_times_energy(scales, sigma, g) / (3 * pressure)
    x = 1 / np.maximum(k, 1.0)
    for _ in range(_NEWTON_STEPS):
        x = (1 + 3 * np.square(x * x)) / (k + 4 * x * x * x)
    return np.square(x * x)


def compute_energy_per_pressure(radiation: Real, complete: bool = False) -> Real:
    """E/Π = 3 (1 − β/2), or with `complete` W/Π = 4 − 3β/2, given 1 − β."""
    return 1.5 * (get_energy_offset(complete) + radiation)


def compute_energy_from_pressure(scales: Scales, sigma: Real, g: Real, pressure: Real) -> Real:
    """The energy of a column that has this Π."""
    radiation = solve_radiation_from_pressure(scales, sigma, g, pressure)
    return compute_energy_per_pressure(radiation, scales.complete) * pressure


def get_energy_offset(complete: bool) -> float:
    """The c in energy/Π = (3/2) (c + 1 − β)."""
    return 5 / 3 if complete else 1.0


def compute_thickness(sigma: Real, g: Real, pressure: Real) -> Real:
    """H/R, where H = 5Π/gΣ is the height at which the column's density falls to zero."""
    return 5 * pressure / (g * sigma)


def compute_polytropic_pressure(scales: Scales, sigma: Real) -> Real:
    """Π = Π₀ (Σ/Σ₀)^γ."""
    return scales.pressure * sigma**scales.parameters.polytropic_gamma


def compute_k_times_energy(scales: Scales, sigma: Real, g: Real) -> Real:
    """The energy times the k of `solve_radiation_from_energy`."""
    return scales.beta_scale * np.sqrt(np.sqrt(g * sigma)) * sigma
