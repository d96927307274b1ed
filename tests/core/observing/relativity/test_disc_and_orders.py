"""Occultation by the disc and light curves by order, against direct sums and ray tracing."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from spreadlayer.core.constants import KM, M_SUN
from spreadlayer.core.numerics.sphere import Sphere
from spreadlayer.core.observing import surface
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.observing.relativity.image import StarGeometry
from spreadlayer.core.observing.relativity.lightcurve import (
    compute_lightcurve,
    compute_lightcurve_by_order,
)
from spreadlayer.core.parameters import Parameters

SPHERE = Sphere(32, l_max=8)
THETA, PHI = np.meshgrid(SPHERE.colatitude, SPHERE.longitude, indexing="ij")
FLUX = 1e25


def build_row(flux, v_phi=0.0):
    fields = {"flux": FLUX * flux + 0 * THETA, "v_theta": 0 * THETA, "v_phi": v_phi + 0 * THETA}
    return surface.encode_surface(SPHERE, fields, SPHERE.l_max)


def compute_luminosity(parameters, observer, row):
    return compute_lightcurve(parameters, observer, lambda first, stop: row[None], 1)[0]


def compute_visible_fraction(parameters, colatitude, relativistic):
    occulted, unocculted = (Observer(colatitude, relativistic, disc=disc) for disc in (True, False))
    return compute_luminosity(parameters, occulted, build_row(1)) / compute_luminosity(
        parameters, unocculted, build_row(1)
    )


@pytest.mark.parametrize("tilt", [0, 30, 135])
@pytest.mark.parametrize("colatitude", [0, 1e-6, 30, 60, 89.9, 90, 120, 180])
def test_visible_area_of_a_uniform_star_is_a_half_circle_plus_a_half_ellipse(tilt, colatitude):
    expected = (1 + abs(math.cos(math.radians(colatitude - tilt)))) / 2
    actual = compute_visible_fraction(Parameters(inclination=tilt), colatitude, False)
    assert actual == pytest.approx(expected, abs=1e-5)


def trace_visible_fraction(u, lean):
    """Trace rays back from the observer, by x'' = 3ux²/2 − x with x = R/r, to the disc's plane."""

    def compute_residual(b, psi):
        def detect_surface(_, y):
            return y[0] - 1

        detect_surface.terminal = True
        ray = solve_ivp(
            lambda _, y: (y[1], 1.5 * u * y[0] ** 2 - y[0]),
            (0, psi + 0.1),
            (0, 1 / b),
            events=detect_surface,
            rtol=1e-9,
            atol=1e-11,
        )
        return ray.t[-1] - psi

    limb = (1 - 1e-4) / math.sqrt(1 - u)
    chi = (np.arange(24) + 0.5) * math.pi / 24
    planes = np.arctan2(math.cos(lean), -math.sin(lean) * np.cos(chi))
    edges = [
        brentq(compute_residual, 0.01, limb, psi, 1e-6) if compute_residual(limb, psi) > 0 else limb
        for psi in planes
    ]
    return np.mean(np.square(edges)) * (1 - u)


@pytest.mark.parametrize(("radius", "tilt", "colatitude"), [(12.5, 20, 80), (7, 0, 150)])
def test_visible_fraction_matches_ray_tracing(radius, tilt, colatitude):
    parameters = Parameters(radius=radius, inclination=tilt)
    u = StarGeometry(parameters.mass * M_SUN, radius * KM).compactness
    lean = math.acos(abs(math.cos(math.radians(colatitude - tilt))))
    actual = compute_visible_fraction(parameters, colatitude, True)
    assert actual == pytest.approx(trace_visible_fraction(u, lean), abs=3e-4)
    assert actual < compute_visible_fraction(parameters, colatitude, False) - 0.01


def compute_flux_pattern(theta, phi):
    sin, cos = np.sin(theta), np.cos(theta)
    return 1 + 0.3 * cos + 0.3 * sin * np.cos(phi - 0.4) + 0.3 * sin**3 * cos * np.cos(3 * phi + 1)


@pytest.mark.parametrize(("tilt", "colatitude"), [(0, 60), (0, 90), (70, 20), (40, 160), (170, 50)])
def test_nonuniform_star_matches_a_direct_sum_over_the_visible_side(tilt, colatitude):
    n = 600
    theta, phi = np.meshgrid(*(np.pi / n * (np.arange(k * n) + 0.5) for k in (1, 2)))

    def compute_cosine_to(degrees):
        angle = math.radians(degrees)
        return np.cos(theta) * math.cos(angle) + np.sin(theta) * np.cos(phi) * math.sin(angle)

    side = 1 if abs(colatitude - tilt) <= 90 else -1
    visible_fraction = np.clip(
        0.5 + side * compute_cosine_to(tilt) * n / np.pi, 0, 1
    )  # of each cell
    weight = np.clip(compute_cosine_to(colatitude), 0, None) * visible_fraction * np.sin(theta)
    expected = (
        4 * FLUX * (12.5 * KM * np.pi / n) ** 2 * (weight * compute_flux_pattern(theta, phi)).sum()
    )
    row = build_row(compute_flux_pattern(THETA, PHI))
    actual = compute_luminosity(Parameters(inclination=tilt), Observer(colatitude, disc=True), row)
    assert actual == pytest.approx(expected, rel=2e-5)


@pytest.mark.parametrize(
    "observer",
    [
        Observer(60, disc=True),
        Observer(60, True),
        Observer(60, False, (10, 30)),
        Observer(110, True, (10, 30), True),
        Observer(30, True, disc=True),
    ],
    ids=lambda observer: observer.label,
)
def test_waves_and_beats_appear_only_in_their_azimuthal_order(observer):
    """Nonlinear optics mix m = 1 at 7 cycles and m = 3 at 30 cycles into m = 2 at 23 cycles."""
    sample_count = 160
    phase = 2 * np.pi * np.arange(sample_count + 40) / sample_count
    sin = np.sin(THETA)
    first, third = 0.3 * sin, 0.2 * sin**3 * (np.cos(THETA) + 0.7)
    rows = np.array(
        [
            build_row(
                1 + first * np.cos(PHI - 7 * t) + third * np.cos(3 * PHI - 30 * t),
                sin * 6e9 * (1 + 0.2 * sin * np.cos(PHI - 7 * t)),
            )
            for t in phase
        ]
    )
    arguments = Parameters(inclination=0), observer, lambda a, b: rows[a:b], len(rows)
    total_curve, parts = (
        compute_lightcurve(*arguments)[20:-20],
        compute_lightcurve_by_order(*arguments)[20:-20],
    )
    assert np.abs(parts.sum(axis=1) - total_curve).max() < 2e-3 * total_curve.std()

    by_order, total = np.abs(np.fft.rfft(parts, axis=0)), np.abs(np.fft.rfft(total_curve))
    is_nonlinear = observer.relativistic or observer.band_kev
    for cycles, m in {7: 1, 30: 3, **({14: 2, 23: 2, 37: 4} if is_nonlinear else {})}.items():
        assert by_order[cycles, m] == pytest.approx(total[cycles], rel=0.02)
        assert np.delete(by_order[cycles], m).max() < 0.01 * total[cycles]


def test_observer_round_trips_through_table_columns():
    for observer in (Observer(45), Observer(0.5, True, (1e-5, 2e-5), True), Observer(9, disc=True)):
        assert (
            Observer.from_columns(observer.colatitude_deg, observer.kind, observer.band) == observer
        )
