"""The spectral filter, the corrections that make it conservative, and the floors.

A residual is the part of a field that the filter damps, scaled so that its square is the rate at
which the filter reduces the field's square: for q = √Σ, the rate of mass loss. A correction is a
source on the grid that restores this loss.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from spreadlayer.core.numerics.grid import SolverGrid, build_channel
from spreadlayer.core.numerics.native import (
    N_TOTALS,
    Channel,
    Field,
    KernelConstants,
    Pointer,
    Total,
    allocate_aligned_zeros,
    get_pointer,
    kernels,
)
from spreadlayer.core.numerics.schemes import SCHEMES
from spreadlayer.core.numerics.sphere import Real
from spreadlayer.core.numerics.state import ROOT_ENERGY, ROOT_SIGMA, SpectralNorms, StateVector
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.physics.scales import Scales

#: At unit strength the filter damps at this × l_max x⁴, in units of c/R, where
#: x = l(l+1)/l_max(l_max+1), or at the same rate with m in place of l, if that is faster.
FILTER_RATE = 0.035
#: The minimum floor, relative to the field's mean.
MIN_FLOOR = 1e-3
#: A local floor uses the maximum residual within ± this many latitudes: half a wavelength.
FLOOR_HALF_WIDTH = 2
#: The cap on the roughness, which limits the effect of one near-empty cell.
MAX_ROUGHNESS = 1.5
#: The corrections get no rotation if their moment of inertia is negligible, or if its angular
#: velocity would exceed c/R. The missing angular momentum then appears as a budget error.
_MIN_INERTIA, _MAX_SPIN = 1e-30, 1.0

_Y00 = 1 / math.sqrt(4 * math.pi)
_NO_TORQUE = (0.0, 0.0, 0.0)


class _FilterFactors(NamedTuple):
    """The factors for one step length and one filter strength."""

    #: A row for each degree, and then for each rate by order. Columns: the transfer function, the
    #: residual factors of a scalar and of a toroidal field, and the derivative of the scalar's with
    #: respect to degree.
    table: Pointer
    top_residual: float


def _compute_damping_rates(n_max: int, diffusion: float) -> Real:
    """The damping rates at unit strength, for the degrees or orders from 0 to `n_max` + 1."""
    n = np.arange(n_max + 2.0)
    return diffusion * FILTER_RATE * n_max * (n * (n + 1) / (n_max * (n_max + 1))) ** 4


def _compute_fixed_rates(l_max: int, parameters: Parameters) -> Real:
    """The rates of `hyperdiffusion` for the degrees from 0 to `l_max` + 1, in units of c/R.

    They depend on neither the grid nor the flow.
    """
    degree = np.arange(l_max + 2.0)
    n = degree * (degree + 1)
    return parameters.hyperdiffusion * Scales(parameters).time * n * np.abs(n - 1)


def _compute_residual_factor(exponent: Real, step: float) -> Real:
    """The factor r with 2 r² step = 1 − exp(−2 exponent)."""
    return np.sqrt(-np.expm1(-2 * exponent) / (2 * step))


class SpectralFilter(ABC):
    """Requires q and w on the grid. Writes its corrections to the grid, and the floors to
    `model`.
    """

    def __init__(
        self, parameters: Parameters, grid: SolverGrid, model: KernelConstants, state: StateVector
    ):
        self._grid, self._model, self._state = grid, model, state
        self._scheme = SCHEMES[parameters.scheme]
        sphere = grid.sphere
        n_lat = len(sphere.colatitude)
        self._degree = np.repeat(sphere.l, 2)
        self._rates = _compute_damping_rates(sphere.l_max, parameters.diffusion)
        self._fixed_rates = _compute_fixed_rates(sphere.l_max, parameters)
        by_order = _compute_damping_rates(sphere.m_max, parameters.diffusion)[sphere.m]
        is_by_order = by_order > self._rates[sphere.l]
        #: The distinct rates by order (real part), each with its fixed rate (imaginary part).
        self._order_rates, order_rows = np.unique(
            (by_order + 1j * self._fixed_rates[sphere.l])[is_by_order], return_inverse=True
        )
        indices = np.array([sphere.l, sphere.l], np.int64)
        indices[0, is_by_order] = len(self._rates) + order_rows
        self._indices = get_pointer(indices)
        self._factor_cache: dict[tuple[float, float], _FilterFactors] = {}

        self._residuals = residuals = allocate_aligned_zeros(4, len(self._degree))
        weights, self._sums = SpectralNorms(sphere).weights, np.zeros(4)
        self._residuals_pointer = get_pointer(residuals)
        self._norm_arguments = get_pointer(weights), get_pointer(self._sums), len(self._degree)
        neighbours = np.arange(n_lat) + np.arange(-FLOOR_HALF_WIDTH, FLOOR_HALF_WIDTH + 1)[:, None]
        self._neighbour_indices = neighbours.clip(0, n_lat - 1)

        kernel, channels = self._prepare_correction()
        inputs = [
            *grid.build_vector_channels(residuals, (Field.W_T, Field.W_P)),
            *channels,
            build_channel(residuals[ROOT_SIGMA], Field.Q),
            *[build_channel(residuals[ROOT_ENERGY], Field.S)] * (not model.polytrope),
        ]
        self._correction_pass = grid.build_pass(inputs, kernel, model, total_count=N_TOTALS)

    def save_undamped_state(self) -> None:  # noqa: B027
        """Called before any dissipation of the step changes the state."""

    def apply(
        self, step: float, strength: float, floor_level: float
    ) -> tuple[float, float, Sequence[float]]:
        """Filter for one step. Return the fields of `DissipationResult` after its first."""
        factors = self._get_factors(step, strength)
        kernels.filter_state(
            self._state.pointer,
            self._residuals_pointer,
            factors.table,
            self._indices,
            *self._norm_arguments,
        )
        self._set_correction_inputs(step)
        self._correction_pass()
        self._set_floors(factors.top_residual, floor_level)
        roughness = math.sqrt(self._grid.totals[Total.ROUGHNESS]) / factors.top_residual
        missed_mass_rate = self._grid.totals[Total.MISSED_MASS_RATE]
        return min(roughness, MAX_ROUGHNESS), missed_mass_rate, self._finish_correction()

    @abstractmethod
    def _prepare_correction(self) -> tuple[Any, list[Channel]]:
        """Return the correction kernel, and the transforms that it needs besides the residuals'."""

    @abstractmethod
    def _set_correction_inputs(self, step: float) -> None:
        """Set the correction kernel's coefficients for a step of length `step`."""

    def _finish_correction(self) -> Sequence[float]:
        return _NO_TORQUE

    def _compute_toroidal_residual(self, exponent: Real, residual: Real, step: float) -> Real:
        return residual

    def _set_floors(self, top_residual: float, floor_level: float) -> None:
        """Set the floors in proportion to the amplitude of the shortest waves in q and s."""
        rows, model = self._state.rows, self._model
        residual = self._grid.read_latitude_totals(Total.S_RESIDUAL)
        model.q_floor = max(
            floor_level * math.sqrt(self._grid.totals[Total.Q_RESIDUAL]) / top_residual,
            MIN_FLOOR * _Y00 * rows[ROOT_SIGMA, 0],
        )
        max_residual = (
            residual[self._neighbour_indices].max(axis=0)
            if self._scheme.local_floors
            else residual.max()
        )
        floor = np.maximum(
            self._scheme.energy_floor * np.sqrt(max_residual) / top_residual,
            MIN_FLOOR * _Y00 * rows[ROOT_ENERGY, 0],
        )
        self._grid.set_s_floor(floor)
        model.s_floor = floor.max()

    def _get_factors(self, step: float, strength: float) -> _FilterFactors:
        key = step, strength
        if key not in self._factor_cache:
            if len(self._factor_cache) >= 32:
                del self._factor_cache[next(iter(self._factor_cache))]
            exponent = (strength * self._rates + self._fixed_rates) * step
            residual = _compute_residual_factor(exponent, step)
            toroidal = self._compute_toroidal_residual(exponent, residual, step)
            by_degree = np.array([np.exp(-exponent), residual, toroidal, np.gradient(residual)])
            order_exponent = (strength * self._order_rates.real + self._order_rates.imag) * step
            order_residual = _compute_residual_factor(order_exponent, step)
            by_order = np.array([np.exp(-order_exponent), *[order_residual] * 3])
            table = get_pointer(np.hstack([by_degree, by_order]).T.copy())
            self._factor_cache[key] = _FilterFactors(table, residual[-2] or math.inf)
        return self._factor_cache[key]


