"""Format-independent access to the rows of a FITS, QDP or delimited table."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.io.delimited import parse_table
from spreadlayer.sweep.io.textfile import MEGABYTE, read_text
from spreadlayer.sweep.observations.readers.lightcurves.columns import (
    Table,
    resolve_time_unit,
    select_time_column,
)
from spreadlayer.sweep.observations.readers.lightcurves.fits import FitsTable, is_fits, open_fits
from spreadlayer.sweep.observations.readers.lightcurves.qdp import is_qdp, parse_qdp

MAX_BYTES = 1000 * MEGABYTE
#: Rows per block when a long table is streamed.
BLOCK_ROWS = 2**18
#: A `stop_row` beyond the end of any table.
ALL_ROWS = 2**62
_FIRST_ROWS = 2000


@dataclass
class TimedTable:
    """A table with an identified time column."""

    table: Table
    time_column: int
    seconds_per_unit: float
    #: Line numbers of the NO separators of a QDP file; None for other formats.
    breaks: Sequence[int] | None = None
    _parsed: dict[int, np.ndarray] = field(default_factory=dict)
    _lines: np.ndarray | None = None

    @property
    def source(self) -> str:
        return self.table.source

    @property
    def notes(self) -> list[str]:
        return self.table.notes

    @property
    def fits(self) -> FitsTable | None:
        return self.table if isinstance(self.table, FitsTable) else None

    @property
    def is_qdp(self) -> bool:
        return self.breaks is not None

    @property
    def time_zero(self) -> float:
        return self.fits.time_zero if self.fits else 0.0

    @property
    def resolution(self) -> float:
        """TIMEDEL in s, or 0 if it is not given."""
        return self.fits.resolution if self.fits else 0.0

    def to_seconds(self, cells: np.ndarray) -> np.ndarray:
        return cells * self.seconds_per_unit + self.time_zero

    def count_rows(self) -> int:
        return self.fits.row_count if self.fits else len(self.read_times(0, ALL_ROWS))

    def read_times(self, first_row: int, stop_row: int) -> np.ndarray:
        """Return the cells of the time column in a row range, in the table's unit."""
        return self.read_rows([self.time_column], first_row, stop_row)[1][:, 0]

    def read_first_times(self) -> np.ndarray:
        """Return the first `_FIRST_ROWS` cells of the time column."""
        if isinstance(self.table, FitsTable):
            return self.table.read_block([self.time_column], 0, _FIRST_ROWS)[:, 0]
        return self.table.read_numbers([self.time_column], _FIRST_ROWS)[1][:, 0]

    def read_cells_at(self, column: int, locations: np.ndarray) -> np.ndarray:
        """Return the cells of `column` at the 1-based row or line numbers `locations`."""
        if isinstance(self.table, FitsTable):
            first = locations.min()
            return self.table.read_block([column], first - 1, locations.max())[locations - first, 0]
        lines, cells = self.table.read_numbers([column], locations.max())
        return cells[np.isin(lines, locations), 0]

    def read_rows(
        self, columns: Sequence[int], first_row: int, stop_row: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the 1-based row or line numbers of a row range, and its cells as (row, column)."""
        if isinstance(self.table, FitsTable):
            cells = self.table.read_block(columns, first_row, stop_row)
            return first_row + 1 + np.arange(len(cells)), cells
        missing = [column for column in dict.fromkeys(columns) if column not in self._parsed]
        if missing:
            self._lines, numbers = self.table.read_numbers(missing)
            self._parsed |= dict(zip(missing, numbers.T, strict=True))
        assert self._lines is not None
        cells = np.column_stack([self._parsed[column][first_row:stop_row] for column in columns])
        return self._lines[first_row:stop_row], cells


@contextmanager
def open_timed_table(
    path: str | Path,
    time_column: str | None,
    time_unit: str | None,
    decimal: str | None,
    encoding: str | None,
) -> Iterator[TimedTable]:
    """Yield the table in a FITS, QDP or delimited file."""

    def build_timed_table(table: Table, breaks: Sequence[int] | None = None) -> TimedTable:
        time_index = select_time_column(table, time_column, table.notes)
        seconds = resolve_time_unit(table, time_index, time_unit, table.notes)
        return TimedTable(table, time_index, seconds, breaks)

    if is_fits(Path(path)):
        if decimal or encoding:
            option = "--decimal" if decimal else "--encoding"
            raise SpreadlayerError(
                f"{path}: {option} is only for text files, and this is FITS; omit it"
            )
        with open_fits(Path(path)) as table:
            yield build_timed_table(table)
        return
    text = read_text(path, encoding=encoding, max_bytes=MAX_BYTES)
    if is_qdp(text, str(path)):
        yield build_timed_table(*parse_qdp(text, str(path), []))
    else:
        yield build_timed_table(parse_table(text, str(path), [], decimal=decimal))
