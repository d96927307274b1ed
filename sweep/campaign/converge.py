"""The campaign key `converge`: the tolerances and the cost limits."""

from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict

from spreadlayer.core.parameters import MAX_RESOLUTION, MIN_RESOLUTION, Parameters, quantity_field
from spreadlayer.core.parameters.parsing import fields
from spreadlayer.core.parameters.parsing.keys import InvalidValueError, quote_value
from spreadlayer.core.parameters.parsing.quantity import is_bare_number, parse_number
from spreadlayer.sweep.campaign.entries import ConfigEntry, ErrorCollector
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS

_HOUR = 3600.0


class ConvergeSettings(BaseModel):
    """The stopping criteria of refinement. Instances are immutable and validated."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    tolerance: float = quantity_field(
        THRESHOLDS.default_tolerance, "", "maximum relative half-width of f", ge=1e-4, lt=1
    )
    rms_tolerance: float = quantity_field(
        THRESHOLDS.default_rms_tolerance, "", "maximum relative half-width of rms", ge=1e-4, lt=1
    )
    max_resolution: int = quantity_field(
        256, "", "maximum latitude count", ge=MIN_RESOLUTION, le=MAX_RESOLUTION, multiple_of=4
    )
    max_cpu: float = quantity_field(4 * _HOUR, "s", "CPU time per point", ge=1, le=1e5 * _HOUR)
    max_total_cpu: float | None = quantity_field(
        None, "s", "CPU time of all points", ge=1, le=1e9 * _HOUR
    )


CONVERGE = fields.get_field_specs(ConvergeSettings)


def read_converge(
    section: ConfigEntry,
    settings: Mapping[str, ConfigEntry],
    errors: ErrorCollector,
    notes: list[str],
) -> ConvergeSettings | None:
    """Return the settings, or None if `converge` is disabled."""
    if not errors.try_parse(section, _is_enabled):
        return None
    values = {}
    for name, entry in settings.items():
        try:
            values[name] = _parse_setting(name, entry.value, notes)
        except InvalidValueError as error:
            errors.add_error(entry, str(error))
    return ConvergeSettings.model_validate(values)


def _is_enabled(value: Any) -> bool:
    if isinstance(value, Mapping) or (isinstance(value, str) and not value):
        return True
    try:
        return not fields.is_none(value) and fields.parse_boolean(value)
    except InvalidValueError:
        raise InvalidValueError(
            f"{quote_value(value)} is invalid; write true, false, or settings such as "
            "{tolerance: 2%, max_resolution: 192, max_cpu: 30 min}"
        ) from None


def _parse_setting(name: str, value: Any, notes: list[str]) -> float | None:
    """Parse one setting, and add a note if a bare number probably lacks the unit % or h."""
    bare = parse_number(value) if is_bare_number(str(value)) else None
    is_tolerance, is_time = name.endswith("tolerance"), name.endswith("cpu")
    if is_tolerance and bare is not None and 1 <= bare < 100:
        raise InvalidValueError(
            f"{bare:g} would be {100 * bare:g}%; write {bare:g}% or {bare / 100:g}"
        )
    if is_time and ":" in str(value) and isinstance(value, str):
        raise InvalidValueError(f"{quote_value(value)} is ambiguous; use a unit, as in 30 min")
    number: float | None = CONVERGE[name].parse_value(value)
    if name == "tolerance" and bare is not None and bare > 0.25:
        notes.append(f"tolerance: {bare:g} is read as {100 * bare:g}%; did you mean {bare:g}%?")
    if is_time and bare is not None and bare <= 100:
        notes.append(f"{name}: {bare:g} is read as seconds; did you mean {bare:g} h?")
    return number


def list_rate_variations(run: Parameters) -> list[str]:
    """Return the parameters that make the accretion rate of `run` vary, other than `turn_on`."""
    varies_rate = {
        "mdot_table": run.mdot_table is not None,
        "mdot_step_factor": run.mdot_step_factor != 1,
        "flicker_rms": run.flicker_rms > 0,
    }
    return [key for key in varies_rate if varies_rate[key]]


def iter_steady_state_conflicts(run: Parameters) -> Iterator[str]:
    """Yield a message for each setting that prevents `run` from becoming steady."""
    for key in list_rate_variations(run):
        yield f"requires a steady layer, but {key} varies the rate; remove one"
    if run.parent is not None:
        yield "sets duration and resolution, which conflicts with continue_from; remove one"
    elif run.mdot > 0 and run.depletion_time is None:
        yield (
            "requires a steady layer, but without depletion_time the mass grows indefinitely; use "
            "model: steady with its default depletion_time, at a realistic rate such as mdot: 2e-8"
        )