class ConservingFilter(SpectralFilter):
    """The corrections restore the mass and the energy exactly, but not all the angular momentum.

    A rigid rotation of the restored mass adds the remainder. It depends only on what the
    dissipation removed in this step, and not on the budgets.
    """

    def save_undamped_state(self) -> None:
        kernels.copy_doubles(self._removed, self._state.pointer, self._removed_size)

    def _prepare_correction(self) -> tuple[Any, list[Channel]]:
        #: The rate at which the dissipation reduces w and q.
        removed = allocate_aligned_zeros(ROOT_SIGMA + 1, len(self._degree))
        self._removed, self._removed_size = get_pointer(removed), removed.size
        self._rotation_pass = self._grid.build_pass(
            [], self._grid.kernels.rotate_corrections, self._model
        )
        return self._grid.kernels.compute_corrections, [
            *self._grid.build_vector_channels(removed, (Field.DPHI_W_T, Field.DPHI_W_P)),
            build_channel(removed[ROOT_SIGMA], Field.DIV_W),
        ]

    def _set_correction_inputs(self, step: float) -> None:
        kernels.subtract_and_scale(self._removed, self._state.pointer, self._removed_size, 1 / step)
        model = self._model
        lag = model.frame * step / 2
        model.step, model.lag_cos, model.lag_sin = step, math.cos(lag), math.sin(lag)

    def _finish_correction(self) -> Sequence[float]:
        totals, model = self._grid.totals.tolist(), self._model
        x, y, z = torque = totals[Total.J_X : Total.J_Z + 1]
        xx, yy, zz, xy, xz, yz = totals[Total.INERTIA_XX : Total.INERTIA_YZ + 1]
        # The cofactors of the inertia tensor; a LAPACK call would take longer than the kernel.
        a, b, c = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
        d, e, f = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
        determinant = xx * a + xy * d + xz * e
        if not determinant > _MIN_INERTIA**3:
            return _NO_TORQUE
        model.correction_spin_x = spin_x = (a * x + d * y + e * z) / determinant
        model.correction_spin_y = spin_y = (d * x + b * y + f * z) / determinant
        model.correction_spin_z = spin_z = (e * x + f * y + c * z) / determinant
        if math.hypot(spin_x, spin_y, spin_z) > _MAX_SPIN:
            return _NO_TORQUE
        self._rotation_pass()
        return torque


