"""Formatting of numbers, ranges, units, counts and observers for tables, figures and reports."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import takewhile
from typing import Any

from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.parameters.parsing import fields
from spreadlayer.sweep.analysis.rows import VIEW_COLUMNS, Record
from spreadlayer.sweep.campaign.analysis import KILOPARSEC
from spreadlayer.sweep.campaign.model import get_id_hash
from spreadlayer.sweep.io.ascii_text import SUPERSCRIPTS


def join_with_and(items: Iterable[object]) -> str:
    """Return "", "a", "a and b" or "a, b and c"."""
    words = list(map(str, items))
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def format_cell(value: Any, digits: int = 6) -> str:
    """Format compactly: 0.0003 gives "3e-4", and 45.0 gives "45". Strings are unchanged."""
    if value is None:
        return ""
    return str(value) if isinstance(value, bool | str) else fields.format_compact(value, digits)


def format_significant(value: float | None, digits: int, min_exponent: int = -3) -> str:
    """Keep trailing zeros, as in "5.0". Values below 10^`min_exponent` are as in "1.20e-4"."""
    if value is None:
        return ""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if not min_exponent <= int(exponent) < 5:
        return f"{mantissa}e{int(exponent)}"
    return f"{float(f'{mantissa}e{exponent}'):.{max(digits - 1 - int(exponent), 0)}f}"


def format_with_error(
    value: float | None, error: float | None, separator: str, digits: int = 4, decimals: int = 4
) -> str:
    """Round both to the error's first significant digit, or its second if the first is 1 or 2.

    The value has at most `digits` significant digits and `decimals` decimals. An error below that
    precision is rounded up.
    """
    if value is None:
        return ""
    if error is None or not math.isfinite(value + error):
        return format_significant(value, digits - 1)
    decimal_count = min(digits - 1 - math.floor(math.log10(max(abs(value), error) or 1)), decimals)
    error_decimals = -math.floor(math.log10(error / 2.95)) if error > 0 else math.inf
    if error_decimals <= decimal_count:
        decimal_count = int(error_decimals)
    else:
        error = max(math.ceil(error * 10**decimal_count - 0.05), 1) / 10**decimal_count
    pair = round(value, decimal_count) + 0.0, round(error, decimal_count)
    return separator.join(f"{number:.{max(decimal_count, 0)}f}" for number in pair)


def round_interval(value: float, low: float, high: float) -> tuple[str, str, str]:
    """Round to the second significant digit of the shorter side, or its third if `low` gives 0."""
    decimals = max(1 - math.floor(math.log10(min(value - low, high - value) or 1)), 0)
    decimals += 0 < low < 0.5 * 10**-decimals
    return f"{value:z.{decimals}f}", f"{low:z.{decimals}f}", f"{high:z.{decimals}f}"


def format_interval(value: float, low: float, high: float) -> str:
    """Return "480 (452–510)" or "-0.05 (-0.20 to 0.10)"."""
    return "{} ({}{separator}{})".format(
        *round_interval(value, low, high), separator=" to " if low < 0 else "–"
    )


def format_range(low: float | None, high: float | None, separator: str, digits: int = 3) -> str:
    """Return a range, or one number if both ends format alike. `digits` 3 becomes 4 from 1000."""
    if low is None or high is None:
        return ""
    ends = dict.fromkeys(
        format_significant(end, 4 if digits == 3 and end >= 999.5 else digits)
        for end in (low, high)
    )
    return (" to " if low < 0 else separator).join(ends)


def is_number(text: str) -> bool:
    return re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text) is not None


def format_superscript(number: int | str) -> str:
    return str(number).translate(str.maketrans("-0123456789", SUPERSCRIPTS))


def format_unit(unit: str) -> str:
    """Convert an astropy unit string to Unicode: "erg/(s cm2)" gives "erg s⁻¹ cm⁻²"."""
    numerator, _, denominator = unit.replace("solMass", "M☉").partition("/")
    parts = []
    for sign, side in ((1, numerator), (-1, denominator)):
        for name, digits in re.findall(r"([^\s\d()]+)(\d*)", side):
            power = sign * int(digits or 1)
            parts.append(
                {"us": "μs"}.get(name, name) + ("" if power == 1 else format_superscript(power))
            )
    return " ".join(parts)


def format_parameter_cell(row: Record, name: str, digits: int = 6) -> str:
    """Format a parameter. `mdot_table` gives "table", and `parent` the hash of its run id."""
    value = row[name]
    if isinstance(value, str) and name in ("mdot_table", "parent"):
        return "table" if name == "mdot_table" else get_id_hash(value)
    if name in ("mdot", "sigma0", "drag_coefficient") and value and not 0.01 <= value < 1000:
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        return f"{float(mantissa):.{digits}g}e{int(exponent)}"
    if isinstance(value, bool):
        return "on" if value else "off"
    return format_cell(value, digits)


def format_distance(factor: float) -> str:
    """Return the distance d of `factor` = 4πd² in cm², as in "3.6 kpc"."""
    return f"{math.sqrt(factor / (4 * math.pi)) / KILOPARSEC:.3g} kpc"


def format_observer(view: Observer | Record | Sequence[Any]) -> str:
    """Return "45°" or "45°, relativistic, 2-10 keV", or "" for a row without a light curve.

    `view` is an `Observer`, a row, or the values of `VIEW_COLUMNS`.
    """
    if isinstance(view, Observer):
        view = view.colatitude_deg, view.kind, view.band
    elif isinstance(view, dict):
        view = [view.get(name) for name in VIEW_COLUMNS]
    colatitude_deg, *options = view
    if colatitude_deg is None:
        return ""
    non_default = [text for text in options if text not in (None, "", "newtonian", "bolometric")]
    return ", ".join([f"{colatitude_deg:g}°", *non_default])


def format_distinct_values(
    values: Iterable[Any], format_value: Callable[[Any, int], str]
) -> dict[Any, str]:
    """Map each value to `format_value(value, digits)` with 3, 6 or 12 digits, until all differ."""
    unique_values = set(values)
    for digits in (3, 6, 12):
        texts = {value: format_value(value, digits) for value in unique_values}
        if len(set(texts.values())) == len(unique_values):
            break
    return texts


def shorten_names(names: Iterable[str], width: int) -> dict[str, str]:
    """Map each name to a distinct label: both its ends, in `width` characters.

    Names whose ends are equal also keep the part in which they differ, and so exceed `width`.
    """
    half, context = width // 2, width // 8
    groups = defaultdict(list)
    for name in set(names):
        groups[name if len(name) <= width else f"{name[:half]}…{name[1 - half :]}"].append(name)
    labels = {}
    for label, group in groups.items():
        if len(group) == 1:
            labels[group[0]] = label
            continue
        prefix_length = _count_common_characters(group)
        suffix_length = _count_common_characters(name[prefix_length:][::-1] for name in group)
        start, trim = prefix_length - context, max(suffix_length - context, 0)
        middles = {name: name[start : len(name) - trim] for name in group}
        short = shorten_names(middles.values(), width)
        labels |= {x: f"{label[:half]}…{short[middles[x]]}{label[half:]}" for x in group}
    return labels


def _count_common_characters(texts: Iterable[str]) -> int:
    """Return the length of the common prefix of `texts`."""
    return len(list(takewhile(lambda column: len(set(column)) == 1, zip(*texts, strict=False))))
