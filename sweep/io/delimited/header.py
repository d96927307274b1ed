"""Detection of a table's header, unit row and first data row."""

import re
from collections import Counter
from collections.abc import Collection
from difflib import get_close_matches
from typing import NamedTuple

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.io.delimited.cells import is_missing, is_number, split_unit
from spreadlayer.sweep.io.delimited.lines import (
    WHITESPACE,
    TextLine,
    TextRow,
    split_line,
    split_rows,
)

#: One of these, or a unit in brackets, marks a row as the units of the row above.
_COMMON_UNIT = re.compile(
    r"[mµμunk]?s|sec(onds?)?|deg|km|k?Hz|%|\w+ ?/ ?(s|yr|cm\^?2)|(\d\S* ?)?ergs?\b.*", re.IGNORECASE
)
#: The errors after a value, as in 690±3 or 690+5-2.
_ERROR_SUFFIX = re.compile(r"(?<=\d)(?:±|\+/?-|\+[\d.]+/?-)[\d.].*")
_NUMBERING = re.compile(r"^\d+[:.)] ?|^\(\d+\) ?|^\[\d+\] ?")


class TableLayout(NamedTuple):
    """`headings` and `units` are cells as written; either is empty if there is no such row."""

    headings: list[str]
    units: list[str]
    first_line: int
    width: int
    in_comment: bool = False


def count_used_cells(cells: list[str]) -> int:
    """Return the number of cells, excluding trailing empty ones."""
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def detect_layout_by_names(
    sample: list[TextRow], commented: TableLayout, expected_names: Collection[str], source: str
) -> TableLayout:
    """Use the first row with the most matches in `expected_names` as the header.

    `commented` is the layout that the comments give. It applies if it has more matches.
    """
    normalised_names = {_normalise_name(name) for name in expected_names}

    def count_matches(cells: list[str]) -> int:
        names = (_normalise_name(split_unit(cell)[0]) for cell in cells if not is_number(cell))
        return sum(
            bool(get_close_matches(name, normalised_names, n=1, cutoff=0.8)) for name in names
        )

    header = max(sample[:50], key=lambda row: count_matches(row.cells))
    if count_matches(commented.headings) > count_matches(header.cells):
        return commented
    if not count_matches(header.cells):
        raise SpreadlayerError(
            f"{source}: no row names the columns; add a header with names such as "
            + ", ".join(list(expected_names)[:3])
        )
    later_rows = [row for row in sample if row.line > header.line]
    units = later_rows[0] if later_rows and _is_unit_row(later_rows[0].cells) else None
    first_line = (units or header).line + 1
    width = count_used_cells(header.cells)
    return TableLayout(header.cells[:width], units.cells if units else [], first_line, width)


def detect_layout_by_numbers(lines: list[TextLine], delimiter: str, source: str) -> TableLayout:
    """Locate the data by the most common pattern of numeric cells, and any header above it."""
    sample = list(split_rows(lines, delimiter))
    patterns = Counter(
        (_find_numeric_indices(row), count_used_cells(row.cells)) for row in reversed(sample)
    )
    numeric = [pattern for pattern, _ in patterns.most_common() if pattern[0]]
    if not numeric:
        raise SpreadlayerError(
            f"{source}: no rows of numbers; the table needs rows under its header, with commas, "
            "semicolons, tabs or spaces between the columns and no units in the cells"
        )
    numeric_indices, width = numeric[0]
    start = next(
        i
        for i in range(len(sample))
        if _is_first_data_row(sample[i : i + 2], numeric_indices, width)
    )
    leading_rows = [_align_header(row, sample[start:], width) for row in sample[:start]]
    if delimiter == WHITESPACE:
        leading_rows = _regroup_words(leading_rows, dict(lines), width)
    candidates = [row for row in leading_rows if _is_header_candidate(row, numeric_indices)]
    text_rows = [row for row in candidates if not _find_numeric_indices(row)] or candidates
    if delimiter == "," and leading_rows:
        _reject_split_numbers(leading_rows[-1], sample[start], source)
    if not text_rows:
        return TableLayout([], [], sample[start].line, width)
    if len(text_rows) > 1 and _is_unit_row(text_rows[-1].cells):
        header, units = text_rows[-2], text_rows[-1].cells
    else:
        header, units = text_rows[-1], []
    if not units and all(map(is_missing, header.cells)):  # "n/a" is a missing value, not a name
        return TableLayout([], [], header.line, width)
    # A row between the header and the first valid row is an invalid data row, not a title.
    first_line = text_rows[-1].line + 1
    width = max(width, count_used_cells(header.cells))
    return TableLayout(header.cells[:width], units, first_line, width)


