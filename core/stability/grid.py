"""A stretched colatitude grid, refined where the layer varies, with high-order differences.

The colatitude θ is a smooth function of ξ, in which the points are uniform from pole to pole.
Stencils extend across a pole to the opposite meridian, where a scalar that varies as exp(imφ) has
the sign (−1)^m and vector components have the opposite sign. That sign is the argument `parity`.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from scipy import fft, sparse
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.ndimage import gaussian_filter1d

from spreadlayer.core.physics.closure import Real

#: Points on each side of a stencil. Differences have twice this order.
STENCIL_HALF_WIDTH = 6

#: Width of the Gaussian that smooths the point density, as a fraction of the meridian.
_SMOOTHING_FRACTION = 0.02
_KNOTS = 512


class MeridianGrid:
    """`size` colatitudes from pole to pole, symmetric about the equator. `size` must be even."""

    def __init__(self, size: int, stretch: Callable[[Real], Real] = np.asarray):
        self.size = size
        self.uniform_coordinate = (np.arange(size) + 0.5) * (np.pi / size)
        self.colatitude = stretch(self.uniform_coordinate)
        self.sine = np.sin(self.colatitude)
        #: Local grid spacing Δθ in rad.
        self.spacing = np.pi / size + _build_first_difference(size, -1) @ (
            self.colatitude - self.uniform_coordinate
        )

    @cached_property
    def weights(self) -> Real:
        """The solid angle of each ring, by Fejér's first rule in ξ."""
        moments = np.zeros(self.size)
        moments[::2] = 2 / (1 - np.arange(0, self.size, 2) ** 2.0)
        return 2 * fft.dct(moments, 3) * self.spacing * self.sine / np.sin(self.uniform_coordinate)

    def build_derivative_matrix(self, parity: int) -> sparse.csr_array:
        """∂/∂θ."""
        return sparse.diags_array(1 / self.spacing) @ _build_first_difference(self.size, parity)


def interpolate_fields(nodes: Real, values: Real, parity: int | Real, colatitude: Real) -> Real:
    """Interpolate `values` along the last axis to `colatitude`, with a spline of degree 7."""
    padded_nodes = np.concatenate([-nodes[::-1], nodes, 2 * np.pi - nodes[::-1]])
    reflected = parity * values[..., ::-1]
    fields = np.concatenate([reflected, values, reflected], axis=-1)
    return make_interp_spline(padded_nodes, fields, 7, axis=-1)(colatitude)


def build_stretch_map(colatitude: Real, density: Real) -> CubicSpline:
    """Return θ(ξ) for a grid whose points per radian are proportional to the smoothed `density`.

    The density is smoothed in ξ, so that the ratio of adjacent spacings stays near 1 for any
    `density`. Smoothing changes ξ, so it is iterated.
    """
    knots = np.linspace(0, np.pi, _KNOTS + 1)
    cell_edges = np.concatenate([[0], (colatitude[1:] + colatitude[:-1]) / 2, [np.pi]])
    integral = np.concatenate([[0], np.cumsum((density + density[::-1]) * np.diff(cell_edges))])
    edges = np.interp(knots, integral * (np.pi / integral[-1]), cell_edges)
    for _ in range(20):
        cell_density = np.diff(np.interp(edges, cell_edges, integral)) / np.diff(edges)
        smoothed = gaussian_filter1d(
            cell_density, _SMOOTHING_FRACTION * _KNOTS, mode="reflect", truncate=6
        )
        point_index = np.concatenate([[0], np.cumsum(smoothed * np.diff(edges))])
        edges = (edges + np.interp(knots, point_index * (np.pi / point_index[-1]), edges)) / 2
    spacings = gaussian_filter1d(
        np.diff(edges), _SMOOTHING_FRACTION * _KNOTS / 4, mode="reflect", truncate=6
    )
    edges = np.concatenate([[0], np.cumsum(spacings + spacings[::-1])])
    return CubicSpline(knots, edges * (np.pi / edges[-1]), bc_type="natural")


@cache
def _build_first_difference(size: int, parity: int) -> sparse.csr_array:
    forward_weights = [
        (-1) ** (k + 1)
        * math.comb(2 * STENCIL_HALF_WIDTH, STENCIL_HALF_WIDTH + k)
        / (k * math.comb(2 * STENCIL_HALF_WIDTH, STENCIL_HALF_WIDTH))
        for k in range(1, STENCIL_HALF_WIDTH + 1)
    ]
    return _build_stencil_matrix(
        size, parity, [-c for c in forward_weights[::-1]] + [0.0] + forward_weights
    )


@cache
def build_high_order_difference(size: int, parity: int) -> sparse.csr_array:
    """Return the `STENCIL_HALF_WIDTH`-th difference, with unit gain at the Nyquist wavenumber."""
    weights = [
        (-1) ** k * math.comb(STENCIL_HALF_WIDTH, k) / 2**STENCIL_HALF_WIDTH
        for k in range(STENCIL_HALF_WIDTH + 1)
    ]
    return _build_stencil_matrix(size, parity, weights)


def _build_stencil_matrix(size: int, parity: int, weights: list[float]) -> sparse.csr_array:
    """Return the matrix of a centred stencil, reflected at the poles with the sign `parity`."""
    rows = np.repeat(np.arange(size), len(weights))
    columns = rows + np.tile(np.arange(len(weights)) - len(weights) // 2, size)
    inside = (columns >= 0) & (columns < size)
    values = np.tile(weights, size) * np.where(inside, 1, parity)
    columns = np.where(inside, columns, (-1 - columns) % size)
    return sparse.csr_array((values, (rows, columns)), shape=(size, size))
