"""The star's image for a distant observer, divided into concentric rings.

The light curve is an integral over the image, where the limb is the edge of the domain and the
integrand is smooth. A sum over the solver's grid would cut cells at the limb and add noise.
With u = 2GM/Rc², α as in `compute_bending_angle`, and the azimuth χ about the line of sight,

    L(t) = 4R² (1 − u) ∫∫ δ⁴ Q⁻ cos α sin α dα dχ,    δ = √(1 − β²) / (1 − β_n sin α).

β = v/(c√(1 − u)) is the speed that a static observer on the surface measures, and β_n its part
along the ray's track. Q⁻ is the flux in the frame of the gas. Both are taken at the emission point,
at the time t − Δt(α). A boosted blackbody is a blackbody, with kT times δ√(1 − u).

The elements of this integral are at rest and the gas flows through them, so their area has no
Lorentz factor. The formula for a rotating spot follows a piece of matter, and has the further
factor γδ = 1/(1 − β_n sin α). Here that factor arises from the delays, which stretch the image of
anything that approaches.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.integrate import quad_vec
from scipy.optimize import brentq
from scipy.special import roots_legendre

from spreadlayer.core import constants
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.physics.closure import Real

KEV = 1.602176634e-9  # erg

#: Range of kT in keV and size of the table. The fraction is constant outside the range.
_TABLE_KEV = (1e-5, 1e3)
_TABLE_SIZE = 2**15

#: The Planck function is integrated no further than this many kT past the band's lower edge.
_WIEN_TAIL = 50.0


def compute_blackbody_flux(kt_kev: Real | float) -> Real:
    """Return σT⁴ in erg/s/cm².

    >>> print(f"{compute_blackbody_flux(1.0):.3g}")  # kT = 1 keV
    1.03e+24
    """
    return constants.SIGMA_SB * (np.asarray(kt_kev) * KEV / constants.K_B) ** 4


class EnergyBand:
    """A band's fraction of σT⁴, which is (15/π⁴) ∫ x³ dx/(eˣ − 1) over x = E/kT.

    Its logarithm is tabulated against ln σT⁴, where it is smooth even far into the Wien tail.

    >>> flux = compute_blackbody_flux(1.0)  # kT = 1 keV
    >>> print(f"{EnergyBand(2, 10).compute_fraction(flux):.2f}")  # 2–10 keV
    0.81
    """

    def __init__(self, low_kev: float, high_kev: float):
        kt = np.geomspace(*_TABLE_KEV, _TABLE_SIZE)
        self._flux_range = compute_blackbody_flux(kt[0]), compute_blackbody_flux(kt[-1])
        self._spacing = 4 * np.log(kt[-1] / kt[0]) / (_TABLE_SIZE - 1)
        self._log_fraction = _compute_log_fraction(low_kev / kt, high_kev / kt)
        self._log_fraction_step = np.append(np.diff(self._log_fraction), 0.0)

    def compute_fraction(self, flux: Real) -> Real:
        """Return the band's fraction for blackbodies with the bolometric flux σT⁴ in erg/s/cm²."""
        position = np.log(np.clip(flux, *self._flux_range) / self._flux_range[0]) / self._spacing
        row = position.astype(np.intp)
        return np.exp(self._log_fraction[row] + (position - row) * self._log_fraction_step[row])


def _compute_log_fraction(low: Real, high: Real) -> Real:
    """Gauss–Legendre quadrature, with e^(−low) factored out to avoid underflow."""
    width = np.minimum(high - low, _WIEN_TAIL)
    total = np.zeros_like(low)
    for node, weight in zip(*np.polynomial.legendre.leggauss(40), strict=True):
        offset = width * (node + 1) / 2
        x = low + offset
        total += weight / 2 * x**3 * np.exp(-offset) / -np.expm1(-x)
    return np.log(15 / np.pi**4 * width * total) - low


