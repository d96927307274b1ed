"""The grid and the linearised equations, against exact results and the spectral operators."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import eigvals
from stability import GALEWSKY, build_shallow_water_star, compute_galewsky_modes

from spreadlayer.core import Parameters
from spreadlayer.core.numerics.sphere import Sphere
from spreadlayer.core.physics import equations
from spreadlayer.core.physics.equations import Layer, Model, Rates, compute_right_hand_side
from spreadlayer.core.physics.scales import Scales
from spreadlayer.core.stability.grid import MeridianGrid, build_stretch_map, interpolate_fields
from spreadlayer.core.stability.linearisation import LinearisedEquations
from spreadlayer.core.stability.zonal_layer import ZonalLayer

# (Lamb's parameter, m, n) → ω/2Ω of Rossby waves in Laplace's tidal equations, in the rotating
# frame. From github.com/pa1aash/physics-waves (MIT), runs/EVP-hough/hough_modes.json.
HOUGH = {
    (0.01, 1, 2): -0.1665136305,
    (1.0, 1, 1): -0.4879710956,
    (1.0, 2, 3): -0.1618360546,
    (8.8044, 1, 2): -0.0993664343,
    (20.0, 3, 4): -0.1198708937,
    (100.0, 2, 2): -0.229971963,
}


@settings(max_examples=15, deadline=None, derandomize=True)
@given(centre=st.floats(0, 1.2), width=st.floats(0.005, 0.5), height=st.floats(0, 50))
def test_stretched_grid_integrates_and_differentiates_accurately(centre, width, height):
    theta = MeridianGrid(2000).colatitude
    density = 1 + height / np.hypot(1, (np.abs(theta - np.pi / 2) - centre) / width)
    grid = MeridianGrid(192, build_stretch_map(theta, density))
    z = np.cos(grid.colatitude)
    assert (grid.spacing > 0).all() and z == pytest.approx(-z[::-1], abs=1e-12)
    assert grid.weights @ z**2 == pytest.approx(4 * np.pi / 3, rel=1e-6)
    assert grid.build_derivative_matrix(1) @ z**3 == pytest.approx(-3 * z**2 * grid.sine, abs=1e-5)
    assert grid.build_derivative_matrix(-1) @ grid.sine == pytest.approx(z, abs=1e-5)


@pytest.mark.parametrize(("lamb", "m", "n"), HOUGH)
def test_rossby_waves_are_hough_modes(lamb, m, n):
    star = build_shallow_water_star(lamb, spin_period=0.3)
    scales, grid = Scales(star), MeridianGrid(64)
    ones = np.ones(grid.size)
    flow = ones, scales.pressure * ones, 0 * ones, scales.spin * grid.sine
    corotating = ZonalLayer.from_flow(star, grid.colatitude, flow).interpolate_to_grid(grid)
    values = eigvals(
        LinearisedEquations(corotating).build_matrix(m, (-1) ** (n - m + 1)).to_dense()
    )
    sigma = (1j * values - m * scales.spin) / (2 * scales.spin)
    assert np.abs(sigma / HOUGH[lamb, m, n] - 1).min() < 1e-5


def test_galewsky_jet_modes_match_dedalus():
    assert compute_galewsky_modes() == {
        m: pytest.approx(pair, rel=1e-3) for m, pair in GALEWSKY.items()
    }


def compute_conduction(model, layer):
    """An extra term with nested operators, which also couples the tracer to the other fields."""
    sphere = model.sphere
    heat = sphere.divergence((1 + layer.tracer) * sphere.gradient(layer.energy / layer.sigma))
    return Rates(energy=1e-2 * heat)


def build_smooth_state(star, theta):
    scales, z, s = Scales(star), np.cos(theta), np.sin(theta)
    sigma, energy = 1 + 0.3 * s**2, 3 * scales.pressure * (1 + 2 * s**2)
    return np.array([sigma, 1e-3 * s * z, (scales.spin + 0.02 * s**2 + 0.01) * s, energy, s**2 / 2])


def build_smooth_perturbation(state, theta, m, symmetry):
    """The velocity is the gradient of a scalar, and so is regular at the poles."""
    z, s = np.cos(theta), np.sin(theta)
    even, odd = (np.ones_like(z), 0 * z), (z, -s)
    shape, slope = even if symmetry == 1 else odd
    scalar = s**m * shape
    velocity = 3e-3 * np.array([m * z * scalar / s + s**m * slope, 1j * m * scalar / s])
    return np.array([state[0] * scalar, *velocity, 0.5j * state[3] * scalar, 0.2 * scalar])


@pytest.mark.parametrize("equation_set", ["paper", "complete"])
@pytest.mark.parametrize(("m", "symmetry"), [(0, 1), (1, -1), (2, 1), (3, -1)])
def test_matrix_equals_the_jacobian_of_the_equations_with_an_extra_term(
    monkeypatch, equation_set, m, symmetry
):
    monkeypatch.setattr(equations, "TERMS", (*equations.TERMS, compute_conduction))
    star = Parameters(
        mdot=1e-8, sigma0=1e4, drag_coefficient=1e-4, depletion_time=0.03, keep_background=True,
        belt_width=0.5, equations=equation_set, shock_viscosity=0,
    )  # fmt: skip
    sphere = Sphere(48)
    state = build_smooth_state(star, sphere.colatitude)
    wave = build_smooth_perturbation(state, sphere.colatitude, m, symmetry)[..., None]
    wave = 1e-5 * (wave * np.exp(1j * m * sphere.longitude)).real

    def compute_rates(f):
        total = compute_right_hand_side(Model(star, sphere, None), Layer(f[0], f[1:3], f[3], f[4]))
        return np.array([total.sigma, *total.velocity, total.energy, total.tracer])

    change = (
        compute_rates(state[..., None] + wave) - compute_rates(state[..., None] - wave)
    ) / 2e-5
    expected = np.fft.fft(change)[..., m] * ((2 if m else 1) / len(sphere.longitude))

    grid = MeridianGrid(96)
    layer = ZonalLayer(star, grid, build_smooth_state(star, grid.colatitude))
    linear = LinearisedEquations(layer)
    perturbation = build_smooth_perturbation(layer.state, grid.colatitude, m, symmetry)
    vector = linear.pack_fields((perturbation if m else perturbation.real) / linear.units)
    actual = (
        linear.unpack_fields(linear.build_matrix(m, symmetry).to_dense() @ vector, symmetry)
        * linear.units
    )
    assert linear.fields == [0, 1, 2, 3, 4]
    for actual_field, expected_field, sign in zip(
        actual, expected, np.array([1, -1, -1, 1, 1]), strict=True
    ):
        interpolated = interpolate_fields(
            grid.colatitude, actual_field, sign * (-1) ** m, sphere.colatitude
        )
        assert np.abs(interpolated - expected_field).max() < 1e-4 * np.abs(expected_field).max()
