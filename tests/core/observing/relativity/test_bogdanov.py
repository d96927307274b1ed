"""Against the code comparison of Bogdanov et al. 2019, "Constraining the Neutron Star Mass-Radius
Relation and Dense Matter Equation of State With NICER. II".

The values here are from their tables. If the complete tables exist in `TABLE_DIRECTORY`,
every row is compared as well.

Their profiles are those of a spot whose area R²ΔΩ is measured in the frame of the moving surface.
At rest it covers 1/γ of that, so the spots here are set up with this factor.
"""

import math
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from spreadlayer.core import constants
from spreadlayer.core.numerics.sphere import Sphere
from spreadlayer.core.observing import surface
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.observing.relativity.delays import sum_delayed_signals
from spreadlayer.core.observing.relativity.image import (
    KEV,
    EnergyBand,
    RingFields,
    StarGeometry,
    StarImage,
    compute_bending_angle,
    compute_blackbody_flux,
    compute_delay,
)
from spreadlayer.core.observing.relativity.lightcurve import compute_lightcurve
from spreadlayer.core.parameters import Parameters

TABLE_DIRECTORY = Path(__file__).resolve().parents[5] / "shared" / "reference" / "bogdanov2019"

STAR = StarGeometry(1.4 * constants.M_SUN, 12 * constants.KM)
DISTANCE = 200 * 3.0856775814913673e18
SPOT_FLUX = float(compute_blackbody_flux(0.35))
BAND = (0.999, 1.001)
PHOTONS_PER_ERG_S = 1 / (4 * math.pi * DISTANCE**2 * KEV * (BAND[1] - BAND[0]))
PHASES = 128

# ψ, α, d cos α / d cos ψ
DEFLECTIONS = [
    (0.612398, 0.493076, 0.655535),
    (1.48953, 1.16296, 0.660287),
    (1.97258, 1.48937, 0.680197),
    (2.10509, 1.57057, 0.693573),
]
# ψ, α, delay in s
DELAYS = [
    (0.601475, 0.484378, 7.08095e-06),
    (1.48276, 1.1581, 3.85401e-05),
    (2.105, 1.57051, 6.84759e-05),
]


class Case(NamedTuple):
    spin_hz: float
    spot_deg: float
    observer_deg: float
    spot_radius: float
    photon_fluxes: list[float]  # photons/cm²/s/keV at 1 keV, at the phases 0, 1/8, …


CASES = {
    "SD1a": Case(
        1, 90, 90, 0.01, [1.12918e-3, 9.11973e-4, 3.90741e-4, 0, 0, 0, 3.91404e-4, 9.13446e-4]
    ),
    "SD1b": Case(
        1, 90, 90, 1, [8.82016, 7.28652, 3.71126, 0.882515, 0, 0.883471, 3.71673, 7.29373]
    ),
    "SD1c": Case(
        200, 90, 90, 0.01, [1.1191e-3, 7.72173e-4, 3.25826e-4, 0, 0, 0, 4.56208e-4, 1.06658e-3]
    ),
    "SD1d": Case(
        200, 90, 90, 1, [8.81639, 6.58237, 3.21793, 0.817696, 0.00213, 0.924872, 4.23309, 8.01732]
    ),
    "SD1e": Case(
        400, 60, 30, 1, [8.01136, 6.7336, 5.09415, 3.87412, 3.62789, 4.57452, 6.43321, 7.98986]
    ),
}


def load_reference(name, rows):
    path = TABLE_DIRECTORY / name
    return np.vstack([rows, np.loadtxt(path)] if path.exists() else [rows]).T


def compute_profile_error(name, luminosity):
    """Return the maximum error over one rotation, as a fraction of the peak."""
    rows = np.column_stack([np.arange(8) / 8, CASES[name].photon_fluxes])
    phase, expected = load_reference(f"{name}_test_IM.txt", rows)
    actual = luminosity[np.rint(phase * len(luminosity)).astype(int)] * PHOTONS_PER_ERG_S
    return np.abs(actual - expected).max() / expected.max()


def test_bending_angle_and_lensing_factor_match_the_reference():
    psi, alpha, lensing = load_reference("deflection_angle_lensing_factor_test_CU.txt", DEFLECTIONS)
    alpha = np.minimum(alpha, math.pi / 2)  # the table rounds π/2 up
    assert compute_bending_angle(alpha, STAR.compactness) == pytest.approx(psi, abs=3e-5)
    lower, upper = (compute_bending_angle(alpha - step, STAR.compactness) for step in (1e-5, 0))
    slope = (np.cos(alpha - 1e-5) - np.cos(alpha)) / (np.cos(lower) - np.cos(upper))
    assert slope == pytest.approx(lensing, rel=1e-4)