def compute_bending_angle(alpha: Real, compactness: float) -> Real:
    """Return the angle ψ in rad between the vertical where a ray starts and its final direction.

    A ray leaves at the angle `alpha` = α in rad to the vertical, as a static observer on the
    surface measures it. With the compactness u = 2GM/Rc², the impact parameter b = sin α/√(1 − u)
    in units of R, and x = R/r, the exact integrals are

        ψ = ∫₀¹ b dx / w,    cΔt/R = ∫₀¹ b² dx / (w (1 + w)),    w² = 1 − b² x² (1 − ux).

    They are valid outside the photon sphere, u < 2/3.

    >>> compute_bending_angle(np.radians([60.0]), 0.0).round(4).tolist()  # a straight ray
    [1.0472]
    """
    return _integrate_along_ray(alpha, compactness, lambda b, w: b / w)


def compute_delay(alpha: Real, compactness: float) -> Real:
    """Return a ray's travel-time delay relative to the radial ray, in units of R/c.

    The arguments and the integral are those described in `compute_bending_angle`.

    >>> compute_delay(np.radians([60.0]), 0.0).round(4).tolist()  # 1 − cos α
    [0.5]
    """
    return _integrate_along_ray(alpha, compactness, lambda b, w: b**2 / (w * (1 + w)))


def _integrate_along_ray(alpha: Real, u: float, integrand: Callable[[Real, Real], Real]) -> Real:
    """Integrate over y = √(1 − x), which removes the singularity of a grazing ray."""
    b = np.sin(alpha) / np.sqrt(1 - u)
    cos_squared = np.cos(alpha) ** 2

    def evaluate_integrand(y: float) -> Real:
        x = 1 - y * y
        w = np.sqrt(cos_squared + (b * y) ** 2 * (1 + x - u * (1 + x + x * x)))
        return 2 * y * integrand(b, w)

    return np.asarray(quad_vec(evaluate_integrand, 0, 1, epsabs=1e-12, epsrel=1e-12, norm="max")[0])


