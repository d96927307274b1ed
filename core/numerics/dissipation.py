"""Viscosity and the spectral filter, applied once at the start of each step.

Both change the coefficients instantaneously. Sources that stay fixed on the grid restore their
losses during the step: kinetic energy as heat, and the filter's mass, momentum and thermal energy
at their original locations. docs/numerics.md gives the reasons.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core.numerics.controller_state import StepControllerState
from spreadlayer.core.numerics.grid import SolverGrid, build_channel
from spreadlayer.core.numerics.native import (
    Field,
    KernelConstants,
    KernelProgram,
    Total,
    allocate_aligned_zeros,
    get_pointer,
    kernels,
)
from spreadlayer.core.numerics.schemes import SCHEMES, Scheme
from spreadlayer.core.numerics.spectral_filter import ConservingFilter, DriftingFilter
from spreadlayer.core.numerics.sphere import Real, Sphere
from spreadlayer.core.numerics.state import ROOT_SIGMA, SpectralNorms, StateVector
from spreadlayer.core.parameters import Parameters


class DissipationResult(NamedTuple):
    #: Whether the viscosity was limited for stability.
    viscosity_was_limited: bool
    #: The maximum ratio of the grid-scale residual of √Σ to the local √Σ.
    roughness: float
    #: The rate of restored mass that cells below the floor do not receive; 0 in scheme 1.
    missed_mass_rate: float
    #: The torque of the corrections' rigid rotation, in the disc's axes.
    torque: Sequence[float]


class Dissipation:
    """Modifies `state` in place. Writes the corrections to the grid, and the floors to `model`."""

    def __init__(
        self, parameters: Parameters, grid: SolverGrid, model: KernelConstants, state: StateVector
    ):
        self._viscous_factor = parameters.viscosity
        inputs = [
            *grid.build_vector_channels(state.rows, (Field.STORED_W_T, Field.STORED_W_P)),
            build_channel(state.rows[ROOT_SIGMA], Field.STORED_Q),
        ]
        self._to_grid = grid.build_pass(inputs, grid.kernels.compute_divisor, model)
        self._viscosity = cache(lambda scheme: Viscosity(scheme, grid, model, state))
        filter_class = ConservingFilter if SCHEMES[parameters.scheme].conserving else DriftingFilter
        self._filter = filter_class(parameters, grid, model, state)

    def apply_adaptive(
        self, step: float, control: StepControllerState, scheme: Scheme
    ) -> DissipationResult:
        """Dissipate for one step, at the strength that the flow speed and roughness in `control`
        give.
        """
        flow = control.flow_speed, control.roughness
        self._to_grid()
        self._filter.save_undamped_state()
        strength = scheme.compute_viscous_strength(*flow, self._viscous_factor)
        was_limited = self._viscosity(scheme).apply(step, strength)
        return DissipationResult(
            was_limited,
            *self._filter.apply(step, scheme.compute_filter_strength(*flow), control.floor_level),
        )


#: At unit strength the viscosity damps at this × l_max D(x)², in units of c/R.
VISCOUS_RATE = 0.018


def _compute_squared_degree_ratio(n: NDArray[np.int32], n_max: int) -> Real:
    """(n(n+1) − 2)/(n_max(n_max+1) − 2) for each double of a field; zero for rigid rotation."""
    return np.maximum(np.repeat(n * (n + 1.0), 2) - 2, 0) / (n_max * (n_max + 1) - 2)


class Viscosity:
    """Requires q and w on the grid. Writes Σ|Du|² there, and its factor to `model.viscous_heat`."""

    def __init__(
        self, scheme: Scheme, grid: SolverGrid, model: KernelConstants, state: StateVector
    ):
        self._model, self._state = model, state
        sphere = grid.sphere
        strain = scheme.strain(_compute_squared_degree_ratio(sphere.l, sphere.l_max))
        if sphere.m_max < sphere.l_max:  # the orders are damped as on a grid that ends at m_max
            by_order = scheme.strain(_compute_squared_degree_ratio(sphere.m, sphere.m_max))
            strain = np.maximum(strain, math.sqrt(sphere.m_max / sphere.l_max) * by_order)
        self._inner_product = SpectralNorms(sphere).compute_inner_product
        self._force = force = allocate_aligned_zeros(2, len(strain))
        self._force_pointer = get_pointer(force)
        self._total_strain = np.zeros(1)

        work = grid.build_vector_channels(force, (Field.W_T, Field.W_P))
        apply_strain = (kernels.scale_rows, force, strain, *force.shape)
        self._force_program = KernelProgram(
            [
                (
                    grid.kernels.run_pass,
                    grid.build_pass([], grid.kernels.compute_velocity, model, work),
                ),
                apply_strain,
                (
                    grid.kernels.run_pass,
                    grid.build_pass(
                        work, grid.kernels.compute_viscous_stress, model, work, Total.STRAIN + 1
                    ),
                ),
                (kernels.copy_doubles, self._total_strain, grid.totals[Total.STRAIN :], 1),
                apply_strain,
                (
                    grid.kernels.run_pass,
                    grid.build_pass(work, grid.kernels.compute_viscous_force, model, work),
                ),
            ]
        )
        self._heat = grid.get_points(Field.HEAT)

    def apply(self, step: float, strength: float) -> bool:
        """Apply one step. Return whether the impulse was limited for stability."""
        self._model.viscous_heat = 0.0
        if not strength:
            self._heat[:] = 0  # a failed step may have left NaN here
            return False
        self._force_program()
        strain = self._total_strain.item()
        work = self._inner_product(self._state.pointer, self._force_pointer)
        norm2 = self._inner_product(self._force_pointer, self._force_pointer)
        if not (work > 0 and norm2 > 0 and strain > 0):
            return False
        requested = strength * VISCOUS_RATE * self._model.l_max * step
        impulse = min(requested, work / norm2)  # work/norm² minimises the kinetic energy
        kernels.subtract_scaled(self._state.pointer, self._force_pointer, self._force.size, impulse)
        self._model.viscous_heat = impulse * (work - impulse * norm2 / 2) / (strain * step)
        return impulse < requested


#: The energy-containing scales are the lowest degrees that have this fraction of the kinetic
#: energy.
RESOLVED_ENERGY_FRACTION = 0.99
#: Steps between measurements.
MEASUREMENT_STRIDE = 16


class DissipationMonitor:
    """Measures the fraction of those scales' energy that is lost while the flow travels R."""

    def __init__(self, sphere: Sphere):
        self._degree = np.repeat(sphere.l, 2)
        self._weight = SpectralNorms(sphere).weights[1]

    def measure_loss(
        self, before: StateVector, after: StateVector, distance: float
    ) -> tuple[float, float]:
        """Return their energy loss from `before` to `after`, and their energy × `distance` (in
        R).
        """
        initial, final = (
            self._compute_cumulative_energy(before),
            self._compute_cumulative_energy(after),
        )
        degree = np.searchsorted(initial, RESOLVED_ENERGY_FRACTION * initial[-1])
        return float(initial[degree] - final[degree]), float(initial[degree] * distance)

    def _compute_cumulative_energy(self, state: StateVector) -> Real:
        power = self._weight * np.square(state.rows[:2]).sum(axis=0)
        return np.bincount(self._degree, power).cumsum()
