"""A smooth flow with no symmetry, known at every point, and files of it for `initial_file`."""

import numpy as np


def compute_gauss_colatitudes(count):
    return np.degrees(np.arccos(-np.polynomial.legendre.leggauss(count)[0]))


_STEPS = np.linspace(0, 2 * np.pi, 50, endpoint=False)

#: Colatitudes and longitudes in degrees.
GRIDS = {
    "poles and seam": (np.linspace(0, 180, 37), np.linspace(0, 360, 73)),
    "cell centres, south first": (np.arange(175, 0, -10), np.arange(-175, 180, 10)),
    "gauss, odd": (compute_gauss_colatitudes(21), np.arange(45) * 8),
    "uneven": (
        np.degrees(np.arccos(np.linspace(0.99, -0.99, 100))),
        np.degrees(_STEPS + 0.5 * np.sin(_STEPS)),
    ),
}


def build_asymmetric_flow(colatitude_deg, longitude_deg):
    """The fields in cgs. The flow crosses both poles, and has vorticity and divergence."""
    theta, phi = np.meshgrid(np.radians(colatitude_deg), np.radians(longitude_deg), indexing="ij")
    x, y, z = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)
    velocity = 2.6e9 * np.array([-y + 0.2 + 0.1 * z, x + 0.1 * y * z, 0.3 * x * y])
    south = np.array([z * np.cos(phi), z * np.sin(phi), -np.sin(theta)])
    east = np.array([-np.sin(phi), np.cos(phi), 0 * phi])
    return {
        "sigma": 1e8 * np.exp(0.3 * x - 0.2 * y * z),
        "pressure": 7e24 * (1 + 0.2 * y + 0.1 * z),
        "v_theta": (velocity * south).sum(axis=0),
        "v_phi": (velocity * east).sum(axis=0),
    }


def save_flow(path, colatitude=None, longitude=None, /, **changes):
    """Write the flow and return the path. A change to None omits that array."""
    if colatitude is None:
        colatitude, longitude = GRIDS["poles and seam"]
    arrays = {"colatitude_deg": colatitude, "longitude_deg": longitude}
    arrays |= build_asymmetric_flow(colatitude, longitude) | changes
    np.savez(path, **{name: values for name, values in arrays.items() if values is not None})
    return path
