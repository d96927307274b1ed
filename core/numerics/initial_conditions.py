"""The layer at time zero, as a snapshot about the star's axis."""

import math
from collections.abc import Callable

import numpy as np

from spreadlayer.core.constants import C
from spreadlayer.core.numerics.sphere import Spectral, Sphere, get_l_max, resize_spectrum
from spreadlayer.core.parameters import MAX_RESOLUTION, Parameters
from spreadlayer.core.parameters.initial_state.arrays import GriddedFlow
from spreadlayer.core.physics import closure
from spreadlayer.core.physics.closure import Real
from spreadlayer.core.physics.scales import Scales

BUMP_LONGITUDE, BUMP_LATITUDE, BUMP_WIDTH = map(math.radians, (60, 30, 12))
#: The steady belt has a sharp edge, which would alias on a coarser grid than this.
STEADY_LATITUDES = 384
#: The rms of δΣ/Σ that a `seed` adds, and its highest degree, which every grid resolves.
NOISE_RMS, NOISE_DEGREE = 1e-3, 8

#: Σ, Π, v_θ and v_φ on the grid, in code units.
Flow = tuple[Real, Real, Real, Real]


def build_initial_snapshot(
    parameters: Parameters, sphere: Sphere, steady: Callable[[Real], Flow] | None = None
) -> dict[str, Spectral]:
    """The fields of `quantities.SNAPSHOT` that define the state.

    `initial_state: steady` needs `steady`, which gives that layer against colatitude.
    """
    scales = Scales(parameters)
    if steady is not None:
        sphere = sphere.refine_grid(STEADY_LATITUDES)
        bump = _build_corotating_flow(scales, sphere)[0]
        sigma, pressure, v_theta, v_phi = (
            np.broadcast_to(profile[:, None], bump.shape) for profile in steady(sphere.colatitude)
        )
        sigma = sigma * bump
    elif parameters.initial_file is None:
        sigma, pressure, v_theta, v_phi = _FLOW_BUILDERS[parameters.initial_state](scales, sphere)
    else:
        flow = parameters.initial_file.read_flow()
        sphere = sphere.refine_grid(_compute_required_latitudes(flow))
        sigma, pressure, v_theta, v_phi = _build_flow_from_arrays(scales, sphere, flow)
    energy = _compute_energy(scales, sphere, (sigma, pressure, v_theta, v_phi))
    root_sigma = np.sqrt(sigma * scales.sigma)
    spheroidal, toroidal = sphere.analyse_vector(root_sigma * v_theta * C, root_sigma * v_phi * C)
    snapshot = {
        "sqrt_sigma": sphere.analyse_scalar(root_sigma),
        "sqrt_energy": sphere.analyse_scalar(np.sqrt(energy * scales.sigma) * C),
        "spheroidal": spheroidal,
        "toroidal": toroidal,
        "tracer": np.zeros_like(toroidal),
    }
    return add_seeded_noise(snapshot, parameters.seed)


def add_seeded_noise(snapshot: dict[str, Spectral], seed: int) -> dict[str, Spectral]:
    """Multiply Σ and E by one random field, which depends only on `seed`. Seed 0 changes nothing.

    The velocity and the energy per mass are unchanged, and so is the total mass to first order.
    """
    if seed == 0:
        return snapshot
    l_max = get_l_max(snapshot["sqrt_sigma"])
    sphere = Sphere(8 * math.ceil(3 * l_max / 16), l_max=l_max)
    # Unlike `Generator`, `RandomState` guarantees the same stream in every version of NumPy.
    count = (NOISE_DEGREE + 1) * (NOISE_DEGREE + 2) // 2
    real, imaginary = np.random.RandomState(seed).uniform(-1, 1, (2, count))
    imaginary[: NOISE_DEGREE + 1] = real[0] = 0  # m = 0 is real, and l = 0 is the mean
    noise = sphere.synthesise_scalar(resize_spectrum(real + 1j * imaginary, l_max))
    area = np.broadcast_to(sphere.weights[:, None], noise.shape)
    noise *= NOISE_RMS / math.sqrt(np.average(noise**2, weights=area))
    sigma = sphere.synthesise_scalar(snapshot["sqrt_sigma"]) ** 2
    factor = np.sqrt(1 + noise - np.average(noise, weights=area * sigma))
    momentum = sphere.synthesise_vector(snapshot["spheroidal"], snapshot["toroidal"])
    spheroidal, toroidal = sphere.analyse_vector(*(factor * part for part in momentum))
    scalars = {
        name: sphere.analyse_scalar(factor * sphere.synthesise_scalar(snapshot[name]))
        for name in ("sqrt_sigma", "sqrt_energy")
    }
    return snapshot | scalars | {"spheroidal": spheroidal, "toroidal": toroidal}


def _compute_energy(scales: Scales, sphere: Sphere, flow: Flow) -> Real:
    """E, or W under the complete equations."""
    sigma, pressure, v_theta, v_phi = flow
    star_speed = scales.spin * np.sin(sphere.colatitude)[:, None]
    g = closure.compute_gravity(scales, v_theta**2 + v_phi**2, star_speed**2)
    return closure.compute_energy_from_pressure(scales, sigma, g, pressure)


