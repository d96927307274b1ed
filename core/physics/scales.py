"""The code's units, R = c = Σ₀ = 1, and the background state in them."""

import math
from dataclasses import dataclass

from spreadlayer.core import constants
from spreadlayer.core.constants import K_B, KM, M_PARTICLE, M_SUN, SIGMA_SB, YEAR, C, G
from spreadlayer.core.parameters import Parameters


@dataclass(frozen=True)
class Scales:
    """The code units in cgs (`length` to `flux`), and the model's constants in code units."""

    parameters: Parameters

    @property
    def complete(self) -> bool:
        return self.parameters.equations == "complete"

    @property
    def length(self) -> float:
        return self.parameters.radius * KM

    @property
    def time(self) -> float:
        return self.length / C

    @property
    def sigma(self) -> float:
        return self.parameters.sigma0

    @property
    def mass(self) -> float:
        return self.sigma * self.length**2

    @property
    def flux(self) -> float:
        return self.sigma * C**2 / self.time

    @property
    def solar_mass_per_year(self) -> float:
        """1 solMass/yr in code units."""
        return M_SUN / YEAR * self.time / self.mass

    @property
    def gravity(self) -> float:
        """GM/R², which equals the squared Keplerian speed."""
        return G * self.parameters.mass * M_SUN / (self.length * C**2)

    @property
    def spin(self) -> float:
        """The star's angular velocity Ω*."""
        return 2 * math.pi * self.rate(self.parameters.spin_period)

    @property
    def pressure(self) -> float:
        """The initial Π = Σ₀ c₀² (κΣ₀)^¼."""
        return self.parameters.background_cs2 * (self.parameters.opacity * self.sigma) ** 0.25

    @property
    def star_flux(self) -> float:
        """Q_NS, the flux from the star."""
        return constants.compute_star_flux(self.parameters.background_cs2) / self.flux

    @property
    def eddington(self) -> float:
        """Q⁻/[g (1 − β)]."""
        return 1 / (self.parameters.opacity * self.sigma)

    @property
    def beta_scale(self) -> float:
        """β/[(1−β)^¼ (1−β/2)] divided by g^¼ Σ^(5/4)/E."""
        bottom_pressure = self.sigma * C**2 / self.length
        return 2.4 * K_B / (M_PARTICLE * C**2) * (3 * C * bottom_pressure / (4 * SIGMA_SB)) ** 0.25

    def rate(self, seconds: float | None) -> float:
        """1/`seconds` in code units, or 0 for None."""
        return 0.0 if seconds is None else self.time / seconds
