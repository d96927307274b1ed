"""The sequences of one point's steady states, on grids that differ only in resolution."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from spreadlayer.sweep.analysis.convergence import criteria
from spreadlayer.sweep.analysis.convergence.extrapolation import MIN_RESOLUTION_COUNT
from spreadlayer.sweep.analysis.convergence.results import (
    PointResult,
    Quantity,
    ReplicaValue,
    SequenceResult,
    SequenceSample,
)
from spreadlayer.sweep.analysis.reasons import Reason, ReasonCode
from spreadlayer.sweep.analysis.replicas import ERROR_COLUMNS, drop_duplicate_runs, pool_rows
from spreadlayer.sweep.analysis.rows import Record

LUMINOSITY = Quantity("steady_luminosity", "luminosity_erg_s", "erg/s")
FREQUENCY = Quantity("steady_frequency", "peak_hz", "Hz")
RMS = Quantity("steady_rms", "rms", None)
QUALITY = Quantity("steady_quality", "quality", None)
PEAK_QUANTITIES = (FREQUENCY, RMS, QUALITY)

_RUN_COLUMNS = ("run_id", "mdot", "t_start_s", "t_stop_s", "too_thick")


class GridRows(NamedTuple):
    """Rows of steady.csv at one resolution: those of `merge_repeats`, and the replicas' own."""

    pooled: list[Record]
    replicas: list[Record]

    def select_fundamental(self, mode: int) -> GridRows:
        return GridRows(
            *([x for x in xs if (x["mode"], x["harmonic"]) == (mode, 1)] for xs in self)
        )


class ViewSequences(NamedTuple):
    """One point in one view. `modes` has the sequences of `PEAK_QUANTITIES`, by mode."""

    luminosity: SequenceResult
    modes: dict[int, tuple[SequenceResult, ...]]


def get_error(row: Record, column: str) -> float:
    """Return the standard error of a `column` of steady.csv, or 0 if it has none."""
    if column == QUALITY.column:
        parts = (get_error(row, x) / row[x] for x in ("peak_hz", "fwhm_hz") if row.get(x))
        return float(row[column] * math.hypot(*parts))
    return float(row.get(ERROR_COLUMNS[column]) or 0)


def build_sequence(
    quantity: Quantity, replicas: Mapping[int, Sequence[Record]], tolerance: float
) -> SequenceResult:
    """Pool the rows of steady.csv at each resolution, which must all belong to one peak."""
    grids = {n: GridRows([pool_rows(rows)], list(rows)) for n, rows in sorted(replicas.items())}
    return SequenceResult(quantity, _build_samples(quantity, grids), tolerance)


def assess_view(
    grids: Mapping[int, GridRows],
    tolerances: criteria.Tolerances,
    exclusions: tuple[Reason, ...],
    **labels: Any,
) -> ViewSequences:
    """`grids` has the valid runs, ascending. `labels` are further fields of `SequenceResult`.

    A mode's limit uses every grid that has the mode, provided that the finest is one of them.
    """
    samples = _build_samples(LUMINOSITY, grids)
    rejection = None if grids else criteria.assess_missing_data(Reason(ReasonCode.NO_VALID_RUN), 0)
    luminosity = SequenceResult(
        LUMINOSITY, samples, tolerances.tolerance, rejection, None, exclusions, **labels
    )
    peaks_by_mode: dict[int, dict[int, GridRows]] = defaultdict(dict)
    for n, grid in grids.items():
        for mode in {row["mode"] for row in grid.pooled if row["harmonic"] == 1}:
            peaks_by_mode[mode][n] = grid.select_fundamental(mode)
    modes = {}
    for mode, peaks in sorted(peaks_by_mode.items()):
        base = replace(luminosity, mode=mode)
        if missing := [n for n in grids if n not in peaks]:
            reason = Reason(ReasonCode.MODE_MISSING, {"resolutions": missing})
            if max(grids) in missing or len(peaks) < MIN_RESOLUTION_COUNT:
                base = replace(base, rejection=criteria.assess_missing_data(reason, len(grids)))
            else:
                base = replace(base, exclusions=(*exclusions, reason))
        modes[mode] = tuple(
            _replace_quantity(base, quantity, peaks, tolerances) for quantity in PEAK_QUANTITIES
        )
    return ViewSequences(luminosity, modes)


def select_published_mode(
    sequences: ViewSequences, main_mode: int | None, tolerances: criteria.Tolerances
) -> PointResult:
    """Take the family's `main_mode` if the finest grid has it, and else that grid's strongest."""
    luminosity, modes = sequences
    resolutions = list(luminosity.samples)
    rms_by_mode = {
        mode: rms.finest.value or 0
        for mode, (_, rms, _) in modes.items()
        if resolutions[-1] in rms.samples
    }
    if rms_by_mode:
        frequency, rms, quality = modes[
            max(rms_by_mode, key=lambda mode: (mode == main_mode, rms_by_mode[mode]))
        ]
        return PointResult(luminosity, frequency, rms, quality)
    detected = {n for frequency, *_ in modes.values() for n in frequency.samples}
    rejection = luminosity.rejection or criteria.assess_missing_data(Reason(ReasonCode.NO_PEAK), 0)
    if lost := [n for n in resolutions[-MIN_RESOLUTION_COUNT:] if n in detected]:
        reason = Reason(ReasonCode.PEAK_LOST, {"resolution": lost[-1]})
        rejection = criteria.assess_missing_data(reason, len(resolutions))
    base = replace(luminosity, rejection=rejection)
    frequency, rms, quality = (_replace_quantity(base, x, {}, tolerances) for x in PEAK_QUANTITIES)
    return PointResult(luminosity, frequency, rms, quality, has_no_peak=bool(resolutions))


def _replace_quantity(
    base: SequenceResult,
    quantity: Quantity,
    peaks: Mapping[int, GridRows],
    tolerances: criteria.Tolerances,
) -> SequenceResult:
    tolerance = tolerances.tolerance if quantity == FREQUENCY else tolerances.rms_tolerance
    samples = _build_samples(quantity, peaks)
    return replace(base, quantity=quantity, samples=samples, tolerance=tolerance)


def _build_samples(quantity: Quantity, grids: Mapping[int, GridRows]) -> dict[int, SequenceSample]:
    """The grids are independent, so the errors of a change add in quadrature."""
    column, samples = quantity.column, {}
    names = _RUN_COLUMNS if quantity == LUMINOSITY else (*_RUN_COLUMNS, "azimuthal_m", "mode_name")
    coarser: tuple[float, float] | None = None
    for n, ((row, *_), rows) in grids.items():
        if not (value := row.get(column)):
            continue
        error, cells = get_error(row, column), {name: row.get(name) for name in names}
        if coarser:
            ratio = value / coarser[0]
            cells["change"] = ratio - 1
            cells["change_err"] = ratio * math.hypot(error / value, coarser[1] / coarser[0])
        distinct = drop_duplicate_runs({x.get("run_id"): x for x in rows if x.get(column)}.values())
        replicas = (
            ReplicaValue(x.get("run_id"), x[column], get_error(x, column)) for x in distinct
        )
        samples[n] = SequenceSample(
            windows=1, value=value, value_err=error, replicas=tuple(replicas), **cells
        )
        coarser = value, error
    return samples
