"""The dissipation's rate at each degree, against the formulas of docs/numerics.md."""

import numpy as np
import pytest
from layers import ISOLATED

from spreadlayer.core import Parameters
from spreadlayer.core.numerics.coefficients import build_kernel_constants, compute_belt_profile
from spreadlayer.core.numerics.controller_state import StepControllerState
from spreadlayer.core.numerics.dissipation import Dissipation
from spreadlayer.core.numerics.grid import SolverGrid
from spreadlayer.core.numerics.native import Field
from spreadlayer.core.numerics.schemes import FALLBACK, SCHEMES
from spreadlayer.core.numerics.sphere import Sphere
from spreadlayer.core.numerics.state import ROOT_ENERGY, ROOT_SIGMA, StateVector

L_MAX, STEP = 32, 1e-4
DEGREES = np.arange(1, L_MAX + 1)
X = DEGREES * (DEGREES + 1) / (L_MAX * (L_MAX + 1))
SHIFTED = (DEGREES * (DEGREES + 1) - 2) / (L_MAX * (L_MAX + 1) - 2)
SPHEROIDAL, TOROIDAL = 0, 1


def apply_dissipation(row, speed, amplitude=1e-7, roughness=0, active_scheme=None, **values):
    """Return the damping factor of small m = 1 waves in `row` after one step, and the grid."""
    parameters, sphere = Parameters(**ISOLATED, resolution=48, **values), Sphere(48)
    grid, model = (
        SolverGrid(sphere, compute_belt_profile(parameters, sphere), 1),
        build_kernel_constants(parameters),
    )
    model.q_floor, model.phase_cos = 1e-3, 1
    state = StateVector(len(sphere.l))
    state.fields[[ROOT_SIGMA, ROOT_ENERGY], 0] = np.sqrt(4 * np.pi)
    state.fields[row, sphere.m == 1] = amplitude
    control = StepControllerState(0, 0, 0, 0, 0, 0, flow_speed=speed, roughness=roughness)
    dissipation = Dissipation(parameters, grid, model, state)
    dissipation.apply_adaptive(STEP, control, active_scheme or SCHEMES[parameters.scheme])
    return state.fields[row, sphere.m == 1].real / amplitude, grid


def measure_damping_rates(row, speed, **values):
    return -np.log(apply_dissipation(row, speed, **values)[0]) / STEP


#: The speed, the roughness, the expected boost, and the user's factor.
FLOWS = [(0.2, 0, 1, 1), (0.05, 0.2, 1, 3), (0.1, 0.25 * 2**0.5, 4, 1), (0.025, 1, 16, 0.5)]


@pytest.mark.parametrize("row", [SPHEROIDAL, TOROIDAL])
@pytest.mark.parametrize(("speed", "roughness", "boost", "factor"), FLOWS)
def test_viscous_damping_rate_matches_formula(row, speed, roughness, boost, factor):
    strength = (factor * boost - 1) * speed / 0.2
    expected = strength * 0.018 * L_MAX * (3 * SHIFTED**3 * (1 - SHIFTED**2) ** 2) ** 2
    actual = measure_damping_rates(row, speed, roughness=roughness, viscosity=factor, diffusion=0)
    np.testing.assert_allclose(actual, expected, rtol=1e-4, atol=1e-10)


@pytest.mark.parametrize("row", range(5))
@pytest.mark.parametrize(("speed", "roughness", "boost", "factor"), FLOWS)
def test_filter_damping_rate_matches_formula(row, speed, roughness, boost, factor):
    expected = factor * boost * (speed / 0.2) * 0.035 * L_MAX * X**4
    actual = measure_damping_rates(row, speed, roughness=roughness, viscosity=0, diffusion=factor)
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("row", range(5))
@pytest.mark.parametrize(("speed", "diffusion"), [(0.05, 0), (0.2, 0), (0.1, 1)])
def test_hyperdiffusion_adds_rate_of_printed_filter(row, speed, diffusion):
    n = DEGREES * (DEGREES + 1)
    light_crossing_time = 12.5e5 / 2.99792458e10
    expected = 0.01 * light_crossing_time * n * (n - 1)
    expected += diffusion * (speed / 0.2) * 0.035 * L_MAX * X**4
    actual = measure_damping_rates(
        row, speed, viscosity=0, diffusion=diffusion, hyperdiffusion=0.01
    )
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("speed", [0, 0.3])
def test_scheme_1_rates_are_independent_of_flow_speed(speed):
    expected = L_MAX * (0.018 * (SHIFTED * (1 - SHIFTED**2) ** 2) ** 2 + 0.035 * X**4)
    np.testing.assert_allclose(
        measure_damping_rates(TOROIDAL, speed, scheme=1), expected, rtol=1e-4, atol=1e-10
    )


def test_fallback_viscosity_is_broadband():
    expected = L_MAX * (0.018 * (1.4 * SHIFTED * (1 - SHIFTED**2) ** 2) ** 2 + 0.035 * X**4)
    np.testing.assert_allclose(
        measure_damping_rates(TOROIDAL, 0.1, active_scheme=FALLBACK),
        expected,
        rtol=1e-4,
        atol=1e-10,
    )


@pytest.mark.parametrize("disabled", ["viscosity", "diffusion"])
def test_removed_kinetic_energy_is_converted_to_heat(disabled):
    transfer, grid = apply_dissipation(
        SPHEROIDAL, 0.2, amplitude=1e-3, roughness=1, **{disabled: 0}
    )
    removed = (DEGREES * (DEGREES + 1) * 1e-6 * (1 - transfer**2)).sum()
    heat = (grid.sphere.weights @ grid.read_field(Field.HEAT)).sum() * STEP
    assert heat == pytest.approx(removed, rel=1e-6)
