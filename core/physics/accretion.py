"""The accretion rate as a function of time."""

import hashlib
import math
from bisect import bisect_right
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core.parameters import Parameters

#: Sinusoids in the flicker. Changing this, or `_generate_uniform`, changes every run that has
#: flicker.
FLICKER_WAVES = 512

RateFunction = Callable[[float], float]


def build_accretion_rate(parameters: Parameters) -> RateFunction:
    """Return Ṁ(t) in solMass/yr, for t in s of simulation time.

        Ṁ(t) = base(t) · (1 − e^(−t/turn_on)) · step(t) · flicker(t)

    The base is `mdot`, or `mdot_table` where one is given. A run that starts from the steady layer
    has no turn-on. The result is a pure function of t: it has no state and does not depend on
    `duration`, so a resumed run gets the same rates.
    """
    mdot, turn_on, table = parameters.mdot, parameters.turn_on, parameters.mdot_table
    step_time, step_factor = parameters.mdot_step_time, parameters.mdot_step_factor

    factors: list[RateFunction] = [_build_interpolator(table) if table else lambda t: mdot]
    if turn_on > 0 and parameters.initial_state != "steady":
        factors.append(lambda t: -math.expm1(-t / turn_on))
    if step_time is not None:
        factors.append(lambda t: step_factor if t >= step_time else 1.0)
    if parameters.flicker_rms > 0:
        factors.append(_build_flicker(parameters))
    return lambda t: math.prod([factor(t) for factor in factors])


def compute_base_rate(parameters: Parameters) -> float:
    """The rate at the run's start in solMass/yr, fully turned on and without step or flicker."""
    table = parameters.mdot_table
    return _build_interpolator(table)(parameters.start_time) if table else parameters.mdot


def _build_interpolator(table: tuple[tuple[float, float], ...]) -> RateFunction:
    """Linear between the rows, and constant outside them."""
    times = [time for time, _ in table]

    def interpolate_rate(t: float) -> float:
        index = bisect_right(times, t)
        if index == 0:
            return table[0][1]
        if index == len(table):
            return table[-1][1]
        (t0, rate0), (t1, rate1) = table[index - 1], table[index]
        return rate0 + (rate1 - rate0) * ((t - t0) / (t1 - t0))

    return interpolate_rate


def _build_flicker(parameters: Parameters) -> RateFunction:
    """A log-normal factor with mean 1, whose logarithm has a 1/f spectrum.

        ln flicker = a Σₖ cos(2π fₖ t + φₖ) − N ln I₀(a),    a = flicker_rms · √(2/N)

    One frequency is drawn from each of N equal intervals of ln f, so that equal amplitudes give
    equal power per ln f. The mean of exp(a cos) is the Bessel function I₀(a), hence the last term.
    """
    jitter, phase_fraction = _generate_uniform(parameters.flicker_seed, 2 * FLICKER_WAVES).reshape(
        2, -1
    )
    low, high = math.log(parameters.flicker_min_hz), math.log(parameters.flicker_max_hz)
    position = (np.arange(FLICKER_WAVES) + jitter) / FLICKER_WAVES
    omega = 2 * np.pi * np.exp(low + (high - low) * position)
    phase = 2 * np.pi * phase_fraction
    amplitude = parameters.flicker_rms * math.sqrt(2 / FLICKER_WAVES)
    offset = FLICKER_WAVES * math.log(float(np.i0(amplitude)))
    return lambda t: math.exp(amplitude * float(np.cos(omega * t + phase).sum()) - offset)


def _generate_uniform(seed: int, count: int) -> NDArray[np.float64]:
    """Numbers in [0, 1) from SHAKE-256, whose stream, unlike numpy's, is fixed by a standard."""
    stream = hashlib.shake_256(f"spreadlayer flicker {seed}".encode()).digest(4 * count)
    return np.frombuffer(stream, dtype="<u4") / 2.0**32
