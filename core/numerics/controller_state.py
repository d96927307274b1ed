"""The step controller's state, and the discrete levels of the step length."""

import math
from typing import NamedTuple

#: Levels per halving: dt = dt_max · 2^(−level/32).
LEVELS_PER_HALVING = 32
#: A run starts at this level, with the classical method.
INITIAL_STEP_LEVEL = 3 * LEVELS_PER_HALVING
#: The minimum level of long steps, where dt = 48 R/(l_max c). Longer ones would not resolve the
#: cooling and tracer limiters, which damp at up to l_max/24.
FIRST_LONG_STEP_LEVEL = 10
#: A layer with a sink may use the levels from this one to 0, if its damping rate allows. Fine
#: grids may go lower; see `step_control.compute_min_level`.
MIN_STEP_LEVEL = -3 * LEVELS_PER_HALVING // 2
#: The level decreases by at most this much per step.
MAX_LEVEL_CHANGE = 4
#: A run breaks down if it needs dt < dt_max · 2^(−`MAX_HALVINGS`).
MAX_HALVINGS = 10
#: The floor level of √Σ rises from `MIN_FLOOR_LEVEL` while signals exceed `HIGH_SIGNAL_SPEED` (in
#: c), which only happens in cavities, and decays slowly otherwise.
MIN_FLOOR_LEVEL = 0.4
HIGH_SIGNAL_SPEED = 0.5
#: The roughness is averaged over about this many steps.
ROUGHNESS_AVERAGING_STEPS = 32


class StepControllerState(NamedTuple):
    """In code units. Checkpoints store the members in this order, so new ones go at the end.

    The order interleaves three groups, which the integrator updates separately: the timing of the
    next step, the flow statistics that set its dissipation and floors, and counters for the
    reports.
    """

    time: float
    phase: float  # inertial longitude of the grid's zero meridian
    frame: float  # angular velocity of the grid
    step_level: float  # dt = dt_max · 2^(−step_level/32)
    q_floor: float
    s_floor: float  # the maximum, if it depends on latitude
    floor_level: float = MIN_FLOOR_LEVEL  # the floor of √Σ / its maximum residual
    step_count: float = 0
    retry_count: float = 0
    viscosity_limit_count: float = 0
    flow_speed: float = 0  # the rms of |v − v_NS|, weighted by its kinetic energy
    long_steps_from: float = 0  # the step from which long steps are allowed
    numerical_heat: float = 0  # time integrals of the numerical and of the total heating
    dissipated: float = 0
    resolved_loss: float = 0  # the two sums of `DissipationMonitor`
    resolved_turnover: float = 0
    roughness: float = 0  # moving average of max(residual of √Σ / local √Σ)
    filter_torque_x: float = 0  # the angular momentum from the rotation of the corrections
    filter_torque_y: float = 0
    filter_torque_z: float = 0
    fallback: float = 0  # 1 once the run has switched to `schemes.FALLBACK`
    leaked_mass: float = 0  # mass that the corrections missed; decays with the sink
    damping: float = math.inf  # maximum cooling and braking rate, if it can limit the step

    @property
    def allows_long_steps(self) -> bool:
        """Long steps are cheaper, but rough flows, slow flows and the start need short ones."""
        return self.is_past_cooldown and self.step_level >= FIRST_LONG_STEP_LEVEL

    @property
    def is_past_cooldown(self) -> bool:
        """Whether the cooldown after the start, and after the last rough or failed step, has
        ended.
        """
        return self.step_count >= max(self.long_steps_from, INITIAL_STEP_LEVEL / MAX_LEVEL_CHANGE)


def compute_next_floor_level(level: float, signal_speed: float, max_level: float) -> float:
    """The floor level of √Σ after a step whose signals have `signal_speed`, in c."""
    if signal_speed > HIGH_SIGNAL_SPEED:
        return min(level * 1.05, max_level)
    return max(level * 0.998, MIN_FLOOR_LEVEL)
