"""`compute_right_hand_side` and its Jacobian on one meridian, from a single evaluation.

Between its calls of differential operators, `compute_right_hand_side` is pointwise. For any set of
terms, its Jacobian is therefore composed of diagonal matrices and those operators. The diagonals
are central differences: each field and each operator result is perturbed at all colatitudes at
once, in its own pair of columns along the longitude axis.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from spreadlayer.core.parameters import Parameters
from spreadlayer.core.physics.closure import Real
from spreadlayer.core.physics.equations import Layer, Model, compute_right_hand_side
from spreadlayer.core.stability.grid import MeridianGrid

#: The rows of a state, which is an array of (field, colatitude) in code units.
SIGMA, V_THETA, V_PHI, ENERGY, TRACER = range(5)
FIELD_COUNT = 5
#: Parity of each field across a pole, for even m.
POLE_PARITY = np.array([1, -1, -1, 1, 1])
#: Parity of each field across the equator, for symmetric Σ.
EQUATOR_PARITY = np.array([1, -1, 1, 1, 1])
#: The strictly positive fields, whose changes are measured as relative changes.
POSITIVE = [SIGMA, ENERGY]
VELOCITY = [V_THETA, V_PHI]

_PERTURBATION = 1e-6
#: Added to the magnitude that scales the perturbation of a value that may be zero.
_MIN_PERTURBATION_SCALE = 1e-2


@lru_cache(maxsize=8)
def build_operators(
    grid: MeridianGrid, parity: int
) -> dict[str, tuple[sparse.csr_array, sparse.csr_array]]:
    """Each operator on fields that vary as exp(imφ), as A and B of A + im B."""
    inverse_sine = sparse.diags_array(1 / grid.sine)
    derivative = grid.build_derivative_matrix(parity)
    meridional_divergence = inverse_sine @ derivative @ sparse.diags_array(grid.sine)
    zero = sparse.csr_array(derivative.shape)
    blocks = {
        "gradient": ([[derivative], [zero]], [[zero], [inverse_sine]]),
        "divergence": ([[meridional_divergence, zero]], [[zero, inverse_sine]]),
        "curl": ([[zero, meridional_divergence]], [[-inverse_sine, zero]]),
    }
    return {
        name: (sparse.block_array(a, format="csr"), sparse.block_array(b, format="csr"))
        for name, (a, b) in blocks.items()
    }


class OperatorTape:
    """Operators for axisymmetric fields that record their arguments and perturb their results.

    Column 0 is unperturbed. Columns 2k + 1 and 2k + 2 have perturbation k added and subtracted.
    """

    def __init__(self, grid: MeridianGrid, perturbation_count: int = 0, longitude: float = 0.0):
        self.grid, self.column_count = grid, 2 * perturbation_count + 1
        self.weights = grid.weights / self.column_count
        self.longitude = np.full(self.column_count, float(longitude))
        self.recording = False
        #: The name and the argument of each call, and the step of each perturbation.
        self.calls: list[str] = []
        self.arguments: list[Real] = []
        self.steps: list[Real] = []

    def build_mesh(self) -> tuple[Real, Real]:
        theta, phi = np.meshgrid(self.grid.colatitude, self.longitude, indexing="ij")
        return theta, phi

    def gradient(self, grid: Real, /) -> Real:
        return self._apply_operator("gradient", grid[None])

    def divergence(self, vector: Real, /) -> Real:
        return self._apply_operator("divergence", vector)[0]

    def curl(self, vector: Real, /) -> Real:
        return self._apply_operator("curl", vector)[0]

    def perturb_rows(self, rows: Real, scales: Real) -> Real:
        """Repeat `rows` in every column, and perturb each in the next unused pair of columns."""
        expanded = np.repeat(rows[..., None], self.column_count, axis=-1)
        if self.recording:
            for row, step in zip(expanded, _PERTURBATION * scales, strict=True):
                first = 2 * len(self.steps) + 1
                if first < self.column_count:
                    row[:, first : first + 2] += step[:, None] * [1, -1]
                self.steps.append(step)
        return expanded

    def _apply_operator(self, name: str, argument: Real) -> Real:
        if self.recording:
            self.calls.append(name)
            self.arguments.extend(argument)
        matrix = build_operators(self.grid, 1)[name][0]
        result = (matrix @ argument[..., 0].ravel()).reshape(-1, self.grid.size)
        return self.perturb_rows(result, np.abs(result) + _MIN_PERTURBATION_SCALE)


@dataclass(frozen=True)
class JacobianFactors:
    """The rates of a state, and the pointwise partial derivatives that compose its Jacobian."""

    #: ∂/∂t of the state.
    rates: Real
    #: The operators, in the order of their calls.
    calls: list[str]
    #: Indexed (output, input, colatitude). The outputs are the rates and then the operators'
    #: arguments. The inputs are the fields and then the operators' results.
    partial_derivatives: Real


def build_layer(state: Real) -> Layer:
    """Convert `state` to a `Layer`. A two-dimensional `state` gets a longitude axis of length 1."""
    expanded = np.atleast_3d(state)
    return Layer(expanded[SIGMA], expanded[VELOCITY], expanded[ENERGY], expanded[TRACER])


def build_steady_model(parameters: Parameters, tape: OperatorTape) -> Model:
    """Return the model at constant mdot, without shock viscosity, which depends on a run's grid."""
    return Model(parameters.model_copy(update={"shock_viscosity": 0.0}), tape, time=None)


def compute_rates(parameters: Parameters, tape: OperatorTape, state: Real) -> Real:
    """`compute_right_hand_side`, indexed (field, colatitude, column)."""
    model = build_steady_model(parameters, tape)
    scales = np.abs(state) + _MIN_PERTURBATION_SCALE
    scales[POSITIVE] = state[POSITIVE]
    tape.recording = True
    expanded = tape.perturb_rows(state, scales)
    rates = compute_right_hand_side(model, build_layer(expanded))
    result = np.empty_like(expanded)
    result[SIGMA], result[VELOCITY] = rates.sigma, rates.velocity
    result[ENERGY], result[TRACER] = rates.energy, rates.tracer
    return result


def compute_jacobian_factors(
    parameters: Parameters, grid: MeridianGrid, state: Real
) -> JacobianFactors:
    """Differentiate `compute_right_hand_side` about an axisymmetric state."""
    counting_tape = OperatorTape(grid)
    compute_rates(parameters, counting_tape, state)
    tape = OperatorTape(grid, len(counting_tape.steps))
    outputs = np.array([*compute_rates(parameters, tape, state), *tape.arguments])
    differences = (outputs[..., 1::2] - outputs[..., 2::2]).transpose(0, 2, 1)
    return JacobianFactors(
        outputs[:FIELD_COUNT, :, 0], tape.calls, differences / (2 * np.array(tape.steps))
    )
