"""The conservation budgets, and the measures of resolution and of the limiters."""

import math

import numpy as np

from spreadlayer.core.constants import C
from spreadlayer.core.numerics.frame import FrameTransform
from spreadlayer.core.numerics.integrator import Integrator
from spreadlayer.core.numerics.native import Total
from spreadlayer.core.numerics.sphere import Real, Sphere
from spreadlayer.core.numerics.state import CONSERVED, SpectralNorms, StateVector
from spreadlayer.core.physics.conservation import compute_budget_errors, compute_momentum_scale
from spreadlayer.core.physics.scales import Scales

#: The spectral tail is the degrees above this fraction of l_max.
TAIL_START = 0.9


class ConservationBudget:
    """Compares the totals on the grid with `initial_totals` plus the ledger of physical gains.

    The floors' sources are not physical, so they appear as errors. The ledger's sink acts on the
    expected totals, so an error decays over `depletion_time`, like the matter that carries it.
    """

    def __init__(
        self, scales: Scales, sphere: Sphere, frame: FrameTransform, opening: Real | None = None
    ):
        self._frame = frame
        self._mass_unit, self._energy_unit = scales.mass, scales.mass * C**2
        self._momentum_unit = scales.mass * scales.length * C
        self._power_unit = self._energy_unit / scales.time
        self._full_norms = SpectralNorms(sphere)
        self._tail_norms = SpectralNorms(
            sphere, min_degree=math.floor(TAIL_START * sphere.l_max) + 1
        )
        #: Mass, the three components of J, and energy, at the start.
        self.initial_totals = np.zeros(5) if opening is None else opening
        #: The largest errors of mass, J and energy in the parent, plus the restart's truncation.
        self.inherited = np.zeros(3)

    def compute_series(self, integrator: Integrator) -> dict[str, float | Real]:
        """The series for the state that was last diagnosed."""
        state, control = integrator.equations.stage, integrator.controller_state
        totals = integrator.grid.totals.tolist()
        mass, *momentum, energy = totals[CONSERVED]
        expected = (self.initial_totals + state.ledger[:5]).tolist()
        expected_mass, *expected_momentum, expected_energy = expected
        momentum_scale = compute_momentum_scale(totals[CONSERVED])
        errors = compute_budget_errors(totals[CONSERVED], expected)
        mass_error, momentum_error, energy_error = np.maximum(errors, self.inherited).tolist()
        filter_torque = control.filter_torque_x, control.filter_torque_y, control.filter_torque_z
        to_star = self._frame.rotate_vector_to_star
        return {
            "mass": mass * self._mass_unit,
            "mass_expected": expected_mass * self._mass_unit,
            "mass_error": mass_error,
            "angular_momentum": to_star(momentum) * self._momentum_unit,
            "angular_momentum_expected": to_star(expected_momentum) * self._momentum_unit,
            "angular_momentum_error": momentum_error,
            "energy": energy * self._energy_unit,
            "energy_expected": expected_energy * self._energy_unit,
            "energy_error": energy_error,
            "kinetic_energy_theta": totals[Total.KINETIC_T] * self._energy_unit,
            "kinetic_energy_phi": totals[Total.KINETIC_P] * self._energy_unit,
            "luminosity": totals[Total.RADIATED] * self._power_unit,
            "thickness": totals[Total.THICKNESS],
            "spectral_tail": self._compute_spectral_tail(state),
            "numerical_heating": _compute_signed_fraction(
                control.numerical_heat, control.dissipated
            ),
            "resolved_dissipation": _compute_fraction(
                control.resolved_loss, control.resolved_turnover
            ),
            "dissipation_boost": integrator.scheme.compute_boost(control.roughness),
            "filter_torque": math.hypot(*filter_torque) / momentum_scale,
            "unbound_fraction": totals[Total.UNBOUND_AREA] / (4 * math.pi),
            "thermal_limiter": totals[Total.COOLING_WITHHELD] / totals[Total.UNLIMITED_FLUX],
            "support_limiter": totals[Total.SUPPORT_WITHHELD] / totals[Total.UNLIMITED_FLUX],
            "heating_limiter": totals[Total.HEATING_WITHHELD] / totals[Total.EXCHANGED],
            "shock_limiter": totals[Total.SHOCK_CAPPED_AREA] / (4 * math.pi),
            "drag_limiter": _compute_fraction(
                totals[Total.DRAG_WITHHELD], totals[Total.DRAG_POWER]
            ),
            "tracer_limiter": totals[Total.TRACER_LIMITED_AREA] / (4 * math.pi),
            "cavity_fraction": totals[Total.CAVITY_AREA] / (4 * math.pi),
            "floor_mass": state.ledger[Total.FLOOR_MASS] / mass,
            "floor_energy": state.ledger[Total.FLOOR_ENERGY] / energy,
            "viscosity_limiter": control.viscosity_limit_count / max(control.step_count, 1),
            "viscous_fallback": control.fallback,
            "steps": control.step_count,
            "retries": control.retry_count,
        }

    def _compute_spectral_tail(self, state: StateVector) -> float:
        full, tail = self._full_norms, self._tail_norms
        thermal = full.compute_thermal_energy(state)
        return max(
            tail.compute_mass(state) / full.compute_mass(state),
            tail.compute_thermal_energy(state) / thermal,
            tail.compute_kinetic_energy(state) / (full.compute_kinetic_energy(state) + thermal),
        )


def _compute_signed_fraction(part: float, total: float) -> float:
    """`part`/(|`part`| + the remainder of `total`), which lies in [−1, 1]."""
    scale = total if part >= 0 else total - 2 * part
    return part / scale if scale > 0 else 0.0


def _compute_fraction(part: float, total: float) -> float:
    return max(part, 0.0) / total if total > 0 else 0.0