def _align_header(row: TextRow, body: list[TextRow], width: int) -> TextRow:
    """Pad the header for the unnamed index column that R and pandas write."""
    first_cells = [other.cells[0] for other in body[:3]]
    has_index = first_cells in (["0", "1", "2"], ["1", "2", "3"])
    if has_index and width > 2 and len(row.cells) == width - 1 and not _find_numeric_indices(row):
        return TextRow(row.line, ["", *row.cells])
    return row


def _regroup_words(leading_rows: list[TextRow], texts: dict[int, str], width: int) -> list[TextRow]:
    """Keep the rows with `width` headings, splitting at tabs or 2+ spaces if necessary."""
    kept = []
    for row in leading_rows:
        wide_split = re.split(r"\s{2,}|\t", texts[row.line].strip())
        if width in (len(row.cells), len(wide_split)):
            kept.append(row if len(row.cells) == width else TextRow(row.line, wide_split))
    return kept


def _reject_split_numbers(header_row: TextRow, data_row: TextRow, source: str) -> None:
    """Reject a row such as 0,5,1,25 under two headings: its decimal commas are ambiguous."""
    heading_count, cell_count = count_used_cells(header_row.cells), count_used_cells(data_row.cells)
    if 2 <= heading_count < cell_count and not any("." in cell for cell in data_row.cells):
        raise SpreadlayerError(
            f"{source}: line {data_row.line} has {cell_count} cells under {heading_count} "
            "headings; if its commas are also decimal marks, save the file with semicolons "
            "between the columns"
        )


def parse_commented_header(
    comments: list[TextLine], delimiter: str, first_line: int, width: int
) -> TableLayout:
    """Use the last comment that names each column, as NumPy writes, and any units below it."""
    units: list[str] = []
    for _, text in reversed(comments[-3:]):
        text = re.sub(r"^(columns?|units?)\s*:\s*", "", text, flags=re.IGNORECASE)
        for cells in _list_candidate_splits(text, delimiter):
            cells = [_NUMBERING.sub("", cell) for cell in cells[: count_used_cells(cells)]]
            if len(cells) == width and not any(map(is_number, cells)):
                if not _is_unit_row(cells):
                    return TableLayout(cells, units, first_line, width, in_comment=True)
                units = cells
    return TableLayout([], [], first_line, width)


def _list_candidate_splits(text: str, delimiter: str) -> list[list[str]]:
    splits = [split_line(text, sep) for sep in (delimiter, "\t", ";") if sep != WHITESPACE]
    return [*splits, re.split(r"\s{2,}", text), split_line(text, ","), split_line(text, WHITESPACE)]


def _normalise_name(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower())


def _find_numeric_indices(row: TextRow) -> tuple[int, ...]:
    return tuple(
        index for index, cell in enumerate(row.cells) if is_number(_ERROR_SUFFIX.sub("", cell))
    )


def _is_first_data_row(rows: list[TextRow], numeric_indices: tuple[int, ...], width: int) -> bool:
    """Whether `rows[0]` is a data row, possibly with an invalid or missing cell."""
    row, numeric = rows[0], _find_numeric_indices(rows[0])
    if set(numeric_indices) <= set(numeric):
        return True
    if (
        numeric_indices[0] in numeric
        and count_used_cells(row.cells) == width
        and _find_numeric_indices(rows[-1])
    ):
        return True
    filled = [cell for cell in row.cells if not is_missing(cell)]
    return len(numeric) == len(filled) and len(numeric) >= min(2, len(numeric_indices))


def _is_header_candidate(row: TextRow, numeric_indices: tuple[int, ...]) -> bool:
    """Whether `row` has a cell above each numeric column. An index column may be unnamed."""
    named = [index for index in numeric_indices if index < len(row.cells) and row.cells[index]]
    if _is_unit_row(row.cells):
        return True
    return len(named) >= max(len(numeric_indices) - 1, min(2, len(numeric_indices)))


def _is_unit_row(cells: list[str]) -> bool:
    if any(map(is_number, cells)):
        return False
    parts = [split_unit(cell) for cell in cells if cell]
    if any(name and unit for name, unit in parts):
        return False
    if all(map(is_missing, cells)):
        return True
    return any(not name or _COMMON_UNIT.fullmatch(name) for name, _ in parts)
