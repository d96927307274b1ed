"""The equations linearised about an axisymmetric layer, as a band matrix per m and symmetry.

A perturbation is a vector over the northern hemisphere, ordered by point and then by field. Its
components are δΣ/Σ, δE/E, and δv divided by the local sound speed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import get_lapack_funcs

from spreadlayer.core.physics.closure import Real
from spreadlayer.core.stability.grid import MeridianGrid, build_high_order_difference
from spreadlayer.core.stability.jacobian import (
    EQUATOR_PARITY,
    FIELD_COUNT,
    POLE_PARITY,
    POSITIVE,
    SIGMA,
    V_THETA,
    VELOCITY,
    build_operators,
    compute_jacobian_factors,
)
from spreadlayer.core.stability.zonal_layer import ZonalLayer

Array = NDArray[Any]

#: Centred differences vanish for the Nyquist mode, so it is damped at this multiple of the
#: cell-crossing rate. The damping of a smooth mode scales as the eleventh power of the spacing.
DAMPING = 0.5


@dataclass(frozen=True)
class BandMatrix:
    """A square matrix whose element (i, j) is `rows[width + i - j, j]`."""

    rows: Array

    @property
    def width(self) -> int:
        return len(self.rows) // 2

    @property
    def size(self) -> int:
        return self.rows.shape[1]

    def to_dense(self) -> Array:
        offsets = self.width - np.arange(len(self.rows))
        return sparse.dia_array((self.rows, offsets), shape=(self.size, self.size)).toarray()

    def factorise_shifted_matrix(self, shift: complex) -> Callable[[Array], Array]:
        """Return a function that applies (matrix − shift)⁻¹ to a vector, by LU factorisation."""
        width = self.width
        work = np.zeros((3 * width + 1, self.size), np.result_type(self.rows, shift), "F")
        work[width:] = self.rows
        work[2 * width] -= shift
        factorise, solve = get_lapack_funcs(("gbtrf", "gbtrs"), (work,))
        factors, pivots, _ = factorise(work, width, width, overwrite_ab=True)
        return lambda vector: solve(factors, width, width, vector, pivots)[0]


class LinearisedEquations:
    """The equations linearised about one `ZonalLayer`."""

    def __init__(self, layer: ZonalLayer):
        self.layer, self.grid, state = layer, layer.grid, layer.state
        self._jacobian_factors = jacobian = compute_jacobian_factors(
            layer.parameters, layer.grid, state
        )
        #: Indices of the coupled fields, which exclude the tracer and a polytrope's E.
        self.fields = _find_coupled_fields(jacobian.partial_derivatives, jacobian.calls)
        #: Normalisation of each field in a perturbation vector.
        self.units = np.ones_like(state)
        self.units[POSITIVE], self.units[VELOCITY] = state[POSITIVE], layer.sound_speed
        # The damping acts on ln Σ and ln E, yet in a form that conserves the sums of Σ and E.
        self._conserved = np.ones_like(state)
        self._conserved[POSITIVE] = state[POSITIVE]
        crossing_rate = np.hypot(layer.sound_speed, state[V_THETA]) / self.grid.spacing
        self._damping = (DAMPING * crossing_rate * self.grid.weights * self._conserved).ravel()
        self._polynomials: dict[tuple[int, int], Array] = {}

    @cached_property
    def rates(self) -> Real:
        """∂/∂t of the base state, including the damping, as a symmetric perturbation vector."""
        values = self.layer.state.copy()
        values[POSITIVE] = np.log(values[POSITIVE])
        differences = _build_damping_differences(self.grid.size, 1)
        damped = differences @ (self._damping * (differences @ values.ravel()))
        damping = damped.reshape(values.shape) / self.grid.weights
        return self.pack_fields((self._jacobian_factors.rates - damping) / self.units)

    def pack_fields(self, fields: Array) -> Array:
        """Pack an array indexed (field, colatitude) into a perturbation vector."""
        return fields[self.fields, : self.grid.size // 2].T.ravel()

    def unpack_fields(self, vector: Array, symmetry: int) -> Array:
        """Unpack a perturbation vector into an array indexed (field, colatitude)."""
        north = np.zeros((FIELD_COUNT, self.grid.size // 2), vector.dtype)
        north[self.fields] = vector.reshape(-1, len(self.fields)).T
        return np.hstack([north, symmetry * EQUATOR_PARITY[:, None] * north[:, ::-1]])

    def build_matrix(self, m: float, symmetry: int) -> BandMatrix:
        """Return the Jacobian for perturbations ∝ exp(imφ), with δΣ of the parity `symmetry`."""
        key = (-1) ** round(m), symmetry
        if key not in self._polynomials:
            self._polynomials[key] = self._compute_matrix_polynomial(*key)
        terms = self._polynomials[key]
        if not m:
            return BandMatrix(terms[0])
        rows = np.zeros_like(terms[0], complex)
        for power, term in enumerate(terms):
            part = rows.imag if power % 2 else rows.real
            part += term * ((-1) ** (power // 2) * m**power)
        return BandMatrix(rows)

    def _compute_matrix_polynomial(self, parity: int, symmetry: int) -> Array:
        """Return the band rows of the matrix coefficients, in ascending powers of im."""
        size, half, field_count = self.grid.size, self.grid.size // 2, len(self.fields)
        derivatives = self._jacobian_factors.partial_derivatives
        point, field_index = np.divmod(np.arange(half * field_count), field_count)
        field = np.array(self.fields)[field_index]
        north, south = field * size + point, field * size + size - 1 - point
        units = self.units.ravel()[north]
        expansion = sparse.csr_array(
            (
                np.concatenate([units, units * symmetry * EQUATOR_PARITY[field]]),
                (np.concatenate([north, south]), np.tile(np.arange(half * field_count), 2)),
            ),
            shape=(FIELD_COUNT * size, half * field_count),
        )
        meridional, azimuthal = _build_block_operators(
            self.grid, parity, tuple(self._jacobian_factors.calls)
        )
        differences = _build_damping_differences(size, parity)
        damped = _scale_rows(
            differences @ _scale_rows(expansion, 1 / self._conserved.ravel()), self._damping
        )
        damping = _scale_rows(differences[north] @ damped, 1 / self.grid.weights[point])
        terms = [
            _build_diagonal_blocks(derivatives[:FIELD_COUNT, :FIELD_COUNT])[north] @ expansion
            - damping
        ]
        # An operator may act on the result of another, and each that does adds a power of m.
        to_rates = _build_diagonal_blocks(derivatives[:FIELD_COUNT, FIELD_COUNT:])[north]
        to_arguments = _build_diagonal_blocks(derivatives[FIELD_COUNT:, FIELD_COUNT:])
        arguments = [_build_diagonal_blocks(derivatives[FIELD_COUNT:, :FIELD_COUNT]) @ expansion]
        while any(part.nnz for part in arguments):
            results = _add_polynomials(
                [meridional @ a for a in arguments], [None, *(azimuthal @ a for a in arguments)]
            )
            terms = _add_polynomials(terms, [to_rates @ part for part in results])
            arguments = [to_arguments @ part for part in results]

        entries = [term.tocoo() for term in terms]
        width = max(int(np.abs(e.row - e.col).max(initial=0)) for e in entries)
        # LAPACK requires column-major storage.
        rows = np.zeros((len(terms), half * field_count, 2 * width + 1)).transpose(0, 2, 1)
        for target, e in zip(rows, entries, strict=True):
            target[width + e.row - e.col, e.col] = e.data / units[e.row]
        return rows


@lru_cache(maxsize=4)
def _build_block_operators(
    grid: MeridianGrid, parity: int, calls: tuple[str, ...]
) -> list[sparse.csr_array]:
    """Return A and B, where A + im B maps the arguments of `calls` to their results."""
    blocks = [build_operators(grid, parity)[name] for name in calls]
    return [sparse.block_diag(part, format="csr") for part in zip(*blocks, strict=True)]


@lru_cache(maxsize=32)
def _build_damping_differences(size: int, parity: int) -> sparse.csr_array:
    return sparse.block_diag(
        [build_high_order_difference(size, parity * int(sign)) for sign in POLE_PARITY],
        format="csr",
    )


def _scale_rows(matrix: sparse.csr_array, factors: Real) -> sparse.csr_array:
    """The matrix with each row multiplied by its factor."""
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def _find_coupled_fields(derivatives: Real, calls: list[str]) -> list[int]:
    """Return the indices of Σ and of every field on which ∂Σ/∂t depends, directly or indirectly."""
    coupled = np.abs(derivatives).max(axis=-1) > 0
    widths = [(1, 2) if name == "gradient" else (2, 1) for name in calls]
    offsets = FIELD_COUNT + np.cumsum([(0, 0), *widths], axis=0)
    # A field has the dependencies of its rate; an operator's result has those of its arguments.
    dependencies = [*coupled[:FIELD_COUNT]]
    for (first, _), (argument_count, result_count) in zip(offsets, widths, strict=False):
        dependencies += result_count * [coupled[first : first + argument_count].any(axis=0)]
    reached = np.arange(len(dependencies)) == SIGMA
    for _ in dependencies:
        reached |= np.array(dependencies)[reached].any(axis=0)
    return np.flatnonzero(reached[:FIELD_COUNT]).tolist()


def _build_diagonal_blocks(derivatives: Real) -> sparse.csr_array:
    """Return the block matrix whose block (i, j) is diag(derivatives[i, j])."""
    output_count, input_count, size = derivatives.shape
    row, column, point = np.nonzero(derivatives)
    indices = row * size + point, column * size + point
    shape = output_count * size, input_count * size
    return sparse.csr_array((derivatives[row, column, point], indices), shape)


def _add_polynomials(first: list[Any], second: list[Any]) -> list[sparse.csr_array]:
    """Add two polynomials, in which None is a zero coefficient."""
    return [a if b is None else b if a is None else a + b for a, b in zip_longest(first, second)]


class EigenvalueEstimate(NamedTuple):
    """An approximate eigenvalue, and an estimate of its absolute error."""

    value: complex
    uncertainty: float


def estimate_eigenvalues_near(
    matrix: BandMatrix, shift: complex, step_count: int
) -> list[EigenvalueEstimate]:
    """Estimate the eigenvalues near `shift` by `step_count` steps of shift-and-invert Arnoldi.

    ARPACK restarts until a given number have converged, which is slow near a cluster of damped
    modes. Here an isolated eigenvalue converges, and those of a cluster keep a large uncertainty.
    """
    solve = matrix.factorise_shifted_matrix(shift)
    basis = np.empty((step_count + 1, matrix.size), complex)
    hessenberg = np.zeros((step_count + 1, step_count), complex)
    start = solve(solve(_generate_start_vector(matrix.size)))
    basis[0] = start / np.linalg.norm(start)
    for j in range(step_count):
        vector = solve(basis[j])
        for _ in range(2):  # Gram–Schmidt, repeated to correct round-off
            projections = (basis[: j + 1] @ vector.conj()).conj()
            vector -= projections @ basis[: j + 1]
            hessenberg[: j + 1, j] += projections
        hessenberg[j + 1, j] = np.linalg.norm(vector)
        basis[j + 1] = vector / hessenberg[j + 1, j]
    ritz_values, vectors = np.linalg.eig(hessenberg[:-1])
    uncertainties = np.abs(hessenberg[-1, -1] * vectors[-1] / ritz_values**2)
    values = (shift + 1 / ritz_values).tolist()
    return list(map(EigenvalueEstimate, values, uncertainties.tolist(), strict=True))


def compute_eigenvector(matrix: BandMatrix, value: complex) -> Array:
    """Compute the eigenvector by inverse iteration. `value` must be near exactly one eigenvalue."""
    solve, vector = matrix.factorise_shifted_matrix(value), _generate_start_vector(matrix.size)
    for _ in range(6):
        vector = solve(vector)
        vector /= np.abs(vector).max()
    return vector


@cache
def _generate_start_vector(size: int) -> Array:
    return np.random.default_rng(0).normal(size=size).astype(complex)
