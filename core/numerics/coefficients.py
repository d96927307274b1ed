"""The kernels' coefficients, from the parameters and the scheme's constants.

Rates are given per l_max and times per 1/l_max, in units of R/c, so that the scheme is the
same at the grid scale of every resolution and vanishes from any fixed scale as l_max grows.
"""

import math

import numpy as np

from spreadlayer.core.numerics.native import KernelConstants
from spreadlayer.core.numerics.runge_kutta import CLASSICAL
from spreadlayer.core.numerics.schemes import SCHEMES
from spreadlayer.core.numerics.sphere import Real, Sphere
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.physics.closure import MIN_GRAVITY, get_energy_offset
from spreadlayer.core.physics.scales import Scales

#: The minimum signal speed in the CFL condition, in units of c. It bounds the step, so that the
#: step resolves the cooling and tracer limiters.
MIN_SIGNAL_SPEED = 0.1
#: Cooling faster than this time is moved toward its equilibrium.
THERMAL_TIME = 24.0
#: The minimum time scale of heating.
HEATING_TIME = 1.5
#: The shock viscosity stops growing at this rate of compression.
SHOCK_CAP = 0.05
#: The maximum braking rate of the drag.
DRAG_CAP = 0.05
#: Cooling that takes longer than this, in s, is exempt from the support limiter.
SUPPORT_SECONDS = 0.1
#: The tracer's maximum mixing rate, and the rate at which it relaxes to [0, 1].
TRACER_RATE = 0.04
#: Change of the frame's angular velocity in one step.
FRAME_STEP = 0.002


def build_kernel_constants(parameters: Parameters) -> KernelConstants:
    """The kernels' constants. The members that change during a run start at zero."""
    scales, l_max = Scales(parameters), parameters.l_max
    tilt = math.radians(parameters.inclination)
    polytropic, scheme = parameters.eos == "polytropic", SCHEMES[parameters.scheme]
    depletion = scales.rate(parameters.depletion_time)
    # A gas has c_s² = γ(γ − 1) E/Σ, where γ = 5/3, or 7/5 with W in place of E.
    energy_per_sound = 25 / 14 if scales.complete else 0.9
    return KernelConstants(
        gravity=scales.gravity,
        min_gravity=MIN_GRAVITY * scales.gravity,
        spin=scales.spin,
        tilt_sin=math.sin(tilt),
        tilt_cos=math.cos(tilt),
        disc_speed=parameters.kepler_fraction * math.sqrt(scales.gravity),
        disc_energy=3 * scales.pressure,
        star_flux=scales.star_flux,
        eddington=scales.eddington,
        beta_scale=scales.beta_scale,
        spin_in_gravity=scales.complete,
        energy_offset=get_energy_offset(scales.complete),
        friction=scales.rate(parameters.friction_time),
        depletion=depletion,
        settling=depletion if scales.complete and not polytropic else 0.0,
        drag=parameters.drag_coefficient,
        background=parameters.keep_background * depletion,
        tracer=parameters.tracer,
        heating=parameters.heating,
        cooling=parameters.cooling and not polytropic,
        polytrope=scales.pressure if polytropic else 0.0,
        polytrope_gamma=parameters.polytropic_gamma,
        l_max=l_max,
        order_ratio=parameters.m_max / l_max,
        # Sound of degree l has the frequency c_s √(l(l+1)). Scheme 1's filter damps the excess.
        sound_factor=math.sqrt(1 + 1 / l_max) if scheme.adaptive else 1.0,
        shock=parameters.shock_viscosity * (math.pi / l_max) ** 2,
        thermal_time=THERMAL_TIME / l_max,
        support=energy_per_sound * (parameters.support * _compute_support_width(l_max)) ** 2,
        support_time=SUPPORT_SECONDS / scales.time,
        refill=scheme.refill_rate * l_max,
        conserving=scheme.conserving,
        shock_cap=SHOCK_CAP * l_max,
        drag_cap=DRAG_CAP * l_max,
        heating_time=HEATING_TIME / l_max,
        tracer_rate=TRACER_RATE * l_max * (get_min_signal_speed(parameters) / MIN_SIGNAL_SPEED),
        frame_step=FRAME_STEP,
        local_weight=CLASSICAL.local_weight,
    )


def get_min_signal_speed(parameters: Parameters) -> float:
    """The speed, in c, that sets the maximum step. A polytrope has no cooling to resolve."""
    allows_longer_steps = parameters.eos == "polytropic" and SCHEMES[parameters.scheme].adaptive
    return MIN_SIGNAL_SPEED / 2 if allows_longer_steps else MIN_SIGNAL_SPEED


def compute_belt_profile(parameters: Parameters, sphere: Sphere) -> Real:
    """exp[−(cos α/belt_width)²/2] at each colatitude, scaled to integrate to 1 on this grid."""
    exponent = -0.5 * (np.cos(sphere.colatitude) / parameters.belt_width) ** 2
    belt = np.exp(exponent - exponent.max())
    return belt / ((belt * sphere.weights).sum() * len(sphere.longitude))


def _compute_support_width(l_max: int) -> float:
    """Cooling stops where c_s/|v − v_NS|, the width of a belt in radians, falls to about this.

    Coarse grids need more cells across a belt, because the filter leaks more from it.
    """
    return max(4.0, 6.2 * math.sqrt(32 / l_max)) / l_max
