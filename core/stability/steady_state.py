"""Solver for the steady, axisymmetric layer of a star.

A solution at a low mdot is found by pseudo-transient continuation from corotation: implicit time
steps grow until they become Newton iterations. It is then continued in mdot, and the grid is
adapted to the belt's edge at each stage.
"""

import math
from dataclasses import replace

import numpy as np

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.parameters.power import compute_eddington_rate
from spreadlayer.core.physics.accretion import compute_base_rate
from spreadlayer.core.physics.closure import Real
from spreadlayer.core.physics.scales import Scales
from spreadlayer.core.stability.grid import MeridianGrid, build_stretch_map
from spreadlayer.core.stability.jacobian import (
    EQUATOR_PARITY,
    POSITIVE,
    V_THETA,
    VELOCITY,
    OperatorTape,
    compute_rates,
)
from spreadlayer.core.stability.linearisation import LinearisedEquations
from spreadlayer.core.stability.zonal_layer import ZonalLayer

#: Grid sizes for the continuation, and for the refinement that follows it.
_COARSE_GRID_SIZE = 128
_REFINED_GRID_SIZES = (256, 512, 1024, 2048)
#: Maximum mean relative difference of Σ, E and the velocity between two grids. The value at the
#: equator converges slowly, because the layer has a cusp there.
_GRID_TOLERANCE = 1e-4

#: Accretion rates, as fractions of the Eddington rate, at which a start from corotation is tried.
_START_EDDINGTON_FRACTIONS = (0.2, 0.02, 0.002)
#: Maximum change per step, in the norm of `_compute_change_norms`.
_MAX_STEP_CHANGE = 0.7
#: An effectively infinite time step, in R/c.
_INFINITE_TIME_STEP = 1e13
_MAX_STAGES = 80

#: Parameters of a simulation's grid, initial state, duration, output and time-dependent mdot.
_RUN_ONLY_PARAMETERS = (
    *("resolution", "duration", "sample_interval", "turn_on", "parent", "start_time"),
    *("mdot_table", "mdot_step_time", "mdot_step_factor"),
    *("flicker_rms", "flicker_min_hz", "flicker_max_hz", "flicker_seed"),
    *("initial_state", "initial_file", "perturbation", "seed", "shear_width"),
    *("mode_degree", "mode_order", "flow_period", "flow_tilt"),
    *("scheme", "viscosity", "diffusion", "shock_viscosity", "support", "courant"),
    *("hyperdiffusion", "longitude_ratio"),
    *("profile_interval", "snapshot_interval", "moment_degree", "surface_degree", "tracer"),
)


class NoSteadyLayerError(SpreadlayerError):
    """The star has no steady, axisymmetric layer, or none was found."""


def extract_star_parameters(parameters: Parameters) -> Parameters:
    """Return `parameters` with a constant mdot, and the simulation-only parameters at defaults."""
    defaults = {name: Parameters.model_fields[name].default for name in _RUN_ONLY_PARAMETERS}
    return parameters.model_copy(update=defaults | {"mdot": compute_base_rate(parameters)})


def solve_steady_layer(parameters: Parameters) -> ZonalLayer:
    """Return the steady layer at the initial mdot, or raise `NoSteadyLayerError` with the reason.

    >>> star = Parameters(
    ...     mdot=6e-9, sigma0=1e4, drag_coefficient=1e-4, depletion_time=0.03, keep_background=True
    ... )
    >>> print(f"{solve_steady_layer(star).compute_observed_luminosity(60):.2e} erg/s")
    2.08e+37 erg/s
    """
    star = extract_star_parameters(parameters)
    _check_steady_conditions(star)
    with np.errstate(all="ignore"):
        return _refine_layer(_continue_solution(_solve_low_rate_layer(star), star.mdot))


def _check_steady_conditions(star: Parameters) -> None:
    if star.depletion_time is None:
        raise NoSteadyLayerError("no steady state exists without a mass sink; set depletion_time")
    if star.inclination not in (0, 180):
        raise NoSteadyLayerError(
            f"the disc is tilted by {star.inclination:g}°, so the layer is not axisymmetric; "
            "set inclination to 0"
        )
    corotating = _build_corotating_layer(star)
    rates, rotated_rates = (
        compute_rates(star, OperatorTape(corotating.grid, 0, phi), corotating.state)[..., 0]
        for phi in (0, 1)
    )
    scales = np.abs(rates).max(axis=1, keepdims=True) + 1e-3
    for other in (rotated_rates, EQUATOR_PARITY[:, None] * rates[:, ::-1]):
        if (np.abs(other - rates) > 1e-8 * scales).any():
            raise NoSteadyLayerError("a term is not symmetric about the spin axis and the equator")


def _build_corotating_layer(star: Parameters) -> ZonalLayer:
    """Return a uniform layer that corotates with the star, on a grid that resolves the source."""
    theta = MeridianGrid(2048).colatitude
    density = 1 / np.hypot(3 * star.belt_width, np.cos(theta))
    grid = MeridianGrid(_COARSE_GRID_SIZE, build_stretch_map(theta, density))
    scales, ones = Scales(star), np.ones(_COARSE_GRID_SIZE)
    state = np.array(
        [ones, 0 * ones, scales.spin * grid.sine, 3 * scales.pressure * ones, 0 * ones]
    )
    return ZonalLayer(star, grid, state)