def test_travel_time_delay_matches_the_reference():
    _, alpha, seconds = load_reference("travel_time_delay_test_CU.txt", DELAYS)
    actual = compute_delay(np.minimum(alpha, math.pi / 2), STAR.compactness)
    assert actual * STAR.radius / constants.C == pytest.approx(seconds, rel=1e-4, abs=1e-13)


@cache
def build_fine_image():
    return StarImage(STAR, 1200, EnergyBand(*BAND))


def compute_lorentz_factor(speed):
    return (1 - (speed / constants.C) ** 2 / (1 - STAR.compactness)) ** -0.5


def compute_sharp_spot_profile(case, comoving_area=True):
    """One rotation of a spot with a sharp edge. Each ring is sampled only within the spot."""
    is_small = case.spot_radius < 0.1
    sample_count = PHASES * (4 if is_small else 1)  # a small spot sets abruptly
    image, psi = build_fine_image(), build_fine_image().psi[:, None, None]
    across_ring = psi + np.gradient(psi, axis=0) * np.linspace(-0.5, 0.5, 25)[1::2, None]
    along_arc = np.linspace(-1, 1, 17 if is_small else 65)[1::2, None]
    spot, tilt = math.radians(case.spot_deg), math.radians(case.observer_deg)
    speed = 2 * math.pi * case.spin_hz * STAR.radius

    def compute_rings(start, stop):
        phase = 2 * np.pi * (np.arange(start, stop) - 32) / sample_count
        x, y, z = math.sin(spot) * np.cos(phase), math.sin(spot) * np.sin(phase), math.cos(spot)
        # The observer is on the new z axis, and the spin axis at (−sin tilt, 0, cos tilt).
        x, z = x * math.cos(tilt) - z * math.sin(tilt), x * math.sin(tilt) + z * math.cos(tilt)
        projection = (math.cos(case.spot_radius) - z * np.cos(across_ring)) / np.sin(across_ring)
        half_arc = np.arccos(np.clip(projection / (np.hypot(x, y) + 1e-100), -1, 1)).mean(axis=1)
        chi = np.arctan2(y, x) + half_arc[:, None] * along_arc
        outward = speed * math.sin(tilt) * np.sin(chi)
        azimuthal = speed * (
            math.cos(tilt) * np.sin(psi) + math.sin(tilt) * np.cos(psi) * np.cos(chi)
        )
        covered_fraction = half_arc / np.pi
        if comoving_area:
            covered_fraction /= compute_lorentz_factor(np.hypot(outward, azimuthal)).mean(axis=1)
        fields = RingFields(np.full(chi.shape, SPOT_FLUX), outward, azimuthal)
        return image.compute_ring_luminosity(fields) * covered_fraction

    return sum_delayed_signals(
        compute_rings, sample_count + 64, image.delay * case.spin_hz * sample_count, 8
    )[32:-32]


@pytest.mark.parametrize("name", CASES)
def test_pulse_profile_of_a_sharp_spot(name):
    # The large spots are integrated finely enough to detect a missing Lorentz factor.
    tolerance = 0.0015 if CASES[name].spot_radius < 0.1 else 1e-4
    assert compute_profile_error(name, compute_sharp_spot_profile(CASES[name])) < tolerance


def compute_recorded_spot_profile(case):
    """One rotation of a spot, with its edge smoothed over 0.01 rad, through the surface record."""
    sphere = Sphere(192)
    theta, phi = np.meshgrid(sphere.colatitude, sphere.longitude, indexing="ij")
    spot = math.radians(case.spot_deg)
    speed = 2 * np.pi * case.spin_hz * STAR.radius * np.sin(theta)
    comoving_phi = compute_lorentz_factor(speed) * np.angle(np.exp(1j * phi))
    cosine = np.cos(theta) * math.cos(spot) + np.sin(theta) * math.sin(spot) * np.cos(comoving_phi)
    fields = {
        "flux": SPOT_FLUX * (1 - np.tanh((np.arccos(cosine) - case.spot_radius) / 0.01)) / 2,
        "v_theta": np.zeros_like(theta),
        "v_phi": speed,
    }
    row = surface.encode_surface(sphere, fields, sphere.l_max)

    def read_rows(start, stop):
        phase = 2 * np.pi * (np.arange(start, stop) - 20) / PHASES
        return (row * np.exp(-1j * np.outer(phase, sphere.m))[:, None]).astype(np.complex64)

    parameters = Parameters(radius=12, sample_interval=1 / (case.spin_hz * PHASES))
    return compute_lightcurve(
        parameters, Observer(case.observer_deg, True, BAND), read_rows, PHASES + 40
    )[20:-20]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SD1b", "SD1d", "SD1e"])
def test_pulse_profile_through_the_surface_record(name):
    assert compute_profile_error(name, compute_recorded_spot_profile(CASES[name])) < 0.0012