@dataclass(frozen=True)
class OccultingDisc:
    """`viewing_angle` is that in rad from the line of sight to the normal of the visible face.

    It is positive towards the azimuth 0 of the image, which is where the colatitude grows.

    A ray stays in the plane of its emission point and the observer, and its angle to the line of
    sight falls from ψ to 0. It is absorbed if it crosses the disc's plane. For a disc whose normal
    makes the angle i with the line of sight, at the azimuth χ = 0, the rays that escape have ψ < π
    and

        cos i cos ψ + sin i sin ψ cos χ > 0.

    Light bending affects only the image position of each ψ. All secondary images are occulted.

    >>> disc = OccultingDisc.from_angles(inclination_deg=0, observer_deg=90)
    >>> disc.compute_weights(np.array([1.0]), 8).mean().round(3)
    np.float64(0.5)
    """

    viewing_angle: float

    @classmethod
    def from_angles(cls, inclination_deg: float, observer_deg: float) -> Self:
        """An observer in the disc's plane counts as just above it, on the side of its axis."""
        angle = round(inclination_deg - observer_deg, 9)
        return cls(math.radians(angle if abs(angle) <= 90 else angle - math.copysign(180, angle)))

    @property
    def visibility_limits(self) -> tuple[float, float]:
        """The angles ψ in rad up to which a ring is wholly visible, and visible at all."""
        return math.pi / 2 - abs(self.viewing_angle), math.pi / 2 + abs(self.viewing_angle)

    def compute_half_arc(self, psi: Real) -> Real:
        """Return half the angle in rad of each ring's visible arc, as a column."""
        transverse = math.sin(abs(self.viewing_angle)) * np.sin(psi)
        axial = math.cos(self.viewing_angle) * np.cos(psi)
        return np.arctan2(np.sqrt(np.clip(transverse**2 - axial**2, 0, None)), -axial)[:, None]

    def compute_weights(self, psi: Real, azimuth_count: int) -> Real:
        """Return weights (ring, azimuth) that restrict a mean over a ring to its visible arc.

        They are the Fourier series of the arc, so the disc's edge cuts no cell and adds no noise.
        """
        half_arc = self.compute_half_arc(psi)
        m = np.arange(1, (azimuth_count + 1) // 2)
        offset = math.pi if self.viewing_angle < 0 else 0
        chi = 2 * np.pi * np.arange(azimuth_count) / azimuth_count + offset
        harmonics = 2 * np.sin(m * half_arc) / m @ np.cos(np.outer(m, chi))
        return np.asarray(half_arc + harmonics) / np.pi


#: Extra rings for each of the two radial zones into which the disc divides the image.
_EXTRA_RINGS = 4


@dataclass(frozen=True)
class StarGeometry:
    """Mass in g and radius in cm. An infinite speed of light gives Newtonian optics.

    >>> round(StarGeometry(1.4 * constants.M_SUN, 12 * constants.KM).compactness, 2)
    0.34
    """

    mass: float
    radius: float
    light_speed: float = constants.C

    @property
    def compactness(self) -> float:
        """u = 2GM/Rc²."""
        return 2 * constants.G * self.mass / (self.radius * self.light_speed**2)

    @cached_property
    def limb_angle(self) -> float:
        """The angle ψ in rad from the point below the observer to the edge of the image."""
        return float(compute_bending_angle(np.array([math.pi / 2]), self.compactness)[0])


class RingFields(NamedTuple):
    """Q⁻ in erg/s/cm² and the velocity in cm/s, each with the shape (ring, azimuth, sample)."""

    flux: Real
    v_outward: Real  # towards larger ψ
    v_azimuthal: Real


class StarImage:
    """Gauss–Legendre rings in α, each with its angle `psi` in rad and its `delay` in s.

    >>> image = StarImage(StarGeometry(constants.M_SUN, 1e6, light_speed=math.inf), ring_count=8)
    >>> at_rest = np.zeros((8, 1, 1))
    >>> rings = image.compute_ring_luminosity(RingFields(at_rest + 1e24, at_rest, at_rest))
    >>> print(f"{rings.sum():.4g}")  # 4πR²Q⁻
    1.257e+37
    """

    def __init__(
        self,
        star: StarGeometry,
        ring_count: int,
        band: EnergyBand | None = None,
        disc: OccultingDisc | None = None,
    ):
        u = star.compactness
        alpha, weights = (
            _compute_visible_rings(star, ring_count, disc)
            if disc
            else _compute_gauss_quadrature(0, math.pi / 2, ring_count)
        )
        self.psi = compute_bending_angle(alpha, u)
        self.delay = compute_delay(alpha, u) * star.radius / star.light_speed
        self._sin_alpha = np.sin(alpha)[:, None, None]
        self._redshift = (1 - u) ** 2
        self._speed_limit = star.light_speed * math.sqrt(1 - u)
        self._band, self._disc = band, disc
        self._weights: dict[int, Real] = {}
        # The image's radius is R/√(1 − u).
        ring_area = 2 * math.pi * np.cos(alpha) * np.sin(alpha) * weights
        #: The factor from a ring's mean observed σT⁴ to its part of L, in cm².
        self.ring_areas: Real = 4 * ring_area[:, None] * star.radius**2 / (1 - u)

    def compute_ring_luminosity(self, fields: RingFields, rings: slice = slice(None)) -> Real:
        """Return the part of L in erg/s of each of `rings`, before its delay, as (ring, sample)."""
        speed_squared = fields.v_outward**2 + fields.v_azimuthal**2
        observed_flux = self.compute_observed_flux(
            fields.flux, fields.v_outward, speed_squared, rings
        )
        azimuth_count = observed_flux.shape[1]
        if azimuth_count not in self._weights:
            visibility = np.ones(azimuth_count)
            if self._disc:
                visibility = self._disc.compute_weights(self.psi, azimuth_count)
            self._weights[azimuth_count] = (self.ring_areas * visibility / azimuth_count)[:, None]
        return np.asarray(self._weights[azimuth_count][rings] @ observed_flux)[:, 0]

    def compute_observed_flux(
        self, flux: Real, v_outward: Real, speed_squared: Real, ring: int | slice
    ) -> Real:
        """Return the band's part of σT⁴ at the observer, for Q⁻ = `flux` on the rings `ring`."""
        inverse_gamma_squared = 1 - speed_squared * self._speed_limit**-2
        if (minimum := inverse_gamma_squared.min()) <= 0:
            raise SpreadlayerError(
                f"the gas moves at {math.sqrt(1 - minimum):.3g} times the speed of light "
                "as measured on the surface; use a larger radius, a lower mass or "
                "kepler_fraction, or a Newtonian observer"
            )
        # (1 − u)² δ⁴ Q⁻, in place, since these arrays dominate the cost of a light curve.
        observed = v_outward * (self._sin_alpha[ring] / self._speed_limit).astype(v_outward.dtype)
        observed += 1
        observed *= observed
        observed *= observed
        np.divide(self._redshift * inverse_gamma_squared**2 * flux, observed, out=observed)
        if self._band is not None:
            observed *= self._band.compute_fraction(observed)
        return observed

    def compute_half_ring_nodes(self, count: int) -> tuple[Real, Real]:
        """Return azimuths χ in (0, π) on each ring's visible arc, and their weights in its mean.

        A whole ring takes the midpoint rule, and an arc the positive half of Gauss's nodes.
        """
        half_arc = np.full((len(self.psi), 1), np.pi)
        if self._disc:
            half_arc = self._disc.compute_half_arc(self.psi)
        nodes, weights = (x[count:] for x in roots_legendre(2 * count))
        is_whole = half_arc == np.pi
        chi = half_arc * np.where(is_whole, (np.arange(count) + 0.5) / count, nodes)
        if self._disc and self._disc.viewing_angle < 0:
            chi = np.pi - chi
        return chi, half_arc / (2 * np.pi) * np.where(is_whole, 1 / count, weights)


def _compute_gauss_quadrature(low: float, high: float, count: int) -> tuple[Real, Real]:
    nodes, weights = roots_legendre(count)
    return low + (high - low) * (nodes + 1) / 2, (high - low) * weights / 2


def _compute_visible_rings(
    star: StarGeometry, ring_count: int, disc: OccultingDisc
) -> tuple[Real, Real]:
    """Return nodes α and weights for the fully visible rings, then for the partly occulted ones.

    The visible arc varies as a square root at both edges; a cosine substitution makes it smooth.
    """
    full_alpha, last_alpha = (_solve_emission_angle(star, psi) for psi in disc.visibility_limits)
    density = ring_count / (math.pi / 2)
    parts = []
    if full_alpha > 0:
        parts.append(
            _compute_gauss_quadrature(0, full_alpha, math.ceil(density * full_alpha) + _EXTRA_RINGS)
        )
    if (half_width := (last_alpha - full_alpha) / 2) > 0:
        angle, weights = _compute_gauss_quadrature(
            0, math.pi, math.ceil(density * 2 * half_width) + 2 * _EXTRA_RINGS
        )
        nodes = full_alpha + half_width * (1 - np.cos(angle))
        parts.append((nodes, half_width * np.sin(angle) * weights))
    alpha, weights = np.concatenate(parts, axis=1)
    return alpha, weights


def _solve_emission_angle(star: StarGeometry, psi: float) -> float:
    """Return the angle α of the ray that starts at ψ, or that of the limb if there is none."""
    if psi >= star.limb_angle * (1 - 1e-12):
        return math.pi / 2

    def compute_residual(alpha: float) -> float:
        return float(compute_bending_angle(np.array([alpha]), star.compactness)[0]) - psi

    return float(brentq(compute_residual, 0, math.pi / 2)) if psi > 0 else 0.0
