"""Driving the solver in memory, for tests of the physics."""

import numpy as np

from spreadlayer.core import Parameters
from spreadlayer.core.constants import C
from spreadlayer.core.numerics.native import kernels
from spreadlayer.core.numerics.solver import Solver
from spreadlayer.core.observing import moments as observers
from spreadlayer.core.physics.equations import Layer
from spreadlayer.core.quantities import BUDGETS

#: No accretion, heating or cooling.
ISOLATED = {"mdot": 0, "heating": False, "cooling": False}
#: Selects double precision on any grid, and barely changes the step.
DOUBLE_PRECISION = {"courant": 0.999}
#: The layer of docs/relation.md, with drag and a sink.
STANDARD = {
    "equations": "complete", "sigma0": 1e4, "drag_coefficient": 1e-4, "depletion_time": 0.03,
    "keep_background": True, "turn_on": 0.01, "tracer": False,
}  # fmt: skip


def evolved(**values):
    """Return the solver at the end of a run with these parameters."""
    solver = Solver(Parameters(**values))
    while solver.index < solver.parameters.last_sample:
        solver.advance_sample()
    return solver


def record_time_series(measure, **values):
    """Return the times of a run's samples, and `measure(solver)` at each."""
    solver = Solver(Parameters(**values))
    times, samples = [solver.time], [measure(solver)]
    while solver.index < solver.parameters.last_sample:
        solver.advance_sample()
        times.append(solver.time)
        samples.append(measure(solver))
    return np.array(times), np.array(samples)


def make_luminosity_probe(*colatitudes):
    """Return a function of the solver that gives L_obs at each of `colatitudes`."""
    return lambda solver: [
        observers.compute_luminosity(solver.parameters, solver.compute_moments(), angle)
        for angle in colatitudes
    ]


def budget_errors(solver):
    sample = solver.sample()
    return [sample[f"{name}_error"] for name in BUDGETS]


def make_random_layer(model, seed):
    """A smooth, warm and fast layer for the plain equations, with no symmetry."""
    sphere, rng = model.sphere, np.random.default_rng(seed)

    def make_random_field():
        low = (sphere.l <= 2) * (rng.normal(size=(len(sphere.l), 2)) @ [1, 1j])
        field = sphere.synthesise_scalar(np.where(sphere.m > 0, low, low.real))
        return field / np.abs(field).max()

    southward, eastward = sphere.gradient(make_random_field())
    flow = sphere.gradient(make_random_field()) + 3 * np.array([eastward, -southward])
    flow *= np.square(flow).sum(axis=0)  # softens the kinks that |u| has where u vanishes
    flow *= 0.1 / np.abs(flow).max()
    sigma, energy = (
        (1 + 0.1 * make_random_field()) ** 2,
        1e-3 * (1 + 0.1 * make_random_field()) ** 2,
    )
    return Layer(sigma, model.star_velocity + flow, energy, 0.5 + 0.4 * make_random_field())


def build_snapshot(model, layer):
    """Return `layer` as an initial snapshot for the solver."""
    sphere, root_sigma = model.sphere, np.sqrt(layer.sigma * model.scales.sigma)
    spheroidal, toroidal = sphere.analyse_vector(*(root_sigma * layer.velocity * C))
    return {
        "sqrt_sigma": sphere.analyse_scalar(root_sigma),
        "sqrt_energy": sphere.analyse_scalar(np.sqrt(layer.energy * model.scales.sigma) * C),
        "spheroidal": spheroidal,
        "toroidal": toroidal,
        "tracer": sphere.analyse_scalar(layer.tracer),
    }


def compute_slopes(stepper, tendency, step):
    """Fill the slopes of one step of y' = tendency(elapsed time, y), with the compiled stages."""
    method = stepper.method
    for k, node in enumerate(method.nodes):
        # Stage k depends on the earlier slopes. Run a program that only copies that stage.
        stage = np.zeros_like(stepper.stage)
        copy_calls = [(kernels.copy_doubles, stage, stepper.stage, len(stage))]
        stepper.compile_step(method, [copy_calls * (j == k) for j in range(len(method.nodes))])(
            step
        )
        stepper.slopes[k] = tendency(node * step, stage)
