"""The text of reasons, verdicts and next steps. It is output only, and is never parsed."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from spreadlayer.sweep.analysis.convergence import criteria
from spreadlayer.sweep.analysis.convergence.design_search import Recommendation
from spreadlayer.sweep.analysis.convergence.extrapolation import MIN_RESOLUTION_COUNT
from spreadlayer.sweep.analysis.convergence.results import PointResult
from spreadlayer.sweep.analysis.convergence.steady import FREQUENCY, LUMINOSITY, RMS
from spreadlayer.sweep.analysis.reasons import Reason
from spreadlayer.sweep.analysis.reasons import ReasonCode as Code
from spreadlayer.sweep.analysis.relation import RateResult, RelationResult
from spreadlayer.sweep.analysis.rows import Record
from spreadlayer.sweep.io.amounts import format_percent, format_seconds
from spreadlayer.sweep.presentation.formatting import format_cell, join_with_and

#: Formats a list of accretion rates, given in solMass/yr.
type RateFormatter = Callable[[list[float]], str]

_TEMPLATES = {
    Code.TOO_FEW_RESOLUTIONS: "an interval requires {required} resolutions, found {count}",
    Code.NO_VALID_RUN: "no run is steady and trusted",
    Code.NO_TRUSTED_WINDOWS: "no trusted windows",
    Code.NO_SHARED_WINDOWS: "the runs have no trusted windows in common",
    Code.TOO_FEW_WINDOWS: "the error estimate requires {required} common windows, found {count}",
    Code.TOO_FEW_SHARED_TIMES: (
        "at {resolutions} latitudes the mode overlaps too little in time with the finer runs"
    ),
    Code.TOO_FEW_SHARED_LUMINOSITIES: (
        "at {resolutions} latitudes the mode overlaps too little in luminosity with the finer runs"
    ),
    Code.NO_LONG_TRACK: "no peak lasts {count} trusted windows at {resolution} latitudes",
    Code.MODE_MISSING: "the mode is not found at {resolutions} latitudes",
    Code.NO_PEAK: "no peak",
    Code.PEAK_LOST: "the peak at {resolution} latitudes is absent from the finest run",
    Code.STEADY_RUNS_EXCLUDED: "resolutions excluded as unsteady or untrusted: {resolutions}",
    Code.WINDOWED_RUNS_EXCLUDED: "resolutions excluded as unfinished or untrusted: {resolutions}",
    Code.INTERVAL_TOO_WIDE: "the 95% interval is ±{half_width}, and the tolerance {tolerance}",
    Code.ONLY_FINER_CONVERGED: "only the finer runs have converged",
    Code.TOO_FEW_RATES: "an exponent requires {required} trusted rates",
    Code.TOO_FEW_THIN_RATES: "an exponent requires {required} rates whose layer is not too thick",
    Code.LUMINOSITY_RANGE_TOO_SMALL: "luminosity varies by less than {fraction:.0%}",
    Code.TOO_FEW_LIMITS: (
        "it requires {required} rates of different luminosity with three resolutions each, "
        "found {count}"
    ),
    Code.TRACK_TOO_SHORT: "fewer than {required} trusted windows",
    Code.NO_TRACK: "no peak detected",
    Code.REPLICAS_POOLED: "the mean of {count} runs",
    Code.DUPLICATES_EXCLUDED: (
        "excluded as duplicates: {count} of {total} runs; give each its own seed"
    ),
    Code.INVALID_REPLICAS_EXCLUDED: "excluded as unsteady or untrusted: {count} of {total} runs",
    Code.PARTLY_DETECTED: "detected in {count} of {total}",
}
_SUBJECTS = {FREQUENCY: "frequency", RMS: "rms", LUMINOSITY: "luminosity"}


def format_reason(reason: Reason) -> str:
    fields = {name: _format_field(name, value) for name, value in reason.values.items()}
    return _TEMPLATES[reason.code].format_map(fields)


def _format_field(name: str, value: Any) -> Any:
    match name:
        case "tolerance":
            return format_percent(value, 3)
        case "resolutions":
            return join_with_and(value)
        case "half_width":
            return format_half_widths(value if isinstance(value, list) else [value])
    return value


def format_half_widths(half_widths: list[float]) -> str:
    """Return "6.2%" or "6.2–11%", rounded up so that no interval seems within its tolerance."""

    def round_up(fraction: float) -> str:
        unit = 10 ** (math.floor(math.log10(fraction)) - 1)
        return format_percent(math.ceil(fraction / unit - 1e-9) * unit)

    ends = dict.fromkeys(map(round_up, (min(half_widths), max(half_widths))))
    return "–".join(ends).replace("%–", "–")


def format_reasons(reasons: Iterable[Reason | None]) -> str:
    """Join the distinct messages. Reasons of one code share their resolutions and half-widths."""
    values_by_code = defaultdict(list)
    for code, values in filter(None, reasons):
        values_by_code[code].append(values)
    texts = []
    for code, group in values_by_code.items():
        merged: dict[str, Any] = {}
        if "resolutions" in group[0]:
            merged["resolutions"] = sorted({n for values in group for n in values["resolutions"]})
        if "half_width" in group[0]:
            merged["half_width"] = [values["half_width"] for values in group]
        texts += [format_reason(Reason(code, {**values, **merged})) for values in group]
    return "; ".join(dict.fromkeys(texts))


def format_pooled_note(row: Record) -> str | None:
    """Return the note of a row of `merge_repeats`. That of a steady one describes the pooling."""
    reasons = row["reasons"] if row["steady"] else None
    return "; ".join(filter(None, [row["note"], format_reasons(reasons or ())])) or None


def format_point_verdict(point: PointResult) -> str:
    """Return the point's verdict with its one reason, or with the tolerances that it meets."""
    if point.reason is None:
        widths = [
            f"the {_SUBJECTS[x.quantity]} to ±{format_half_widths([x.limit.half_width])} "
            f"(tolerance {format_percent(x.tolerance, 3)})"
            for x in point.judged_sequences
            if x.limit
        ]
        return f"{point.verdict}: {'no peak, and ' * point.has_no_peak}{join_with_and(widths)}"
    subject = _SUBJECTS[point.deciding_sequence.quantity]
    prefix = f"for the {subject}, " if point.reason.code == Code.INTERVAL_TOO_WIDE else ""
    return f"{point.verdict}: {prefix}{format_reason(point.reason)}"


