"""The power law f ∝ Lᵃ of each mode across accretion rates, and its verdict."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spreadlayer.sweep.analysis.convergence.criteria import (
    CONVERGED,
    NOT_CONVERGED,
    TOO_FEW_RESOLUTIONS,
    Verdict,
)
from spreadlayer.sweep.analysis.convergence.design_search import Recommendation, round_estimate
from spreadlayer.sweep.analysis.convergence.extrapolation import extrapolate_exponent
from spreadlayer.sweep.analysis.convergence.results import SequenceResult
from spreadlayer.sweep.analysis.convergence.steady import FREQUENCY
from spreadlayer.sweep.analysis.fits.power_law import fit_power_law
from spreadlayer.sweep.analysis.reasons import Reason, ReasonCode
from spreadlayer.sweep.analysis.replicas import select_finest_runs
from spreadlayer.sweep.analysis.rows import VIEW_COLUMNS, Record, merge_limiter_names, to_records
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS

#: The column of the relation table that holds each row's `RelationResult`. It is never stored.
RESULT_COLUMN = "result"
#: For a column of steady.csv, the columns of relation.csv with its minimum and maximum.
RANGE_COLUMNS = {
    "mdot": ("mdot_min", "mdot_max"),
    "luminosity_erg_s": ("luminosity_min_erg_s", "luminosity_max_erg_s"),
    "peak_hz": ("peak_min_hz", "peak_max_hz"),
    "rms": ("rms_min", "rms_max"),
    "quality": ("quality_min", "quality_max"),
    "resolution": ("resolution_min", "resolution_max"),
    "star_share": ("star_share_min", "star_share_max"),
}
#: The exponent at infinite resolution, and its 95% interval.
EXPONENT_COLUMNS = tuple(f"extrapolated_exponent{suffix}" for suffix in ("", "_low", "_high"))
_MODE_COLUMNS = ("family", *VIEW_COLUMNS, "mode")


class RateResult(NamedTuple):
    """The verdict on the frequency that a relation uses at one rate."""

    verdict: Verdict = TOO_FEW_RESOLUTIONS
    #: Relative, to the finest run. For the finest run itself, from the next coarser one.
    change: float | None = None
    reasons: tuple[Reason, ...] = ()
    #: The next step of the point, if this is its published mode and view.
    recommendation: Recommendation = Recommendation()
    #: The frequency, rms and Q, by their column of steady.csv.
    sequences: Mapping[str, SequenceResult] = {}


@dataclass(frozen=True, eq=False)
class RelationResult:
    """A relation has converged if its frequency has converged at every tested rate."""

    #: By ascending `mdot`, for the trusted peaks.
    rates: Mapping[float, RateResult]
    #: Why there is no fit, or None if there is one.
    fit_reason: Reason | None
    #: Why a fit has no extrapolated exponent.
    exponent_reason: Reason | None = None

    def list_rates(self, *verdicts: Verdict) -> list[float]:
        return [rate for rate, result in self.rates.items() if result.verdict in verdicts]

    @property
    def verdict(self) -> Verdict:
        if self.list_rates(NOT_CONVERGED):
            return NOT_CONVERGED
        return CONVERGED if self.list_rates(CONVERGED) else TOO_FEW_RESOLUTIONS

    @property
    def recommendations(self) -> dict[float, Recommendation]:
        steps = {rate: result.recommendation for rate, result in self.rates.items()}
        return {rate: x for rate, x in steps.items() if x != Recommendation()}

    @property
    def next_step_cpu_s(self) -> float | None:
        """The total for all rates, or None if any estimate is missing."""
        steps = self.recommendations.values()
        costs = [x.cpu_s or 0 for x in steps if x.added_resolutions or x.extended_resolutions]
        return round_estimate(sum(costs)) if costs and all(costs) else None


def get_rate_result(row: Record, rate: float) -> RateResult:
    """Return the result of a row of the relation table at `mdot` = `rate`."""
    result: RelationResult = row[RESULT_COLUMN]
    return result.rates.get(rate, RateResult())


def select_fundamentals(steady: pd.DataFrame) -> pd.DataFrame:
    """Return the first harmonics of the steady, accreting runs."""
    return steady[steady["steady"] & (steady["harmonic"].fillna(0) == 1) & (steady["mdot"] > 0)]


def assess_relations(
    merged: pd.DataFrame, assess_peak: Callable[[Record], RateResult]
) -> Iterator[Record]:
    """Yield a row for each family, view, mode and resolution in the rows of `merge_repeats`.

    A mode's `finest` row takes each rate at its finest trusted resolution. If those differ, it is
    an additional row without a `resolution`.
    """
    finest_ids = set(select_finest_runs(merged)["run_id"])
    for key, peaks in group_peaks_by_mode(merged).items():
        labels = dict(zip(_MODE_COLUMNS, key, strict=True))
        finest_peaks = [peak for peak in peaks if peak["run_id"] in finest_ids]
        selections: dict[int | None, list[Record]] = defaultdict(list)
        for peak in peaks:
            selections[peak["resolution"]].append(peak)
        if finest_peaks and finest_peaks not in selections.values():
            selections[None] = finest_peaks
        for resolution, selected in selections.items():
            is_finest = selected == finest_peaks
            selection = {"resolution": resolution, "finest": is_finest}
            yield labels | selection | _assess_relation(selected, assess_peak, is_finest)


def group_peaks_by_mode(steady: pd.DataFrame) -> dict[tuple[Any, ...], list[Record]]:
    """Return the fundamentals by (family, *view, mode), in order of `mdot`."""
    modes = defaultdict(list)
    for peak in to_records(select_fundamentals(steady).sort_values("mdot", kind="stable")):
        modes[tuple(peak[name] for name in _MODE_COLUMNS)].append(peak)
    return modes


def assess_rate(
    peak: Record, sequences: Sequence[SequenceResult], recommendation: Recommendation
) -> RateResult:
    """A coarser `peak` shares its sequence's verdict only if it is close to the finest value."""
    by_column = {sequence.quantity.column: sequence for sequence in sequences}
    frequency = by_column[FREQUENCY.column]
    verdict, change, reasons = frequency.verdict, frequency.finest.change, frequency.reasons
    if peak["resolution"] != max(frequency.samples):
        change = frequency.finest.value / peak["peak_hz"] - 1
        if verdict == CONVERGED and abs(change) > frequency.tolerance:
            verdict, reasons = NOT_CONVERGED, (Reason(ReasonCode.ONLY_FINER_CONVERGED),)
    return RateResult(verdict, change, reasons, recommendation, by_column)


