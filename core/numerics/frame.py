"""Conversion between the solver's fields, on a rotating grid about the disc axis, and snapshots."""

import math
from collections.abc import Sequence

import numpy as np

from spreadlayer.core.constants import C
from spreadlayer.core.numerics.sphere import (
    Real,
    Spectral,
    SpectralRotation,
    Sphere,
    resize_spectrum,
)
from spreadlayer.core.physics.scales import Scales

#: The members of a snapshot that form a state, in the order of its rows.
STATE_NAMES = ("spheroidal", "toroidal", "sqrt_sigma", "sqrt_energy", "tracer")


class FrameTransform:
    """`phase` is always the inertial longitude, about the disc axis, of the grid's meridian 0."""

    def __init__(self, scales: Scales, sphere: Sphere):
        self._sphere, self._spin = sphere, scales.spin
        self.tilt = math.radians(scales.parameters.inclination)
        self._to_star = SpectralRotation(sphere.l_max, self.tilt)
        q_unit = math.sqrt(scales.sigma)
        units = [q_unit * C, q_unit * C, q_unit, q_unit * C, 1.0]
        self._units = np.array(units)[:, None]

    def to_star_frame(self, spectral: Spectral, phase: float) -> Spectral:
        """The same field about the star's axis, in the inertial frame, with all orders."""
        if missing_count := len(self._sphere.m) - len(spectral):
            spectral = np.pad(spectral, (0, missing_count))
        return self._to_star(spectral * np.exp(-1j * phase * self._sphere.m))

    def rotate_vector_to_star(self, vector: Sequence[float]) -> Real:
        """The components about the star's axis of a vector given about the disc's."""
        x, y, z = vector
        cos, sin = math.cos(self.tilt), math.sin(self.tilt)
        return np.array([cos * x + sin * z, y, cos * z - sin * x])

    def compute_star_coordinates(self, theta: float, phi: float) -> tuple[float, float]:
        """Colatitude and longitude about the star's axis, in degrees, of an inertial direction."""
        sin = math.sin(theta)
        x, y, z = self.rotate_vector_to_star(
            [sin * math.cos(phi), sin * math.sin(phi), math.cos(theta)]
        )
        return math.degrees(math.atan2(math.hypot(x, y), z)), math.degrees(math.atan2(y, x)) % 360

    def to_snapshot(self, fields: Spectral, phase: float) -> dict[str, Spectral]:
        rows = np.array([self.to_star_frame(row, phase) for row in fields])
        rows[:2] += self._compute_corotation(rows[2])
        return dict(zip(STATE_NAMES, rows * self._units, strict=True))

    def to_solver_fields(self, snapshot: dict[str, Spectral]) -> Spectral:
        """The state, at phase zero, from a snapshot of any resolution."""
        l_max = self._sphere.l_max
        rows = (
            np.array([resize_spectrum(snapshot[name], l_max) for name in STATE_NAMES]) / self._units
        )
        rows[:2] -= self._compute_corotation(rows[2])
        to_disc = SpectralRotation(l_max, -self.tilt)
        return np.array([to_disc(row) for row in rows])

    def _compute_corotation(self, root_sigma: Spectral) -> Spectral:
        """The potentials of √Σ v_NS."""
        sphere = self._sphere
        eastward = (
            sphere.synthesise_scalar(root_sigma) * self._spin * np.sin(sphere.colatitude)[:, None]
        )
        return np.array(sphere.analyse_vector(np.zeros_like(eastward), eastward))
