"""The surface record: what a run stores at each sample for relativistic and band light curves.

One row is a complex64 array of shape (3, n). It contains the orthonormal spherical-harmonic
coefficients (m ≥ 0, m-major, with the Condon–Shortley phase) of the flux Q⁻ in erg/s/cm², and of
the potentials S and T of the velocity in cm/s on the unit sphere:

    v_θ = ∂S/∂θ + (1/sin θ) ∂T/∂φ,    v_φ = (1/sin θ) ∂S/∂φ − ∂T/∂θ
"""

import math
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core.parameters import Parameters

#: The `surface_degree` that a campaign uses when an observer needs the record.
#: benchmarks/surface_degree.py measures the truncation error.
DEFAULT_DEGREE = 32

FIELDS = ("flux", "spheroidal", "toroidal")


class HarmonicTransform(Protocol):
    """The members of `numerics.sphere.Sphere` that `encode_surface` uses."""

    l: NDArray[Any]  # noqa: E741

    def analyse_scalar(self, field: NDArray[np.float64], /) -> NDArray[np.complex128]: ...

    def analyse_vector(
        self, v_theta: NDArray[np.float64], v_phi: NDArray[np.float64], /
    ) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]: ...


def encode_surface(
    sphere: HarmonicTransform, fields: Mapping[str, NDArray[np.float64]], degree: int
) -> NDArray[np.complex64]:
    """Encode `Solver.compute_surface()` as one row, to `degree` or the sphere's l_max if lower.

    The fields are "flux" in erg/s/cm², and "v_theta" and "v_phi" in cm/s.

    >>> from spreadlayer.core.numerics.sphere import Sphere
    >>> sphere = Sphere(16)
    >>> shape = len(sphere.colatitude), len(sphere.longitude)
    >>> fields = dict.fromkeys(("flux", "v_theta", "v_phi"), np.ones(shape))
    >>> encode_surface(sphere, fields, 2).shape
    (3, 6)
    """
    spheroidal, toroidal = sphere.analyse_vector(fields["v_theta"], fields["v_phi"])
    row = np.stack([sphere.analyse_scalar(fields["flux"]), spheroidal, toroidal])
    return row[:, sphere.l <= degree].astype(np.complex64)


def get_row_shape(parameters: Parameters) -> tuple[int, int]:
    """Return the shape of the rows that a run with these parameters stores.

    >>> get_row_shape(Parameters(surface_degree=2))
    (3, 6)
    """
    degree = min(parameters.surface_degree, parameters.l_max)
    return len(FIELDS), (degree + 1) * (degree + 2) // 2


def get_record_degree(rows: NDArray[np.complex64]) -> int:
    """Return the highest degree in one or more rows.

    >>> get_record_degree(np.zeros((3, 6), np.complex64))
    2
    """
    return (math.isqrt(8 * rows.shape[-1] + 1) - 3) // 2
