"""The tables that a campaign references: text files and Excel workbooks, of runs or rates.

A worksheet is converted to delimited text, so that one parser reads every table.
"""

import math
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters.parsing.derived_units import (
    EddingtonScaledRate,
    RateTable,
    parse_rate_rows,
)
from spreadlayer.core.parameters.parsing.keys import InvalidValueError, is_list, normalise_key
from spreadlayer.sweep.campaign.limits import MAX_RATE_ROWS, MAX_TABLE_BYTES
from spreadlayer.sweep.io.delimited.cells import is_ambiguous_number
from spreadlayer.sweep.io.delimited.table import TextTable, parse_table
from spreadlayer.sweep.io.textfile import read_text

#: A line with a letter or digit that is not in a comment.
_ROW = re.compile(r"^[^\w#\n]*\w", re.MULTILINE)
_MAX_HEADER_ROWS = 100

#: A worksheet's XML is about ten times larger than the same table as CSV.
_MAX_UNPACKED_BYTES = 10 * MAX_TABLE_BYTES
#: The maximum cell count of a worksheet's bounding box, including empty cells.
_MAX_CELLS = 2_000_000

#: Each pair is (time column, rate column): exact names, words in names, and unit suffixes.
_COLUMN_NAMES = (("time", "t", "time_s"), ("mdot", "rate", "accretion_rate"))
_WORD_PATTERNS = (r"t|times?|epoch", r"\w*(mdot|rate)s?\d*|accretion|ṁ|dm|dotm?")
_UNIT_PATTERNS = (
    r"[mµμunk]?s|(m|milli)?sec(ond)?s?|min(utes)?|h|hours?|d|days?|yr|years?",
    r"edd(ington)?|(k?g|m/?sun|m/?sol|solmass)/(s|sec|yr|year)",
)


def open_table(
    path: Path, max_rows: int, notes: list[str], expect: Collection[str] = ()
) -> TextTable:
    """Read a table. One with far more than `max_rows` rows is rejected before parsing."""
    if _is_workbook(path):
        table = _read_first_worksheet(path, max_rows, expect)
    else:
        text = read_text(path, max_bytes=MAX_TABLE_BYTES)
        table = _parse_bounded_table(path, text, [], max_rows, expect)
    notes.extend(f"{path}: {note}" for note in table.notes)
    return table


def _parse_bounded_table(
    path: Path, text: str, notes: list[str], max_rows: int, expect: Collection[str]
) -> TextTable:
    if next(islice(_ROW.finditer(text), max_rows + _MAX_HEADER_ROWS, None), None):
        raise InvalidValueError(f"{path} has more than {max_rows:,} rows; shorten it")
    return parse_table(text, str(path), notes, expect=expect)


def _read_first_worksheet(path: Path, max_rows: int, expect: Collection[str]) -> TextTable:
    """Return the first worksheet that parses as a table, skipping any cover page."""
    worksheets = list(_iter_worksheets(path))
    errors = []
    for title, text, notes in worksheets:
        if len(worksheets) > 1:
            notes.append(f"of its {len(worksheets)} worksheets, only {title!r} is read")
        try:
            return _parse_bounded_table(path, text, notes, max_rows, expect)
        except SpreadlayerError as error:
            errors.append(error)
    raise errors[0] if errors else InvalidValueError(f"{path} is empty; check the path")


def _is_workbook(path: Path) -> bool:
    """Whether the file is a zip archive, as every .xlsx file is."""
    with suppress(OSError), path.open("rb") as stream:
        return stream.read(4) == b"PK\x03\x04"
    return False


def _iter_worksheets(path: Path) -> Iterator[tuple[str, str, list[str]]]:
    """Yield the title, text and notes of each visible worksheet, with one line per row."""
    values, formulas = _open_workbook(path, data_only=True), _open_workbook(path, data_only=False)
    for worksheet in values.worksheets:
        if worksheet.sheet_state != "visible":
            continue
        if worksheet.max_row * worksheet.max_column > _MAX_CELLS:
            raise InvalidValueError(
                f"{path}: worksheet {worksheet.title!r} exceeds {_MAX_CELLS:,} cells; "
                "delete the unused ones"
            )
        rows = [list(row) for row in worksheet.values]
        _reject_uncomputed_formulas(path, worksheet, formulas[worksheet.title])
        for merged in worksheet.merged_cells.ranges:
            # A vertically merged cell applies to each of its rows.
            for row in rows[merged.min_row : merged.max_row]:
                row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
        filled = [i for i, row in enumerate(rows, 1) if any(cell is not None for cell in row)]
        hidden = any(worksheet.row_dimensions[i].hidden for i in filled)
        if filled:
            text = "".join("".join(f"{_format_cell(cell)};" for cell in row) + "\n" for row in rows)
            yield worksheet.title, text, ["its hidden rows are read too"] if hidden else []


