"""The complete equations in initial states, snapshots, maps, continuation and a run's
diagnostics.
"""

import numpy as np
import pytest
from flows import build_asymmetric_flow, save_flow
from hypothesis import given, settings
from hypothesis import strategies as st
from layers import STANDARD, evolved, make_random_layer

from spreadlayer.core import Parameters, open_run, simulate
from spreadlayer.core.constants import M_SUN, C, G
from spreadlayer.core.numerics.maps import compute_fluid_maps, compute_max_thickness
from spreadlayer.core.numerics.solver import Solver
from spreadlayer.core.numerics.sphere import Sphere
from spreadlayer.core.parameters import power
from spreadlayer.core.physics.equations import Model, compute_right_hand_side
from spreadlayer.core.storage.run_file import derived

RADIUS = 12.5e5
SMALL = STANDARD | {"resolution": 32, "mdot": 2e-8, "belt_width": 0.3, "turn_on": 0}
SMALL |= {"sample_interval": 1e-3}


def compute_solver_maps(solver):
    return compute_fluid_maps(solver.parameters, solver.sphere, solver.compute_snapshot())


@settings(max_examples=10)
@given(
    inclination=st.floats(0, 180),
    belt_width=st.floats(0.1, 10),
    spin_period=st.none() | st.floats(0.002, 0.03),
)
def test_accretion_power_matches_quadrature_of_source(**values):
    model = Model(Parameters(**values), Sphere(64), time=None)
    slip = np.square(model.disc_velocity - model.star_velocity).sum(axis=0)
    quadrature = (model.sphere.weights @ (model.source * slip / 2)).sum() * model.scales.flux
    assert power.compute_accretion_power(model.parameters) == pytest.approx(
        quadrature * RADIUS**2, rel=1e-9
    )


@pytest.mark.parametrize("seed", range(3))
def test_energy_balance_in_star_frame_equals_input_power(seed):
    values = STANDARD | {"mdot": 3e-8, "belt_width": 0.3, "inclination": 40, "shock_viscosity": 0}
    model = Model(Parameters(**values), Sphere(64), time=None)
    layer = make_random_layer(model, seed)
    rates, slip = compute_right_hand_side(model, layer), layer.velocity - model.star_velocity
    kinetic = (slip * (rates.sigma * slip / 2 + layer.sigma * rates.velocity)).sum(axis=0)
    energy_rate = (
        rates.energy + kinetic - model.disc_energy * rates.sigma + model.compute_flux(layer)
    )
    total = (model.sphere.weights @ energy_rate).sum() * model.scales.flux * RADIUS**2
    input_power = power.compute_accretion_power(model.parameters) + power.compute_star_luminosity(
        model.parameters
    )
    assert total == pytest.approx(input_power, rel=1e-6)


def test_initial_file_sets_pressure_and_maps_return_thermal_energy(tmp_path):
    path = save_flow(tmp_path / "flow.npz")
    solver = Solver(Parameters(initial_file=path, equations="complete", resolution=32))
    sphere, actual = solver.sphere, compute_solver_maps(solver)
    flow = build_asymmetric_flow(np.degrees(sphere.colatitude), np.degrees(sphere.longitude))
    np.testing.assert_allclose(actual["pressure"], flow["pressure"], rtol=1e-4)
    np.testing.assert_allclose(actual["energy"], 3 * (1 - actual["beta"] / 2) * actual["pressure"])
    stored = sphere.synthesise_scalar(solver.compute_snapshot()["sqrt_energy"]) ** 2
    np.testing.assert_allclose(stored, actual["energy"] + actual["pressure"])


@pytest.mark.parametrize(("first", "second"), [("paper", "complete"), ("complete", "paper")])
def test_continuation_with_other_equations_preserves_sigma_velocity_and_pressure(
    first, second, tmp_path
):
    parent, child = tmp_path / "parent.h5", tmp_path / "child.h5"
    simulate(Parameters(**SMALL | {"equations": first}, duration=0.01), parent)
    simulate(Parameters(**SMALL | {"equations": second}, duration=0.011), child, start_from=parent)
    with open_run(parent) as before, open_run(child) as after:
        assert np.ptp(before.profile("beta")[-1]) > 0.2
        for name in ("sigma", "v_phi", "pressure"):
            np.testing.assert_allclose(after.profile(name)[0], before.profile(name)[-1], rtol=1e-3)
        assert after.series("energy_error").max() < 1e-4


@pytest.mark.parametrize("equations", ["paper", "complete"])
def test_thickness_and_surface_flux_match_maps(equations):
    solver = evolved(
        equations=equations, inclination=20, belt_width=0.3, resolution=32, duration=0.002
    )
    actual = compute_solver_maps(solver)
    speed2 = actual["v_theta"] ** 2 + actual["v_phi"] ** 2
    if equations == "paper":
        speed2 -= (2 * np.pi / 0.003 * RADIUS * np.sin(solver.sphere.colatitude)[:, None]) ** 2
    g = G * 1.4 * M_SUN / RADIUS**2 - speed2 / RADIUS
    exact = (5 * actual["pressure"] / (g * actual["sigma"])).max() / RADIUS
    assert solver.sample()["thickness"] == pytest.approx(exact, rel=5e-3)
    stored = compute_max_thickness(solver.parameters, solver.sphere, solver.compute_snapshot())
    assert stored == pytest.approx(exact, rel=1e-9)
    flux = solver.compute_surface()["flux"]
    np.testing.assert_allclose(flux, C * g * (1 - actual["beta"]) / 0.34, atol=0.01 * flux.max())


def test_missing_thickness_series_is_computed_from_snapshots(tmp_path, monkeypatch):
    parameters, sample = Parameters(**SMALL, duration=0.02), Solver.sample
    simulate(parameters, tmp_path / "new.h5")
    monkeypatch.setattr(
        Solver, "sample", lambda self: {k: v for k, v in sample(self).items() if k != "thickness"}
    )
    simulate(parameters, tmp_path / "old.h5")
    with open_run(tmp_path / "new.h5") as new, open_run(tmp_path / "old.h5") as old:
        times, actual = derived.compute_thickness_series(old)
        assert times == pytest.approx([0, 0.01, 0.02])
        np.testing.assert_allclose(
            actual, np.interp(times, *derived.compute_thickness_series(new)), rtol=1e-4
        )


@pytest.mark.slow
def test_steady_initial_state_radiates_input_power_and_resumes_exactly(tmp_path):
    values = STANDARD | {"mdot": 3e-9, "initial_state": "steady", "resolution": 48}
    values |= {"sample_interval": 1e-3}
    simulate(Parameters(**values, duration=0.002), tmp_path / "run.h5")
    simulate(Parameters(**values, duration=0.004), tmp_path / "run.h5")
    with open_run(tmp_path / "run.h5") as run:
        radiated_fraction = run.series("luminosity") / derived.compute_input_power(run)
        np.testing.assert_allclose(radiated_fraction, 1, atol=0.02)
        assert (run.series("mdot") == 3e-9).all()
        assert (
            run.series("luminosity")[-1] == evolved(**values, duration=0.004).sample()["luminosity"]
        )
