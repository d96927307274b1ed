"""Step control: each step's method and length, from the previous step's measurements."""

import math

from spreadlayer.core.numerics.coefficients import get_min_signal_speed
from spreadlayer.core.numerics.controller_state import (
    LEVELS_PER_HALVING,
    MAX_LEVEL_CHANGE,
    MIN_STEP_LEVEL,
    StepControllerState,
)
from spreadlayer.core.numerics.runge_kutta import CLASSICAL, LONG, ButcherTableau
from spreadlayer.core.numerics.schemes import allows_extended_steps
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.physics.scales import Scales

#: The tolerance on the step's relative truncation error in the mass, per R/c.
LOSS_RATE = 5e-7
#: A sink removes that error, so the tolerance is then `STEADY_LOSS` of the mass per t_depl, up to
#: `MAX_LOSS_RATE`.
STEADY_LOSS, MAX_LOSS_RATE = 1e-3, 1.5e-6
#: In a rough flow the fastest signal is confined to a few cells, and no wave is that fast. In
#: steady layers, Arnoldi's method puts the fastest eigenvalue of the tendency's Jacobian at 0.8 to
#: 0.9 of the signal's rate where the roughness is 0.05, and at 0.5 to 0.68 where it exceeds 0.13.
#: So the rate is discounted in proportion to the roughness, up to `PEAK_DISCOUNT` at the roughness
#: `FULL_DISCOUNT_ROUGHNESS`.
PEAK_DISCOUNT, FULL_DISCOUNT_ROUGHNESS = 0.3, 0.15
#: The classical method's weight of pointwise damping, scaled to the long method's stability limit
#: on the real axis, 4.14.
EXTENDED_LOCAL_WEIGHT = 0.57
#: Above this degree, on 64 latitudes, the longest step shrinks only as l_max^(−1/2).
FINE_GRID_DEGREE = 42


def compute_min_level(l_max: int) -> int:
    """The level of the longest step of a layer with a sink.

    The limit keeps the step rate well above the waves' frequencies, which do not grow with l_max.
    """
    doublings = math.log2(max(l_max / FINE_GRID_DEGREE, 1))
    return MIN_STEP_LEVEL - round(doublings * LEVELS_PER_HALVING / 2)


class StepController:
    """Rates are in c/R. Extended steps come closer to their stability limits."""

    def __init__(self, parameters: Parameters):
        self.extends_steps = allows_extended_steps(parameters)
        self._courant = parameters.courant
        #: The rate of the signals that set the step at level 0.
        self._min_rate = get_min_signal_speed(parameters) * parameters.l_max
        self._min_level = compute_min_level(parameters.l_max)
        self._loss_rate = LOSS_RATE
        if self.extends_steps:
            steady_loss_rate = STEADY_LOSS * Scales(parameters).rate(parameters.depletion_time)
            self._loss_rate = min(max(steady_loss_rate, LOSS_RATE), MAX_LOSS_RATE)

    def select_method(self, control: StepControllerState) -> ButcherTableau:
        """Long steps are cheaper. A slow flow uses them too, if they resolve its damping."""
        resolves_damping = (
            self._compute_damping_ratio(LONG, control.step_level, control.damping) <= 1
        )
        is_allowed = control.allows_long_steps or (control.is_past_cooldown and resolves_damping)
        return LONG if is_allowed else CLASSICAL

    def compute_step_length(self, method: ButcherTableau, step_level: float) -> float:
        """The step length in R/c."""
        return (
            self._courant
            * method.stability_limit
            / self._min_rate
            * 2 ** (-step_level / LEVELS_PER_HALVING)
        )

    def get_local_weight(self, method: ButcherTableau) -> float:
        """The weight of pointwise damping in the fastest rate."""
        return min(method.local_weight, EXTENDED_LOCAL_WEIGHT if self.extends_steps else math.inf)

    def compute_step_level(self, rate: float, control: StepControllerState) -> float:
        """The unrounded level at which a step is marginally stable for the signal `rate`."""
        discount = (
            self.extends_steps
            * PEAK_DISCOUNT
            * min(control.roughness / FULL_DISCOUNT_ROUGHNESS, 1.0)
        )
        return LEVELS_PER_HALVING * math.log2((1 - discount) * rate / self._min_rate)

    def compute_stable_level(
        self, rate: float, damping: float, control: StepControllerState
    ) -> int:
        """The minimum level that both the signal `rate` and `damping` allow.

        Level 0 resolves the fastest damping that the limiters allow; typical damping is far slower.
        """
        damping_level = LEVELS_PER_HALVING * math.log2(
            min(self._compute_damping_ratio(CLASSICAL, 0, damping), 1.0)
        )
        return math.ceil(
            max(self.compute_step_level(rate, control), damping_level, self._min_level)
        )

    def compute_accurate_level(self, loss_rate: float, control: StepControllerState) -> float:
        """The level that moves `loss_rate`, which is ∝ dt⁵, halfway to its tolerance in log dt."""
        error_ratio = max(loss_rate / self._loss_rate, 1e-9)
        change = round(LEVELS_PER_HALVING * math.log2(error_ratio) / 10)
        return control.step_level + min(max(change, -MAX_LEVEL_CHANGE), 2 * MAX_LEVEL_CHANGE)

    def _compute_damping_ratio(
        self, method: ButcherTableau, step_level: float, damping: float
    ) -> float:
        """dt × `damping`, relative to the maximum for which `method` is stable."""
        return (
            self.compute_step_length(method, step_level)
            * damping
            / (self._courant * method.damping_limit)
        )
