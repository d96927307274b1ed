"""Selection of the time and light-curve columns of a table, and of their units."""

import re
from collections.abc import Sequence

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.io.delimited import TextTable
from spreadlayer.sweep.observations.readers.lightcurves.fits import FitsTable
from spreadlayer.sweep.observations.readers.lightcurves.units import (
    FLUX,
    POWER,
    TIME_UNIT_WORD,
    get_conversion_factor,
    get_seconds_per_unit,
)

type Table = TextTable | FitsTable

_TIME_WORDS = {"t", "time", "times", "timestamp", "met", "mjd", "jd", "bjd", "hjd", "seconds"}
_BRIGHTNESS_WORDS = re.compile(r"l(obs|bol|x)?\d*|lum\w*|flux\w*|\w*rate\d*|counts?|cts|intensity")
_COUNT_WORDS = re.compile(r"(count|net|src)?rate\d*|counts?\d*|cnts?|cts?|cps|photons?")
_ERROR_WORDS = re.compile(
    r"d[tlfxy]|e|([xypns]|rate|flux|counts?|lum)?err\d*|\w*errors?\d*|\w*(rate|flux)err|unc\w*"
    r"|std\w*|sigma"
)
#: Names of per-bin metadata columns, and of background columns.
_BIN_WORDS = re.compile(r"fracexp|timedel|exposure|livetime|deadc|pi|pha|chan(nel)?")
_BACKGROUND_WORDS = re.compile(r"back[ve]?|background|bkg\w*|bgd?")
_INDEX_NAMES = {"", "index", "idx", "row", "n", "no", "i", "id", "bin", "step", "unnamed 0"}


def _split_words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())


def _is_time(name: str) -> bool:
    """Whether a name is time, t_ms, TIME/s and the like, but not time_err or T_eff."""
    words = _split_words(name)
    if not words or _is_error(name) or _is_brightness(name):
        return False
    if words[0] == "t":
        return all(
            TIME_UNIT_WORD.fullmatch(word) or word in {"in", "start", "mid"} for word in words[1:]
        )
    return any(word in _TIME_WORDS - {"t"} for word in words)


def _has_matching_word(pattern: re.Pattern[str], name: str) -> bool:
    return any(map(pattern.fullmatch, _split_words(name)))


def _is_error(name: str) -> bool:
    return _has_matching_word(_ERROR_WORDS, name)


def _is_brightness(name: str) -> bool:
    return _has_matching_word(_BRIGHTNESS_WORDS, name)


def _is_background(name: str) -> bool:
    return _has_matching_word(_BACKGROUND_WORDS, name) and not re.search(
        "sub|corr|net", name.lower()
    )


def _is_index(table: Table, column: int) -> bool:
    return has_names(table) and " ".join(_split_words(table.names[column])) in _INDEX_NAMES


def _format_column_list(table: Table, columns: Sequence[int]) -> str:
    suffix = f" and {len(columns) - 12} more" if len(columns) > 12 else ""
    return ", ".join(table.get_label(column) for column in columns[:12]) + suffix


def _find_column(table: Table, key: str, option: str) -> int:
    """Return the index of the column whose name or 1-based number is `key`."""
    labels = [table.get_label(column) for column in range(table.width)]
    matches = [i for i, label in enumerate(labels) if label == key]
    matches = matches or [
        i for i, label in enumerate(labels) if _split_words(label) == _split_words(key)
    ]
    if len(matches) == 1:
        return matches[0]
    if not matches and key.isdecimal() and 1 <= int(key) <= table.width:
        return int(key) - 1
    raise SpreadlayerError(
        f"{table.source}: {option} {key} matches {len(matches) or 'no'} columns; use a number "
        f"from 1 to {table.width} or one of {_format_column_list(table, range(table.width))}"
    )


def select_time_column(table: Table, key: str | None, notes: list[str]) -> int:
    """Return the index of the column `key`, else of the one named as a time, else the first."""
    if key is not None:
        return _find_column(table, key, "--time-column")
    candidates = [c for c in range(len(table.names)) if is_named_time(table, c)]
    candidates = [c for c in candidates if _split_words(table.names[c]) == ["time"]] or candidates
    if len(candidates) > 1:
        raise SpreadlayerError(
            f"{table.source}: the time column could be any of "
            f"{_format_column_list(table, candidates)}; choose with --time-column"
        )
    if candidates:
        return candidates[0]
    default_column = next((c for c in table.find_numeric_columns() if not _is_index(table, c)), 0)
    if default_column or (table.names and not table.names_in_comment):
        notes.append(
            f"no column is named time, so {table.get_label(default_column)} is taken as the time; "
            "--time-column selects another"
        )
    return default_column


def has_names(table: Table) -> bool:
    """Whether `table.names` are reliable.

    Names from a comment must start with a time, or include both a time and a brightness.
    """
    if not table.names_in_comment:
        return bool(table.names)
    has_time = any(map(_is_time, table.names))
    return _is_time(table.names[0]) or (has_time and any(map(_is_brightness, table.names)))


