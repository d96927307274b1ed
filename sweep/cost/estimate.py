"""Cost model for a run's time, memory and disk use, intended to be within a factor of two."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from statistics import fmean

from spreadlayer.core import constants
from spreadlayer.core.numerics.schemes import (
    SINGLE_PRECISION_RANGES,
    allows_extended_steps,
    allows_single_precision,
)
from spreadlayer.core.observing.moments import list_moment_indices
from spreadlayer.core.observing.surface import get_row_shape
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.parameters.power import compute_eddington_rate
from spreadlayer.core.quantities import PROFILES, SERIES, SNAPSHOT
from spreadlayer.sweep.cost.calibration import SolverTimings, load_timings

# Fitted constants; benchmarks/estimate.py compares them with real runs. A load is the ratio of the
# accreted mass to the initial mass under the belt.
RADIANS_PER_STEP = 2.8  # phase advance of the highest degree per step, at courant 1
MIN_SPEED = 0.1  # minimum signal speed, in units of c
BELT_SPEED_FRACTION = 0.38  # signal speed in a developed belt, as a fraction of the inflow speed
BELT_LOAD = 0.13  # load at which the belt is half developed
HIGH_LOAD_SPEED_FRACTION = 0.5  # additional fraction once the initial layer is displaced
HIGH_LOAD = 400.0  # load at which half of that fraction applies
TILT_SPEED_FRACTION = 0.7  # added fraction of the star's rotation speed, times sin i (1 + cos i)
RETROGRADE_SPEED_FRACTION = 0.17  # likewise, times 1 − cos i
CAVITY_EXTRA = 1.5  # maximum relative increase of the step count due to cavities
CAVITY_SIGMA = 1e4  # sigma0 in g/cm² below which cavities form
CAVITY_LOAD = 5.0  # load above which cavities form
MIN_SPEED_WITH_SINK = 0.033  # minimum signal speed with a sink, in units of c
SINK_SPEED_DEGREE = 42  # l_max above which that speed falls as l_max^(−1/2)
FINE_MIN_SPEED_WITH_SINK = 0.023  # the value at which it stops falling
BRAKED_SPEED = 0.07  # belt speed under drag at the Eddington rate, in units of c
CONTINUED_LOAD = 100.0  # load assumed for a continued run
COST_EXPONENT = 2.3  # a step costs resolution to this power, above the calibrated sizes
FIXED_COST_FRACTION = 0.1  # fraction of a step's cost that is independent of the longitude count
SINGLE_PRECISION_COST = 0.6  # the cost of a step, relative to one in double precision
START_SECONDS = 0.5
# The reference machine of `converge`, whose decisions must not depend on a calibration.
REFERENCE_STEP_OVERHEAD_S = 3e-4
REFERENCE_STEP_S = 8e-4  # the remainder of a step at 48 latitudes
REFERENCE_RECORD_FRACTIONS = (0.22, 0.36)  # a sample and a surface record, relative to a step
THREAD_EFFICIENCY = 0.6  # speed-up per additional thread
BASE_MEMORY_MB = 80.0
BYTES_PER_CELL = 500.0
FILE_OVERHEAD_MB = 0.1
FINAL_STATES = 2  # the last snapshot and the checkpoint, which a finished file also contains

#: Pairs of maximum resolution and thread count. Up to 128 latitudes, threads gain little.
THREADS = ((128, 1), (256, 2), (512, 4), (math.inf, 8))
#: `converge` has a CPU-time budget, so it uses one thread up to this resolution. A second thread
#: adds 20–45% of CPU time at 192 latitudes.
MAX_CPU_SAVING_RESOLUTION = 192


@dataclass(frozen=True)
class CostEstimate:
    """Wall time, peak memory and size of the finished file. None includes a safety margin."""

    threads: int
    seconds: float
    memory_mb: float
    disk_mb: float


def estimate_cost(
    parameters: Parameters, threads: int | None = None, save_cpu: bool = False
) -> CostEstimate:
    """Return the cost of a run on this machine. `threads` defaults to `choose_thread_count`."""
    resolution = parameters.resolution
    default_threads = choose_thread_count(resolution)
    threads = threads or choose_thread_count(resolution, save_cpu)
    step_seconds, sample_seconds = _adjust_timings(parameters, interpolate_timings(resolution))
    if resolution >= SINGLE_PRECISION_RANGES["resolution"][0]:  # as the calibration's runs are
        step_seconds /= SINGLE_PRECISION_COST
    serial_seconds = (
        estimate_step_count(parameters) * step_seconds + parameters.last_sample * sample_seconds
    )
    speed_up = _estimate_speed_up(min(threads, default_threads))
    return CostEstimate(
        threads=threads,
        seconds=START_SECONDS + serial_seconds / speed_up,
        memory_mb=BASE_MEMORY_MB + BYTES_PER_CELL * 2 * parameters.n_latitudes**2 / 1e6,
        disk_mb=FILE_OVERHEAD_MB + _estimate_stored_bytes(parameters) / 1e6,
    )


def estimate_reference_cpu_rate(parameters: Parameters, step_rate: float) -> float:
    """Return the CPU seconds per simulated second on the reference machine, over all threads.

    `step_rate` is in classical steps per simulated second.
    """
    size = parameters.n_latitudes / 48
    step = REFERENCE_STEP_OVERHEAD_S + REFERENCE_STEP_S * size**COST_EXPONENT
    timings = SolverTimings(step, *(step * fraction for fraction in REFERENCE_RECORD_FRACTIONS))
    step_seconds, sample_seconds = _adjust_timings(parameters, timings)
    threads = choose_thread_count(parameters.resolution, save_cpu=True)
    serial_rate = step_rate * step_seconds + sample_seconds / parameters.sample_interval
    return serial_rate * threads / _estimate_speed_up(threads)


def _estimate_speed_up(threads: int) -> float:
    return 1 + THREAD_EFFICIENCY * (threads - 1)


def _adjust_timings(parameters: Parameters, timings: SolverTimings) -> tuple[float, float]:
    """Return the seconds per step and per sample, for the run's grid, precision and records."""
    longitude_fraction = parameters.n_longitudes / (2 * parameters.n_latitudes)
    precision_factor = SINGLE_PRECISION_COST if allows_single_precision(parameters) else 1
    return (
        timings.step
        * precision_factor
        * (1 - (1 - FIXED_COST_FRACTION) * (1 - longitude_fraction)),
        timings.sample + (timings.surface if parameters.surface_degree else 0),
    )