def format_recommendation(recommendation: Recommendation) -> str | None:
    actions = {
        "add": recommendation.added_resolutions,
        "lengthen": recommendation.extended_resolutions,
    }
    steps = [
        f"{action} {len(grids)} grids of {grids[0]} to {grids[-1]} latitudes"
        if len(grids) > 3
        else f"{action} {join_with_and(grids)} latitudes"
        for action, grids in actions.items()
        if grids
    ]
    text = ", and ".join(steps)
    if recommendation.is_sufficient:
        return text or None
    return f"{text} (insufficient for the tolerance)" if text else "relax the tolerance"


def _format_relation_steps(result: RelationResult, format_rates: RateFormatter) -> str | None:
    """List each distinct next step with the rates at which it applies."""
    rates_by_step = defaultdict(list)
    for rate, recommendation in result.recommendations.items():
        rates_by_step[format_recommendation(recommendation)].append(rate)
    steps = (f"{step} at {format_rates(rates)}" for step, rates in rates_by_step.items())
    return "; ".join(steps) or None


def format_next_step_cell(result: RelationResult, digits: int = 6) -> str | None:
    return _format_relation_steps(
        result, lambda rates: "mdot " + ", ".join(format_cell(rate, digits) for rate in rates)
    )


def format_next_step_sentence(result: RelationResult, format_rates: RateFormatter) -> str:
    steps, cpu_s = _format_relation_steps(result, format_rates), result.next_step_cpu_s
    cost = "" if cpu_s is None else f" (about {format_seconds(cpu_s)} of CPU time)"
    return f"Next, {steps}{cost}." if steps else ""


def format_verdict_sentences(result: RelationResult, format_rates: RateFormatter) -> str:
    """State the verdicts on the frequency and the rms, each with its tolerance."""
    sentences = []
    tested = {rate: x for rate, x in result.rates.items() if x.sequences}
    for quantity in (FREQUENCY, RMS) if tested else ():
        groups: dict[str, dict[float, RateResult]] = defaultdict(dict)
        for rate, x in tested.items():
            sequence = x.sequences[quantity.column]
            if sequence.limit or (quantity == FREQUENCY and x.verdict == criteria.NOT_CONVERGED):
                groups[x.verdict if quantity == FREQUENCY else sequence.verdict][rate] = x
        tolerance = format_percent(sequence.tolerance, 3)
        subject = f"The {_SUBJECTS[quantity]}"
        if rates := groups[criteria.CONVERGED]:
            sentences.append(f"{subject} has converged to {tolerance} at {format_rates([*rates])}.")
            subject = "It"
        if rates := groups[criteria.NOT_CONVERGED]:
            reasons = (x.sequences[quantity.column].reason or x.reasons[0] for x in rates.values())
            is_all = len(rates) == len(result.rates) > 2
            rate_list = f"any of the {len(rates)} rates" if is_all else format_rates([*rates])
            sentences.append(
                f"{subject} has not converged at {rate_list}: {format_reasons(reasons)}."
            )
    if untested := result.list_rates(criteria.TOO_FEW_RESOLUTIONS):
        requirement = f"that requires {MIN_RESOLUTION_COUNT} resolutions"
        sentences.append(f"There is no interval at {format_rates(untested)}: {requirement}.")
    return " ".join(sentences) or "No run that shows this mode is trusted."
