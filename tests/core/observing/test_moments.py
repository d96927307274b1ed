"""Light curves from moments, against the integral that defines them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from layers import evolved
from scipy.special import sph_harm_y

from spreadlayer.core import Parameters
from spreadlayer.core.observing import moments as observers

PARAMETERS = Parameters(moment_degree=8)


@settings(max_examples=15)
@given(st.floats(0, 180), st.integers(0, 2**16))
def test_luminosity_is_the_integral_over_the_visible_side(observer_deg, seed):
    degree, order = observers.list_moment_indices(PARAMETERS)
    moments = np.random.default_rng(seed).normal(size=(len(degree), 2)) @ [1, 1j]
    moments[order == 0] = moments[order == 0].real

    # A quadrature about the line of sight is exact for these harmonics.
    nodes, weights = np.polynomial.legendre.leggauss(12)
    mu, azimuth = np.meshgrid((nodes + 1) / 2, np.arange(24) * np.pi / 12)
    transverse, angle = np.sqrt(1 - mu**2), np.radians(observer_deg)
    x = transverse * np.cos(azimuth) * np.cos(angle) + mu * np.sin(angle)
    z = mu * np.cos(angle) - transverse * np.cos(azimuth) * np.sin(angle)
    theta, phi = np.arccos(z), np.arctan2(transverse * np.sin(azimuth), x)
    flux = sum(
        (2 if m else 1) * (moment * sph_harm_y(n, m, theta, phi)).real
        for moment, n, m in zip(moments, degree, order, strict=True)
    )
    exact = 4 * (flux * mu * weights / 2).sum() * np.pi / 12

    area = 12.5e5**2
    actual = observers.compute_luminosity(PARAMETERS, moments, observer_deg)
    assert actual / area == pytest.approx(exact, abs=1e-10)
    by_order = observers.compute_luminosity_by_order(PARAMETERS, moments, observer_deg)
    assert by_order.sum() / area == pytest.approx(exact, abs=1e-10)


def test_stored_moments_reproduce_the_luminosity_of_the_full_flux_map():
    solver = evolved(resolution=96, inclination=30, duration=0.002)
    theta, phi = solver.sphere.build_mesh()
    cosine = np.cos(theta) * np.cos(1.0) + np.sin(theta) * np.sin(1.0) * np.cos(phi)
    projected_flux = solver.compute_surface()["flux"] * np.maximum(cosine, 0)
    direct = 4 * 12.5e5**2 * (solver.sphere.weights @ projected_flux).sum()
    actual = observers.compute_luminosity(
        solver.parameters, solver.compute_moments(), np.degrees(1.0)
    )
    assert actual == pytest.approx(direct, rel=1e-3)
