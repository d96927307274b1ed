"""The state as one flat array, so that the Runge–Kutta stepper is independent of its layout."""

import numpy as np

from spreadlayer.core.numerics.native import (
    Pointer,
    Total,
    allocate_aligned_zeros,
    get_pointer,
    kernels,
)
from spreadlayer.core.numerics.sphere import Real, Spectral, Sphere

#: Rows of the fields: the two potentials of w = √Σ (v − v_NS), √Σ, √E and the tracer.
SPHEROIDAL, TOROIDAL, ROOT_SIGMA, ROOT_ENERGY, TRACER = range(5)
N_FIELDS = 5

#: The ledger stores the time integrals of the totals before this index: sources, torques, floor
#: sources, and the kernel's mass tendency.
N_LEDGER = Total.MASS
#: The first five entries of the ledger correspond to these five totals.
CONSERVED = slice(Total.MASS, Total.ENERGY + 1)


def compute_state_length(n_coefficients: int) -> int:
    """Doubles in a state, rounded up to whole cache lines."""
    return -(-(2 * N_FIELDS * n_coefficients + N_LEDGER) // 8) * 8


class StateVector:
    """Views of the fields and the ledger in a flat array, which stores a state or a tendency."""

    def __init__(self, n_coefficients: int, flat: Real | None = None):
        self.flat = (
            allocate_aligned_zeros(compute_state_length(n_coefficients)) if flat is None else flat
        )
        end = 2 * N_FIELDS * n_coefficients
        #: The coefficients as pairs of doubles, and as complex numbers.
        self.rows: Real = self.flat[:end].reshape(N_FIELDS, -1)
        self.fields: Spectral = self.rows.view(complex)
        self.ledger: Real = self.flat[end : end + N_LEDGER]
        self.pointer = get_pointer(self.flat)
        self.row_pointers = [get_pointer(row) for row in self.rows]


class SpectralNorms:
    """Sums over the coefficients with l ≥ `min_degree` or m/m_max ≥ `min_degree`/l_max."""

    def __init__(self, sphere: Sphere, min_degree: int = 0):
        included = (sphere.l >= min_degree) | (sphere.m * sphere.l_max >= min_degree * sphere.m_max)
        weight = np.where(sphere.m > 0, 2.0, 1.0) * included
        #: The weight of each double in a scalar field (row 0) and in a vector potential (row 1).
        self.weights = np.repeat([weight, weight * sphere.l * (sphere.l + 1)], 2, axis=1)
        self._scalar_weights, self._vector_weights = map(get_pointer, self.weights)
        self._row_length = self.weights.shape[1]

    def compute_inner_product(self, a: Pointer, b: Pointer) -> float:
        """∮ a·b, where `a` and `b` each point to the two potentials of a vector field."""
        return kernels.inner_product(a, b, self._vector_weights, 2, self._row_length)

    def compute_mass(self, state: StateVector) -> float:
        return self._compute_squared_norm(state.row_pointers[ROOT_SIGMA])

    def compute_thermal_energy(self, state: StateVector) -> float:
        return self._compute_squared_norm(state.row_pointers[ROOT_ENERGY])

    def compute_kinetic_energy(self, state: StateVector) -> float:
        """The kinetic energy of the motion relative to the star."""
        return self.compute_inner_product(state.pointer, state.pointer) / 2

    def _compute_squared_norm(self, row: Pointer) -> float:
        return kernels.inner_product(row, row, self._scalar_weights, 1, self._row_length)
