"""Light curves from synthetic surface records, against analytic results."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy.integrate import quad

from spreadlayer.core import constants
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.numerics.sphere import Sphere
from spreadlayer.core.observing import surface
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.observing.relativity.image import (
    EnergyBand,
    StarGeometry,
    compute_blackbody_flux,
    compute_delay,
)
from spreadlayer.core.observing.relativity.lightcurve import compute_lightcurve
from spreadlayer.core.observing.relativity.projection import RingProjection
from spreadlayer.core.parameters import Parameters

SPHERE = Sphere(32, l_max=10)
FLUX = float(compute_blackbody_flux(2.0))


def build_star(parameters):
    return StarGeometry(parameters.mass * constants.M_SUN, parameters.radius * constants.KM)


def compute_unit_vectors(theta, phi):
    """The unit vectors r, θ and φ, with x, y, z on the last axis."""
    theta, phi = np.meshgrid(theta, phi, indexing="ij")
    sin, cos = np.sin(theta), np.cos(theta)
    return (
        np.stack([sin * np.cos(phi), sin * np.sin(phi), cos], axis=-1),
        np.stack([cos * np.cos(phi), cos * np.sin(phi), -sin], axis=-1),
        np.stack([-np.sin(phi), np.cos(phi), 0 * phi], axis=-1),
    )


UP, SOUTH, EAST = compute_unit_vectors(SPHERE.colatitude, SPHERE.longitude)


def build_row(flux, velocity):
    fields = {
        "flux": flux + np.zeros(UP.shape[:2]),
        "v_theta": (velocity * SOUTH).sum(-1),
        "v_phi": (velocity * EAST).sum(-1),
    }
    return surface.encode_surface(SPHERE, fields, SPHERE.l_max)


def compute_steady_luminosity(parameters, observer, row):
    return compute_lightcurve(parameters, observer, lambda first, stop: row[None], 1)[0]


@pytest.mark.parametrize("radius", [12.5, 6.4])
@pytest.mark.parametrize("colatitude", [0, 37, 180])
def test_uniform_static_star_matches_the_analytic_luminosity(radius, colatitude):
    parameters = Parameters(radius=radius)
    star, row = build_star(parameters), build_row(FLUX, 0)
    local, lapse = 4 * math.pi * star.radius**2 * FLUX, 1 - star.compactness

    def observe_star(*optics):
        return compute_steady_luminosity(parameters, Observer(colatitude, *optics), row)

    def compute_band_fraction(kt):
        return 15 / math.pi**4 * quad(lambda x: x**3 / math.expm1(x), 2 / kt, 10 / kt)[0]

    assert observe_star(True) == pytest.approx(local * lapse, rel=3e-7)
    assert observe_star(False, (2, 10)) == pytest.approx(
        local * compute_band_fraction(2.0), rel=3e-7
    )
    assert observe_star(True, (2, 10)) == pytest.approx(
        local * lapse * compute_band_fraction(2 * lapse**0.5), rel=3e-7
    )


@pytest.mark.parametrize("radius", [12.5, 6.6])
def test_luminosity_averaged_over_observers_equals_the_emitted_power(radius):
    """Gas moving along the surface emits γQ⁻ per static cm², neither Q⁻ nor γ²Q⁻."""
    parameters = Parameters(radius=radius)
    star, z = build_star(parameters), UP[..., 2]
    lapse = 1 - star.compactness
    beta = np.sqrt(1 - z**2)[..., None] * (0.4 * EAST + 0.3 * SOUTH)
    flux = FLUX * (1 + 0.5 * z + z**2)
    row = build_row(flux, beta * constants.C * math.sqrt(lapse))

    cosines, weights = np.polynomial.legendre.leggauss(12)
    observed = [
        compute_steady_luminosity(parameters, Observer(math.degrees(math.acos(c)), True), row)
        for c in cosines
    ]
    gamma = 1 / np.sqrt(1 - (beta**2).sum(-1))
    emitted = lapse * star.radius**2 * (SPHERE.weights[:, None] * gamma * flux).sum()
    assert weights @ observed / 2 == pytest.approx(emitted, rel=1e-6)


@pytest.mark.parametrize("tilt", [0.0, 0.7, 2.5, math.pi])
def test_projection_evaluates_the_fields_at_the_emission_points(tilt):
    def compute_flux(r):
        return 3 + (r @ [0.3, -0.5, 0.8]) ** 5 + r[..., 0] * r[..., 1]

    def compute_velocity(r):
        return np.cross([0.2, 0.5, -0.4], r) * r[..., 1:2] ** 2 + r[..., :1] * [0.7, -0.1, 0.3]

    psi, azimuth_count = np.array([0.01, 1.0, 2.2, 3.6, 7.0]), 12
    projection = RingProjection(SPHERE.l_max, tilt, psi, azimuth_count)
    row = build_row(compute_flux(UP), compute_velocity(UP))
    actual = projection.sum_orders(projection.compute_orders(row[None]))

    sin, cos = math.sin(tilt), math.cos(tilt)
    to_star = np.array([[cos, 0, -sin], [0, 1, 0], [sin, 0, cos]])
    for ring, angle in enumerate(psi):
        # A ring beyond ψ = π starts its azimuths on the other side.
        chi = 2 * np.pi * np.arange(azimuth_count) / azimuth_count + np.pi * (math.sin(angle) < 0)
        emission_point, outward, azimuthal = (
            unit[0] @ to_star for unit in compute_unit_vectors([angle], chi)
        )
        expected = (
            compute_flux(emission_point),
            (compute_velocity(emission_point) * outward).sum(-1),
            (compute_velocity(emission_point) * azimuthal).sum(-1),
        )
        assert np.array(actual)[:, ring, :, 0] == pytest.approx(np.array(expected), abs=2e-6)


def test_pulsation_is_smoothed_only_by_travel_time_delays():
    parameters, omega = Parameters(), 2 * math.pi * 1500
    star, time = build_star(parameters), np.arange(200) * parameters.sample_interval
    rows = (build_row(FLUX, 0) * (1 + 0.1 * np.cos(omega * time))[:, None, None]).astype(
        np.complex64
    )
    actual = compute_lightcurve(parameters, Observer(60, True), lambda i, j: rows[i:j], len(time))

    alpha = np.arcsin(np.sqrt((np.arange(4000) + 0.5) / 4000))  # rings of equal area
    delays = compute_delay(alpha, star.compactness) * star.radius / constants.C
    wave = actual / (4 * math.pi * star.radius**2 * FLUX * (1 - star.compactness)) - 1
    expected = 0.1 * np.cos(omega * (time[:, None] - delays)).mean(axis=1)
    assert wave[14:-12] == pytest.approx(expected[14:-12], abs=1e-6)


@pytest.mark.parametrize("band", [None, (10, 30)])
def test_quadrature_noise_is_far_below_the_signals(band):
    """A nonuniform star rotates rigidly, so the luminosity seen from its axis is constant."""
    rng = np.random.default_rng(1)
    flux = FLUX * (1 + 0.15 * rng.standard_normal(UP.shape[:2]))
    row = build_row(flux, np.cross([0, 0, 1e10], UP) + 1e9 * rng.standard_normal(UP.shape))
    rows = (row * np.exp(-0.37j * np.outer(range(40), SPHERE.m))[:, None]).astype(np.complex64)

    def observe_star(colatitude, refinement):
        observer = Observer(colatitude, True, band)
        return compute_lightcurve(
            Parameters(), observer, lambda i, j: rows[i:j], 40, refinement=refinement
        )

    assert np.ptp(observe_star(0, 1)) < 1e-6 * observe_star(0, 1).mean()
    assert observe_star(70, 1) == pytest.approx(observe_star(70, 3), rel=1e-6)


def test_superluminal_velocity_is_rejected():
    row = build_row(FLUX, np.cross([0, 0, 0.9 * constants.C], UP))
    with pytest.raises(SpreadlayerError, match=r"1\.1 times the speed of light.*larger radius"):
        compute_steady_luminosity(Parameters(), Observer(0, True), row)


def test_memory_does_not_grow_with_the_record():
    row = build_row(FLUX, 0)

    def measure_peak_memory(sample_count):
        tracemalloc.start()
        compute_lightcurve(
            Parameters(), Observer(0, True), lambda i, j: np.tile(row, (j - i, 1, 1)), sample_count
        )
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert (
        measure_peak_memory(6000) - measure_peak_memory(1000) < 5000 * 32
    )  # the light curve itself takes 8 bytes a sample


@pytest.mark.parametrize("kt", [0.05, 0.35, 2.0, 40.0])
@pytest.mark.parametrize("edges", [(0, 1), (2, 10), (10, 30), (0.999, 1.001), (0, 1e4)])
def test_band_fraction_equals_the_planck_integral(kt, edges):
    low, high = edges[0] / kt, min(edges[1] / kt, edges[0] / kt + 100)
    integral = quad(lambda x: x**3 / math.expm1(x), low, high, epsabs=0, epsrel=1e-10)[0]
    actual = EnergyBand(*edges).compute_fraction(np.array([compute_blackbody_flux(kt)]))[0]
    assert math.log(actual) == pytest.approx(
        math.log(15 / math.pi**4 * integral), abs=1e-7 * (1 + low)
    )
