"""Reader of delimited tables, with rows returned as text or as numbers."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.io import progress
from spreadlayer.sweep.io.amounts import format_count
from spreadlayer.sweep.io.delimited import cells, header, lines
from spreadlayer.sweep.io.delimited.cells import infer_decimal_mark, is_ambiguous_number
from spreadlayer.sweep.io.delimited.header import TableLayout
from spreadlayer.sweep.io.delimited.lines import TextRow

if TYPE_CHECKING:
    from numpy import ndarray

#: Rows scanned for the other columns' marks once one column's mark is determined.
SAMPLE_ROWS = 400


def detect_decimal_marks(
    rows: Iterable[TextRow], width: int, delimiter: str, source: str, notes: list[str]
) -> tuple[str, ...]:
    """Return each column's mark: the one that its cells determine, else the other columns'.

    A spreadsheet saves unrecognised numbers as text, so the marks of columns can differ.
    """
    determined: dict[int, str] = {}
    ambiguous: dict[int, tuple[int, str]] = {}
    for row_index, (line, row_cells) in enumerate(rows):
        for column, cell in enumerate(row_cells):
            if column in determined:
                continue
            if mark := infer_decimal_mark(cell):
                determined[column] = mark
                ambiguous.pop(column, None)
            elif column not in ambiguous and is_ambiguous_number(cell):
                ambiguous[column] = (line, cell)
        if len(determined) == width or (determined and not ambiguous and row_index >= SAMPLE_ROWS):
            break
    marks = set(determined.values())
    # Only locales with the semicolon delimiter write 1.234 for 1234.
    if not marks and delimiter != ";" and not any("," in cell for _, cell in ambiguous.values()):
        marks = {"."}
    for line, cell in ambiguous.values():
        if len(marks) != 1:
            raise SpreadlayerError(
                f"{source}: line {line}: {cell!r} could have a decimal mark or a thousands "
                "separator; save the numbers without separators or with a fourth decimal "
                "(spreadlayer timing also takes --decimal point or --decimal comma)"
            )
        if not marks & set(cell):
            notes.append(f"line {line}: {cell!r} is read as having a thousands separator")
    default_mark = marks.pop() if len(marks) == 1 else "."
    return tuple(determined.get(column, default_mark) for column in range(width))


#: Number of leading lines from which the layout is detected.
SAMPLE_LINES = 400

#: Rows converted per block, which bounds the memory used by cell strings.
BLOCK_ROWS = 20_000

_DECIMAL_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}

#: The name that pandas gives to a column without a heading, such as its own index.
_PANDAS_UNNAMED = re.compile(r"Unnamed: \d+(\.\d+)*")


@dataclass
class TextTable:
    """A table whose layout is known. `names` is empty if it has no header."""

    source: str
    names: tuple[str, ...]
    units: tuple[str, ...]
    notes: list[str]
    #: Whether the names come from a comment, which may not be a header.
    names_in_comment: bool
    _text: str = field(repr=False)
    _delimiter: str
    _layout: TableLayout
    _numeric: bool
    decimal_marks: tuple[str, ...] = ()

    @property
    def width(self) -> int:
        return self._layout.width

    def get_label(self, column: int) -> str:
        """Return the column's name, or column_1, column_2, … if it has none."""
        return (self.names[column] if self.names else "") or f"column_{column + 1}"

    def iter_rows(self) -> Iterator[TextRow]:
        """Yield the rows of the body, each with `width` cells."""
        body = (
            line
            for line in lines.iter_content_lines(self._text, self.source)
            if line.number >= self._layout.first_line
        )
        headings, width = self._layout.headings, self.width
        footer: TextRow | None = None
        for row in lines.split_rows(body, self._delimiter):
            if row.cells[:width] == headings or row.cells == self._layout.units:
                continue  # repeated header of concatenated files
            if self._is_footer_row(row):
                footer = footer or row
            elif footer is not None:
                raise SpreadlayerError(
                    f"{self.source}: line {footer.line} ({_quote_cell(' '.join(footer.cells))}) "
                    "interrupts the table; delete it or start it with #"
                )
            else:
                yield row if len(row.cells) == width else self._trim_row(row)
        if footer is not None:
            note = f"the text from line {footer.line} on is not part of the table"
            if note not in self.notes:
                self.notes.append(note)

    def iter_records(self) -> Iterator[tuple[int, dict[str, str]]]:
        """Yield each row's line number and its non-empty cells by name, with decimal points."""
        lowercase_names = [name.lower() for name in self.names]
        for name in self.names:
            if name and lowercase_names.count(name.lower()) > 1:
                raise SpreadlayerError(
                    f"{self.source}: the column {name} is given twice; delete one of them"
                )
        for line, row in self.iter_rows():
            record = {
                self.get_label(column): cells.convert_to_decimal_point(cell, mark)
                for column, (cell, mark) in enumerate(zip(row, self.decimal_marks, strict=True))
                if cell
            }
            yield line, record

    def read_numbers(
        self, columns: Sequence[int], max_rows: int | None = None
    ) -> tuple[ndarray, ndarray]:
        """Return the line numbers, and these columns as (row, column) with NaN where empty.

        Only the first `max_rows` rows are read.
        """
        import numpy as np

        line_numbers, blocks = [np.empty(0, int)], [np.empty((0, len(columns)))]
        rows, line_count = islice(self.iter_rows(), max_rows), self._text.count("\n") + 1
        while block := list(islice(rows, BLOCK_ROWS)):
            progress.report_progress("reading", block[0].line / line_count)
            line_numbers.append(np.array([row.line for row in block]))
            blocks.append(
                np.column_stack([self._parse_column(block, column) for column in columns])
            )
        return np.concatenate(line_numbers), np.concatenate(blocks)

    def find_numeric_columns(self) -> list[int]:
        """Return the columns whose first 20 values are mostly numbers, or dates in column 0."""
        sample = [row.cells for row in islice(self.iter_rows(), SAMPLE_LINES)]
        columns = []
        for column in range(self.width):
            filled = [row[column] for row in sample if not cells.is_missing(row[column])][:20]
            count = sum(
                cells.is_number(cell) or (not column and cells.is_date(cell)) for cell in filled
            )
            if filled and 2 * count >= len(filled):
                columns.append(column)
        return columns

    def _parse_column(self, block: list[TextRow], column: int) -> ndarray:
        import numpy as np

        texts = [row.cells[column] for row in block]
        joined, mark = "\n".join(texts), self.decimal_marks[column]
        if "_" not in joined and (mark == "." or "." not in joined):
            try:  # fast path: plain floats need no regular expression
                values = np.array(joined.replace(mark, ".").split("\n"), dtype=float)
            except ValueError:
                pass
            else:
                if not np.isinf(values).any():
                    return values
        return np.array([self._parse_cell(row, column) for row in block])

    def _parse_cell(self, row: TextRow, column: int) -> float:
        cell, mark = row.cells[column], self.decimal_marks[column]
        try:
            return cells.parse_float(cell, mark)
        except ValueError:
            problem = "is not a finite number; correct it or leave it empty"
        if cells.is_date(cell):
            problem = "is a date or a time of day; give times as numbers, such as seconds or MJD"
        elif cells.has_unit(cell):
            problem = "is not a plain number; a unit belongs in the header, as in time (ms)"
        elif cells.is_number(cell) and cells.normalise_number(cell, mark) is None:
            mark_name = "point" if mark == "." else "comma"
            problem = f"does not fit the decimal {mark_name}; use one decimal mark throughout"
        raise SpreadlayerError(
            f"{self.source}: line {row.line}, column {self.get_label(column)}: {_quote_cell(cell)} "
            f"{problem}"
        )

    def _is_footer_row(self, row: TextRow) -> bool:
        """Whether `row` is footer text, such as a citation or an end marker, in a numeric table."""
        first = row.cells[0]
        if not self._numeric or not first[:1].isalpha() or cells.is_missing(first):
            return False
        if self._delimiter == lines.WHITESPACE:
            return len(row.cells) != self.width and not cells.is_number(row.cells[-1])
        is_short = header.count_used_cells(row.cells) < self.width
        return is_short and not any(map(cells.is_number, row.cells))

    def _trim_row(self, row: TextRow) -> TextRow:
        """Strip trailing empty cells. Reject a short row, since any of its cells may be missing."""
        used = header.count_used_cells(row.cells)
        if used <= self.width <= len(row.cells):
            return TextRow(row.line, row.cells[: self.width])
        hint = "complete or delete the row"
        if used > self.width:
            hint = "delete or name the extra cells"
            if self._delimiter == ",":
                hint += ", or use semicolons between numbers that contain commas"
        cell_count = min(used, len(row.cells))
        raise SpreadlayerError(
            f"{self.source}: line {row.line} has {format_count(cell_count, 'cell')} but "
            f"the table has {format_count(self.width, 'column')}; {hint}"
        )