def select_curve_columns(
    table: Table, time_index: int, keys: Sequence[str], notes: list[str]
) -> list[int]:
    """Return the columns `keys`, else those named as a brightness, else the plausible ones."""
    if keys:
        selected = list(dict.fromkeys(_find_column(table, key, "--column") for key in keys))
        if time_index in selected:
            raise SpreadlayerError(
                f"{table.source}: --column {table.get_label(time_index)} is the time column; "
                "choose another"
            )
        return selected
    numeric = table.find_numeric_columns()
    others = [column for column in range(table.width) if column != time_index]
    selected = _select_default_curves(table, [column for column in others if column in numeric])
    if not selected:
        hint = "" if others else "; unsorted arrival times need the heading TIME"
        raise SpreadlayerError(
            f"{table.source}: no numeric column besides {table.get_label(time_index)}; a light "
            f"curve needs a time and a luminosity in each row, or choose with --column{hint}"
        )
    used = [*selected, find_column_by_name(table, "fracexp")]
    unused = [c for c in others if c not in used and (c in numeric or not _is_index(table, c))]
    if unused:
        notes.append(
            f"not analysed: {_format_column_list(table, unused)}; --column chooses the columns"
        )
    return selected


def _select_default_curves(table: Table, numeric: list[int]) -> list[int]:
    if not has_names(table):
        return numeric[:1]
    names = table.names
    plausible = [
        c
        for c in numeric
        if not (_is_error(names[c]) or _is_time(names[c]))
        and not (_is_index(table, c) and len(numeric) > 1)
        and (_is_brightness(names[c]) or not _has_matching_word(_BIN_WORDS, names[c]))
    ]
    plausible = [c for c in plausible if not _is_background(names[c])] or plausible
    selected = [c for c in plausible if _is_brightness(names[c])] or plausible
    if selected and names[selected[0]] == f"column_{selected[0] + 1}":  # the vectors of a QDP file
        return selected[:1]
    if table.names_in_comment:
        # Simulation output also lists diagnostics: keep the columns with the first curve's name
        # stem, such as L_0 and L_45.
        stems = [re.split(r"[\W\d_]", table.names[column])[0] for column in selected]
        return [column for column, stem in zip(selected, stems, strict=True) if stem == stems[0]]
    return selected


def resolve_time_unit(
    table: Table, column: int, unit_override: str | None, notes: list[str]
) -> float:
    """Return the time unit in s: `unit_override`, else the header's unit, else 1 s."""
    unit = unit_override or (table.units[column] if has_names(table) else "")
    if not unit and has_names(table):
        name = table.names[column]
        unit = next(filter(TIME_UNIT_WORD.fullmatch, reversed(_split_words(name))), "")
        if not unit and "/" in name:
            unit = name.partition("/")[2]
    unit = unit.strip()
    if not unit:
        notes.append("the time has no unit and is taken as seconds; --time-unit sets another")
        return 1.0
    factor = get_seconds_per_unit(unit)
    if factor is None:
        raise SpreadlayerError(
            f"{table.source}: the unit {unit!r} of {table.get_label(column)} is not a known time "
            "unit; set --time-unit to s, ms, d or similar"
        )
    return factor


def resolve_luminosity_unit(table: Table, column: int, notes: list[str]) -> tuple[float, str]:
    """Return the conversion factor and its target unit: cgs for a power or flux, else unchanged."""
    unit = table.units[column] if has_names(table) else ""
    for suffix, target in (("_erg_s", POWER), ("_erg_s_cm2", FLUX)):
        if unit == target or table.get_label(column).lower().endswith(suffix):
            return 1.0, target
        if unit and (factor := get_conversion_factor(unit, target)) is not None:
            if factor != 1:
                notes.append(f"{table.get_label(column)} was converted from {unit} to {target}")
            return factor, target
    return 1.0, unit


def find_column_by_name(table: Table, *names: str) -> int | None:
    """Return the column with the first of these lower-case names that the table has."""
    table_names = ["".join(_split_words(name)) for name in table.names] if has_names(table) else []
    return next((table_names.index(name) for name in names if name in table_names), None)


def has_brightness(table: Table) -> bool:
    """Whether any column is named like a light curve."""
    return has_names(table) and any(map(_is_brightness, table.names))


def is_named_time(table: Table, column: int) -> bool:
    return has_names(table) and _is_time(table.names[column])


def is_count_column(table: Table, column: int) -> bool:
    """Whether the column's name or unit denotes counts or a count rate."""
    words = _split_words(f"{table.names[column]} {table.units[column]}") if has_names(table) else []
    return any(map(_COUNT_WORDS.fullmatch, words))


def find_error_column(table: Table, column: int) -> int | None:
    """Return the column after this one, if it is named like an error."""
    has_next = has_names(table) and column + 1 in table.find_numeric_columns()
    return column + 1 if has_next and _is_error(table.names[column + 1]) else None
