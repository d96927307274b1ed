"""The longer steps of a layer with a sink."""

import numpy as np
import pytest
from layers import STANDARD, budget_errors, evolved, make_luminosity_probe, record_time_series

from spreadlayer.core import Parameters
from spreadlayer.core.numerics.controller_state import MIN_STEP_LEVEL
from spreadlayer.core.numerics.solver import Solver

COARSE = STANDARD | {"resolution": 32, "mdot": 1e-8, "belt_width": 0.2, "sample_interval": 1e-3}


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"drag_coefficient": 1e-2}])
def test_extended_steps_reproduce_light_curves_of_short_steps(changes):
    values = COARSE | changes | {"duration": 0.02}
    _, long = record_time_series(make_luminosity_probe(0, 60), **values)
    _, short = record_time_series(make_luminosity_probe(0, 60), **values, courant=0.25)
    np.testing.assert_allclose(long, short, rtol=2e-3)


def test_slow_layer_uses_extended_steps_without_retries():
    solver = evolved(**COARSE, duration=0.05)
    classical = 0.05 / (28 / 21 * 12.5e5 / 3e10)
    assert solver.sample()["steps"] < 0.4 * classical
    assert solver.sample()["retries"] == 0
    assert max(budget_errors(solver)) < 1e-3


def test_tracer_does_not_change_steps_and_stays_bounded():
    untraced, traced = (evolved(**COARSE | {"tracer": t}, duration=0.015) for t in (False, True))
    np.testing.assert_array_equal(untraced.compute_moments(), traced.compute_moments())
    assert (
        np.abs(traced.sphere.synthesise_scalar(traced.compute_snapshot()["tracer"]) - 0.5).max()
        < 0.51
    )


def test_checkpoint_without_damping_field_resumes_stably():
    solver = evolved(**COARSE, duration=0.002)
    checkpoint = solver.get_checkpoint()
    checkpoint["clock"] = np.array(solver.integrator.controller_state._replace(step_level=0))[:22]
    resumed = Solver.from_checkpoint(Parameters(**COARSE), checkpoint)
    for instance in (solver, resumed) * 5:
        instance.advance_sample()
    assert make_luminosity_probe(60)(resumed) == pytest.approx(
        make_luminosity_probe(60)(solver), rel=1e-4
    )


def test_longest_steps_of_fine_grid_reproduce_light_curves_of_short_steps():
    values = COARSE | {"resolution": 96, "longitude_ratio": 0.5, "duration": 0.015}
    solver = evolved(**values)
    assert solver.integrator.controller_state.step_level < MIN_STEP_LEVEL
    short, measure = evolved(**values, courant=0.5), make_luminosity_probe(0, 60)
    np.testing.assert_allclose(measure(solver), measure(short), rtol=1e-4)