def choose_thread_count(resolution: int, save_cpu: bool = False) -> int:
    """Return a run's thread count, independent of the machine. `converge` sets `save_cpu`."""
    if save_cpu and resolution <= MAX_CPU_SAVING_RESOLUTION:
        return 1
    return next(threads for max_resolution, threads in THREADS if resolution <= max_resolution)


def estimate_step_count(parameters: Parameters) -> float:
    """Return the work in classical steps: l_max Ω t / (courant · RADIANS_PER_STEP).

    Ω is the fastest angular speed of flow plus sound on the solver's rotating grid. A run that
    takes long steps takes half as many, at nearly twice the cost.
    """
    mass_ratio, tilt = _compute_mass_ratio(parameters), math.radians(parameters.inclination)
    belt_factor, high_load_factor = (
        mass_ratio / (mass_ratio + BELT_LOAD),
        mass_ratio / (mass_ratio + HIGH_LOAD),
    )
    disc_omega = parameters.kepler_fraction * 2 * math.pi / parameters.kepler_period
    star_omega = 2 * math.pi / (parameters.spin_period or math.inf)
    tilt_factor = TILT_SPEED_FRACTION * math.sin(tilt) * (1 + math.cos(tilt))
    tilt_factor += RETROGRADE_SPEED_FRACTION * (1 - math.cos(tilt))
    light_omega = constants.C / (parameters.radius * constants.KM)
    slip, min_omega = (
        disc_omega
        * (BELT_SPEED_FRACTION * belt_factor + HIGH_LOAD_SPEED_FRACTION * high_load_factor),
        MIN_SPEED * light_omega,
    )
    if allows_extended_steps(parameters):
        min_speed = MIN_SPEED_WITH_SINK * min(math.sqrt(SINK_SPEED_DEGREE / parameters.l_max), 1)
        min_omega = max(min_speed, FINE_MIN_SPEED_WITH_SINK) * light_omega
        if parameters.drag_coefficient:
            eddington_ratio = _compute_mean_rate(parameters) / compute_eddington_rate(
                parameters.radius, parameters.opacity
            )
            slip = min(slip, BRAKED_SPEED * eddington_ratio * light_omega)
    max_omega = max(slip + star_omega * belt_factor * tilt_factor, min_omega)
    thin_layer_factor = CAVITY_SIGMA / (CAVITY_SIGMA + parameters.sigma0)
    thin_layer_factor *= not parameters.drag_coefficient  # drag heating keeps the belt wide
    cavity_factor = 1 + CAVITY_EXTRA * thin_layer_factor * mass_ratio / (mass_ratio + CAVITY_LOAD)
    phase = parameters.l_max * max_omega * (parameters.duration - parameters.start_time)
    return cavity_factor * phase / (RADIANS_PER_STEP * parameters.courant)


