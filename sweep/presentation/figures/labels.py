"""Parameter names, symbols and values as figures and the report print them."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from spreadlayer.core.parameters import get_parameter_unit
from spreadlayer.sweep.analysis.rows import Record
from spreadlayer.sweep.catalogue.declaration import PARAMETER_COLUMNS
from spreadlayer.sweep.io.amounts import format_count
from spreadlayer.sweep.presentation import formatting

#: Unicode has few subscripts, so both renderers typeset the notation t_{depl}.
SUBSCRIPT_PATTERN = re.compile(r"_\{([a-z]+)\}")
_MAX_LISTED_POINTS = 4


def _format_parameter_unit(name: str) -> str:
    return formatting.format_unit(get_parameter_unit(name))


def format_parameter_value(value: Any) -> str:
    """Return at most 24 characters. Longer text is elided in the middle."""
    if isinstance(value, tuple):
        return format_count(len(value), "row")
    if pd.isna(value):
        return "none"
    text = formatting.format_cell(value.item() if hasattr(value, "item") else value)
    return text if len(text) <= 24 else f"{text[:10]}…{text[-10:]}"


def append_parameter_unit(name: str, text: str) -> str:
    """Append the unit of the parameter `name` to its formatted value, unless that is "none"."""
    return text if text == "none" else f"{text} {_format_parameter_unit(name)}".strip()


def format_parameter(values: Record, name: str) -> str:
    """Return the value of the parameter `name` with its unit."""
    return append_parameter_unit(name, format_parameter_value(values[name]))


def format_settings(values: Record, names: Sequence[str]) -> str:
    """Return, for example, "mdot 0.001 M☉ yr⁻¹, resolution 64"."""
    return ", ".join(f"{name} {format_parameter(values, name)}" for name in names)


def format_integer_range(values: Collection[float]) -> str:
    """Return "48–192", or one number if the rounded ends are equal."""
    return "–".join(dict.fromkeys(f"{end:.0f}" for end in (min(values), max(values))))


def list_point_names(names: Sequence[str], reason: str) -> str:
    """Return "a and b (reason)", with a count in place of many names, or "" if there is none."""
    if len(names) > _MAX_LISTED_POINTS:
        return f"{len(names)} points ({reason})"
    return f"{formatting.join_with_and(names)} ({reason})" if names else ""


def describe_omissions(items: Iterable[str]) -> list[str]:
    """Return a chart's note on the non-empty `items`, if there are any."""
    text = "; ".join(filter(None, items))
    return [f"Not shown: {text}."] if text else []


def get_parameter_symbol(name: str) -> str:
    """Return a symbol such as Σ₀ or t_{depl}, or else the parameter's heading."""
    column = PARAMETER_COLUMNS[name]
    match = re.fullmatch(r"\$(\w)_\\mathrm(\{[a-z]+\})\$", column.tex)
    return f"{match[1]}_{match[2]}" if match else column.heading


def format_symbol_settings(
    rows: Mapping[int, Record], names: list[str], with_units: bool = False
) -> dict[int, dict[str, str]]:
    """Return a non-breaking text such as "Σ₀ = 3×10³" for each row and parameter."""
    settings: dict[int, dict[str, str]] = {key: {} for key in rows}
    for name in names:
        values = {row[name] for row in rows.values()}
        is_scientific = any(isinstance(x, float) and x and not 1e-3 < abs(x) < 1e3 for x in values)
        typeset_value = partial(_typeset_value, name, is_scientific)
        texts = formatting.format_distinct_values(values, typeset_value)
        for key, row in rows.items():
            text = f"{get_parameter_symbol(name)} = {texts[row[name]]}"
            if with_units and row[name] is not None:
                text = f"{text} {_format_parameter_unit(name)}".strip().replace(" deg", "°")
            settings[key][name] = text.replace(" ", "\xa0")
    return settings


def format_symbol_units(names: list[str]) -> str:
    """Return, for example, "Σ₀ in g cm⁻², t_{depl} in s"."""
    return ", ".join(
        f"{get_parameter_symbol(name)} in {unit}".replace(" ", "\xa0")
        for name in names
        if (unit := _format_parameter_unit(name))
    )


def _typeset_value(name: str, is_scientific: bool, value: Any, digits: int) -> str:
    if not isinstance(value, float):
        cell = None if value is None else formatting.format_parameter_cell({name: value}, name)
        return format_parameter_value(cell)
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if not is_scientific or abs(int(exponent)) < 2:
        return formatting.format_cell(value, digits)
    superscript = formatting.format_superscript(int(exponent))
    return f"{mantissa.rstrip('0').rstrip('.')}×10{superscript}".removeprefix("1×")
