"""The complete equations against the balance of power, sound waves and an independent solver."""

import numpy as np
import pytest
from layers import ISOLATED, STANDARD, evolved, make_luminosity_probe, record_time_series
from scipy.optimize import curve_fit

from spreadlayer.core import Parameters
from spreadlayer.core.constants import C
from spreadlayer.core.parameters.power import compute_accretion_power, compute_star_luminosity
from spreadlayer.core.stability.steady_state import solve_steady_layer

RADIUS = 12.5e5

#: The steady standard layer, by finite differences on 5,120 latitudes in another code: the total
#: luminosity and that seen from 60°, in erg/s, and the equator's rotation in Hz and its Σ/Σ₀.
LAMINAR = {
    ("paper", 8e-9): (2.377e37, 2.546e37, 433.8, 1.220),
    ("paper", 1e-8): (2.784e37, 2.993e37, 509.8, 0.839),
    ("complete", 6e-9): (1.966e37, 2.096e37, 402.9, 1.389),
    ("complete", 1e-8): (2.837e37, 3.053e37, 566.9, 0.630),
    ("complete", 2e-8): (5.014e37, 5.409e37, 902.5, 0.609),
    ("complete", 3e-8): (7.191e37, 7.671e37, 1008.6, 1.037),
}


@pytest.mark.slow
@pytest.mark.parametrize(("mdot", "coarse"), [(3e-9, 32), (1e-8, 32), (3e-8, 48)])
def test_steady_layer_radiates_input_power(mdot, coarse, select_size, record_value):
    values = STANDARD | {
        "mdot": mdot,
        "resolution": select_size(coarse, 64),
        "sample_interval": 5e-4,
    }
    time, luminosity = record_time_series(
        lambda s: s.sample()["luminosity"], **values, duration=select_size(0.16, 0.3)
    )
    input_power = compute_accretion_power(Parameters(**values)) + compute_star_luminosity(
        Parameters(**values)
    )
    assert (
        abs(
            record_value(
                "luminosity / input power − 1", luminosity[time > 0.1].mean() / input_power - 1
            )
        )
        < 0.02
    )


@pytest.mark.parametrize(
    ("equations", "cs2", "index"),
    [
        ("complete", 1e-7, 7 / 5),
        ("complete", 1e-3, 5 / 4),
        ("paper", 1e-7, 5 / 3),
        ("paper", 1e-3, 4 / 3),
    ],
)
def test_sound_follows_the_adiabatic_index_of_gas_and_of_radiation(
    equations, cs2, index, record_value
):
    """The hot layer has a gas pressure fraction β = 0.2%, which raises its index a little."""
    exact = C * np.sqrt(index * cs2 * (0.34 * 1e6) ** 0.25 * 4 * 5) / RADIUS
    period = 2 * np.pi / exact
    time, amplitude = record_time_series(
        lambda solver: solver.compute_snapshot()["sqrt_sigma"][4].real,
        **ISOLATED, equations=equations,
        background_cs2=cs2, sigma0=1e6, spin_period=None, initial_state="sound_mode", mode_degree=4,
        perturbation=1e-4, resolution=16, courant=0.1 if cs2 > 1e-5 else 1, duration=2 * period,
        sample_interval=period / 16,
    )  # fmt: skip
    (ratio,), _ = curve_fit(lambda t, r: np.cos(r * exact * t), time, amplitude / amplitude[0], [1])
    assert abs(record_value("error in the index", ratio**2 - 1)) < 1e-3


@pytest.mark.slow
def test_simulation_converges_to_laminar_solution(select_size, record_value):
    """The laminar layer is stable here, so a run must reach it, or in the short form keep it."""
    start = select_size({"initial_state": "steady", "duration": 0.05}, {"duration": 0.2})
    solver = evolved(**STANDARD | start, mdot=6e-9, resolution=96, sample_interval=0.05)
    profiles, colatitude = solver.compute_profiles(), solver.sphere.colatitude
    equatorial = np.argsort(np.abs(colatitude - np.pi / 2))[:6]

    def interpolate_to_equator(profile):
        return np.polyfit(np.cos(colatitude[equatorial]) ** 2, profile[equatorial], 2)[-1]

    actual = (
        solver.sample()["luminosity"],
        *make_luminosity_probe(60)(solver),
        interpolate_to_equator(profiles["v_phi"]) / (2 * np.pi * RADIUS),
        interpolate_to_equator(profiles["sigma"]) / 1e4,
    )
    error = np.abs(np.divide(actual, LAMINAR["complete", 6e-9]) - 1).max()
    assert record_value("largest error", error) < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize(("equations", "mdot"), LAMINAR)
def test_steady_solver_matches_independent_laminar_solutions(equations, mdot, record_value):
    layer = solve_steady_layer(Parameters(**STANDARD | {"equations": equations}, mdot=mdot))
    sigma = layer.interpolate_flow(np.array([np.pi / 2]))[0][0]
    actual = layer.luminosity, layer.compute_observed_luminosity(60), layer.equator_hz, sigma
    error = np.abs(np.divide(actual, LAMINAR[equations, mdot]) - 1).max()
    assert record_value("largest error", error) < 5e-3
