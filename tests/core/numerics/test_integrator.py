"""Conservation on arbitrary flows, retries, breakdown and the reports of the limiters."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from layers import budget_errors, evolved, make_luminosity_probe, record_time_series
from small_runs import UNSTABLE

from spreadlayer.core import Parameters
from spreadlayer.core.errors import NumericalBreakdownError
from spreadlayer.core.numerics.coefficients import compute_belt_profile
from spreadlayer.core.numerics.native import Total
from spreadlayer.core.numerics.solver import Solver
from spreadlayer.core.numerics.state import StateVector
from spreadlayer.core.quantities import LIMITERS, PROFILES, SERIES, SNAPSHOT

time_scales = st.none() | st.floats(1e-3, 0.1)


@settings(max_examples=25)
@given(
    st.fixed_dictionaries(
        {
            "model": st.just("paper"),
            "mdot": st.floats(1e-5, 2e-3),
            "inclination": st.floats(0, 180),
            "spin_period": st.none() | st.floats(0.002, 0.03),
            "friction_time": time_scales,
            "depletion_time": time_scales,
            "belt_width": st.floats(0.2, 0.5),
            "equations": st.sampled_from(["paper", "complete"]),
            "heating": st.booleans(),
            "cooling": st.booleans(),
            "eos": st.sampled_from(["beta", "beta", "polytropic"]),
        }
    )
)
def test_budgets_close_for_any_combination_of_terms(values):
    solver = evolved(**values, resolution=32, turn_on=0.01, duration=0.002, sample_interval=5e-4)
    assert max(budget_errors(solver)) < 1e-3


def test_perturbed_state_appears_as_budget_error():
    solver = evolved(resolution=16, duration=5e-4)
    checkpoint = solver.get_checkpoint()
    checkpoint["state"][: 2 * len(solver.sphere.l) * 5] *= 1.02  # every field is a square root
    mass, momentum, energy = budget_errors(Solver.from_checkpoint(solver.parameters, checkpoint))
    assert [mass, momentum, energy] == pytest.approx([1 - 1 / 1.02**2] * 3, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mdot", "sigma0", "inclination", "duration"),
    [(1e-7, 1e4, 0, 0.05), (1e-3, 1e6, 0, 0.05), (1e-7, 1e4, 60, 0.04)],
)
def test_thin_high_contrast_layers_stay_within_budget_tolerance(
    mdot, sigma0, inclination, duration
):
    def measure_sample(solver):
        sample = solver.sample()
        tracer = solver.sphere.synthesise_scalar(solver.compute_snapshot()["tracer"])
        return [max(budget_errors(solver)), sample["cavity_fraction"], np.abs(tracer - 0.5).max()]

    _, actual = record_time_series(
        measure_sample, mdot=mdot, sigma0=sigma0, inclination=inclination, duration=duration,
        resolution=48, sample_interval=1e-3, model="paper",
    )  # fmt: skip
    max_error, cavities, tracer_range = actual.max(axis=0)
    assert max_error < 0.02
    assert cavities > 0
    assert tracer_range < 1


@pytest.mark.slow
def test_viscous_fallback_is_reported_and_restored_from_checkpoint():
    solver = Solver(Parameters(sigma0=1e6, resolution=32, duration=0.1, sample_interval=1e-3))
    while not solver.sample()["viscous_fallback"]:
        assert solver.index < solver.parameters.last_sample
        solver.advance_sample()
    assert solver.sample()["mass_error"] == pytest.approx(0.005, abs=0.003)
    resumed = Solver.from_checkpoint(solver.parameters, solver.get_checkpoint())
    for instance in (solver, resumed):
        instance.advance_sample()
    assert resumed.sample()["viscous_fallback"] == 1
    np.testing.assert_array_equal(resumed.compute_moments(), solver.compute_moments())


def test_unstable_step_is_retried_without_changing_the_result():
    common = {"resolution": 32, "turn_on": 0.003, "duration": 0.004}
    default_step, long_step = evolved(**common), evolved(**common, courant=4)
    assert default_step.sample()["retries"] == 0
    assert long_step.sample()["retries"] > 0
    assert make_luminosity_probe(0, 90)(long_step) == pytest.approx(
        make_luminosity_probe(0, 90)(default_step), rel=0.01
    )


def test_highest_degree_sound_mode_is_stable():
    solver = evolved(
        initial_state="sound_mode", mode_degree=10, perturbation=1e-6, eos="polytropic", mdot=0,
        background_cs2=3e-5, spin_period=None, diffusion=0, resolution=16, duration=0.02,
        sample_interval=0.02,
    )  # fmt: skip
    assert solver.sample()["sigma_max"] < 1e8 * (1 + 2e-6)


def test_breakdown_reports_time_and_location_and_preserves_last_sample():
    solver = Solver(Parameters(**UNSTABLE, resolution=16, inclination=40))
    with pytest.raises(NumericalBreakdownError) as raised:
        for _ in range(solver.parameters.last_sample):
            before = solver.sample()
            solver.advance_sample()
    failure = raised.value
    assert solver.time - 1e-4 < failure.time <= solver.time + 5e-5
    assert 0 <= failure.colatitude_deg <= 180
    assert "step" in failure.cause
    assert solver.sample()["mass"] == before["mass"]


def test_smooth_run_reports_every_quantity_and_activates_no_limiter():
    solver = evolved(resolution=48, duration=0.001)
    sample = solver.sample()
    assert set(sample) == set(SERIES)
    assert set(solver.compute_profiles()) == set(PROFILES)
    assert set(solver.compute_snapshot()) == set(SNAPSHOT)
    assert max(sample[name] for name in LIMITERS) < 1e-5


def test_spectral_tail_decreases_with_resolution():
    coarse, fine = (
        evolved(resolution=n, duration=0.003).sample()["spectral_tail"] for n in (24, 64)
    )
    assert fine < 1e-6 < coarse


def test_sampling_and_threads_do_not_change_the_solution():
    common = {"resolution": 32, "inclination": 30, "duration": 0.001}
    dense, sparse = evolved(**common), evolved(**common, sample_interval=5e-4)
    np.testing.assert_allclose(
        dense.compute_moments(), sparse.compute_moments(), rtol=1e-12, atol=1e10
    )
    threaded = Solver(Parameters(**common), threads=2)
    for _ in range(dense.index):
        threaded.advance_sample()
    np.testing.assert_allclose(
        threaded.compute_moments(), dense.compute_moments(), rtol=1e-9, atol=1e14
    )


@pytest.mark.parametrize("resolution", [32, 64])
def test_restart_at_other_resolution_and_tilt_conserves_mass_and_momentum(resolution):
    parent = evolved(resolution=48, inclination=30, belt_width=0.3, duration=0.002)
    changed = Parameters(resolution=resolution, inclination=70, spin_period=0.005, sigma0=2e8)
    child = Solver(changed, start=parent.compute_snapshot())
    child_sample, parent_sample = child.sample(), parent.sample()
    assert child_sample["mass"] == pytest.approx(parent_sample["mass"], rel=1e-6)
    size = np.linalg.norm(parent_sample["angular_momentum"])
    np.testing.assert_allclose(
        child_sample["angular_momentum"], parent_sample["angular_momentum"], atol=1e-5 * size
    )


@pytest.mark.parametrize("inclination", [0, 50])
def test_accretion_sources_match_grid_quadrature(inclination):
    parameters = Parameters(resolution=32, inclination=inclination, turn_on=0, cooling=False)
    solver = Solver(parameters)
    sphere, equations, model = solver.sphere, solver.integrator.equations, solver.integrator.model
    slope = StateVector(len(sphere.l))
    equations.compute_tendency(0.0, 0.0, slope, with_limit=False)

    theta, phi = sphere.build_mesh()
    accreted = model.source * (compute_belt_profile(parameters, sphere) * sphere.weights)[:, None]
    accreted = np.broadcast_to(accreted, theta.shape)
    along_spin = model.tilt_cos * np.cos(theta) - model.tilt_sin * np.sin(theta) * np.cos(phi)
    potential = model.spin**2 * (1 - along_spin**2) / 2
    speed = model.disc_speed * np.sin(theta)
    expected = [1, speed * np.sin(theta), speed**2 / 2 + potential + model.disc_energy]
    actual = slope.ledger[[Total.GAIN_MASS, Total.TORQUE_Z, Total.GAIN_ENERGY]]
    assert actual[[0, 2]] == pytest.approx(
        [(accreted * expected[k]).sum() for k in (0, 2)], rel=1e-12
    )
    # The bump adds a small torque of the star's potential.
    assert actual[1] == pytest.approx(
        (accreted * expected[1]).sum(), rel=1e-2 if inclination else 1e-12
    )


def test_polytrope_snapshot_energy_follows_current_density():
    solver = evolved(resolution=32, eos="polytropic", belt_width=0.3, turn_on=0, duration=0.002)
    snapshot, synthesise = solver.compute_snapshot(), solver.sphere.synthesise_scalar
    sigma, energy = (synthesise(snapshot[name]) ** 2 for name in ("sqrt_sigma", "sqrt_energy"))
    assert sigma.max() > 2 * sigma.min()
    np.testing.assert_allclose(energy / sigma ** (4 / 3), (energy / sigma ** (4 / 3)).mean(), 0.02)