def _open_workbook(path: Path, *, data_only: bool) -> Any:
    import openpyxl  # slow to import

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size <= _MAX_UNPACKED_BYTES:
            # Given a stream, openpyxl does not check the file extension.
            with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
                return openpyxl.load_workbook(stream, data_only=data_only, keep_links=False)
    except Exception:  # openpyxl propagates any exception of its zip and XML readers
        hint = "save it as an .xlsx workbook or as CSV"
        raise InvalidValueError(f"{path} is corrupt or not an Excel workbook; {hint}") from None
    raise InvalidValueError(
        f"{path} unpacks to more than {_MAX_UNPACKED_BYTES / 1e6:g} MB; shorten it"
    )


def _reject_uncomputed_formulas(path: Path, values: Any, formulas: Any) -> None:
    """A formula without a cached value would otherwise be read as an empty cell."""
    for cell in (cell for row in formulas.iter_rows() for cell in row if cell.data_type == "f"):
        result = values[cell.coordinate]
        if result.value is None and result.data_type == "n":
            raise InvalidValueError(
                f"{path}: the formula in {cell.coordinate} has no stored value; "
                "open the workbook in a spreadsheet program and save it"
            )


def _format_cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value!r}0" if is_ambiguous_number(repr(value)) else repr(value)
    text = " ".join(str(value).split()).replace('"', '""')
    return f'"{text}"'


def read_rate_table(path: Path, notes: list[str]) -> RateTable | EddingtonScaledRate:
    """Read the time and rate columns, identified by name or else by position."""
    table = open_table(path, MAX_RATE_ROWS, notes)
    columns = _select_columns(table, notes)
    lines, numbers = table.read_numbers(columns)
    _check_row_count(len(numbers))
    units = [_infer_unit(table, column, kind) for kind, column in enumerate(columns)]
    rows = []
    for line, row in zip(lines, numbers.tolist(), strict=True):
        if any(map(math.isnan, row)):
            raise InvalidValueError(f"{path}:{line}: missing value; add it or remove the row")
        rows.append([f"{value!r} {unit}" for value, unit in zip(row, units, strict=True)])
    return parse_rate_rows(rows, [f"{path}:{line}" for line in lines])


def parse_inline_rate_table(rows: Any) -> RateTable | EddingtonScaledRate:
    """Parse rows such as `[[0, 1e-3], [0.5 s, 2e-3]]`."""
    _check_row_count(len(rows))
    if not all(is_list(row) and len(row) == 2 for row in rows):
        raise InvalidValueError("each row needs a time and a rate; write [[0, 1e-3], [0.5, 2e-3]]")
    return parse_rate_rows(rows)


def _select_columns(table: TextTable, notes: list[str]) -> list[int]:
    """Return the indices of the time and rate columns. With two columns, one name suffices."""
    names = [normalise_key(name) for name in table.names]
    kinds = [_classify_column(table, column) for column in range(len(names))]
    times, rates = (
        [i for i, name in enumerate(names) if name in known]
        or [i for i, column_kind in enumerate(kinds) if column_kind == kind]
        for kind, known in enumerate(_COLUMN_NAMES)
    )
    if len(times) == len(rates) == 1:
        return [*times, *rates]
    if table.width != 2:
        raise InvalidValueError(
            f"{table.source} has {table.width} columns; keep two, or name them time and mdot"
        )
    if not table.names_in_comment and (times or rates):  # a comment need not be a header
        if kinds[0] == kinds[1]:
            raise InvalidValueError(
                f"{table.source}: {' and '.join(table.names)} are both named like "
                f"{'times' if times else 'rates'}; name them time and mdot"
            )
        return [1, 0] if times == [1] or rates == [0] else [0, 1]
    if names and (times == [1] or rates == [0] or not table.names_in_comment):
        notes.append(
            f"{table.source}: the first column is read as the time and the second as the rate; "
            "add the header time,mdot to confirm this"
        )
    return [0, 1]


def _classify_column(table: TextTable, column: int) -> int | None:
    """Return 0 for a time and 1 for a rate, by the column's name or by its unit."""
    words = _split_words(table.names[column])
    for kind in (1, 0):
        is_named = any(re.fullmatch(_WORD_PATTERNS[kind], word) for word in words)
        unit = "/".join(_split_words(_infer_unit(table, column, kind)))
        if is_named or re.fullmatch(_UNIT_PATTERNS[kind], unit):
            return kind
    return None


def _infer_unit(table: TextTable, column: int, kind: int) -> str:
    """Return the stated unit, or else one that ends the name, as in time_ms or mdot_g_s."""
    if table.units[column] or not table.names:
        return table.units[column]
    name = "/".join(_split_words(table.names[column]))
    match = re.search(rf"(?:^|/)({_UNIT_PATTERNS[kind]})$", name)
    return match[1].replace("m/s", "ms") if match else ""


def _split_words(name: str) -> list[str]:
    return [word for word in re.findall(r"[^\W_]+", name.lower()) if word != "per"]


def _check_row_count(row_count: int) -> None:
    if not 2 <= row_count <= MAX_RATE_ROWS:
        raise InvalidValueError(f"expected 2 to {MAX_RATE_ROWS:,} data rows, got {row_count:,}")
