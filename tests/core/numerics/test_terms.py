"""The kernel against the NumPy equations, on random smooth states, for every kind of kernel."""

import doctest
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from doc_pages import iter_examples
from hypothesis import given, settings
from hypothesis import strategies as st
from layers import DOUBLE_PRECISION, build_snapshot, make_random_layer
from requirements import require_program

from spreadlayer.core import Parameters
from spreadlayer.core.numerics.frame import FrameTransform
from spreadlayer.core.numerics.schemes import allows_single_precision
from spreadlayer.core.numerics.solver import Solver
from spreadlayer.core.numerics.state import StateVector
from spreadlayer.core.physics import equations
from spreadlayer.core.physics.equations import TERMS, Layer, Model, compute_right_hand_side

ROOT = Path(__file__).parents[3]

#: Every term matters at these values, and none is so fast that a limiter would act on it.
COMMON = {
    "resolution": 48, "mdot": 6e-5, "sigma0": 2e5, "turn_on": 0, "belt_width": 0.4,
    "support": 0, "shock_viscosity": 0, "model": "paper", "equations": "paper",
}  # fmt: skip
SINKS = {
    "friction_time": 0.004, "depletion_time": 0.003, "drag_coefficient": 2e-3,
    "keep_background": True,
}  # fmt: skip
KINDS = {
    "aligned": {},
    "plain": {"inclination": 50},
    "untilted": SINKS,
    "general": {**SINKS, "inclination": 130},
    "unheated": {**SINKS, "heating": False, "inclination": 20},
    "uncooled": {"cooling": False},
    "polytropic": {**SINKS, "eos": "polytropic", "polytropic_gamma": 1.4, "inclination": 70,
                   "background_cs2": 1e-4},
    "without a tracer": {"tracer": False},
}  # fmt: skip
KINDS |= {
    f"{kind}, complete": KINDS[kind] | {"equations": "complete"}
    for kind in ("aligned", "plain", "untilted", "general", "unheated", "polytropic")
}
TOLERANCE = 1e-6


def compute_kernel_rates(model, layer, with_limit=False, phase=0.0):
    """∂/∂t of Σ, v, E and a about the star's axis, from the solver's tendency of q, w and s."""
    solver = Solver(model.parameters, start=build_snapshot(model, layer))
    sphere, kernel = solver.sphere, solver.integrator.equations
    kernel.model.thermal_time = kernel.model.heating_time = 0  # these limiters act smoothly
    kernel.stage.fields[:] *= np.exp(1j * phase * sphere.m)
    slope = StateVector(len(sphere.l))
    kernel.compute_tendency(0.0, phase, slope, with_limit)

    frame = FrameTransform(model.scales, sphere)
    inertial = slope.fields - 1j * kernel.model.frame * sphere.m * kernel.stage.fields
    rows = [frame.to_star_frame(row, phase) for row in inertial]
    dw = np.array(sphere.synthesise_vector(*rows[:2]))
    dq, ds, da = map(sphere.synthesise_scalar, rows[2:])
    q, slip = np.sqrt(layer.sigma), layer.velocity - model.star_velocity
    return Layer(2 * q * dq, (dw - slip * dq) / q, 2 * np.sqrt(layer.energy) * ds, da)


def compute_relative_error(actual, expected, names=("sigma", "velocity", "energy", "tracer")):
    """The maximum difference in any field, relative to that field's maximum rate."""
    pairs = [(getattr(actual, name), getattr(expected, name)) for name in names]
    return max(np.abs(a - b).max() / (np.abs(b).max() or 1) for a, b in pairs)


def list_evolved_fields(model):
    names = ["sigma", "velocity"] + ["energy"] * (model.parameters.eos != "polytropic")
    return names + ["tracer"] * model.parameters.tracer


def make_model_and_layer(seed, **values):
    parameters = Parameters(**COMMON | values)
    model = Model(parameters, Solver(parameters).sphere)
    return model, make_random_layer(model, seed)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6)
@given(seed=st.integers(0, 1000), with_limit=st.booleans(), phase=st.floats(-3, 3))
def test_kernel_matches_numpy_equations(kind, seed, with_limit, phase):
    # On 48 latitudes, the truncation of |u| in the drag reaches TOLERANCE for some seeds.
    model, layer = make_model_and_layer(seed, **KINDS[kind], resolution=64, **DOUBLE_PRECISION)
    names = list_evolved_fields(model)
    actual = compute_kernel_rates(model, layer, with_limit, phase)
    assert compute_relative_error(actual, compute_right_hand_side(model, layer), names) < TOLERANCE


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000), with_limit=st.booleans(), phase=st.floats(-3, 3))
def test_single_precision_kernel_matches_numpy_equations(kind, seed, with_limit, phase):
    model, layer = make_model_and_layer(seed, **KINDS[kind], resolution=64)
    assert allows_single_precision(model.parameters)
    actual, expected = (
        compute_kernel_rates(model, layer, with_limit, phase),
        compute_right_hand_side(model, layer),
    )
    assert compute_relative_error(actual, expected, list_evolved_fields(model)) < 50 * TOLERANCE


@pytest.mark.parametrize("missing", [term.__name__ for term in TERMS[:-1]])
def test_kernel_comparison_detects_each_missing_term(missing, monkeypatch):
    model, layer = make_model_and_layer(1, **KINDS["general"])
    monkeypatch.setattr(equations, "TERMS", [t for t in TERMS if t.__name__ != missing])
    assert (
        compute_relative_error(
            compute_kernel_rates(model, layer), compute_right_hand_side(model, layer)
        )
        > 100 * TOLERANCE
    )


def test_shock_viscosity_matches_numpy_equations():
    # min(∇·v, 0)² has a kink, so two ways of truncating it agree only roughly.
    model, layer = make_model_and_layer(2, shock_viscosity=16)
    with_shock, without_shock = (
        compute_kernel_rates(model, layer),
        compute_kernel_rates(*make_model_and_layer(2)),
    )
    actual = Layer(
        0, with_shock.velocity - without_shock.velocity, with_shock.energy - without_shock.energy, 0
    )
    assert (
        compute_relative_error(
            actual, equations.shock_viscosity(model, layer), ("velocity", "energy")
        )
        < 0.02
    )


def test_each_term_has_kernel_function_of_same_name():
    source = (ROOT / "core" / "kernels" / "terms.h").read_text("utf-8")
    assert {term.__name__ for term in TERMS} <= set(re.findall(r"^INLINE \w+ (\w+)", source, re.M))


def test_numpy_equations_doctest_passes():
    assert doctest.testmod(equations) == (0, 6)


def test_adding_a_term_patches_apply():
    page = ROOT / "docs" / "adding-a-term.md"
    patch = "".join(example.text for example in iter_examples(page) if example.language == "diff")
    is_applied = "magnetic_time" in Parameters.model_fields
    command = [require_program("git"), "apply", "--check", *["--reverse"] * is_applied]
    assert subprocess.run(command, input=patch.encode(), cwd=ROOT).returncode == 0