def _assess_relation(
    peaks: list[Record], assess_peak: Callable[[Record], RateResult], is_finest: bool
) -> Record:
    """`peaks` has one entry for each rate."""
    rates = {peak["mdot"]: assess_peak(peak) for peak in peaks if peak["trusted"]}
    frequencies = {rate: x.sequences[FREQUENCY.column] for rate, x in rates.items() if x.sequences}
    thin, fit_reason = select_fitted_peaks(peaks)
    cells: Record = {} if fit_reason else _fit_relation(thin)
    exponent_reason = None
    if is_finest and not fit_reason:
        limits = {rate: x.limit for rate, x in frequencies.items() if x.limit}
        extrapolated = [peak for peak in thin if peak["mdot"] in limits]
        if select_fitted_peaks(extrapolated)[1]:
            values = {"required": THRESHOLDS.min_fit_points, "count": len(extrapolated)}
            exponent_reason = Reason(ReasonCode.TOO_FEW_LIMITS, values)
        else:
            exponent = extrapolate_exponent(
                [peak["luminosity_erg_s"] for peak in extrapolated],
                [limits[peak["mdot"]] for peak in extrapolated],
            )
            cells |= dict(zip(EXPONENT_COLUMNS, exponent, strict=True))
            cells["extrapolated_rates"] = len(extrapolated)
    changes = [abs(x.change) for x in rates.values() if x.change is not None]
    spreads = (
        a / b - 1
        for frequency in frequencies.values()
        for a, b in permutations([x.value for x in frequency.samples.values() if x.value], 2)
    )
    return {
        **_summarise_ranges([peak for peak in peaks if peak["trusted"]] or peaks),
        **cells,
        "rates": len(rates),
        "fitted_rates": len(thin),
        "untrusted_rates": len(peaks) - len(rates),
        "trusted": len(rates) == len(peaks),
        "largest_change": max(changes, default=None),
        "grid_spread": max(spreads, default=None),
        RESULT_COLUMN: RelationResult(rates, fit_reason, exponent_reason),
    }


def _summarise_ranges(peaks: list[Record]) -> Record:
    def list_values(name: str) -> list[Any]:
        return [peak[name] for peak in peaks if peak.get(name) is not None]

    cells = {
        "limiter": merge_limiter_names(list_values("limiter")),
        "too_thick": any(list_values("too_thick")),
        "azimuthal_m": next(iter(list_values("azimuthal_m")), None),
    }
    for name, (low, high) in RANGE_COLUMNS.items():
        values = list_values(name)
        cells |= {low: min(values, default=None), high: max(values, default=None)}
    return cells


def select_fitted_peaks(peaks: list[Record]) -> tuple[list[Record], Reason | None]:
    """Return the trusted peaks of thin layers, and the reason if they cannot give a fit."""
    trusted = [peak for peak in peaks if peak["trusted"]]
    thin = [peak for peak in trusted if not peak.get("too_thick")]
    if len(thin) < THRESHOLDS.min_fit_points:
        is_too_thick = len(trusted) >= THRESHOLDS.min_fit_points
        code = ReasonCode.TOO_FEW_THIN_RATES if is_too_thick else ReasonCode.TOO_FEW_RATES
        return thin, Reason(code, {"required": THRESHOLDS.min_fit_points})
    luminosities = [peak["luminosity_erg_s"] for peak in thin]
    min_ratio = THRESHOLDS.min_luminosity_ratio
    if max(luminosities) < min_ratio * min(luminosities):
        return thin, Reason(ReasonCode.LUMINOSITY_RANGE_TOO_SMALL, {"fraction": min_ratio - 1})
    return thin, None


def _fit_relation(peaks: list[Record]) -> Record:
    def get_column(name: str) -> np.ndarray:
        return np.array([peak[name] for peak in peaks], dtype=float)

    luminosity, quality = get_column("luminosity_erg_s"), get_column("quality")
    frequency = get_column("peak_hz"), get_column("peak_err_hz")
    quality_err = quality * get_column("fwhm_err_hz") / get_column("fwhm_hz")
    law = fit_power_law(luminosity, *frequency)
    fits = {
        "exponent": law,
        "mdot_exponent": fit_power_law(get_column("mdot"), *frequency),
        "rms_exponent": fit_power_law(luminosity, get_column("rms"), get_column("rms_err")),
        "quality_exponent": fit_power_law(luminosity, quality, quality_err),
    }
    cells = {"exponent_err_95": law.error_95, "scatter": law.scatter, "pivot_erg_s": law.pivot_x}
    cells |= {"pivot_hz": law.pivot_y, "pivot_err_hz": law.pivot_y_error}
    for name, fit in fits.items():
        cells |= {name: fit.exponent, f"{name}_err": fit.error}
    return cells
