"""The text of the decisions of `converge`. It is output only, and is never parsed."""

from typing import Any

from spreadlayer.sweep.analysis.convergence.extrapolation import MIN_RESOLUTION_COUNT
from spreadlayer.sweep.analysis.convergence.results import SequenceResult
from spreadlayer.sweep.analysis.refinement.plans import MAX_ROUND_COUNT, PointPlan
from spreadlayer.sweep.analysis.refinement.plans import DecisionCode as Code
from spreadlayer.sweep.io.amounts import format_percent, format_seconds
from spreadlayer.sweep.presentation.formatting import join_with_and
from spreadlayer.sweep.presentation.messages import format_half_widths, format_recommendation

_TEMPLATES = {
    Code.PILOT: "the pilot measures the noise, the bias and the cost",
    Code.RUN_FAILED: "the run at {resolution} latitudes failed",
    Code.RUN_UNTRUSTED: "the run at {resolution} latitudes exceeds budget_tolerance",
    Code.MODEL_ERROR: "the run at {resolution} latitudes is untrusted: {detail}",
    Code.NOT_STEADY: "no run at {resolution} latitudes is steady: {detail}",
    Code.POSSIBLE_ALIASES: (
        "all peaks at {resolution} latitudes may be aliases; reduce sample_interval"
    ),
    Code.INSTABILITY_UNRESOLVED: (
        "the layer is linearly unstable, but has no waves at {resolution} latitudes"
    ),
    Code.PEAK_LOST: "the peak at {resolution} latitudes is absent from the finest grid",
    Code.TOO_FEW_GRIDS: (
        f"an interval requires {MIN_RESOLUTION_COUNT} grids, found {{count}}{{absent}}"
    ),
    Code.INTERVAL_TOO_WIDE: "{sequences}",
    Code.LINEARLY_STABLE: (
        "the layer is linearly stable, and L agrees with the steady solution within {error:.1%}"
    ),
    Code.NO_PEAK: "no peak at {resolutions} latitudes; {sequences}",
    Code.WAVES_NOT_OBSERVED: (
        "the layer has waves, but no observer has a peak in the search band; {sequences}"
    ),
    Code.WITHIN_TOLERANCE: "{sequences}, from {resolutions} latitudes",
}
_QUANTITY_LABELS = {"peak_hz": "f", "rms": "the rms", "luminosity_erg_s": "L"}


def format_decision(plan: PointPlan) -> str:
    """Return the reason for `plan`. That of a stopped point ends with its limit and next step."""
    fields = {name: _format_field(name, value) for name, value in plan.values.items()}
    parts = [_TEMPLATES[plan.code].format_map(fields)]
    if plan.limit == "rounds":
        parts.append(f"all {MAX_ROUND_COUNT} rounds are used")
    elif plan.limit:
        parts.append(f"limited by {plan.limit}")
    if plan.limit and (step := format_recommendation(plan.values["recommendation"])):
        cost = f", for about {format_seconds(plan.cpu_s)} of CPU time" if plan.cpu_s else ""
        parts.append(f"next, {step}{cost}")
    return "; ".join(parts)


def _format_field(name: str, value: Any) -> Any:
    match name:
        case "sequences":
            return " and ".join(map(_format_interval, value))
        case "absent":
            resolutions = join_with_and(value)
            return f", as the published mode is absent at {resolutions} latitudes" if value else ""
        case "resolutions":
            return join_with_and(value)
    return value


def _format_interval(sequence: SequenceResult) -> str:
    limit, column = sequence.limit, sequence.quantity.column
    assert limit is not None
    value = f" = {limit.value:.0f} Hz" if column == "peak_hz" else ""
    half_width = format_half_widths([limit.half_width])
    tolerance = format_percent(sequence.tolerance, 3)
    return f"{_QUANTITY_LABELS[column]}{value} is known to {half_width} (tolerance {tolerance})"
