"""The time and memory that a job requests, and its retry limit."""

import math
from dataclasses import dataclass, field

#: The time estimate is accurate to a factor of 2. Too short a request only costs another job.
TIME_FACTOR = 2.0
START_UP_SECONDS = 300.0
MEMORY_FACTOR = 1.5

#: Memory for the farm rank that supervises a simulation, and for errors of the estimate.
SUPERVISOR_MB = 300.0

#: The request of a measurement or report job, multiplied by the attempt number.
ANALYSIS_MINUTES = 60
ANALYSIS_MB = 4000

#: A job fails after this many consecutive retries without progress.
MAX_STALLED_RETRIES = 3


@dataclass
class RetryHistory:
    """The attempts of one job within one workflow."""

    attempt: int = 0
    seconds_left: float = math.inf
    stall_count: int = 0
    #: Attempts that were preempted or lost a node. They do not count as stalled.
    evicted: set[int] = field(default_factory=set)

    def record_attempt(self, attempt: int, seconds_left: float) -> None:
        """Record the start of `attempt`, with an estimated `seconds_left` of computation."""
        if seconds_left < self.seconds_left:
            self.stall_count = 0
        elif self.attempt not in self.evicted:
            self.stall_count += 1
        self.attempt, self.seconds_left = attempt, seconds_left

    @property
    def allowed_retries(self) -> int:
        """The total retry limit. Each attempt that makes progress raises it, without bound."""
        return self.attempt - 1 - self.stall_count + MAX_STALLED_RETRIES

    def compute_runtime_minutes(self, max_seconds: float) -> int:
        """Return the time request. It doubles at each attempt, in case the estimate is low."""
        seconds = TIME_FACTOR * self.seconds_left + START_UP_SECONDS
        seconds *= 2 ** min(self.attempt - 1 - len(self.evicted), 20)
        return max(min(math.ceil(seconds / 60), int(max_seconds // 60)), 1)

    def compute_memory_mb(self, estimate_mb: float) -> int:
        """Return the memory request. A stalled attempt may have run out of memory and raises it."""
        factor = 1 + min(self.stall_count, 2)
        return math.ceil((MEMORY_FACTOR * estimate_mb + SUPERVISOR_MB) * factor)
