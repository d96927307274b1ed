"""A declared table as formatted cells: the common input of terminal, LaTeX and HTML output."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import pandas as pd

from spreadlayer.core.parameters import RECORDING
from spreadlayer.sweep.analysis.rows import Record, find_varying_columns, to_records
from spreadlayer.sweep.catalogue.declaration import LABEL_COLUMNS, PARAMETER_COLUMNS, Column, Table
from spreadlayer.sweep.presentation import formatting

#: Longer text becomes a footnote in LaTeX.
MAX_CELL_LENGTH = 24

#: The labels that vary within a family. They follow the labels that identify it.
_WITHIN_FAMILY_LABELS = ("mdot", "resolution", "seed", "name")
_POINT_LABEL = Column("str", heading="point", tex="Point")
#: These text columns come last, regardless of the order of declaration.
_TRAILING_COLUMN_ORDER = {"verdict": 1, "note": 2, "next_step": 3}


class QualityFlag(NamedTuple):
    """A data-quality flag: its source column, terminal and LaTeX symbols, and legend text."""

    column: str
    symbol: str
    tex: str
    meaning: str

    def is_set_in(self, row: Record) -> bool:
        """A row without a light curve is not flagged as untrusted."""
        if self.column == "trusted":
            return row.get("trusted") is False and row.get("observer_deg", 0) is not None
        return bool(row.get(self.column))


QUALITY_FLAGS = (
    QualityFlag(
        "trusted", "*", "*", "Untrusted data fail a budget or power balance, and are not fitted."
    ),
    QualityFlag("limiter", "!", r"\dagger", "A numerical limiter may have caused the peak."),
    QualityFlag(
        "too_thick", "#", r"\ddagger", "The layer is too thick for the thin-layer equations."
    ),
)


def list_used_flags(rows: list[Record]) -> list[QualityFlag]:
    return [flag for flag in QUALITY_FLAGS if any(map(flag.is_set_in, rows))]


@dataclass(frozen=True)
class FormattedColumn:
    """A displayed column, which may combine a value and its error, or the ends of a range."""

    name: str
    column: Column
    cells: list[str]
    #: The cells are in units of 10^power.
    power: int = 0
    #: Whether it identifies the run or view of a row, and is not a result.
    is_label: bool = False

    @property
    def unit(self) -> str:
        """The unit of the cells, as in 10³⁷ erg s⁻¹."""
        unit = "%" if self.column.percent else formatting.format_unit(self.column.unit)
        factor = f"10{formatting.format_superscript(self.power)}" if self.power else ""
        return f"{factor} {unit}".strip()

    @property
    def is_text(self) -> bool:
        return self.column.dtype in ("str", "bool")

    @cached_property
    def short_cells(self) -> list[str]:
        """The cells for a page of limited width, with long run names shortened."""
        if self.name != "name":
            return self.cells
        labels = formatting.shorten_names(self.cells, MAX_CELL_LENGTH)
        return [labels[cell] for cell in self.cells]

    @property
    def width(self) -> int:
        return max(map(len, self.cells), default=0)


@dataclass(frozen=True)
class FormattedTable:
    """The label columns and then the result columns of `rows`."""

    table: Table
    fields: list[FormattedColumn]
    rows: list[Record]

    def get_cell_flags(self, index: int, field: FormattedColumn) -> list[QualityFlag]:
        """The limiter flag is attached to the frequency, and other flags to the first result."""
        flags = (flag for flag, name in self._flag_columns.items() if name == field.name)
        return [flag for flag in flags if flag.is_set_in(self.rows[index])]

    @cached_property
    def _flag_columns(self) -> dict[QualityFlag, str]:
        names = [field.name for field in self.fields if not field.is_label] or [""]
        peak = next((name for name in names if name in ("peak_hz", "peak_min_hz")), names[0])
        return {flag: peak if flag.column == "limiter" else names[0] for flag in QUALITY_FLAGS}

    def drop_fields(self, fields: Iterable[FormattedColumn]) -> FormattedTable:
        names = {field.name for field in fields}
        return replace(self, fields=[field for field in self.fields if field.name not in names])

    def find_constant_labels(self) -> list[FormattedColumn]:
        labels = (field for field in self.fields if field.is_label and field.name != "mdot")
        return [field for field in labels if len(set(field.cells)) == 1]

    def find_family_fields(self) -> list[FormattedColumn]:
        names = PARAMETER_COLUMNS.keys() - set(_WITHIN_FAMILY_LABELS)
        return [field for field in self.fields if field.name in names and field.is_label]

    def group_rows(self, fields: list[FormattedColumn]) -> list[list[int]]:
        """Return the indices of consecutive rows that have equal cells in `fields`."""
        rows = groupby(range(len(self.rows)), lambda i: [field.cells[i] for field in fields])
        return [list(members) for _, members in rows]

    def extract_footnotes(self, max_length: float) -> tuple[FormattedTable, dict[str, str]]:
        """Replace notes, and text results wider than `max_length`, with footnote markers.

        The second result is {marker: text}.
        """
        markers: dict[str, str] = {}

        def assign_marker(text: str) -> str:
            return text and markers.setdefault(text, f"({len(markers) + 1})")

        fields = [
            replace(field, cells=list(map(assign_marker, field.cells)))
            if field.name == "note"
            or (field.is_text and not field.is_label and field.width > max_length)
            else field
            for field in self.fields
        ]
        return replace(self, fields=fields), {marker: text for text, marker in markers.items()}


def build_formatted_table(
    table: Table, frame: pd.DataFrame, labels: Iterable[str] | None = None
) -> FormattedTable:
    """Format the label columns, and the columns of `table` that have a heading and a value.

    `labels` defaults to `find_varying_labels(frame)`.
    """
    names = find_varying_labels(frame) if labels is None else labels
    if table.shown is not None:
        frame = table.shown(frame)
    rows = to_records(frame)
    fields = [format_label_column(name, rows) for name in names if name in frame]
    if "observer_deg" in frame:
        fields.append(_format_observer_column(table.columns["observer_deg"], rows))
    fields += _format_result_columns(table, frame, rows)
    return FormattedTable(table, [field for field in fields if any(field.cells) or not rows], rows)


def find_varying_labels(frame: pd.DataFrame) -> list[str]:
    """Return the parameters that identify the run of a row."""
    excluded = {"start_time", *RECORDING, *_WITHIN_FAMILY_LABELS}
    family = [x for x in find_varying_columns(frame, PARAMETER_COLUMNS) if x not in excluded]
    return [*family, "mdot", "resolution", *find_varying_columns(frame, ["seed", "name"])]


def format_label_column(name: str, rows: list[Record]) -> FormattedColumn:
    texts = formatting.format_distinct_values(
        (row[name] for row in rows),
        lambda value, digits: formatting.format_parameter_cell({name: value}, name, digits),
    )
    if name not in _WITHIN_FAMILY_LABELS:
        texts[None] = "none"
    column = _POINT_LABEL if name == "point_name" else (LABEL_COLUMNS | PARAMETER_COLUMNS)[name]
    return FormattedColumn(name, column, [texts[row[name]] for row in rows], is_label=True)


def _format_observer_column(column: Column, rows: list[Record]) -> FormattedColumn:
    column = column._replace(dtype="str", unit="", heading=column.heading or "observer")
    texts = list(map(formatting.format_observer, rows))
    return FormattedColumn("observer_deg", column, texts, is_label=True)


def _format_result_columns(
    table: Table, frame: pd.DataFrame, rows: list[Record]
) -> Iterator[FormattedColumn]:
    columns = {name: c for name, c in table.columns.items() if c.heading and name in frame}
    merged = {*LABEL_COLUMNS, *PARAMETER_COLUMNS, "observer_deg", "lightcurve", "band"}
    for name, column in columns.items():
        merged |= {column.error, f"{name}_limit", _find_max_column(name, frame)}
    if "mode_name" in columns and "azimuthal_m" in columns:
        order = ("mode_name" if name == "azimuthal_m" else name for name in columns)
        columns = {name: columns[name] for name in order}
    for name in sorted(columns, key=lambda name: _TRAILING_COLUMN_ORDER.get(name, 0)):
        if name not in merged:
            yield _format_result_column(name, columns[name], frame, rows)


def _find_max_column(name: str, frame: pd.DataFrame) -> str:
    max_name = name.replace("_min", "_max")
    return max_name if max_name != name and max_name in frame else ""


def _format_result_column(
    name: str, column: Column, frame: pd.DataFrame, rows: list[Record]
) -> FormattedColumn:
    if name == "rate_as_typed" and all(formatting.is_number(row[name] or "0") for row in rows):
        column = column._replace(unit=PARAMETER_COLUMNS["mdot"].unit)
    if not column.dtype.startswith("float"):
        return FormattedColumn(name, column, [_format_non_float(row[name]) for row in rows])
    max_name = _find_max_column(name, frame)
    scale = 100 if column.percent else 1
    power = _choose_exponent(scale * frame[max_name or name]) if column.unit or column.error else 0

    def format_row(row: Record) -> str:
        value, error, maximum, limit = (
            None if row.get(key) is None else scale * row[key] / 10.0**power
            for key in (name, column.error, max_name, f"{name}_limit")
        )
        if value is None:
            return "" if limit is None else f"< {formatting.format_significant(limit, 2, -4)}"
        if column.interval:
            low, high = (scale * row[key] / 10.0**power for key in column.interval)
            if column.is_inverse and high > 3 * value:
                return f"> {formatting.format_significant(low, 2)}"
            return formatting.format_interval(value, low, high)
        if max_name:
            return formatting.format_range(value, maximum, "–", digits=column.digits)
        if error is None:
            return formatting.format_significant(value, column.digits)
        if column.is_inverse and error > value / 2:  # the measurement plus two errors
            return f"> {formatting.format_significant(value / (1 + 2 * error / value), 2)}"
        digits = max(column.digits, 4)
        decimals = digits - 1 if power else digits
        return formatting.format_with_error(value, error, " ± ", digits, decimals)

    return FormattedColumn(name, column, list(map(format_row, rows)), power)


def _choose_exponent(values: pd.Series) -> int:
    """Return floor(log10(median)) if the maximum is outside [1e-3, 1e5), and else 0."""
    magnitudes = values.astype(float).abs()
    magnitudes = magnitudes[(magnitudes > 0) & (magnitudes < math.inf)]
    if magnitudes.empty or 1e-3 <= magnitudes.max() < 1e5:
        return 0
    return math.floor(math.log10(magnitudes.median()))


def _format_non_float(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else str(value)
