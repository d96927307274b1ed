"""The immutable results of the convergence analysis, which all outputs read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from spreadlayer.sweep.analysis.convergence import criteria
from spreadlayer.sweep.analysis.convergence.criteria import Assessment, Verdict
from spreadlayer.sweep.analysis.convergence.design_search import Recommendation, recommend_next_step
from spreadlayer.sweep.analysis.convergence.extrapolation import (
    MIN_RESOLUTION_COUNT,
    Limit,
    extrapolate_limit,
)
from spreadlayer.sweep.analysis.convergence.ladders import FinishedRun
from spreadlayer.sweep.analysis.reasons import Reason


class Quantity(NamedTuple):
    """`name` is the label in convergence.csv, and `column` the source of the values."""

    name: str
    column: str
    unit: str | None


class ReplicaValue(NamedTuple):
    run_id: str | None
    value: float
    error: float


class SequenceSample(NamedTuple):
    """A quantity at one resolution. All fields but `replicas` are columns of convergence.csv."""

    run_id: str | None = None
    mdot: float | None = None
    t_start_s: float | None = None
    t_stop_s: float | None = None
    too_thick: bool | None = None
    azimuthal_m: int | None = None
    mode_name: str | None = None
    windows: int = 0
    value: float | None = None
    value_err: float | None = None
    change: float | None = None
    change_err: float | None = None
    rms_change: float | None = None
    scatter: float | None = None
    #: The distinct solutions that `value` pools. A windowed sample lists none.
    replicas: tuple[ReplicaValue, ...] = ()

    @property
    def replica_count(self) -> int:
        return len(self.replicas) or int(self.value is not None)


@dataclass(frozen=True)
class SequenceResult:
    """One quantity of one mode in one view, across runs that differ only in resolution."""

    quantity: Quantity
    #: By resolution, ascending.
    samples: Mapping[int, SequenceSample]
    tolerance: float
    #: Set if the samples cannot give a limit, for another cause than their number.
    rejection: Assessment | None = None
    mode: int | None = None
    #: Name the resolutions of the group that have no sample.
    exclusions: tuple[Reason, ...] = ()
    #: The number of the group of runs, from 1, and the values of `VIEW_COLUMNS`.
    group: int = 1
    view: tuple[Any, ...] = ()
    point_name: str = ""
    #: Windowed sequences have no family.
    family: int | None = None

    @cached_property
    def limit(self) -> Limit | None:
        if self.rejection or len(self.samples) < MIN_RESOLUTION_COUNT:
            return None
        values = [sample.value or 0 for sample in self.samples.values()]
        errors = [sample.value_err or 0 for sample in self.samples.values()]
        return extrapolate_limit(list(self.samples), values, errors)

    @cached_property
    def assessment(self) -> Assessment:
        if self.limit:
            return criteria.assess_half_width(self.limit.half_width, self.tolerance)
        return self.rejection or criteria.assess_too_few_resolutions(len(self.samples))

    @property
    def verdict(self) -> Verdict:
        return self.assessment.verdict

    @property
    def reason(self) -> Reason | None:
        """Why the verdict is not `converged`."""
        return self.assessment.reason

    @property
    def reasons(self) -> tuple[Reason, ...]:
        return tuple(filter(None, [self.reason, *self.exclusions]))

    @property
    def finest(self) -> SequenceSample:
        return self.samples[max(self.samples)] if self.samples else SequenceSample()


@dataclass(frozen=True)
class PointResult:
    """The luminosity and the published mode of one star at one rate, in the primary view."""

    luminosity: SequenceResult
    frequency: SequenceResult
    rms: SequenceResult
    quality: SequenceResult
    #: Whether the finest valid grid has no peak. The last three sequences then have no samples.
    has_no_peak: bool = False
    #: All runs of the point, of any seed and outcome.
    runs: tuple[FinishedRun, ...] = field(default=(), repr=False)
    #: The grids that have no steady and trusted run.
    excluded_resolutions: tuple[int, ...] = ()

    @cached_property
    def recommendation(self) -> Recommendation:
        """The next step and its CPU time. It is empty if the point has converged."""
        if not self.resolutions or self.verdict == criteria.CONVERGED:
            return Recommendation()
        return recommend_next_step(self.judged_sequences, self.runs)

    @property
    def run_ids(self) -> tuple[str, ...]:
        return tuple(run.outcome["run_id"] for run in self.runs)

    @property
    def point_name(self) -> str:
        return self.luminosity.point_name

    @property
    def family(self) -> int | None:
        return self.luminosity.family

    @property
    def view(self) -> tuple[Any, ...]:
        return self.luminosity.view

    @property
    def mode_name(self) -> str | None:
        return self.frequency.finest.mode_name

    @property
    def resolutions(self) -> tuple[int, ...]:
        """The resolutions of the steady and trusted runs."""
        return tuple(self.luminosity.samples)

    @property
    def judged_sequences(self) -> tuple[SequenceResult, ...]:
        """The sequences that must all converge."""
        return (self.frequency, self.rms) if self.frequency.samples else (self.luminosity,)

    def is_judged(self, sequence: SequenceResult) -> bool:
        return any(sequence is judged for judged in self.judged_sequences)

    @property
    def deciding_sequence(self) -> SequenceResult:
        """The first judged sequence that has not converged, or else the first one."""
        if self.has_no_peak and self.frequency.verdict == criteria.NOT_CONVERGED:
            return self.frequency  # a coarser grid's peak is lost
        return min(self.judged_sequences, key=lambda x: x.verdict == criteria.CONVERGED)

    @property
    def verdict(self) -> Verdict:
        return self.deciding_sequence.verdict

    @property
    def reason(self) -> Reason | None:
        return self.deciding_sequence.reason
