"""The input and the output of `policy.plan_round`."""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import Any, Literal, NamedTuple

from spreadlayer.core.parameters import Parameters
from spreadlayer.sweep.analysis.convergence.ladders import FinishedRun
from spreadlayer.sweep.analysis.convergence.results import PointResult

#: The number of rounds that may simulate. The plans of any later round are final.
MAX_ROUND_COUNT = 4

type Action = Literal["start", "refine", "lengthen", "restart", "converged", "quiet", "stopped"]
#: The runs of one job, in order. They share a seed, and a parent precedes its child or is stored.
type Ladder = tuple[Parameters, ...]


class DecisionCode(Enum):
    """The cause of a decision. `presentation.decision_messages` has the text."""

    PILOT = auto()
    RUN_FAILED = auto()
    RUN_UNTRUSTED = auto()
    MODEL_ERROR = auto()
    NOT_STEADY = auto()
    POSSIBLE_ALIASES = auto()
    INSTABILITY_UNRESOLVED = auto()
    PEAK_LOST = auto()
    TOO_FEW_GRIDS = auto()
    INTERVAL_TOO_WIDE = auto()
    LINEARLY_STABLE = auto()
    NO_PEAK = auto()
    WAVES_NOT_OBSERVED = auto()
    WITHIN_TOLERANCE = auto()


class LinearStabilityVerdict(NamedTuple):
    """`luminosity` is the total of the steady solution, in erg/s."""

    stable: bool
    luminosity: float


class PointState(NamedTuple):
    """One point: the campaign's run, the finished runs of any grid and seed, and their result.

    `result` is None without runs. `stability` is None if it is unknown or does not apply.
    """

    first: Parameters
    runs: Sequence[FinishedRun] = ()
    result: PointResult | None = None
    stability: LinearStabilityVerdict | None = None


class PointPlan(NamedTuple):
    """The jobs of one point in one round. Without `ladders`, the plan is final."""

    action: Action
    code: DecisionCode
    #: The fields of the code's message.
    values: Mapping[str, Any] = {}
    ladders: tuple[Ladder, ...] = ()
    #: The estimated CPU seconds of each ladder.
    ladder_cpu_s: tuple[float, ...] = ()
    #: Their sum. For a `stopped` point, the estimate for its next step, if it has one.
    cpu_s: float | None = None
    #: What stopped the point: a key of `converge`, or "rounds".
    limit: str | None = None

    @property
    def is_final(self) -> bool:
        return not self.ladders
