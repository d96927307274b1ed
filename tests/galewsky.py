"""The unstable jet of Galewsky, Scott & Polvani (2004, Tellus A 56, 429), and its reference."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from spreadlayer.core.constants import C

# Dedalus 3.0.5 (Burns et al. 2020) on 128 latitudes with degrees up to 126, no dissipation and RK4
# at 150 s: the mean of v_θ² over the sphere, in m²/s², against hours.
DEDALUS = {96: 5.94864529, 108: 20.1141334, 120: 41.4269784, 132: 57.2066806, 144: 62.0810043}

# The planet, in SI units, and the default star. Speeds scale with ΩR, and times with 1/Ω.
RADIUS, OMEGA, GRAVITY, DEPTH = 6.37122e6, 7.292e-5, 9.80616, 1e4
STAR_RADIUS, STAR_OMEGA, SIGMA0 = 12.5e5, 2 * np.pi / 0.003, 1e8
SPEED = STAR_OMEGA * STAR_RADIUS / (OMEGA * RADIUS)  # cm/s on the star for 1 m/s on the planet
HOUR = 3600 * OMEGA / STAR_OMEGA


def compute_jet_speed(latitude):
    south, north = np.pi / 7, np.pi / 2 - np.pi / 7
    product = np.minimum((latitude - south) * (latitude - north), -1e-9)
    return 80 * np.exp(1 / product + 4 / (north - south) ** 2)


def compute_balanced_depth(latitude):
    fine = np.linspace(-np.pi / 2, np.pi / 2, 20001)
    u = compute_jet_speed(fine)
    slope = -RADIUS * u * (2 * OMEGA * np.sin(fine) + np.tan(fine) * u / RADIUS) / GRAVITY
    depth = cumulative_trapezoid(slope, fine, initial=0)
    return np.interp(latitude, fine, DEPTH + depth - np.average(depth, weights=np.cos(fine)))


LATITUDE = np.arcsin(np.polynomial.legendre.leggauss(128)[0][::-1])[:, None]
LONGITUDE = np.linspace(0, 2 * np.pi, 256, endpoint=False)


def compute_planet_fields():
    """The jet in SI units, with the bump of Dedalus's example, which is cut off at longitude 0."""
    bump = np.exp(-((3 * LONGITUDE) ** 2) - (15 * (np.pi / 4 - LATITUDE)) ** 2)
    depth = compute_balanced_depth(LATITUDE) + 120 * np.cos(LATITUDE) * bump
    return {"depth": depth, "eastward": compute_jet_speed(LATITUDE) + 0 * depth}


def write_initial_state(directory):
    """Write the jet on the default star, and return the parameters of its run."""
    depth, eastward = compute_planet_fields().values()
    eastward = SPEED * eastward + STAR_OMEGA * STAR_RADIUS * np.cos(LATITUDE)
    np.savez(
        directory / "jet.npz", colatitude_deg=90 - np.degrees(LATITUDE[:, 0]),
        longitude_deg=np.degrees(LONGITUDE), sigma=SIGMA0 * depth / DEPTH, v_theta=0 * depth,
        v_phi=eastward,
    )  # fmt: skip
    return {
        "initial_file": directory / "jet.npz", "mdot": 0, "eos": "polytropic",
        "polytropic_gamma": 2,
        "background_cs2": GRAVITY * DEPTH * SPEED**2 / (2 * C**2 * (0.34 * SIGMA0) ** 0.25),
        "duration": 144 * HOUR, "sample_interval": 12 * HOUR, "tracer": False,
    }  # fmt: skip
