"""Interpolation from one grid of colatitudes and longitudes to another.

A meridian and the opposite one form a great circle, along which every smooth field is periodic.
Interpolation along these circles therefore needs no special case at the poles. The southward and
eastward unit vectors both reverse there, so the velocity components change sign.
"""

from itertools import permutations

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.sparse import csr_array

from spreadlayer.core.parameters.initial_state.arrays import GriddedFlow, IndexArray, Real

#: On a nearly uniform grid, a spline of this degree is almost as accurate as a Fourier series.
_UNIFORM_SPLINE_DEGREE = 11
#: Maximum ratio of the widest to the narrowest gap of a nearly uniform grid, such as a Gauss grid.
_MAX_UNIFORM_GAP_RATIO = 1.6
#: On other grids, the Lagrange stencil has this many points on each side of a gap.
_STENCIL_HALF_WIDTH = 5
#: Minimum spacing of the stencil points, as a fraction of that gap.
_MIN_SPACING_FRACTION = 0.8
#: Points of periodic padding, across which the spline's boundary effect decays by 1e-14.
_PERIODIC_PADDING = 80


def regrid_flow(flow: GriddedFlow, colatitude_deg: Real, longitude_deg: Real) -> dict[str, Real]:
    """Return the flow's fields on another grid, indexed (colatitude, longitude)."""

    def interpolate_field(values: Real, sign: int) -> Real:
        both_sides = np.concatenate([longitude_deg, longitude_deg + 180])
        near, far = np.split(
            _interpolate_periodic(flow.longitude_deg, values.T, both_sides).T, 2, axis=1
        )
        off_pole = flow.colatitude_deg % 180 > 0
        circle = np.concatenate([flow.colatitude_deg, 360 - flow.colatitude_deg[off_pole][::-1]])
        return _interpolate_periodic(
            circle, np.concatenate([near, sign * far[off_pole][::-1]]), colatitude_deg
        )

    def interpolate_positive(values: Real) -> Real:
        """Interpolate ln(values) instead if the direct result undershoots at a steep edge."""
        result = interpolate_field(values, 1)
        if result.min() > values.min() / 2:
            return result
        return np.exp(interpolate_field(np.log(values), 1))

    return {
        name: interpolate_field(values, -1)
        if name.startswith("v_")
        else interpolate_positive(values)
        for name, values in flow.fields.items()
    }


def _interpolate_periodic(angles: Real, values: Real, target_angles: Real) -> Real:
    """Interpolate along the first axis, which has a period of 360°. Angles are in degrees."""
    target_angles = angles[0] + (target_angles - angles[0]) % 360
    gaps = np.diff(angles, append=angles[0] + 360)
    if gaps.max() > _MAX_UNIFORM_GAP_RATIO * gaps.min():
        return _build_interpolation_matrix(angles, target_angles) @ values
    knots, index = _pad_periodic(angles, _PERIODIC_PADDING)
    return make_interp_spline(knots, values[index], _UNIFORM_SPLINE_DEGREE)(target_angles)


def _pad_periodic(angles: Real, count: int) -> tuple[Real, IndexArray]:
    """Return `angles` padded periodically by `count` at each end, and each one's original index."""
    turns, index = np.divmod(np.arange(-count, len(angles) + count), len(angles))
    return angles[index] + 360 * turns, index


def _build_interpolation_matrix(angles: Real, target_angles: Real) -> csr_array:
    """Return the matrix that interpolates from unevenly spaced `angles` to `target_angles`.

    A polynomial through close points extrapolates their slope across an adjacent wide gap, which
    amplifies noise and edges by powers of the gap ratio. The stencil therefore skips such points.
    """
    knots, index = _pad_periodic(angles, _STENCIL_HALF_WIDTH * len(angles))
    after = np.searchsorted(knots, target_angles, side="right")
    spacing = _MIN_SPACING_FRACTION * (knots[after] - knots[after - 1])
    stencil = [after - 1, after]
    for _ in range(_STENCIL_HALF_WIDTH - 1):
        earlier = np.searchsorted(knots, knots[stencil[0]] - spacing, side="right") - 1
        stencil = [earlier, *stencil, np.searchsorted(knots, knots[stencil[-1]] + spacing)]
    points = np.array(stencil)

    weights, nodes = np.ones(points.shape), knots[points]
    for i, j in permutations(range(len(points)), 2):  # Lagrange's formula
        weights[i] *= (target_angles - nodes[j]) / (nodes[i] - nodes[j])
    rows = np.broadcast_to(np.arange(len(target_angles)), points.shape)
    indices = (rows.ravel(), index[points].ravel())
    return csr_array((weights.ravel(), indices), shape=(len(target_angles), len(angles)))
