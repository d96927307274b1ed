"""Flows whose solutions are known in closed form."""

import io

import numpy as np
import pandas as pd
import pytest
from layers import (
    DOUBLE_PRECISION,
    ISOLATED,
    budget_errors,
    evolved,
    make_luminosity_probe,
    record_time_series,
)

from spreadlayer.core import Parameters, open_run
from spreadlayer.core.constants import K_B, M_PARTICLE, M_SUN, SIGMA_SB, YEAR, C
from spreadlayer.core.numerics.maps import compute_maps
from spreadlayer.core.numerics.solver import Solver
from spreadlayer.sweep.cli import main

RADIUS = 12.5e5


def compute_solver_maps(solver):
    return compute_maps(solver.parameters, solver.compute_snapshot())


@pytest.mark.parametrize(("name", "gamma"), [("gas", 5 / 3), ("polytrope", 1.5)])
def test_timing_command_recovers_analytic_sound_frequencies(
    name, gamma, simulate_shipped_runs, record_value, capsys
):
    errors = []
    for _, path in simulate_shipped_runs("sound-modes", name, resolution=16):
        with open_run(path) as run:
            p = run.parameters
        sound = C * np.sqrt(gamma * p.background_cs2 * (p.opacity * p.sigma0) ** 0.25)
        exact = sound * np.sqrt(p.mode_degree * (p.mode_degree + 1)) / (2 * np.pi * RADIUS)
        with pytest.raises(SystemExit, match=r"^0$"):
            main(["timing", str(path), "--window", "0.2", "--min-hz", "30", "--rms-floor", "1e-8"])
        rows = pd.read_csv(io.StringIO(capsys.readouterr().out), comment="#")
        peak = rows.query("observer_deg == 90 and peak_rank == 1").iloc[0]
        assert peak.detected
        assert peak.azimuthal_m == p.mode_order
        errors.append(abs(peak.peak_hz / exact - 1))
    assert record_value("frequency error", max(errors)) < 1e-3


@pytest.mark.parametrize("eos", ["beta", "polytropic"])
def test_rigid_flow_about_a_tilted_axis_is_steady(eos, select_size, record_value):
    flow = {**ISOLATED, "initial_state": "tilted_flow", "spin_period": None, "eos": eos}
    flow |= {"flow_tilt": 50, "resolution": select_size(48, 64), "sample_interval": 1e-3}
    start, end = (
        compute_solver_maps(Solver(Parameters(**flow))),
        compute_solver_maps(evolved(**flow, duration=0.04)),
    )
    assert np.ptp(start["energy"]) > 0.3 * start["energy"].min()
    changes = [
        np.abs(end[name] - start[name]).max() / np.abs(start[name]).max()
        for name in ("sigma", "energy", "v_theta", "v_phi")
    ]
    assert record_value("change in 1.3 turns", max(changes)) < 1e-5


def test_friction_decays_angular_momentum_and_conserves_energy(select_size, record_value):
    def measure_sample(solver):
        sample = solver.sample()
        return [*sample["angular_momentum"], sample["energy"]]

    time, actual = record_time_series(
        measure_sample,
        **{"initial_state": "tilted_flow", "spin_period": None, "mdot": 0, "cooling": False},
        **{"friction_time": 0.01, "duration": 0.03, "resolution": select_size(24, 64)},
    )
    exact = actual[0, :3] * np.exp(-time / 0.01)[:, None]
    error = np.linalg.norm(actual[:, :3] - exact, axis=1) / np.linalg.norm(exact, axis=1)
    assert actual[0, 0] == pytest.approx(actual[0, 2])  # the axis is at 45°
    assert record_value("error in J", error.max()) < 1e-5
    assert record_value("change of energy", np.abs(actual[:, 3] / actual[0, 3] - 1).max()) < 1e-5


def test_mass_relaxes_to_rate_times_depletion_time(select_size, record_value):
    rate, lifetime = 3e-3 * M_SUN / YEAR, 0.004
    time, mass = record_time_series(
        lambda solver: solver.sample()["mass"],
        **{"model": "paper", "equations": "paper"},
        **{"mdot": 3e-3, "turn_on": 0, "depletion_time": lifetime, "belt_width": 0.4},
        **{"duration": 0.04, "inclination": 20, "resolution": select_size(32, 64)},
    )
    exact = rate * lifetime + (mass[0] - rate * lifetime) * np.exp(-time / lifetime)
    assert record_value("error in M(t)", np.abs(mass / exact - 1).max()) < 1e-3
    assert mass[-1] == pytest.approx(rate * lifetime, rel=1e-3)


def test_tracer_integral_equals_accreted_mass(select_size, record_value):
    solver = evolved(turn_on=0, belt_width=0.3, duration=0.004, resolution=select_size(32, 64))
    actual = compute_solver_maps(solver)
    accreted = (solver.sphere.weights @ (actual["sigma"] * actual["tracer"])).sum() * RADIUS**2
    assert record_value("error", abs(accreted / (1e-3 * M_SUN / YEAR * 0.004) - 1)) < 1e-3


def test_uniform_star_luminosity_is_isotropic(record_value):
    """A thin layer relaxes to Q⁻ = Q_NS, and then L_obs = 4πR² Q_NS from any side."""
    solver = evolved(
        mdot=0, sigma0=1e3, perturbation=0, inclination=35, resolution=48, duration=0.008
    )
    star_flux = 4 * SIGMA_SB / 3 * (5 * M_PARTICLE * 1e-6 * C**2 / (4 * K_B)) ** 4
    observed = np.array(make_luminosity_probe(0, 33, 90, 140, 180)(solver))
    assert (
        record_value("error", np.abs(observed / (4 * np.pi * RADIUS**2 * star_flux) - 1).max())
        < 1e-9
    )


@pytest.mark.parametrize(
    ("precision", "resolution", "tolerance"),
    [(DOUBLE_PRECISION, 32, 1e-9), ({}, 64, 1e-5)],
    ids=["double", "single"],
)
def test_light_curves_are_invariant_under_joint_tilt_of_disc_and_observer(
    select_size, record_value, precision, resolution, tolerance
):
    common = {"spin_period": None, "perturbation": 0, "duration": 0.005, **precision}
    common["resolution"] = select_size(resolution, 128)
    _, aligned = record_time_series(make_luminosity_probe(0, 40, 90), **common)
    _, tilted = record_time_series(make_luminosity_probe(35, 75, 125), inclination=35, **common)
    assert aligned[-1, 2] > aligned[-1, 1] > aligned[-1, 0] > 2 * aligned[0, 0]
    assert record_value("difference", np.abs(tilted / aligned - 1).max()) < tolerance


def test_accreted_angular_momentum_is_parallel_to_disc_axis(record_value):
    """On a star at rest J = Ṁ t R v_d ⟨sin²α⟩, toward (θ = i, φ = 0)."""
    solver = evolved(spin_period=None, inclination=60, turn_on=0, resolution=48, duration=0.002)
    speed = 0.9 * 2 * np.pi * RADIUS / solver.parameters.kepler_period
    size = 1e-3 * M_SUN / YEAR * 0.002 * RADIUS * speed * (1 - 0.1**2)
    exact = size * np.array([np.sqrt(0.75), 0, 0.5])
    error = np.linalg.norm(solver.sample()["angular_momentum"] - exact) / size
    assert record_value("error in J", error) < 1e-3
    assert max(budget_errors(solver)) < 1e-3
