"""Parsing of numbers, missing values and column names in table cells."""

import math
import re

#: Markers of a missing value, in lower case.
MISSING = frozenset(
    {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "indef", "-", "--", "–", "—"}
)

_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_SIGNS |= {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}  # full-width forms
_HEADING_SIGNS = str.maketrans("（）［］", "()[]", "\u200b")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_TIMES_TEN = re.compile(r" ?[×x*·] ?10(?:(?:\^|\*\*)\{?([+-]?\d+)\}?|([⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+))$")
_ACCOUNTING = re.compile(r"\(([\d.,' ]+(?:[eE][+-]?\d+)?)\)|([\d.,' ]+)-")

#: The values of 1,234 and 1.234 depend on the decimal mark.
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_BEFORE_UNIT = re.compile(r"([+-]?[\d.,]*\d(?:[eEdD][+-]?\d+)?)(\s*[^\W\d].*|\s*°)")
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{2}|\d{1,2}:\d{2}")
_NAME_AND_UNIT = re.compile(r"(.*?)\s*(?:\((.*)\)|\[(.*)\]|, (.*))")


def _compile_number_pattern(mark: str, separators: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+"
    return re.compile(
        rf"([+-]?)({grouped}|\d+|(?=[{mark}]\d))(?:[{mark}](\d*))?(?:[eEdD]([+-]?\d+))?"
    )


_NUMBER = {".": _compile_number_pattern(".", ", '"), ",": _compile_number_pattern(",", ". '")}


def _normalise_cell(cell: str) -> str:
    """Normalise typography, and strip the = and quotes that mark text in a spreadsheet."""
    cell = cell.translate(_SIGNS).strip().removeprefix("=").strip("\"' ")
    if negative := _ACCOUNTING.fullmatch(cell):
        cell = "-" + (negative[1] or negative[2])
    return _TIMES_TEN.sub(lambda m: "e" + (m[1] or m[2]).translate(_SUPERSCRIPTS), cell)


def normalise_number(cell: str, mark: str) -> str | None:
    """Return `cell` in Python's float syntax, or None if it is no number with decimal `mark`."""
    match = _NUMBER[mark].fullmatch(_normalise_cell(cell))
    if match is None:
        return None
    sign, integer_part, fraction, exponent = match.groups()
    text = sign + (re.sub(r"\D", "", integer_part) or "0")
    return text + (f".{fraction}" if fraction else "") + (f"e{exponent}" if exponent else "")


def parse_float(cell: str, mark: str) -> float:
    """Return a cell's number, or NaN if it is missing. Raise ValueError for anything else."""
    if is_missing(cell):
        return math.nan
    text = normalise_number(cell, mark)
    if text is None or not math.isfinite(float(text)):
        raise ValueError(cell)
    return float(text)


def convert_to_decimal_point(cell: str, mark: str) -> str:
    """Rewrite a number, with an optional unit, with a decimal point. Other text is unchanged."""
    if re.fullmatch(r"\d{1,3}([ '’\xa0\u202f\u2009]\d{3})+([.,]\d*)?", cell):
        return normalise_number(cell, mark) or cell
    if "," not in cell and (mark == "." or "." not in cell):
        return cell
    if (number := normalise_number(cell, mark)) is not None:
        return number
    match = _BEFORE_UNIT.fullmatch(cell)
    if match and (number := normalise_number(match[1], mark)) is not None:
        return number + match[2]
    return cell


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(normalise_number(cell, mark) is not None for mark in _NUMBER)


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell))


def has_unit(cell: str) -> bool:
    """Whether the cell is a number followed by a word."""
    return not is_number(cell) and bool(_BEFORE_UNIT.fullmatch(cell))


def _extract_number(cell: str) -> str:
    match = None if is_number(cell) else _BEFORE_UNIT.fullmatch(cell)
    return _normalise_cell(match[1] if match else cell)


def infer_decimal_mark(cell: str) -> str | None:
    """Return the decimal mark if `cell` is a valid number with exactly one of the two."""
    if "." not in cell and "," not in cell:
        return None
    number = _extract_number(cell)
    marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(number)]
    return marks[0] if len(marks) == 1 else None


def is_ambiguous_number(cell: str) -> bool:
    """Whether the cell's value depends on the decimal mark, as that of 1,234 does."""
    return ("." in cell or "," in cell) and bool(_AMBIGUOUS_NUMBER.fullmatch(_extract_number(cell)))


def split_unit(cell: str) -> tuple[str, str]:
    """Split "time (ms)", "time [ms]" or "time, ms" into name and unit, normalising spaces."""
    cell = " ".join(cell.translate(_HEADING_SIGNS).split())
    match = _NAME_AND_UNIT.fullmatch(cell)
    if match is None:
        return cell, ""
    return match[1], (match[2] or match[3] or match[4] or "").strip()
