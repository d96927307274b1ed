"""The properties for which the tableaus were chosen, and where the integrator uses each."""

import numpy as np
import pytest
from layers import compute_slopes, evolved, make_luminosity_probe

from spreadlayer.core import Parameters
from spreadlayer.core.numerics.native import allocate_aligned_zeros, get_pointer
from spreadlayer.core.numerics.runge_kutta import CLASSICAL, LONG, RungeKutta
from spreadlayer.core.numerics.solver import Solver

both_methods = pytest.mark.parametrize("method", [CLASSICAL, LONG], ids=["classical", "long"])
FRACTIONS = np.linspace(0, 1, 201)[1:]


def compute_amplification(method, z, fraction=1.0):
    """|y| after `fraction` of a unit step of y' = z y from y = 1."""
    stepper, out = (
        RungeKutta(allocate_aligned_zeros(2 * len(z)), method),
        allocate_aligned_zeros(2 * len(z)),
    )
    stepper.start.view(complex)[:] = 1

    compute_slopes(stepper, lambda _, y: (z * y.view(complex)).view(float), 1.0)
    stepper.interpolate_solution(1.0, fraction, get_pointer(out))
    return np.abs(out.view(complex))


@both_methods
def test_fourth_order_conditions_are_satisfied(method):
    a, b, c = method.matrix, np.array(method.weights), np.array(method.nodes)
    trees = [c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c]
    assert 1 / (np.array(trees) @ b) == pytest.approx([1, 2, 3, 6, 4, 8, 12, 24], rel=1e-14)
    assert 0 <= c.min() <= c.max() <= 1


@both_methods
def test_stability_limit_on_imaginary_axis_is_tight(method):
    assert compute_amplification(method, 1j * method.stability_limit * FRACTIONS).max() <= 1 + 1e-14
    assert compute_amplification(method, 1.1j * method.stability_limit * FRACTIONS).max() > 1.1


@both_methods
def test_damped_waves_are_stable_on_a_half_ellipse(method):
    angle = np.pi / 2 * FRACTIONS
    assert (
        compute_amplification(
            method, -2 * np.sin(angle) + 1j * method.stability_limit * np.cos(angle)
        ).max()
        <= 1
    )


def test_long_method_damps_no_more_than_classical_per_unit_time():
    """Above 0.87 of its stability limit the classical damping falls again, so its peak is the bound
    there.
    """
    long, classical = (
        -np.log(compute_amplification(method, 1j * method.stability_limit * FRACTIONS))
        / method.stability_limit
        for method in (LONG, CLASSICAL)
    )
    assert (long <= np.maximum.accumulate(classical) + 1e-14).all()


@both_methods
def test_dense_output_is_stable_up_to_two_thirds_of_stability_limit(method):
    z = 2j / 3 * method.stability_limit * FRACTIONS
    assert (
        max(compute_amplification(method, z, fraction).max() for fraction in FRACTIONS) <= 1 + 1e-12
    )


def test_long_steps_reproduce_classical_result_in_fewer_steps():
    smooth_source = {"belt_width": 0.25, "turn_on": 0.02}
    parameters = Parameters(**smooth_source, resolution=32, inclination=60, duration=0.02)
    start = Solver(parameters).get_checkpoint()
    start["clock"] = np.array(
        Solver(parameters).integrator.controller_state._replace(long_steps_from=np.inf)
    )
    smooth, classical_only = Solver(parameters), Solver.from_checkpoint(parameters, start)
    for _ in range(parameters.last_sample):
        smooth.advance_sample()
        classical_only.advance_sample()
    assert smooth.sample()["steps"] < 0.7 * classical_only.sample()["steps"]
    assert make_luminosity_probe(0, 90)(smooth) == pytest.approx(
        make_luminosity_probe(0, 90)(classical_only), rel=1e-3
    )


def test_long_steps_resume_after_cooldown():
    parameters = Parameters(resolution=32, inclination=60, turn_on=0.02, duration=0.02)
    start = Solver(parameters).get_checkpoint()
    start["clock"] = np.array(
        Solver(parameters).integrator.controller_state._replace(long_steps_from=150)
    )
    solver, allowed = Solver.from_checkpoint(parameters, start), {True: set(), False: set()}
    for _ in range(parameters.last_sample):
        solver.advance_sample()
        control = solver.integrator.controller_state
        allowed[control.step_count >= 150].add(control.allows_long_steps)
    assert allowed[False] == {False}
    assert True in allowed[True]


@pytest.mark.parametrize("inclination", [0, 40])
def test_the_specialised_kernels_agree_with_the_general_one(inclination):
    """A depletion too slow to matter selects the general kernel."""
    common = {"resolution": 32, "inclination": inclination, "duration": 0.002}
    common |= {"model": "paper", "equations": "paper"}
    specialised, general = evolved(**common), evolved(**common, depletion_time=1e15)
    scale = np.abs(general.compute_moments()).max()
    np.testing.assert_allclose(
        specialised.compute_moments(), general.compute_moments(), atol=1e-8 * scale
    )