def parse_table(
    text: str,
    source: str,
    notes: list[str],
    *,
    expect: Collection[str] = (),
    decimal: str | None = None,
) -> TextTable:
    """Detect the delimiter, header, units and decimal marks of `text`. Errors name `source`.

    With `expect`, the header is the row with the most of those names, and the body may be text.
    Otherwise the header is optional and the body is recognised by its numbers.
    """
    if decimal is not None and decimal.lower() not in _DECIMAL_MARKS:
        raise SpreadlayerError(f"{source}: --decimal is {decimal!r}; use point or comma")
    sample = list(islice(lines.iter_content_lines(text, source), SAMPLE_LINES))
    if not sample:
        raise SpreadlayerError(f"{source}: the file has no rows; check the path")
    text = lines.unwrap_single_cell_rows(text, sample)
    sample = list(islice(lines.iter_content_lines(text, source), SAMPLE_LINES)) or sample
    delimiter = lines.find_delimiter(sample)
    comments = lines.list_comments_before(text, sample[0].number)
    if expect:
        rows = list(lines.split_rows(sample, delimiter))
        width = max(header.count_used_cells(row.cells) for row in rows)
        commented = header.parse_commented_header(comments, delimiter, sample[0].number, width)
        layout = header.detect_layout_by_names(rows, commented, expect, source)
        if layout.width == 1 and delimiter == lines.WHITESPACE:
            delimiter = "\t"  # in a single column, "3 ms" is one cell
    else:
        layout = header.detect_layout_by_numbers(sample, delimiter, source)
        if not layout.headings:
            comments = lines.list_comments_before(text, layout.first_line)
            layout = header.parse_commented_header(
                comments, delimiter, layout.first_line, layout.width
            )
    names, units = _parse_names_and_units(layout)
    if comments and comments[0].text.startswith("%ECSV"):
        ecsv_units = _parse_ecsv_units(text, sample[0].number, source)
        units = tuple(ecsv_units.get(name, unit) for name, unit in zip(names, units, strict=False))
    in_comment = layout.in_comment
    table = TextTable(source, names, units, notes, in_comment, text, delimiter, layout, not expect)
    if decimal:
        table.decimal_marks = (_DECIMAL_MARKS[decimal.lower()],) * layout.width
    else:
        table.decimal_marks = detect_decimal_marks(
            table.iter_rows(), layout.width, delimiter, source, notes
        )
    return table


