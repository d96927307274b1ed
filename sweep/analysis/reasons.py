"""Reasons for verdicts and decisions, as codes with values, for `presentation.messages`."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import Any, NamedTuple


class ReasonCode(Enum):
    # Insufficient data for the convergence test
    TOO_FEW_RESOLUTIONS = auto()
    NO_VALID_RUN = auto()
    NO_TRUSTED_WINDOWS = auto()
    NO_SHARED_WINDOWS = auto()
    TOO_FEW_WINDOWS = auto()
    TOO_FEW_SHARED_TIMES = auto()
    TOO_FEW_SHARED_LUMINOSITIES = auto()
    NO_LONG_TRACK = auto()
    MODE_MISSING = auto()
    NO_PEAK = auto()
    PEAK_LOST = auto()
    STEADY_RUNS_EXCLUDED = auto()
    WINDOWED_RUNS_EXCLUDED = auto()

    # A failed convergence test
    INTERVAL_TOO_WIDE = auto()
    ONLY_FINER_CONVERGED = auto()

    # A relation or a track without a fit, or without an extrapolated exponent
    TOO_FEW_RATES = auto()
    TOO_FEW_THIN_RATES = auto()
    LUMINOSITY_RANGE_TOO_SMALL = auto()
    TOO_FEW_LIMITS = auto()
    TRACK_TOO_SHORT = auto()
    NO_TRACK = auto()

    # The pooling of replicas
    REPLICAS_POOLED = auto()
    DUPLICATES_EXCLUDED = auto()
    INVALID_REPLICAS_EXCLUDED = auto()
    PARTLY_DETECTED = auto()


class Reason(NamedTuple):
    """`values` holds the fields of the code's message."""

    code: ReasonCode
    values: Mapping[str, Any] = {}
