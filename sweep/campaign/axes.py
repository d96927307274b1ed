"""The values of a parameter: one, a list, or a linear or logarithmic range."""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from spreadlayer.core.parameters import Parameters
from spreadlayer.core.parameters.initial_state import InitialFile
from spreadlayer.core.parameters.parsing import derived_units, fields, quantity
from spreadlayer.core.parameters.parsing.fields import FieldSpec, format_compact, is_none
from spreadlayer.core.parameters.parsing.keys import (
    InvalidValueError,
    is_list,
    normalise_key,
    resolve_alias,
)
from spreadlayer.sweep.campaign.automatic_rates import AUTOMATIC_RATES
from spreadlayer.sweep.campaign.entries import ConfigEntry, ErrorCollector, read_keys
from spreadlayer.sweep.campaign.limits import MAX_RUNS, MAX_VALUES
from spreadlayer.sweep.campaign.tables import parse_inline_rate_table, read_rate_table

PARAMETERS = fields.get_field_specs(Parameters)

#: Parameters that `continue_from` determines. A campaign cannot set them.
DERIVED = ("parent", "start_time")
SETTABLE = tuple(name for name in PARAMETERS if name not in DERIVED)

#: The prefix of `PlannedRun.rate_as_typed` for a rate that was given as a luminosity.
LUMINOSITY_PREFIX = "L = "

_RANGE_KEYS = ("from", "to", "count", "step", "spacing")
_QUANTITY_KEYS = ("from", "to", "step")


class ParameterAxis(NamedTuple):
    """A parameter's distinct valid values. They are empty only after an error was recorded.

    `source_texts` maps each value to its input text.
    """

    entry: ConfigEntry
    values: tuple[Any, ...]
    source_texts: Mapping[Any, str] = {}


def iterate_combinations(axes: Mapping[str, ParameterAxis]) -> Iterator[dict[str, Any]]:
    """Yield each point; the last axis varies fastest. An invalid axis is skipped."""
    valid = {name: axis.values for name, axis in axes.items() if axis.values}
    for values in product(*valid.values()):
        yield dict(zip(valid, values, strict=True))


class AxisReader:
    """Reads axes. Each file is read once, and `MAX_VALUES` limits all ranges together."""

    def __init__(
        self,
        errors: ErrorCollector,
        notes: list[str],
        read_initial: Callable[[Path], InitialFile] = InitialFile.from_path,
    ):
        self.errors, self.notes = errors, notes
        self._readers: dict[str, Callable[[Path], Any]] = {
            "initial_file": read_initial,
            "mdot_table": lambda path: read_rate_table(path, notes),
        }
        self._files: dict[tuple[str, Path], list[Any]] = {}
        self._range_value_count = 0

    def read_axes(self, entries: Mapping[str, ConfigEntry]) -> dict[str, ParameterAxis]:
        axes = {name: self._read_axis(PARAMETERS[name], entry) for name, entry in entries.items()}
        if "mdot" in axes and "mdot_table" in axes and None not in axes["mdot_table"].values:
            message = "conflicts with mdot_table, whose mean sets mdot; remove one"
            self.errors.add_error(entries["mdot"], message)
        return axes

    def _read_axis(self, field: FieldSpec, entry: ConfigEntry) -> ParameterAxis:
        is_table = field.name == "mdot_table" and _is_inline_table(entry.value)
        items = [entry] if is_table else entry.list_items()
        if not items:
            self.errors.add_error(entry, "is an empty axis; give at least one value, or remove it")
        pairs = [(item, value) for item in items for value in self._read_values(field, item)]
        values = tuple(dict.fromkeys(value for _, value in pairs))
        format_text = _format_rate_text if field.name == "mdot" else _format_value_text
        texts = {value: format_text(value, item) for item, value in reversed(pairs)}
        return ParameterAxis(entry, values, texts)

    def _read_values(self, field: FieldSpec, item: ConfigEntry) -> list[Any]:
        try:
            if field.name in ("mdot_table", "initial_file"):
                return self._read_file_value(field.name, item)
            if field.name == "mdot" and str(item.value).strip().lower() == "auto":
                return list(AUTOMATIC_RATES)
            is_range, inputs = isinstance(item.value, Mapping), [item.value]
            if is_range:
                inputs = [v for k, v in item.value.items() if normalise_key(k) in _QUANTITY_KEYS]
            field, convert = derived_units.select_field_parser(field, item.name, inputs)
            values = (
                self._read_range(field, item) if is_range and field.is_numeric else [item.value]
            )
            return [convert(field.parse_value(value)) for value in values]
        except InvalidValueError as error:
            self.errors.add_error(item, str(error))
            return []

    def _read_file_value(self, name: str, item: ConfigEntry) -> list[Any]:
        if is_none(item.value):
            return [None]
        if name == "mdot_table" and is_list(item.value):
            return [parse_inline_rate_table(item.value)]
        if name == "initial_file" and isinstance(item.value, InitialFile):
            return [item.value]
        path = item.resolve_path()
        if (name, path) not in self._files:
            value = self.errors.try_parse(item, lambda _: self._readers[name](path))
            self._files[name, path] = [] if value is None else [value]
        return self._files[name, path]

    def _read_range(self, field: FieldSpec, item: ConfigEntry) -> list[float]:
        keys = {k: e.value for k, e in read_keys(item, _RANGE_KEYS, self.errors).items()}
        if not {"from", "to"} <= keys.keys() or ("count" in keys) == ("step" in keys):
            raise InvalidValueError(
                "a range requires from, to, and either count or step; "
                "for example, write {from: 1e-4, to: 1e-2, count: 5, spacing: log}"
            )
        first, last = field.parse_magnitude(keys["from"]), field.parse_magnitude(keys["to"])
        spacing = keys.get("spacing", "linear")
        is_linear = fields.parse_choice(spacing, ("linear", "log", "logarithmic")) == "linear"
        if "count" in keys:
            count = _parse_count(keys["count"], first, last)
        elif is_linear:
            count, last = _resolve_stepped_range(first, last, field.parse_magnitude(keys["step"]))
        else:
            raise InvalidValueError("a logarithmic range has no constant step; give count instead")
        self._range_value_count += count
        if self._range_value_count > MAX_VALUES:
            raise InvalidValueError(f"the ranges exceed {MAX_VALUES:,} values; split the campaign")
        build_range = _build_linear_range if is_linear else _build_logarithmic_range
        return build_range(first, last, count)