def _parse_names_and_units(layout: TableLayout) -> tuple[tuple[str, ...], tuple[str, ...]]:
    if not layout.headings:
        return (), ("",) * layout.width
    padding = [""] * layout.width
    names, units = [], []
    for heading, unit_cell, _ in zip(
        layout.headings + padding, layout.units + padding, padding, strict=False
    ):
        name, unit = cells.split_unit(heading)
        bare, bracketed = cells.split_unit(unit_cell)
        names.append("" if _PANDAS_UNNAMED.fullmatch(name) else name)
        units.append(unit or bracketed or ("" if cells.is_missing(bare) else bare))
    return tuple(names), tuple(units)


def _parse_ecsv_units(text: str, header_line: int, source: str) -> dict[str, str]:
    from astropy.table.meta import YamlParseError, get_header_from_yaml

    header_lines = text.split("\n", header_line - 1)[:-1]
    try:
        meta = get_header_from_yaml(
            [line[2:] for line in header_lines if line.startswith("# ")][1:]
        )
        return {column["name"]: str(column.get("unit", "")) for column in meta["datatype"]}
    except YamlParseError, KeyError, TypeError:
        raise SpreadlayerError(
            f"{source}: the ECSV header is corrupt, so the units are unknown; write the file "
            "again, or delete the # lines and put the units beside the names"
        ) from None


def _quote_cell(cell: str) -> str:
    cell = cell.strip()
    return repr(cell if len(cell) <= 40 else cell[:39] + "…")
