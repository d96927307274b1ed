"""Parsing of a value to the type, unit and range of a pydantic field."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from spreadlayer.core.parameters.parsing.keys import (
    InvalidValueError,
    is_list,
    normalise_key,
    quote_value,
    suggest_key,
)
from spreadlayer.core.parameters.parsing.quantity import NotANumberError, parse_number

_BOOLEAN_WORDS = {
    "true": True, "yes": True, "on": True, "y": True, "1": True,
    "false": False, "no": False, "off": False, "n": False, "0": False,
}  # fmt: skip
_NONE_WORDS = ("none", "null", "~", "off")

#: pydantic's bounds, each with its comparison operator and its text in messages.
_BOUNDS: dict[str, tuple[Callable[[float, float], bool], str]] = {
    "ge": (operator.ge, "at least"),
    "gt": (operator.gt, "more than"),
    "le": (operator.le, "at most"),
    "lt": (operator.lt, "less than"),
}

#: Larger integers would be changed by rounding to `SIGNIFICANT_DIGITS`.
_MAX_INTEGER = 10**12 - 1


@dataclass(frozen=True)
class FieldSpec:
    """The values that one key accepts. `value_type` is its annotation without `| None`."""

    name: str
    value_type: Any
    optional: bool
    unit: str
    limits: dict[str, float]

    @property
    def is_numeric(self) -> bool:
        return self.value_type in (int, float)

    @property
    def allowed_values_text(self) -> str:
        if self.value_type is bool:
            return "true or false"
        if get_origin(self.value_type) is Literal:
            return ", ".join(get_args(self.value_type))
        limits = {name: format_compact(limit) for name, limit in self.limits.items()}
        if "ge" in limits and "le" in limits:
            return f"{limits['ge']} to {limits['le']}"
        return " and ".join(
            f"{text} {limits[k]}" for k, (_, text) in _BOUNDS.items() if k in limits
        )

    def parse_value(self, value: Any) -> Any:
        """Return the value in the field's type and unit, or raise `InvalidValueError`."""
        if isinstance(value, str) and not value.strip():
            hint = "give a value or write none" if self.optional else "give a value"
            raise InvalidValueError(f"is empty; {hint}")
        if self.optional and is_none(value):
            return None
        if self.is_numeric:
            return self._validate_range(self.parse_magnitude(value))
        if self.value_type is bool:
            return parse_boolean(value)
        if get_origin(self.value_type) is Literal:
            return parse_choice(value, get_args(self.value_type))
        if not isinstance(value, str):
            raise InvalidValueError(f"expected text, not {quote_value(value)}")
        return value.strip()

    def parse_magnitude(self, value: Any) -> float:
        """Return the value as a number in the field's unit, without a range check."""
        if self.name.endswith("resolution") and isinstance(value, str):
            value = _extract_latitude_count(value)
        try:
            return parse_number(value, self.unit)
        except NotANumberError:
            if self.value_type is not int:
                raise
            expected = f"an integer ({self.allowed_values_text})"
            raise NotANumberError.from_value(value, expected) from None

    def _validate_range(self, number: float) -> float:
        unit = f" {self.unit}" if self.unit else ""
        if not all(_BOUNDS[k][0](number, v) for k, v in self.limits.items() if k in _BOUNDS):
            hint = f"use {self.allowed_values_text}{unit}"
            raise InvalidValueError(f"{format_compact(number)}{unit} is out of range; {hint}")
        if self.value_type is float:
            return number
        if abs(number) > _MAX_INTEGER:
            raise InvalidValueError(f"{format_compact(number)} is too large; use at most 12 digits")
        step = int(self.limits.get("multiple_of", 1))
        if number % step:
            lower = int(number // step * step)
            expected = f"a multiple of {step}" if step > 1 else "an integer"
            hint = f"use {lower} or {lower + step}"
            raise InvalidValueError(f"{format_compact(number)} is not {expected}; {hint}")
        return int(number)


@cache
def get_field_specs(model: type[BaseModel]) -> dict[str, FieldSpec]:
    fields = {}
    for name, info in model.model_fields.items():
        is_union = get_origin(info.annotation) in (Union, UnionType)
        types = get_args(info.annotation) if is_union else (info.annotation,)
        extra = info.json_schema_extra if isinstance(info.json_schema_extra, dict) else {}
        limits = {
            limit: getattr(constraint, limit)
            for constraint in info.metadata
            for limit in (*_BOUNDS, "multiple_of")
            if hasattr(constraint, limit)
        }
        unit = str(extra.get("unit", ""))
        fields[name] = FieldSpec(name, types[0], NoneType in types, unit, limits)
    return fields


def format_compact(number: float, digits: int = 12) -> str:
    """Format a number without padding: 0.5, 3e-5, 1e8."""
    if number and not 1e-3 <= abs(number) < 1e5:
        mantissa, exponent = f"{number:.{digits - 1}e}".split("e")
        return f"{float(mantissa):.{digits}g}e{int(exponent)}"
    return f"{float(f'{number:.{digits}g}'):.12g}"


def is_none(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.strip().lower() in _NONE_WORDS)


def parse_boolean(value: Any) -> bool:
    word = normalise_key(quote_value(value).strip("'"))
    word = re.sub(r"^([01])\.0*(e\+0+)?$", r"\1", word)  # a table of floats, as NumPy writes
    if word not in _BOOLEAN_WORDS:
        raise InvalidValueError(f"{quote_value(value)} is not a boolean; write true or false")
    return _BOOLEAN_WORDS[word]


def parse_choice(value: Any, choices: tuple[str, ...]) -> str:
    """Return the element of `choices` that matches `value`, ignoring case."""
    word = normalise_key(value) if isinstance(value, str) else ""
    if word not in choices:
        raise InvalidValueError(f"unknown value {quote_value(value)}; {suggest_key(word, choices)}")
    return word


def parse_interval(value: Any, unit: str) -> tuple[float, float]:
    """Return the two edges of a band, from `[2, 10]` or from `2-10 keV`."""
    number = r"(\d+\.?\d*)"
    if isinstance(value, str) and (
        match := re.fullmatch(rf"{number}\s*[-–]\s*{number}\s*([A-Za-z]*)", value.strip())
    ):
        value = [f"{match[1]} {match[3]}", f"{match[2]} {match[3]}"]
    if not is_list(value) or len(value) != 2:
        raise InvalidValueError(f"expected two values in {unit}; write them as [low, high]")
    return parse_number(value[0], unit), parse_number(value[1], unit)


def _extract_latitude_count(text: str) -> str:
    """Return the 128 of `128x256`, and any other text unchanged."""
    match = re.fullmatch(r"\s*([0-9]{1,9})\s*[xX×*]\s*([0-9]{1,9})\s*", text)
    if match is None:
        return text
    latitudes, longitudes = int(match[1]), int(match[2])
    if longitudes != 2 * latitudes:
        count = min(latitudes, longitudes) or 64
        raise InvalidValueError(
            f"{quote_value(text)} must have twice as many longitudes as latitudes; "
            f"write {count}x{2 * count} or {count}, with longitude_ratio for fewer longitudes"
        )
    return match[1]
