"""Verdicts. `converged` means that the limit's 95% interval is within the tolerance."""

from enum import StrEnum
from typing import NamedTuple, Self

import pandas as pd

from spreadlayer.sweep.analysis.convergence.extrapolation import MIN_RESOLUTION_COUNT
from spreadlayer.sweep.analysis.reasons import Reason, ReasonCode
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS


class Verdict(StrEnum):
    CONVERGED = "converged"
    NOT_CONVERGED = "not converged"
    TOO_FEW_RESOLUTIONS = "too few resolutions"


CONVERGED, NOT_CONVERGED, TOO_FEW_RESOLUTIONS = Verdict


class Tolerances(NamedTuple):
    """Relative half-widths. `rms_tolerance` applies to the rms and Q, and `tolerance` to others."""

    tolerance: float = THRESHOLDS.default_tolerance
    rms_tolerance: float = THRESHOLDS.default_rms_tolerance

    @classmethod
    def from_runs(cls, runs: pd.DataFrame) -> Self:
        """Read the columns of runs.csv, which are empty without `converge`."""
        columns = runs.reindex(columns=cls._fields).dropna(axis=1, how="all")
        return cls(**{str(name): float(values.max()) for name, values in columns.items()})


class Assessment(NamedTuple):
    verdict: Verdict
    reason: Reason | None = None


def assess_half_width(half_width: float, tolerance: float) -> Assessment:
    if half_width <= tolerance:
        return Assessment(CONVERGED)
    values = {"half_width": half_width, "tolerance": tolerance}
    return Assessment(NOT_CONVERGED, Reason(ReasonCode.INTERVAL_TOO_WIDE, values))


def assess_too_few_resolutions(resolution_count: int) -> Assessment:
    values = {"required": MIN_RESOLUTION_COUNT, "count": resolution_count}
    return Assessment(TOO_FEW_RESOLUTIONS, Reason(ReasonCode.TOO_FEW_RESOLUTIONS, values))


def assess_missing_data(reason: Reason, resolution_count: int) -> Assessment:
    """Missing data, such as a missing mode, fail the test once there are enough resolutions."""
    is_testable = resolution_count >= MIN_RESOLUTION_COUNT
    return Assessment(NOT_CONVERGED if is_testable else TOO_FEW_RESOLUTIONS, reason)
