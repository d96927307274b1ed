"""Runs whose grid values are float32, against the same runs in double precision."""

import itertools

import numpy as np
import pytest
from layers import DOUBLE_PRECISION, STANDARD, evolved

from spreadlayer.core import Parameters
from spreadlayer.core.numerics import integrator
from spreadlayer.core.numerics.native import INSTRUCTION_SET
from spreadlayer.core.numerics.schemes import SINGLE_PRECISION_RANGES
from spreadlayer.core.numerics.solver import Solver

pytestmark = pytest.mark.skipif(INSTRUCTION_SET == "baseline", reason="requires AVX2")

SHORT_RUN = {"resolution": 64, "longitude_ratio": 1, "duration": 2e-4, "inclination": 30}
BOUNDED = ("sigma0", "background_cs2", "opacity")
CORNERS = [
    dict(zip(BOUNDED, values, strict=True))
    for values in itertools.product(*(SINGLE_PRECISION_RANGES[name] for name in BOUNDED))
]


def get_real_type(solver):
    return solver.integrator.grid.kernels.real_type


@pytest.mark.parametrize("mdot", [1e-10, 1e-5])
@pytest.mark.parametrize("corner", CORNERS, ids=lambda corner: str([*corner.values()]))
def test_precisions_agree_at_the_limits_of_the_ranges(corner, mdot, monkeypatch):
    single = evolved(**SHORT_RUN | corner, mdot=mdot)
    monkeypatch.setattr(integrator, "allows_single_precision", lambda parameters: False)
    double = evolved(**SHORT_RUN | corner, mdot=mdot)
    assert (get_real_type(single), get_real_type(double)) == (np.float32, np.float64)
    actual, expected = single.sample(), double.sample()
    for name in ("mass", "energy", "luminosity"):
        assert actual[name] == pytest.approx(expected[name], rel=1e-5), name


@pytest.mark.parametrize(
    "values",
    [
        DOUBLE_PRECISION,
        {"resolution": 60},
        {"sigma0": 1e14},
        {"scheme": 1, "longitude_ratio": 2},
        {"initial_state": "sound_mode"},
    ],
)
def test_other_runs_use_double_precision(values):
    assert get_real_type(Solver(Parameters(**SHORT_RUN | values))) == np.float64


def test_checkpoint_resumes_bit_for_bit():
    values = STANDARD | SHORT_RUN | {"mdot": 3e-8}
    expected, first_half = evolved(**values | {"duration": 2e-3}), evolved(**values)
    resumed = Solver.from_checkpoint(expected.parameters, first_half.get_checkpoint(), threads=2)
    while resumed.index < expected.index:
        resumed.advance_sample()
    assert get_real_type(resumed) == np.float32
    assert resumed.compute_moments().tobytes() == expected.compute_moments().tobytes()


def test_solver_restores_subnormal_arithmetic():
    evolved(**SHORT_RUN)
    assert (np.finfo(float).smallest_normal / np.array([4.0]) * 4)[0] > 0
