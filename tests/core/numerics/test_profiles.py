"""The solver's profiles of momentum flux and heating, for flows whose averages are known."""

import numpy as np
import pytest
from layers import build_snapshot

from spreadlayer.core import Parameters
from spreadlayer.core.constants import M_SUN, YEAR, C, G
from spreadlayer.core.numerics.solver import Solver
from spreadlayer.core.numerics.sphere import Sphere
from spreadlayer.core.physics.equations import Layer, Model

RADIUS, SIGMA0, SPIN = 12.5e5, 1e8, 2 * np.pi / 0.003


def compute_initial_profiles(make_layer, **values):
    parameters = Parameters(resolution=48, shock_viscosity=0, **values)
    model = Model(parameters, Sphere(48))
    solver = Solver(parameters, start=build_snapshot(model, make_layer(model)))
    return solver.compute_profiles(), solver.sphere.colatitude


@pytest.mark.parametrize("inclination", [0, 50])
def test_momentum_flux_is_zonal_mean_of_sigma_v_theta_v_phi(inclination):
    """Σ = Σ₀ (1 + b sinθ sinφ)² rotates about the x axis at the speed A, and about z at B."""
    b, speed_x, speed_z = 0.2, 0.03, 0.1

    def make_layer(model):
        theta, phi = model.sphere.build_mesh()
        eastward = speed_z * np.sin(theta) - speed_x * np.cos(theta) * np.cos(phi)
        velocity = np.array([-speed_x * np.sin(phi), eastward])
        root = 1 + b * np.sin(theta) * np.sin(phi)
        return Layer(root**2, velocity, 1e-3 + 0 * root, 0 * root)

    profiles, theta = compute_initial_profiles(make_layer, inclination=inclination)
    exact = -SIGMA0 * C**2 * b * speed_x * speed_z * np.sin(theta) ** 2
    np.testing.assert_allclose(profiles["momentum_flux"], exact, atol=1e-9 * np.abs(exact).max())


def make_superrotating_layer(model):
    one = np.ones_like(model.potential)
    return Layer(one, 2 * model.star_velocity, 1e-3 * one, 0 * one)


@pytest.mark.parametrize("inclination", [0, 50])
def test_friction_heating_is_sigma_u_squared_over_friction_time(inclination):
    profiles, theta = compute_initial_profiles(
        make_superrotating_layer, mdot=0, friction_time=0.01, inclination=inclination
    )
    exact = SIGMA0 * (SPIN * RADIUS * np.sin(theta)) ** 2 / 0.01
    np.testing.assert_allclose(profiles["heating"], exact, atol=1e-9 * exact.max())


def test_accretion_heating_is_relative_kinetic_energy_of_inflow():
    profiles, theta = compute_initial_profiles(
        make_superrotating_layer, mdot=1e-4, turn_on=0, belt_width=0.15
    )
    source = 1e-4 * M_SUN / YEAR * np.exp(-((np.cos(theta) / 0.15) ** 2) / 2)
    source /= 2 * np.pi * RADIUS**2 * 0.15 * np.sqrt(2 * np.pi)
    relative_speed = (0.9 * np.sqrt(G * 1.4 * M_SUN / RADIUS) - 2 * SPIN * RADIUS) * np.sin(theta)
    exact = source * relative_speed**2 / 2
    np.testing.assert_allclose(profiles["heating"], exact, atol=1e-8 * exact.max())
