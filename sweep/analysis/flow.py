"""Diagnostics of the flow, from longitude-averaged profiles and maps. Arrays are in cgs units."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core import constants
from spreadlayer.core.parameters import Parameters

Array = NDArray[np.float64]


def compute_eddington_flux(parameters: Parameters) -> float:
    """Return GMc/(κR²) in erg/(s cm²)."""
    gm = constants.G * parameters.mass * constants.M_SUN
    return gm * constants.C / (parameters.opacity * (parameters.radius * constants.KM) ** 2)


def compute_reynolds_stress(mean: Mapping[str, Array]) -> Array:
    """Return T = ⟨Σ (v_θ − ⟨v_θ⟩)(v_φ − ⟨v_φ⟩)⟩ in erg/cm². Positive is southward.

    `mean` contains the time-averaged profiles, so that ⟨…⟩ averages time and longitude.
    Expanded, T = ⟨Σ v_θ v_φ⟩ − ⟨v_θ⟩⟨Σ v_φ⟩ − ⟨v_φ⟩⟨Σ v_θ⟩ + ⟨Σ⟩⟨v_θ⟩⟨v_φ⟩.
    """
    v_theta, v_phi = mean["v_theta"], mean["v_phi"]
    return (
        mean["momentum_flux"]
        - v_theta * mean["momentum_phi"]
        - v_phi * mean["momentum_theta"]
        + mean["sigma"] * v_theta * v_phi
    )


def compute_total_std(zonal_mean: Array, zonal_std: Array) -> Array:
    """Return the standard deviation in time and longitude, from (time, latitude) arrays.

    By the law of total variance it is √(mean(zonal_std²) + var(zonal_mean)).
    """
    return np.sqrt(np.mean(zonal_std**2, axis=0) + np.var(zonal_mean, axis=0))


def compute_rotation_rate(v_phi: Array, colatitude: Array, radius: float) -> Array:
    """Return Ω = v_φ / (R sin θ) in rad/s, with θ in radians and R in cm."""
    return v_phi / (radius * np.sin(colatitude))


def compute_epicyclic_squared(omega: Array, colatitude: Array) -> Array:
    """Return Ω_e² = 2Ω cot θ ∂(Ω sin²θ)/∂θ in 1/s². It is negative where the flow is unstable.

    Abolmasov, Nättilä & Poutanen (2020), Appendix C. The product is differentiated analytically,
    Ω_e² = 4Ω² cos²θ + Ω sin 2θ ∂Ω/∂θ, so that rigid rotation gives 2Ω cos θ on any grid.
    """
    shear = np.gradient(omega, colatitude, edge_order=2)
    return (2 * omega * np.cos(colatitude)) ** 2 + omega * np.sin(2 * colatitude) * shear


def compute_inertial_mode_frequency(omega: Array, colatitude: Array, m: int) -> Array:
    """Return f = |Ω_e + mΩ| / 2π in Hz, and NaN where Ω_e² < 0."""
    squared = compute_epicyclic_squared(omega, colatitude)
    return np.abs(np.sqrt(np.where(squared >= 0, squared, np.nan)) + m * omega) / (2 * np.pi)


def extract_band_signal(curve: Array, dt: float, frequency: float, fwhm: float) -> np.ndarray:
    """Return the analytic signal of `curve`, band-passed to `frequency` ± `fwhm` in Hz."""
    half_width = min(max(fwhm, 3 / (curve.size * dt)), frequency / 2)
    in_band = np.abs(np.fft.fftfreq(curve.size, dt) - frequency) <= half_width
    return np.fft.ifft(np.fft.fft(curve - curve.mean()) * in_band)


def compute_coherent_rms(field: Array, signal: np.ndarray) -> tuple[Array, Array]:
    """Return, by latitude, the rms that is coherent with a complex `signal`, and its noise level.

    `field` has the shape (time, latitude, longitude), and each grid point is regressed on
    `signal`. The times may be many periods apart, since `signal` gives the phase of each.
    """
    design = np.column_stack([signal.real, signal.imag])
    basis = np.linalg.qr(design - design.mean(axis=0))[0]
    deviation = field - field.mean(axis=0)
    explained = np.sum(np.tensordot(basis.T, deviation, 1) ** 2, axis=0).mean(axis=1) / len(signal)
    residual = np.maximum(np.mean(deviation**2, axis=(0, 2)) - explained, 0)
    return np.sqrt(explained), np.sqrt(residual * 2 / (len(signal) - 3))


def filter_azimuthal_order(values: Array, m: int | None) -> Array:
    """Keep only the azimuthal order `m` of a map, so that the other orders add no noise."""
    if m is None:
        return values
    coefficients = np.fft.rfft(values)
    return np.fft.irfft(coefficients * (np.arange(coefficients.shape[1]) == m), values.shape[1])
