"""Explicit Runge–Kutta steps of fourth order, with continuous extensions.

Hairer, Nørsett & Wanner, Solving Ordinary Differential Equations I, sections II.1 and II.6.
"""

from collections.abc import Callable, Sequence

import numpy as np

from spreadlayer.core.numerics.native import (
    KernelCall,
    KernelProgram,
    Pointer,
    StepperLayout,
    allocate_aligned_zeros,
    get_pointer,
    kernels,
)
from spreadlayer.core.numerics.sphere import Real

Coefficients = tuple[float, ...]


class ButcherTableau:
    """A Butcher tableau. `stage_coefficients[k]` are the coefficients of the slopes directly before
    stage k.

    `stability_limit` is the maximum stable step × frequency of a wave. `local_weight` weights a
    pointwise damping rate relative to such a frequency; it is below 1 because the spectral
    truncation spreads a peak. `damping_limit` is the maximum step × rate of a spatially extended
    damping, with a margin for the waves that it acts on.
    """

    def __init__(
        self,
        stage_coefficients: tuple[Coefficients, ...],
        weights: Coefficients,
        stability_limit: float,
        local_weight: float,
        damping_limit: float = 2.0,
    ):
        self.stage_coefficients, self.weights = stage_coefficients, weights
        self.stability_limit, self.local_weight = stability_limit, local_weight
        self.damping_limit = damping_limit
        #: The time of each stage, as a fraction of the step.
        self.nodes = tuple(float(sum(row)) for row in stage_coefficients)
        stage_count = len(stage_coefficients)
        self.matrix = np.zeros((stage_count, stage_count))
        for k, row in enumerate(stage_coefficients):
            self.matrix[k, k - len(row) : k] = row

        # For a linear problem, the dense output approximates a whole step of the shorter length, so
        # that only the fastest waves overshoot. The last condition completes the third order.
        conditions = [np.ones(stage_count)]
        while len(conditions) < stage_count - 1:
            conditions.append(self.matrix @ conditions[-1])
        conditions.append(np.square(self.nodes))
        self._powers = np.array([*range(1, stage_count), 3])
        self._extension = np.linalg.inv(conditions) * (np.array(conditions) @ weights)

    def compute_dense_weights(self, fraction: float) -> Coefficients:
        """The weights of the slopes in the solution at this fraction of the step."""
        if fraction == 1:
            return self.weights
        return tuple((self._extension @ fraction**self._powers).tolist())


CLASSICAL = ButcherTableau(
    stage_coefficients=((), (0.5,), (0.5,), (1.0,)),
    weights=(1 / 6, 1 / 3, 1 / 3, 1 / 6),
    stability_limit=2.8,
    local_weight=0.4,
)

#: Its stability limit is nearly the maximum for eight stages, subject to two constraints: it damps
#: no wave more than CLASSICAL does per unit time, and it is stable on a half-ellipse out to −2 on
#: the real axis. The remaining free parameters keep the fifth-order error, the stages and the
#: weights small.
LONG = ButcherTableau(
    stage_coefficients=(
        (),
        (0.14136525212614798,),
        (-0.07311325049593591, 0.17792709203468515),
        (-0.2160974641947227, 0.8600923747849016),
        (0.40659801411551644, 0.08188503981935667),
        (-0.30558709211278007, 0.3255871014982148),
        (0.4362296904004697, 0.1676798782471356),
        (0.24100413637883775, 0.7008176262877974),
    ),
    weights=(
        *(-0.07551242902051586, 0.101160054204612),
        *(0.18765111666310028, 0.016995166353648228),
        *(0.1889626258907115, 0.08669139364403294),
        *(0.30854646936793495, 0.18550560289647597),
    ),
    stability_limit=5.92,
    local_weight=0.85,
    damping_limit=3.0,
)


class RungeKutta:
    """Steps from `start` by `method`. `stage` is the right-hand side's input buffer.

    The elements in `unused` must be zero in every state, and are skipped.
    """

    def __init__(self, stage: Real, method: ButcherTableau = CLASSICAL, unused: range = range(0)):
        length = len(stage)
        self.stage, self.method = stage, method
        self.start = allocate_aligned_zeros(length)
        self.slopes = allocate_aligned_zeros(len(LONG.nodes), length)
        self._step = np.zeros(1)
        self._slope_weights = np.zeros(len(self.slopes))
        self._weights_pointer = get_pointer(self._slope_weights)
        gap = unused or range(length, length)
        self._layout = StepperLayout(
            base=self.start, slopes=self.slopes, step=self._step, count=length,
            gap_start=gap.start, gap_stop=gap.stop,
        )  # fmt: skip

    def compile_step(
        self, method: ButcherTableau, evaluations: Sequence[list[KernelCall]]
    ) -> Callable[[float], None]:
        """Return a function that computes all the slopes of a step of a given length.

        The calls `evaluations[k]` must write the tendency of `stage` to `slopes[k]`.
        """
        stages = range(len(method.nodes))
        program = KernelProgram(
            call for k in stages for call in (self._build_stage_call(method, k), *evaluations[k])
        )

        def compute_slopes(step: float) -> None:
            self._step[0] = step
            program()

        return compute_slopes

    def interpolate_solution(self, step: float, fraction: float, out: Pointer) -> None:
        """Write the solution at `fraction` of the step to `out`: fourth order at 1, else third."""
        weights = self.method.compute_dense_weights(fraction)
        self._step[0] = step
        self._slope_weights[: len(weights)] = weights
        kernels.combine_slopes(out, self._layout, self._weights_pointer, 0, len(weights))

    def _build_stage_call(self, method: ButcherTableau, k: int) -> KernelCall:
        """The call that writes the input of slope k to `stage`."""
        row = np.array(method.stage_coefficients[k])
        return kernels.combine_slopes, self.stage, self._layout, row, k - len(row), len(row)
