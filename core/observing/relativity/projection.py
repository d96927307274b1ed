"""Evaluation of the surface record on rings around an axis."""

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.linalg import expm
from scipy.special import sph_legendre_p_all

from spreadlayer.core.observing.relativity.image import RingFields
from spreadlayer.core.physics.closure import Real


class RingProjection:
    """Rotates the coefficients so that the observer is at the pole, then sums them ring by ring.

    SHTns sums only on its own latitudes, whereas light bending sets those of the rings. Every
    stage is a product of a small matrix with a block of samples, which is the last axis.

    >>> rows = np.zeros((4, 3, 1), np.complex64)
    >>> rows[:, 0] = np.sqrt(4 * np.pi) * 1e24  # a uniform flux in erg/s/cm², at rest
    >>> projection = RingProjection(0, 0.5, np.array([0.1, 1.0]), azimuth_count=8)
    >>> projection.sum_orders(projection.compute_orders(rows)).flux.shape
    (2, 8, 4)
    """

    def __init__(
        self,
        degree: int,
        colatitude: float,
        psi: Real,
        azimuth_count: int,
        dtype: DTypeLike = float,
        max_order: int | None = None,
    ):
        """`colatitude` is the axis's and `psi` each ring's angle from the axis, in rad.

        Orders about that axis above `max_order` are omitted.
        """
        max_order = degree if max_order is None else max_order
        degrees = np.concatenate([np.arange(m, degree + 1) for m in range(degree + 1)])
        self._rotations = [
            (np.flatnonzero(degrees == n), _build_rotation_matrices(n, colatitude).astype(dtype))
            for n in range(degree + 1 if colatitude else 0)
        ]
        self._legendre = [
            (value.astype(dtype), gradient.astype(dtype))
            for value, gradient in _compute_legendre_tables(degree, max_order, psi)
        ]
        self._fourier = _build_fourier_matrix(max_order, azimuth_count).astype(dtype)
        self._ring_count = len(psi)

    def compute_orders(self, rows: NDArray[np.complex64]) -> Real:
        """Return the Fourier coefficients as (field, Re and Im of each m, ring, sample).

        `rows` has the shape (sample, field, coefficient).
        """
        by_field = rows.transpose(1, 2, 0)
        dtype = self._fourier.dtype
        parts = np.stack([by_field.real, by_field.imag], axis=1).astype(dtype, order="C")
        for indices, rotation in self._rotations:
            parts[:, :, indices] = rotation @ parts[:, :, indices]

        # v_θ and v_φ are ∂/∂ψ of S and −T, plus m/sin ψ times iT and iS.
        flux, s, t = parts
        potentials = np.empty((2, 2, flux.shape[1], 2, len(rows)), dtype)
        potentials[0, ..., 0, :], potentials[0, ..., 1, :] = s, (-t[1], t[0])
        potentials[1, ..., 0, :], potentials[1, ..., 1, :] = -t, (-s[1], s[0])
        potentials = potentials.reshape(2, 2, -1, len(rows))
        orders = np.empty((3, len(self._legendre), 2, self._ring_count, len(rows)), dtype)
        stop = 0
        for m, (value, gradient) in enumerate(self._legendre):
            start, stop = stop, stop + value.shape[1]
            np.matmul(value, flux[:, start:stop], out=orders[0, m])
            np.matmul(gradient, potentials[:, :, 2 * start : 2 * stop], out=orders[1:, m])
        return orders.reshape(3, -1, self._ring_count, len(rows))

    def sum_orders(self, orders: Real) -> RingFields:
        """Return Q⁻ and v for the result of `compute_orders`, or for a slice of its rings."""
        values = self._fourier @ orders.reshape(*orders.shape[:2], -1)
        return RingFields(*values.reshape(3, -1, *orders.shape[2:]).swapaxes(1, 2))


def _build_rotation_matrices(degree: int, angle: float) -> Real:
    """The matrices for real and imaginary parts that rotate (θ = angle, φ = 0) to the pole.

    They are Wigner's d = exp(i·angle·J_y), folded onto m ≥ 0 with f(l, −m) = (−1)^m f(l, m)*.
    """
    m = np.arange(-degree, degree)
    raising = np.diag(np.sqrt((degree - m) * (degree + m + 1.0)), -1)
    wigner = expm(angle * (raising - raising.T) / 2)
    direct = wigner[degree:, degree:]
    mirrored = wigner[degree:, degree::-1] * (-1.0) ** np.arange(degree + 1)
    mirrored[:, 0] = 0
    return np.stack([direct + mirrored, direct - mirrored])


def _compute_legendre_tables(degree: int, max_order: int, psi: Real) -> list[tuple[Real, Real]]:
    """For each m: P as (ring, degree from m on), and dP/dψ and mP/sin ψ in alternating columns.

    Around a very compact star a ring may lie beyond ψ = π, where it is a second image.
    """
    folded = np.arccos(np.cos(psi))
    value, derivative = sph_legendre_p_all(degree, max_order, folded, diff_n=1)
    sine = np.sin(psi)
    tables = []
    for m in range(max_order + 1):
        gradient = np.stack([derivative[m:, m] * np.sign(sine), value[m:, m] * m / sine], axis=1)
        tables.append((value[m:, m].T.copy(), gradient.reshape(-1, len(psi)).T.copy()))
    return tables


def _build_fourier_matrix(degree: int, azimuth_count: int) -> Real:
    """The matrix from real and imaginary parts of each m to values around a ring."""
    m = np.arange(degree + 1)
    angle = np.outer(2 * np.pi * np.arange(azimuth_count) / azimuth_count, m)
    multiplicity = np.where(m > 0, 2.0, 1.0)
    harmonics = np.stack([multiplicity * np.cos(angle), -multiplicity * np.sin(angle)], axis=-1)
    return harmonics.reshape(azimuth_count, -1)