class DriftingFilter(SpectralFilter):
    """The filter of scheme 1. A Coriolis force acts on its corrections; its work is subtracted from
    the heat.
    """

    def _prepare_correction(self) -> tuple[Any, list[Channel]]:
        residual = self._residuals[ROOT_SIGMA]
        return self._grid.kernels.compute_drifting_corrections, [
            build_channel(residual, Field.DPHI_W_T, sign=1),
            build_channel(residual, Field.DIV_W, Field.DPHI_W_P),
        ]

    def _set_correction_inputs(self, step: float) -> None:
        removed, restored, residual_mass, spread = self._sums.tolist()
        # The toroidal residual has slightly more kinetic energy than was removed; the heating is
        # reduced by the excess.
        self._model.residual_excess = 1 - removed / restored if restored > 0 else 0.0
        # The square of the distance, in radians, over which the correction spreads mass.
        self._model.residual_spread = spread / residual_mass if residual_mass > 0 else 0.0

    def _compute_toroidal_residual(self, exponent: Real, residual: Real, step: float) -> Real:
        """Angular momentum couples toroidal degree l with degrees l ± 1 of √Σ.

        Return the residual factor whose product with theirs equals the pair's mean loss.
        """
        toroidal = residual.copy()
        if residual[2] > 0:
            pair_loss = -np.expm1(-exponent[2:-1] - exponent[3:]) / (2 * step)
            toroidal[3:-1] = (pair_loss[:-1] / residual[2:-2] + pair_loss[1:] / residual[4:]) / 2
        return toroidal
