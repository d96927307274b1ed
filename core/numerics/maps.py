"""Physical fields on the grid, from a snapshot."""

import numpy as np

from spreadlayer.core.constants import C
from spreadlayer.core.numerics.controller_state import MIN_FLOOR_LEVEL
from spreadlayer.core.numerics.native import get_pointer, kernels
from spreadlayer.core.numerics.sphere import Real, Spectral, Sphere
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.physics import closure
from spreadlayer.core.physics.scales import Scales

#: The lower bound on √Σ and √E as divisors, relative to their means.
_MIN_DIVISOR = 1e-3


def compute_maps(parameters: Parameters, snapshot: dict[str, Spectral]) -> dict[str, Real]:
    """The fields of `quantities.MAPS`, in cgs, indexed (colatitude, longitude)."""
    sphere = Sphere(parameters.resolution)
    maps = compute_fluid_maps(parameters, sphere, snapshot)
    spheroidal, toroidal = sphere.analyse_vector(maps["v_theta"], maps["v_phi"])
    ell = sphere.l * (sphere.l + 1) / Scales(parameters).length
    return maps | {
        "flux": sphere.synthesise_scalar(snapshot["sqrt_flux"]) ** 2,
        "vorticity": sphere.synthesise_scalar(ell * toroidal),
        "divergence": sphere.synthesise_scalar(-ell * spheroidal),
    }


def compute_velocity(sphere: Sphere, snapshot: dict[str, Spectral]) -> tuple[Real, Real]:
    """v_θ and v_φ in cm/s."""
    divisor = _clip_divisor(sphere.synthesise_scalar(snapshot["sqrt_sigma"]))
    w_theta, w_phi = sphere.synthesise_vector(snapshot["spheroidal"], snapshot["toroidal"])
    return w_theta / divisor, w_phi / divisor


def compute_fluid_maps(
    parameters: Parameters, sphere: Sphere, snapshot: dict[str, Spectral]
) -> dict[str, Real]:
    """Σ, the thermal energy E, Π, β, the tracer and the velocity."""
    scales = Scales(parameters)
    energy_unit = scales.sigma * C**2
    sigma = _clip_divisor(sphere.synthesise_scalar(snapshot["sqrt_sigma"])) ** 2 / scales.sigma
    v_theta, v_phi = compute_velocity(sphere, snapshot)
    g = _compute_gravity(scales, sphere, v_theta, v_phi)
    if parameters.eos == "polytropic":
        pressure = closure.compute_polytropic_pressure(scales, sigma)
        energy = pressure / (parameters.polytropic_gamma - 1)
        radiation = closure.solve_radiation_from_pressure(scales, sigma, g, pressure)
    else:
        energy = _clip_divisor(sphere.synthesise_scalar(snapshot["sqrt_energy"])) ** 2 / energy_unit
        radiation = _solve_radiation(scales, sigma, g, energy)
        pressure = energy / closure.compute_energy_per_pressure(radiation, scales.complete)
        energy = energy - scales.complete * pressure
    return {
        "sigma": sigma * scales.sigma,
        "energy": energy * energy_unit,
        "pressure": pressure * energy_unit,
        "beta": 1 - radiation,
        "tracer": sphere.synthesise_scalar(snapshot["tracer"]),
        "v_theta": v_theta,
        "v_phi": v_phi,
    }


def compute_max_thickness(
    parameters: Parameters, sphere: Sphere, snapshot: dict[str, Spectral]
) -> float:
    """The maximum H/R outside cavities. A snapshot stores no floors, so they are estimated from its
    grid-scale residual.
    """
    scales, maps = Scales(parameters), compute_fluid_maps(parameters, sphere, snapshot)
    g = _compute_gravity(scales, sphere, maps["v_theta"], maps["v_phi"])
    thickness = closure.compute_thickness(maps["sigma"], g, maps["pressure"] / C**2)
    x = sphere.l * (sphere.l + 1) / (sphere.l_max * (sphere.l_max + 1))
    residual = np.abs(sphere.synthesise_scalar(x**2 * snapshot["sqrt_sigma"])).max()
    return float(
        thickness.max(where=np.sqrt(maps["sigma"]) > MIN_FLOOR_LEVEL * residual, initial=0)
    )


def convert_snapshot(
    snapshot: dict[str, Spectral], source: Parameters, target: Parameters
) -> dict[str, Spectral]:
    """Convert a snapshot of the run `source` to an initial state for `target`.

    If their `equations` differ, the energy is converted at fixed Σ, v and Π.
    """
    if source.equations == target.equations:
        return snapshot
    sphere, scales = Sphere(source.resolution), Scales(target)
    maps = compute_fluid_maps(source, sphere, snapshot)
    g, unit = _compute_gravity(scales, sphere, maps["v_theta"], maps["v_phi"]), scales.sigma * C**2
    sigma, pressure = maps["sigma"] / scales.sigma, maps["pressure"] / unit
    energy = closure.compute_energy_from_pressure(scales, sigma, g, pressure) * unit
    return snapshot | {"sqrt_energy": sphere.analyse_scalar(np.sqrt(energy))}


def _solve_radiation(scales: Scales, sigma: Real, g: Real, energy: Real) -> Real:
    """1 − β from the kernel, the fast form of `closure.solve_radiation_from_energy`."""
    k = closure.compute_k_times_energy(scales, sigma, g) / energy
    root, offset = np.empty_like(k), closure.get_energy_offset(scales.complete)
    kernels.solve_radiation_roots(get_pointer(k), get_pointer(root), k.size, False, offset)
    return np.square(root * root)


def _compute_gravity(scales: Scales, sphere: Sphere, v_theta: Real, v_phi: Real) -> Real:
    """g in code units, from a velocity in cm/s."""
    star_speed = scales.spin * np.sin(sphere.colatitude)[:, None]
    return closure.compute_gravity(scales, (v_theta**2 + v_phi**2) / C**2, star_speed**2)


def _clip_divisor(root: Real) -> Real:
    return np.maximum(root, _MIN_DIVISOR * root.mean())
