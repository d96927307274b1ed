"""The layer's input power from the disc and the star, in erg/s, and the Eddington limits.

A steady layer radiates exactly their sum under the complete equations, but not under the paper's.

    >>> from spreadlayer.core import Parameters
    >>> star = Parameters(mdot=1e-8)
    >>> print(f"{compute_accretion_power(star):.3g} {compute_star_luminosity(star):.2g}")
    2.18e+37 6.6e+36
"""

import math
from typing import Protocol, get_protocol_members

from spreadlayer.core.constants import KM, M_SUN, YEAR, C, G, compute_star_flux


class AccretingStar(Protocol):
    """The fields of `Parameters` that determine the input power."""

    mdot: float
    mass: float
    radius: float
    opacity: float
    spin_period: float | None
    background_cs2: float
    inclination: float
    kepler_fraction: float
    belt_width: float
    heating: bool
    cooling: bool

    @property
    def eos(self) -> str: ...  # read-only, so that a `Literal` matches


#: The parameters that convert a luminosity or an Eddington ratio to a rate. No model sets them.
STAR_KEYS = get_protocol_members(AccretingStar) - {"mdot"}


def compute_eddington_rate(radius_km: float, opacity: float) -> float:
    """Ṁ_Edd = 4πcR/κ in solMass/yr, at which GMṀ/R equals L_Edd. `opacity` is in cm²/g."""
    return 4 * math.pi * C * radius_km * KM / opacity * YEAR / M_SUN


def compute_eddington_luminosity(star: AccretingStar) -> float:
    """L_Edd = 4πGMc/κ."""
    return 4 * math.pi * G * star.mass * M_SUN * C / star.opacity


def compute_accretion_power(star: AccretingStar, mdot: float | None = None) -> float:
    """∮ S |v_d − v_NS|²/2 dA, at `mdot` in solMass/yr (default: `star.mdot`).

    It is proportional to the rate. The remaining energy of the accreted matter spins the star up,
    or was radiated by the disc.
    """
    radius, tilt = star.radius * KM, math.radians(star.inclination)
    kepler_speed = math.sqrt(G * star.mass * M_SUN / (radius * C**2))  # speeds in units of c
    equator_speed = 2 * math.pi * (radius / C / (star.spin_period or math.inf))
    # The slip is a rigid rotation, with components parallel and perpendicular to the disc's axis.
    parallel = star.kepler_fraction * kepler_speed - equator_speed * math.cos(tilt)
    perpendicular = equator_speed * math.sin(tilt)
    # The mean of cos²ψ over the source: the variance of a Gaussian truncated at ±1.
    width = star.belt_width
    area = width * math.sqrt(2 * math.pi) * math.erf(1 / (width * math.sqrt(2)))
    variance = width**2 * (1 - 2 * math.exp(-0.5 / width**2) / area)
    slip_squared = parallel**2 * (1 - variance) + perpendicular**2 * (1 + variance) / 2
    return (star.mdot if mdot is None else mdot) * M_SUN / YEAR * C**2 * slip_squared / 2


def compute_star_luminosity(star: AccretingStar) -> float:
    """4πR² Q_NS, which `background_cs2` sets."""
    return 4 * math.pi * (star.radius * KM) ** 2 * compute_star_flux(star.background_cs2)


def compute_background_for_luminosity(star: AccretingStar, luminosity: float) -> float:
    """Return the `background_cs2` at which the star's luminosity is `luminosity`."""
    return float(star.background_cs2 * (luminosity / compute_star_luminosity(star)) ** 0.25)


def radiates_input_power(star: AccretingStar) -> bool:
    """Whether the model has the terms that convert the input power to radiation."""
    return star.heating and star.cooling and star.eos == "beta"
