"""The drag and the kept background, against closed forms and the balance of power."""

import numpy as np
import pytest
from layers import budget_errors, evolved, record_time_series

from spreadlayer.core import Parameters
from spreadlayer.core.constants import M_SUN, YEAR, C, G
from spreadlayer.core.numerics.solver import Solver

RADIUS, GRAVITY = 12.5e5, G * 1.4 * M_SUN / 12.5e5**2


def test_drag_decays_slow_flow_as_inverse_time(select_size, record_value):
    """Each ring obeys du/dt = −(4/5) α g u² Σ/Π, so u = u₀/(1 + (4/5) α g u₀ t Σ/Π).

    The flow is so slow and the gas so warm that Σ and Π stay uniform.
    """
    alpha, cs2, period, duration = 0.05, 1e-4, 1.0, 0.02
    solver = evolved(
        initial_state="tilted_flow", flow_tilt=0, flow_period=period, spin_period=None, mdot=0,
        heating=False, cooling=False, drag_coefficient=alpha, background_cs2=cs2, viscosity=0,
        diffusion=0, duration=duration, sample_interval=duration, resolution=select_size(24, 64),
    )  # fmt: skip
    start = 2 * np.pi / period * RADIUS * np.sin(solver.sphere.colatitude)
    pi_per_sigma = cs2 * C**2 * (0.34 * 1e8) ** 0.25
    exact = start / (1 + 0.8 * alpha * GRAVITY * start * duration / pi_per_sigma)
    assert exact.max() < 1e9
    error = np.abs(solver.compute_profiles()["v_phi"] - exact).max() / exact.max()
    assert record_value("error in u", error) < 1e-3
    assert solver.sample()["drag_limiter"] == 0


def test_mass_relaxes_to_background_plus_accreted_mass(select_size, record_value):
    lifetime, background = 0.004, 4 * np.pi * RADIUS**2 * 1e8
    time, mass = record_time_series(
        lambda solver: solver.sample()["mass"], mdot=1e-3, turn_on=0, depletion_time=lifetime,
        keep_background=True, belt_width=0.4, perturbation=3, inclination=20, duration=0.016,
        sample_interval=1e-3, resolution=select_size(32, 64), model="paper", equations="paper",
    )  # fmt: skip
    final = background + 1e-3 * M_SUN / YEAR * lifetime
    exact = final + (mass[0] - final) * np.exp(-time / lifetime)
    assert record_value("error in M(t)", np.abs(mass - exact).max() / abs(mass[0] - final)) < 1e-3


def test_background_source_decays_relative_angular_momentum(select_size, record_value):
    """On a star at rest the new gas has no angular momentum, so J falls as exp(−t/t_depl)."""
    time, momentum = record_time_series(
        lambda solver: np.linalg.norm(solver.sample()["angular_momentum"]),
        initial_state="tilted_flow", spin_period=None, mdot=0, depletion_time=0.005,
        keep_background=True, duration=0.01, sample_interval=1e-3, resolution=select_size(24, 64),
        model="paper", equations="paper",
    )  # fmt: skip
    error = np.abs(momentum / momentum[0] / np.exp(-time / 0.005) - 1).max()
    assert record_value("error in J", error) < 1e-5


@pytest.mark.slow
def test_steady_layer_satisfies_power_balance(select_size, record_value):
    """In the star's frame the disc brings Ṁ ⟨|v_d − v_NS|²⟩/2, and drag and mixing do no work.

    That power leaves as light, or with the sink, which takes the heat and the kinetic energy of
    the layer. The star's flux and the heat of accreted matter add to the input.
    """
    mdot, lifetime = 1e-8, 0.01
    solver = evolved(
        mdot=mdot, sigma0=1e4, drag_coefficient=1e-4, keep_background=True, turn_on=0.002,
        depletion_time=lifetime, belt_width=0.2, duration=0.09, sample_interval=1e-3, tracer=False,
        resolution=select_size(32, 64), equations="paper",
    )  # fmt: skip
    parameters, sample = solver.parameters, solver.sample()
    unaccreting = evolved(mdot=0, sigma0=1e4, perturbation=0, resolution=16, duration=0.02).sample()
    rate, spin = mdot * M_SUN / YEAR, 2 * np.pi / 0.003
    slip = (0.9 * 2 * np.pi / parameters.kepler_period - spin) * RADIUS
    heat = 3e-6 * C**2 * (0.34 * 1e4) ** 0.25 * (rate + 4 * np.pi * RADIUS**2 * 1e4 / lifetime)
    input_power = rate * slip**2 * (1 - 0.2**2) / 2 + heat + unaccreting["luminosity"]
    stored_energy = sample["energy"] - spin * sample["angular_momentum"][2]
    error = abs((sample["luminosity"] + stored_energy / lifetime) / input_power - 1)
    assert sample["luminosity"] > 0.6 * input_power
    assert record_value("error in the power", error) < 2e-3


SINKS = {
    "resolution": 16, "belt_width": 0.5, "depletion_time": 0.002, "keep_background": True,
    "drag_coefficient": 1e-3, "sample_interval": 0.002, "inclination": 30, "turn_on": 0.002,
    "model": "paper", "equations": "paper",
}  # fmt: skip


def test_budget_errors_saturate_with_sink():
    _, errors = record_time_series(lambda solver: max(budget_errors(solver)), **SINKS, duration=0.1)
    assert errors[25:].max() < 1.05 * errors[10:25].max() < 1e-3


@pytest.mark.parametrize("fraction", [0.01, 0.04])
def test_constant_leak_gives_budget_error_of_loss_per_depletion_time(fraction):
    solver = Solver(Parameters(**SINKS | {"sample_interval": 1e-4}, duration=0.012))
    integrator = solver.integrator
    follow, leak_rate = (
        integrator._dissipation.apply_adaptive,
        fraction * integrator.model.depletion,
    )

    def dissipate_with_leak(step, *arguments):
        integrator._start.fields[:4] *= np.exp(-leak_rate * step / 2)
        return follow(step, *arguments)

    integrator._dissipation.apply_adaptive = dissipate_with_leak
    while solver.index < solver.parameters.last_sample:
        solver.advance_sample()
    assert budget_errors(solver) == pytest.approx([fraction] * 3, rel=0.05)
