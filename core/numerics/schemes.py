"""What differs between the versions of the numerical scheme. docs/numerics.md gives the reasons.

The statistics of a released scheme never change, because stored runs resume with their scheme.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from spreadlayer.core.numerics.sphere import Real
from spreadlayer.core.parameters import Parameters

#: The dissipation has its nominal rates where the flow has this speed, in units of c.
REFERENCE_SPEED = 0.2
#: The filter strength is never zero, because the floors are computed from its residuals.
MIN_STRENGTH = 2**-7
#: Strengths are rounded to this many levels per doubling, so that the filter's factors can be
#: cached.
STRENGTH_LEVELS_PER_DOUBLING = 16
#: Above this roughness the dissipation grows as its fourth power, by at most `MAX_BOOST`.
BOOST_ROUGHNESS_THRESHOLD, MAX_BOOST = 0.25, 16.0


class Scheme(NamedTuple):
    #: The viscosity's operator D, as a function of x ≈ (l/l_max)². Its taper keeps the operator
    #: local, so that a dense belt does not ring into cavities; the filter damps the top degrees.
    strain: Callable[[Real], Real]
    #: Whether the rates of dissipation scale with the speed and the roughness of the flow.
    adaptive: bool
    #: Whether the filter conserves angular momentum exactly, and the floors' effect on it is
    #: minimised.
    conserving: bool
    #: Whether the floor of √E uses the residual at each latitude, or its global maximum.
    local_floors: bool
    #: The ratio of floor to residual for √E, and its maximum for √Σ.
    energy_floor: float
    max_floor_level: float
    #: The rate at which a field below its floor is refilled, in units of l_max c/R.
    refill_rate: float
    #: Steps are rough if the floors add more than this fraction of the mass or energy per R/c.
    rough_refill: float
    #: Long steps resume after this many steps that were not rough.
    cooldown_steps: float

    def compute_boost(self, roughness: float) -> float:
        """The factor by which a flow of this roughness strengthens the dissipation."""
        return (
            min(max((roughness / BOOST_ROUGHNESS_THRESHOLD) ** 4, 1.0), MAX_BOOST)
            if self.adaptive
            else 1.0
        )

    def compute_filter_strength(self, speed: float, roughness: float) -> float:
        """The factor on the filter's nominal rate."""
        if not self.adaptive:
            return 1.0
        ratio = max(self.compute_boost(roughness) * speed / REFERENCE_SPEED, MIN_STRENGTH)
        return 2 ** (
            round(STRENGTH_LEVELS_PER_DOUBLING * math.log2(ratio)) / STRENGTH_LEVELS_PER_DOUBLING
        )

    def compute_viscous_strength(self, speed: float, roughness: float, factor: float) -> float:
        """The factor on the viscosity's nominal rate, for `viscosity` = `factor`."""
        if not self.adaptive:
            return factor
        return max(factor * self.compute_boost(roughness) - 1, 0.0) * speed / REFERENCE_SPEED


SCHEMES = {
    1: Scheme(
        strain=lambda x: x * (1 - x**2) ** 2,
        adaptive=False,
        conserving=False,
        local_floors=False,
        energy_floor=1.0,
        max_floor_level=2.0,
        refill_rate=3e-3,
        rough_refill=0.0,
        cooldown_steps=math.inf,
    ),
    2: Scheme(
        strain=lambda x: 3 * x**3 * (1 - x**2) ** 2,
        adaptive=True,
        conserving=True,
        local_floors=True,
        energy_floor=0.4,
        max_floor_level=1.0,
        refill_rate=2e-4,
        rough_refill=1e-8,
        cooldown_steps=200,
    ),
}

#: Cells below the floor of √Σ miss part of the filter's corrections. Once that loss exceeds this
#: fraction of the mass, a stronger filter would only empty the polar caps faster. The run then
#: switches permanently to a broadband viscosity like scheme 1's, which widens the belt.
MAX_LEAK = 0.005
FALLBACK = SCHEMES[2]._replace(
    strain=lambda x: 1.4 * SCHEMES[1].strain(x),
    adaptive=False,
    refill_rate=SCHEMES[1].refill_rate,
    rough_refill=0.0,
    cooldown_steps=math.inf,
)

#: The range of `depletion_time`, in s, that allows extended steps. A slower sink retains old errors
#: too long; a faster one acts strongly within one step, where the dissipation is only of first
#: order.
MIN_SINK_TIME, MAX_SINK_TIME = 0.01, 1.0


def allows_extended_steps(parameters: Parameters) -> bool:
    """Whether steps may be longer than `MIN_SIGNAL_SPEED` allows, up to the damping limit.

    Truncation errors decay only in a layer with a sink. `courant` > 1 extends the steps already.
    """
    errors_decay = MIN_SINK_TIME <= (parameters.depletion_time or math.inf) <= MAX_SINK_TIME
    has_cooling = parameters.eos != "polytropic"
    return (
        errors_decay
        and has_cooling
        and SCHEMES[parameters.scheme].adaptive
        and parameters.courant <= 1
    )


#: Where errors decay, products are formed on this fraction of the longitudes, for the same orders.
#: The coarsest grids cost little and alias most, so the count stays at or above the second value.
LONGITUDE_FRACTION, MIN_REDUCED_LONGITUDES = 0.8, 64


def find_fast_length(min_length: float, max_length: int) -> int:
    """The first multiple of 8 from `min_length` on without a prime factor above 5, or `max_length`.

    >>> find_fast_length(204.8, 256)
    216
    """
    lengths = range(8 * math.ceil(min_length / 8 - 1e-6), max_length, 8)
    return next((n for n in lengths if (2 * 3 * 5) ** 20 % n == 0), max_length)


def choose_longitude_count(parameters: Parameters) -> int:
    """The longitudes of the solver's grid.

    Without a sink the aliasing errors would accumulate in the budgets of a rough layer.
    """
    count = parameters.n_longitudes
    if not allows_extended_steps(parameters):
        return count
    return find_fast_length(max(LONGITUDE_FRACTION * count, MIN_REDUCED_LONGITUDES), count)


#: The ranges of parameters that allow single precision. A coarser grid has too few strips to gain,
#: `courant` < 1 requests more accuracy, and beyond the others the flux loses digits or underflows.
SINGLE_PRECISION_RANGES = {
    "resolution": (64, math.inf),
    "courant": (1, math.inf),
    "sigma0": (1e3, 1e9),
    "background_cs2": (1e-7, 1e-4),
    "opacity": (0.1, 1),
}


def allows_single_precision(parameters: Parameters) -> bool:
    """Whether the values on the grid may be float32, which changes a tendency by about 1e-6.

    The initial states of the test problems can have smaller truncation errors than that.
    """
    ranges = SINGLE_PRECISION_RANGES.items()
    return (
        all(low <= getattr(parameters, name) <= high for name, (low, high) in ranges)
        and parameters.initial_state in ("corotating", "steady")
        and SCHEMES[parameters.scheme].adaptive
    )