def _format_value_text(value: Any, item: ConfigEntry) -> str:
    """Return `key = text` for an input value. The values of a range get 4 significant digits."""
    name = resolve_alias(item.name)
    if isinstance(item.value, str | os.PathLike):
        return f"{item.name} = {' '.join(str(item.value).split())}"
    if isinstance(value, float):
        digits = 4 if isinstance(item.value, Mapping) else quantity.SIGNIFICANT_DIGITS
        return f"{name} = {format_compact(value, digits)}"
    if is_list(item.value):
        return f"{name} = {len(item.value)} rows"
    return f"{name} = {str(value).lower() if isinstance(value, bool | None) else value}"


def _format_rate_text(rate: float | derived_units.UnresolvedRate, item: ConfigEntry) -> str:
    """Return the input text of a rate. The values of a range get 4 significant digits."""
    digits = 4 if isinstance(item.value, Mapping) else quantity.SIGNIFICANT_DIGITS
    text = " ".join(item.value.split()) if isinstance(item.value, str) else ""
    if isinstance(rate, derived_units.TargetLuminosity):
        if not text or quantity.is_bare_number(text):
            text = f"{text or format_compact(rate.value, digits)} {rate.unit}"
        return LUMINOSITY_PREFIX + text
    if isinstance(rate, derived_units.EddingtonScaledRate):
        assert isinstance(rate.value, float)
        return text or f"{format_compact(rate.value, digits)} {quantity.EDDINGTON}"
    return text or format_compact(rate, digits)


def _is_inline_table(value: Any) -> bool:
    """Whether `value` is the rows of one table, as opposed to a list of tables."""
    if not is_list(value) or len(value) == 0 or not is_list(value[0]):
        return False
    return not any(is_list(cell) for cell in value[0])


def _parse_count(value: Any, first: float, last: float) -> int:
    count = quantity.parse_number(value)
    min_count = 1 if first == last else 2
    if count % 1 or not min_count <= count <= MAX_RUNS:
        raise InvalidValueError(
            f"count is {format_compact(count)}; use an integer from {min_count} to {MAX_RUNS:,}"
        )
    return int(count)


def _resolve_stepped_range(first: float, last: float, step: float) -> tuple[int, float]:
    """Return the count and the last value of a range that does not exceed `last`."""
    if step == 0 or (steps := (last - first) / step) < 0:
        interval = f"from {format_compact(first)} to {format_compact(last)}"
        raise InvalidValueError(f"step {step:g} does not advance {interval}; change it")
    if steps >= MAX_RUNS:
        raise InvalidValueError(f"step {step:g} gives more than {MAX_RUNS:,} values; increase it")
    step_count = math.floor(steps + 1e-9)
    return step_count + 1, last if abs(steps - step_count) < 1e-9 else first + step_count * step


def _build_linear_range(first: float, last: float, count: int) -> list[float]:
    intervals = max(count - 1, 1)
    values = [(first * (intervals - i) + last * i) / intervals for i in range(count)]
    # Where the range crosses zero, round-off would leave 1e-17 and so another run id.
    tolerance = 1e-14 * max(abs(first), abs(last))
    return [
        quantity.round_significant(value) if abs(value) > tolerance else 0.0 for value in values
    ]


def _build_logarithmic_range(first: float, last: float, count: int) -> list[float]:
    if min(first, last) <= 0:
        raise InvalidValueError("a logarithmic range cannot include 0; write [0, {from: ...}]")
    low, high, intervals = math.log10(first), math.log10(last), max(count - 1, 1)
    exponents = (low + (high - low) * i / intervals for i in range(1, count - 1))
    return [first, *(quantity.round_significant(10**exponent) for exponent in exponents), last]
