"""The progress data that `simulate` reports."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple


class Progress(NamedTuple):
    """The argument of the `progress` callback of `simulate`, passed a few times per second."""

    time: float  # simulated time, s
    duration: float  # s
    fraction: float
    seconds_left: float | None  # wall-clock time; None until the first sample is complete


ProgressCallback = Callable[[Progress], None]


class RemainingTimeEstimator:
    """Uses only the last `history_length` reports, since dt decreases as the layer heats up."""

    def __init__(self, history_length: int = 120):
        self._history: deque[tuple[float, int]] = deque(maxlen=history_length)

    def estimate_seconds_left(self, now: float, index: int, last_index: int) -> float | None:
        """Record that sample `index` was reached at time `now`; extrapolate to `last_index`."""
        self._history.append((now, index))
        start_time, start_index = self._history[0]
        if index >= last_index:
            return 0.0
        if index <= start_index:
            return None
        return (now - start_time) / (index - start_index) * (last_index - index)