def _solve_low_rate_layer(star: Parameters) -> ZonalLayer:
    eddington_mdot = compute_eddington_rate(star.radius, star.opacity)
    start_rates = {
        min(star.mdot, fraction * eddington_mdot) for fraction in _START_EDDINGTON_FRACTIONS
    }
    for rate in sorted(start_rates, reverse=True):
        layer = _relax_layer(_replace_rate(_build_corotating_layer(star), rate))
        if layer is not None:
            return layer
    hint = "" if star.keep_background else "; set keep_background to prevent polar depletion"
    raise NoSteadyLayerError(f"no convergence, even at mdot = {rate:.2g} solMass/yr{hint}")


def _continue_solution(layer: ZonalLayer, rate: float) -> ZonalLayer:
    """Continue the solution to mdot = `rate`, with adaptive steps in ln mdot."""
    log_step, size = 0.5, _COARSE_GRID_SIZE
    for _ in range(_MAX_STAGES):
        current_rate = layer.parameters.mdot
        if current_rate == rate:
            return layer
        start = _replace_rate(layer.adapt_grid(size), min(rate, current_rate * math.exp(log_step)))
        solution, iterations = _solve_newton(start, 8, 0.05)
        if solution is None and log_step < 0.03 and size == _COARSE_GRID_SIZE:
            log_step, size = 0.1, 2 * _COARSE_GRID_SIZE
        elif solution is None and log_step < 0.01:
            # The solution may jump to another branch here, which time stepping can reach.
            log_step = 0.05
            solution = _relax_layer(
                _replace_rate(start, min(rate, current_rate * math.exp(log_step)))
            )
            if solution is None:
                break
        log_step *= (
            0.5 if solution is None else 1.5 if iterations <= 3 else 1.0 if iterations <= 5 else 0.7
        )
        layer = solution or layer
    mach = np.abs(layer.state[V_THETA] / layer.sound_speed).max()
    cause = "the meridional flow is supersonic" if mach > 1 else f"H/R is {layer.thickness:.2g}"
    raise NoSteadyLayerError(
        f"the continuation failed at mdot = {layer.parameters.mdot:.3g} solMass/yr, where {cause}"
    )


def _refine_layer(layer: ZonalLayer) -> ZonalLayer:
    for size in _REFINED_GRID_SIZES:
        start = layer.adapt_grid(size)
        solution, _ = _solve_newton(start, 15, 1e-6)
        if solution is None:
            raise NoSteadyLayerError(f"the Newton iteration failed on {size} latitudes")
        change = solution.state - start.state
        change[POSITIVE] /= start.state[POSITIVE]
        layer = solution
        mean_change = _compute_change_norms(change, layer).mean()
        if size > _REFINED_GRID_SIZES[0] and mean_change < _GRID_TOLERANCE:
            return layer
    coarse, fine = _REFINED_GRID_SIZES[-2:]
    raise NoSteadyLayerError(f"no convergence between {coarse} and {fine} latitudes")


def _relax_layer(layer: ZonalLayer) -> ZonalLayer | None:
    """Integrate to the steady state with adaptive implicit steps. Return None on failure."""
    time_step = 1.0
    for _ in range(80):
        equations = LinearisedEquations(layer)
        change = _compute_implicit_step(equations, time_step)
        while not (norm := _compute_change_norms(change, layer).max()) < _MAX_STEP_CHANGE:
            time_step /= 3
            if time_step < 1e-3:
                return None
            change = _compute_implicit_step(equations, time_step)
        layer = _apply_change(layer, change)
        if time_step >= _INFINITE_TIME_STEP and norm < 1e-3:
            return layer
        time_step = min(_INFINITE_TIME_STEP, time_step * np.clip(0.3 / max(norm, 1e-9), 0.7, 30))
    return None


def _solve_newton(
    layer: ZonalLayer, max_iterations: int, tolerance: float
) -> tuple[ZonalLayer | None, int]:
    """Return the solution, or None if it does not converge, and the number of iterations."""
    for iterations in range(1, max_iterations + 1):
        change = _compute_implicit_step(LinearisedEquations(layer), _INFINITE_TIME_STEP)
        norm = _compute_change_norms(change, layer).max()
        if not norm < 5:
            break
        layer = _apply_change(layer, change * _MAX_STEP_CHANGE / max(norm, _MAX_STEP_CHANGE))
        if norm < tolerance:
            return layer, iterations
    return None, max_iterations


def _compute_implicit_step(equations: LinearisedEquations, time_step: float) -> Real:
    """Return the change of ln Σ, v, ln E and the tracer in one linearised backward Euler step."""
    change = equations.unpack_fields(
        -equations.build_matrix(0, 1).factorise_shifted_matrix(1 / time_step)(equations.rates), 1
    )
    change[VELOCITY] *= equations.layer.sound_speed
    return change


def _compute_change_norms(change: Real, layer: ZonalLayer) -> Real:
    """Return max(|δ ln Σ|, |δ ln E|, |δv| / (c_s + v_Kepler/20)) at each point."""
    speed = layer.sound_speed + math.sqrt(Scales(layer.parameters).gravity) / 20
    return np.abs([*change[POSITIVE], *(change[VELOCITY] / speed)]).max(axis=0)


def _apply_change(layer: ZonalLayer, change: Real) -> ZonalLayer:
    state = layer.state + change
    state[POSITIVE] = layer.state[POSITIVE] * np.exp(change[POSITIVE])
    return replace(layer, state=state)


def _replace_rate(layer: ZonalLayer, rate: float) -> ZonalLayer:
    return replace(layer, parameters=layer.parameters.model_copy(update={"mdot": rate}))
