"""Conversions that are not a constant factor: spin frequency, Eddington ratio and luminosity."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from spreadlayer.core.parameters import power
from spreadlayer.core.parameters.parsing.fields import FieldSpec, format_compact
from spreadlayer.core.parameters.parsing.keys import InvalidValueError
from spreadlayer.core.parameters.parsing.quantity import (
    EDDINGTON,
    EDDINGTON_LUMINOSITY,
    extract_unit,
    parse_number,
    round_significant,
)

#: Rows of (time in s, accretion rate).
RateTable = tuple[tuple[float, float], ...]

_FREQUENCY = FieldSpec("spin_frequency", float, True, "Hz", {"ge": 0})
_EDDINGTON_RATE = FieldSpec("mdot", float, False, EDDINGTON, {"ge": 0})
_LUMINOSITY = FieldSpec("luminosity", float, False, "erg/s", {"gt": 0})
_EDDINGTON_LUMINOSITY = FieldSpec("luminosity", float, False, EDDINGTON_LUMINOSITY, {"gt": 0})

#: Significant digits of a rate derived from a luminosity: fewer than a run id hashes, so that
#: rounding errors of erf or cos do not change the id.
_RATE_DIGITS = 9


@dataclass(frozen=True)
class EddingtonScaledRate:
    """A rate or rate table in units of Ṁ_Edd, which depends on the run's radius and opacity."""

    value: float | RateTable


@dataclass(frozen=True)
class TargetLuminosity:
    """The accretion power plus the star's luminosity, in the `unit` erg/s or Edd."""

    value: float
    unit: str


#: A rate that `resolve_rate` converts to solMass/yr once the star is known.
UnresolvedRate = EddingtonScaledRate | TargetLuminosity


def select_field_parser(
    field: FieldSpec, key: str, values: list[Any]
) -> tuple[FieldSpec, Callable[[Any], Any]]:
    """Return the spec that parses the `values` of `key`, and the converter of each result."""
    if field.name == "spin_period" and (key == _FREQUENCY.name or _all_have_unit("Hz", values)):
        return _FREQUENCY, _convert_to_period
    if key == _LUMINOSITY.name and _all_have_unit(EDDINGTON, values):
        return _EDDINGTON_LUMINOSITY, lambda value: TargetLuminosity(value, EDDINGTON)
    if key == _LUMINOSITY.name:
        return _LUMINOSITY, lambda value: TargetLuminosity(value, _LUMINOSITY.unit)
    if field.name == "mdot" and _all_have_unit(EDDINGTON, values):
        return _EDDINGTON_RATE, EddingtonScaledRate
    return field, lambda value: value


def parse_rate_rows(
    rows: Any, locations: list[str] | None = None
) -> RateTable | EddingtonScaledRate:
    """Parse (time, rate) pairs. `locations` identifies each row in error messages."""
    is_eddington = _all_have_unit(EDDINGTON, [rate for _, rate in rows])
    unit, max_rate = (EDDINGTON, math.inf) if is_eddington else ("solMass/yr", 1)
    table: list[tuple[float, float]] = []
    for index, row in enumerate(rows):
        try:
            time, rate = parse_number(row[0], "s"), parse_number(row[1], unit)
            if table and time <= table[-1][0]:
                raise InvalidValueError(
                    f"the time {format_compact(time)} s does not increase; sort the rows"
                )
            if not 0 <= rate <= max_rate:
                raise InvalidValueError(
                    f"{format_compact(rate)} {unit} is out of range; use 0 to 1, "
                    "or specify the unit, as in the header `mdot (g/s)`"
                )
        except InvalidValueError as error:
            location = locations[index] if locations else f"row {index + 1}"
            raise InvalidValueError(f"{location}: {error}") from None
        table.append((time, rate))
    return EddingtonScaledRate(tuple(table)) if is_eddington else tuple(table)


def resolve_rate(rate: UnresolvedRate, star: power.AccretingStar) -> float | RateTable:
    """Return `rate` in solMass/yr, or raise `InvalidValueError`. `star.mdot` is ignored."""
    if isinstance(rate, TargetLuminosity):
        return _compute_rate_for_luminosity(rate, star)
    return _scale_eddington_rate(rate, power.compute_eddington_rate(star.radius, star.opacity))


def _all_have_unit(unit: str, values: list[Any]) -> bool:
    """Whether `values` have `unit`, with any prefix. Raise if only some do; a bare 0 is exempt."""
    matches = {extract_unit(v).endswith(unit) for v in values if str(v) not in ("0", "0.0")}
    if len(matches) > 1:
        raise InvalidValueError(f"only some values are in {unit}; write {unit} after each value")
    return True in matches


def _convert_to_period(frequency: float | None) -> float | None:
    if frequency and math.isinf(1 / frequency):
        raise InvalidValueError(
            f"{format_compact(frequency)} Hz is too small to invert; use 0 for a non-rotating star"
        )
    return round_significant(1 / frequency) if frequency else None


@lru_cache(maxsize=64)  # so that the runs of a grid reference one table
def _scale_eddington_rate(rate: EddingtonScaledRate, eddington_rate: float) -> float | RateTable:
    def scale_ratio(ratio: float) -> float:
        if ratio * eddington_rate > 1:
            raise InvalidValueError(
                f"{format_compact(ratio)} Edd exceeds 1 solMass/yr; "
                f"use at most {format_compact(1 / eddington_rate, 3)} Edd"
            )
        return round_significant(ratio * eddington_rate)

    if isinstance(rate.value, tuple):
        return tuple((time, scale_ratio(ratio)) for time, ratio in rate.value)
    return scale_ratio(rate.value)


def _compute_rate_for_luminosity(target: TargetLuminosity, star: power.AccretingStar) -> float:
    eddington_luminosity = power.compute_eddington_luminosity(star)
    star_luminosity = power.compute_star_luminosity(star)
    power_per_mdot = power.compute_accretion_power(star, mdot=1.0)
    scale = eddington_luminosity if target.unit == EDDINGTON else 1.0
    luminosity = target.value * scale
    if not power.radiates_input_power(star):
        reason = "luminosity depends on mdot only with heating, cooling and eos: beta; give mdot"
    elif luminosity < 1e3 and scale == 1:
        reason = "the default unit is erg/s; for Eddington units, write Edd after the number"
    elif luminosity >= eddington_luminosity:
        reason = (
            "a bound layer radiates less than the Eddington luminosity; "
            f"use less than {format_compact(eddington_luminosity / scale, 3)} {target.unit}"
        )
    elif luminosity < star_luminosity:
        background = power.compute_background_for_luminosity(star, luminosity / 10)
        reason = (
            f"the star's luminosity is {format_compact(star_luminosity / scale, 3)} {target.unit}; "
            f"raise luminosity, or lower background_cs2 to {format_compact(background, 2)}, "
            "where the star contributes 10%"
        )
    elif luminosity - star_luminosity >= power_per_mdot:
        reason = "the slip velocity is too small; change kepler_fraction or spin_period"
    else:
        return float(f"{(luminosity - star_luminosity) / power_per_mdot:.{_RATE_DIGITS}g}")
    raise InvalidValueError(
        f"{format_compact(target.value, 4)} {target.unit} cannot be reached: {reason}"
    )