def _compute_mean_rate(parameters: Parameters) -> float:
    table = parameters.mdot_table
    return fmean(rate for _, rate in table) if table else parameters.mdot


def _compute_mass_ratio(parameters: Parameters) -> float:
    """Return the accreted mass divided by the initial mass under the belt, at half the duration."""
    if parameters.parent is not None:
        return CONTINUED_LOAD
    mdot, seconds = _compute_mean_rate(parameters), parameters.duration / 2
    if parameters.turn_on:
        seconds += parameters.turn_on * math.expm1(-seconds / parameters.turn_on)
    area = 4 * math.pi * (parameters.radius * constants.KM) ** 2 * min(parameters.belt_width, 1)
    return mdot * constants.M_SUN / constants.YEAR * seconds / (parameters.sigma0 * area)


@cache
def interpolate_timings(resolution: int) -> SolverTimings:
    """Return this machine's timings, by power laws between and above the calibrated resolutions."""
    measured = sorted(load_timings().items())
    for (low, at_low), (high, at_high) in pairwise(measured):
        if resolution <= high:
            fraction = math.log(resolution / low, high / low)
            return SolverTimings(
                *(a * (b / a) ** fraction for a, b in zip(at_low, at_high, strict=True))
            )
    max_resolution, at_highest = measured[-1]
    return SolverTimings(
        *(seconds * (resolution / max_resolution) ** COST_EXPONENT for seconds in at_highest)
    )


def _estimate_stored_bytes(parameters: Parameters) -> float:
    def count_records(interval: float) -> float:
        span = parameters.duration - parameters.start_time
        return 1 + span / max(interval, parameters.sample_interval)

    coefficient_count = (parameters.l_max + 1) * (parameters.l_max + 2) // 2
    sample_bytes = _compute_sample_bytes(
        parameters.resolution, parameters.moment_degree, parameters.surface_degree
    )
    return (
        count_records(parameters.sample_interval) * sample_bytes
        + count_records(parameters.profile_interval) * 8 * len(PROFILES) * parameters.n_latitudes
        + (count_records(parameters.snapshot_interval) + FINAL_STATES)
        * 16
        * len(SNAPSHOT)
        * coefficient_count
    )


@cache
def _compute_sample_bytes(resolution: int, moment_degree: int, surface_degree: int) -> int:
    parameters = Parameters(
        resolution=resolution, moment_degree=moment_degree, surface_degree=surface_degree
    )
    surface_size = math.prod(get_row_shape(parameters)) if surface_degree else 0
    return 8 * len(SERIES) + 16 * len(list_moment_indices(parameters)[0]) + 8 * surface_size
