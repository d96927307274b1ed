"""Real runs whose accretion rate varies."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

from spreadlayer.core import Parameters, constants, open_run, simulate
from spreadlayer.core.physics.accretion import build_accretion_rate
from spreadlayer.core.quantities import BUDGETS, SERIES

END = 0.012
SETUP = {
    "model": "paper",
    "equations": "paper",
    "resolution": 32,
    "inclination": 30,
    "belt_width": 0.2,
    "turn_on": 0.002,
    "friction_time": 0.05,
    "depletion_time": 0.02,
}
HISTORIES = {
    "table": {"mdot_table": ((0.001, 2e-4), (0.00513, 2e-3), (0.009, 0.0))},
    "step": {"mdot_step_time": 0.00712, "mdot_step_factor": 3},
    "flicker": {"flicker_rms": 0.5, "flicker_min_hz": 30, "flicker_max_hz": 1000},
}


@pytest.fixture(scope="module", params=HISTORIES)
def run(request, tmp_path_factory):
    path = tmp_path_factory.mktemp(request.param) / "run.h5"
    simulate(Parameters(**SETUP, **HISTORIES[request.param], duration=END), path)
    with open_run(path) as run:
        assert run.status == "complete"
        yield run


def test_mass_equals_integral_of_rate_with_depletion(run):
    rate, depletion = build_accretion_rate(run.parameters), run.parameters.depletion_time
    breakpoints = [0.001, 0.00513, 0.00712, 0.009]
    integral = quad(
        lambda t: rate(t) * math.exp((t - END) / depletion), 0, END, points=breakpoints, limit=500
    )
    mass = run.series("mass")
    gain = mass[-1] - mass[0] * math.exp(-END / depletion)
    assert gain == pytest.approx(integral[0] * constants.M_SUN / constants.YEAR, rel=2e-3)
    assert run.series("mdot") == pytest.approx([rate(t) for t in run.time], rel=1e-12)


def test_budget_errors_are_within_tolerance(run):
    assert max(run.series(f"{name}_error").max() for name in BUDGETS) < 0.005


@pytest.mark.parametrize("pause", [0.005, 0.0071])
def test_resumed_run_is_bitwise_identical(run, pause, tmp_path):
    path = tmp_path / "resumed.h5"
    simulate(run.parameters.model_copy(update={"duration": pause}), path)
    simulate(run.parameters, path)
    with open_run(path) as resumed:
        assert np.array_equal(resumed.lightcurve(45), run.lightcurve(45))
        for name in SERIES:
            assert np.array_equal(resumed.series(name), run.series(name)), name