def _compute_required_latitudes(flow: GriddedFlow) -> int:
    """On a coarser grid than the file's, its fine structure would alias into the large scales."""
    latitudes = max(len(flow.colatitude_deg), len(flow.longitude_deg) / 2)
    return min(4 * math.ceil(latitudes / 4), MAX_RESOLUTION)


def _build_flow_from_arrays(scales: Scales, sphere: Sphere, flow: GriddedFlow) -> Flow:
    """The flow of `initial_file`. A polytrope's pressure follows from Σ."""
    from spreadlayer.core.parameters.initial_state.interpolation import regrid_flow  # loads SciPy

    fields = regrid_flow(flow, np.degrees(sphere.colatitude), np.degrees(sphere.longitude))
    sigma = fields["sigma"] / scales.sigma
    if scales.parameters.eos == "polytropic":
        pressure = closure.compute_polytropic_pressure(scales, sigma)
    else:
        pressure = fields["pressure"] / (scales.sigma * C**2)
    return sigma, pressure, fields["v_theta"] / C, fields["v_phi"] / C


def _build_corotating_flow(scales: Scales, sphere: Sphere) -> Flow:
    """Rigid rotation with the star at uniform pressure, with a Gaussian bump in Σ."""
    theta, phi = sphere.build_mesh()
    eastward = (phi - BUMP_LONGITUDE + np.pi) % (2 * np.pi) - np.pi
    distance2 = eastward**2 + (np.pi / 2 - theta - BUMP_LATITUDE) ** 2
    sigma = 1 + scales.parameters.perturbation * np.exp(-distance2 / (2 * BUMP_WIDTH**2))
    return sigma, np.full_like(sigma, scales.pressure), 0 * sigma, scales.spin * np.sin(theta)


def _build_split_sphere_flow(scales: Scales, sphere: Sphere) -> Flow:
    """The hemispheres rotate in opposite directions: Ω = Ω* λ/√(λ² + shear_width²) at latitude
    λ.
    """
    sigma, pressure, v_theta, v_phi = _build_corotating_flow(scales, sphere)
    latitude = np.pi / 2 - sphere.colatitude[:, None]
    direction = latitude / np.hypot(latitude, scales.parameters.shear_width)
    return sigma, pressure, v_theta, v_phi * direction


def _build_sound_mode_flow(scales: Scales, sphere: Sphere) -> Flow:
    """One spherical harmonic in Σ, with the pressure of an adiabatic compression."""
    parameters = scales.parameters
    mode = (sphere.l == parameters.mode_degree) & (sphere.m == parameters.mode_order)
    shape = sphere.synthesise_scalar(mode.astype(complex))
    shape /= np.abs(shape).max()
    sigma = (1 + parameters.perturbation) ** shape
    _, _, v_theta, v_phi = _build_corotating_flow(scales, sphere)
    return sigma, scales.pressure * sigma ** _compute_adiabatic_index(scales), v_theta, v_phi


def _compute_adiabatic_index(scales: Scales) -> float:
    """∂ln Π/∂ln Σ of the background, along dE = (E + Π) dΣ/Σ."""
    one, shift = np.ones(1), 1e-5
    g, pressure = scales.gravity * one, scales.pressure * one
    ratio = closure.compute_energy_from_pressure(scales, one, g, pressure) / pressure
    energy_index = 1 + 1 / ratio[0]
    sigma = np.exp([-shift, shift])
    energy = ratio * pressure * sigma**energy_index
    radiation = closure.solve_radiation_from_energy(scales, sigma, g, energy)
    below, above = np.log(closure.compute_energy_per_pressure(radiation, scales.complete))
    return float(energy_index - (above - below) / (2 * shift))


def _build_tilted_flow(scales: Scales, sphere: Sphere) -> Flow:
    """Rigid rotation about a tilted axis, balanced by the pressure gradient: ∇Π = Σ ∇|v|²/2."""
    parameters = scales.parameters
    theta, phi = sphere.build_mesh()
    omega = 2 * math.pi * scales.rate(parameters.flow_period)
    tilt = math.radians(parameters.flow_tilt)
    omega_x, omega_z = omega * math.sin(tilt), omega * math.cos(tilt)
    v_theta = -omega_x * np.sin(phi)
    v_phi = omega_z * np.sin(theta) - omega_x * np.cos(theta) * np.cos(phi)
    pressure_excess = (v_theta**2 + v_phi**2) / (2 * scales.pressure)
    if parameters.eos == "polytropic":
        gamma = parameters.polytropic_gamma
        sigma = (1 + pressure_excess * (gamma - 1) / gamma) ** (1 / (gamma - 1))
        return sigma, scales.pressure * sigma**gamma, v_theta, v_phi
    return np.ones_like(pressure_excess), scales.pressure * (1 + pressure_excess), v_theta, v_phi


_FLOW_BUILDERS = {
    "corotating": _build_corotating_flow,
    "split_sphere": _build_split_sphere_flow,
    "sound_mode": _build_sound_mode_flow,
    "tilted_flow": _build_tilted_flow,
}
