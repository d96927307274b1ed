"""The numbers in the columns of an observer's table, in cgs units and Hz, with their errors."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters.parsing.quantity import EDDINGTON_LUMINOSITY
from spreadlayer.sweep.io.delimited import TextTable, cells
from spreadlayer.sweep.io.delimited.lines import TextRow
from spreadlayer.sweep.observations.readers.lightcurves.units import get_conversion_factor
from spreadlayer.sweep.observations.readers.qpos.headings import (
    FLUX,
    FREQUENCY,
    LOWER,
    LUMINOSITY,
    RMS,
    UNITS,
    UPPER,
    ColumnHeading,
    QuantityColumns,
    normalise_unit,
)

Array = NDArray[np.float64]

#: Plausible ranges for neutron-star QPOs. A value outside them indicates a wrong unit.
_RANGES = {FLUX: (1e-14, 1e-4), LUMINOSITY: (1e32, 1e42), FREQUENCY: (5, 5000), RMS: (0, 1)}
_EXAMPLES = {
    FLUX: "flux (1e-9 erg/s/cm2)", LUMINOSITY: "luminosity (1e37 erg/s)",
    FREQUENCY: "frequency (kHz)", RMS: "rms (%)",
}  # fmt: skip
#: Longer cells are not matched with the patterns below, which bounds the time.
_MAX_CELL_LENGTH = 80
_SYMMETRIC = re.compile(r"(.+?)(?:±|\+/?-|\\pm)(.+)")
_ASYMMETRIC = re.compile(
    r"(.*?[\d.]) ?\^?([+-])([\d.,]+(?:e[+-]?\d+)?) ?[_/]? ?\^?([+-])(.+)", re.I
)
_SHARED_POWER = re.compile(r"\((.+)\) ?((?:e|[x×] ?10).+)", re.I)
_TRAILING_UNIT = re.compile(r"(.*?[\d.)}]) ?(%|(?![eEdD][+-]?\d|x ?10)[A-Za-z][^±]*)")


class ValuesWithErrors(NamedTuple):
    """Values, and their lower and upper errors as two rows. Missing entries are NaN."""

    value: Array
    error: Array

    def select_rows(self, rows: NDArray[np.bool_]) -> ValuesWithErrors:
        return ValuesWithErrors(self.value[rows], self.error[:, rows])


@dataclass(frozen=True)
class UnitConverter:
    """Converts the units of the table `source`. Only the unit Edd needs the campaign's star."""

    source: str
    load_eddington_luminosity: Callable[[], float]

    def compute_factor(self, heading: ColumnHeading, kind: str) -> float | None:
        """Return the factor from cell values to `UNITS[kind]`, or None if no unit is stated."""
        unit = heading.unit
        if not unit or unit.lower() == "cgs":
            return heading.scale or (1.0 if unit else None)
        factor = get_conversion_factor(unit, UNITS[kind])
        if not factor and kind == LUMINOSITY and "edd" in unit.lower():
            ratio = get_conversion_factor(unit, EDDINGTON_LUMINOSITY)
            factor = ratio and ratio * self.load_eddington_luminosity()
        if factor is None:
            expected_unit = UNITS[kind] or "% or as a fraction"
            raise SpreadlayerError(
                f"{self.source}: column {heading.text}: {unit!r} is not a unit of {kind}; give it "
                f"in {expected_unit}"
            )
        return factor * (heading.scale or 1.0)


@np.errstate(over="ignore")  # the range checks reject infinite values
def parse_measurements(
    table: TextTable,
    rows: list[TextRow],
    kind: str,
    quantity: QuantityColumns,
    converter: UnitConverter,
) -> ValuesWithErrors:
    """Return the values and errors of `quantity` in `UNITS[kind]`; reject implausible ones."""
    heading, numbers = _parse_column(table, rows, quantity.value, kind, converter)
    factor = converter.compute_factor(heading, kind)
    if factor is None and kind == RMS and np.isfinite(numbers[0]).any():
        factor = 0.01 if np.nanmax(numbers[0]) > 1 else 1.0
        interpretation = "in %" if factor < 1 else "as a fraction; if it is in %, name it rms (%)"
        table.notes.append(f"column {heading.text} has no unit, and is read {interpretation}")
    value, error = numbers[0] * (factor or 1.0), numbers[1:] * (factor or 1.0)
    low, high = _RANGES[kind]
    _reject_rows(
        table, rows, heading, (value < low) | (value > high),
        f"is not a {kind} from {f'{low:g} to {high:g} {UNITS[kind]}'.strip()}; correct it, "
        f"leave it empty, or put its unit in the heading, as in {_EXAMPLES[kind]}",
    )  # fmt: skip
    for side, error_heading in quantity.errors.items():
        column, (errors, *_) = _parse_column(table, rows, error_heading, kind, converter)
        if side != LOWER:
            _reject_rows(
                table, rows, column, errors < 0, "is a negative error; correct it or leave it empty"
            )
        if column.unit == "%" and kind != RMS:
            errors = np.abs(errors) / 100 * value
        else:
            errors = np.abs(errors) * (converter.compute_factor(column, kind) or factor or 1.0)
        if kind != RMS:
            problem = f"is an error as large as the {kind}; check the unit in its heading"
            _reject_rows(table, rows, column, errors >= value, problem)
        for index in {LOWER: [0], UPPER: [1]}.get(side, [0, 1]):
            error[index] = np.where(np.isnan(errors), error[index], errors)
    return ValuesWithErrors(value, error)


def _parse_column(
    table: TextTable,
    rows: list[TextRow],
    heading: ColumnHeading,
    kind: str,
    converter: UnitConverter,
) -> tuple[ColumnHeading, Array]:
    """Return the heading, and as three rows the values and the errors written in their cells.

    A cell's own unit is converted to that of the heading. A heading without one takes the first.
    """
    numbers, limit_rows = np.full((3, len(rows)), np.nan), []
    mark = table.decimal_marks[heading.column]
    for index, row in enumerate(rows):
        cell, unit = row.cells[heading.column], ""
        if kind == RMS and not heading.is_error and cell.startswith(("<", "≤")):
            limit_rows.append(row)
            continue
        if len(cell) <= _MAX_CELL_LENGTH and (match := _TRAILING_UNIT.fullmatch(cell)):
            cell, unit = match[1], normalise_unit(match[2])
        try:
            numbers[:, index] = _parse_cell(cell, mark)
        except ValueError:
            problem = "is not a number; write one as in 690 or 690 ± 3, or leave the cell empty"
            _reject_rows(table, [row], heading, np.array([True]), problem)
        if unit:
            if not (heading.unit or heading.scale):
                heading = replace(heading, unit=unit)
                table.notes.append(f"column {heading.text} is read in {unit}, from line {row.line}")
            located = replace(converter, source=f"{table.source}: line {row.line}")
            numbers[:, index] *= _compute_unit_ratio(unit, heading, kind, located)
    if limit_rows:
        table.notes.append(
            f"upper limits in column {heading.text} are not used: {format_line_numbers(limit_rows)}"
        )
    return heading, numbers


def _compute_unit_ratio(
    unit: str, heading: ColumnHeading, kind: str, converter: UnitConverter
) -> float:
    """Return the factor from a cell's `unit` to the unit of its column."""
    if unit == heading.unit == "%" and heading.is_error:
        return 1.0
    cell_factor = converter.compute_factor(replace(heading, unit=unit, scale=None), kind)
    return (cell_factor or 1.0) / (converter.compute_factor(heading, kind) or 1.0)


def _parse_cell(cell: str, mark: str) -> tuple[float, float, float]:
    """Return the value, lower error and upper error in `cell`."""
    if cell in ("...", "…") or cells.is_missing(cell):
        return math.nan, math.nan, math.nan
    if cells.is_number(cell) or len(cell) > _MAX_CELL_LENGTH:
        return cells.parse_float(cell, mark), math.nan, math.nan
    text, power = re.sub(r"[${}]", "", cell).replace("−", "-").strip(), 1.0
    if shared := _SHARED_POWER.fullmatch(text):
        text, power = shared[1], cells.parse_float("1" + shared[2], mark)
    if symmetric := _SYMMETRIC.fullmatch(text):
        parts = [symmetric[1], symmetric[2], symmetric[2]]
    elif (match := _ASYMMETRIC.fullmatch(text.replace("_-", "-"))) and match[2] != match[4]:
        parts = (
            [match[1], match[3], match[5]] if match[2] == "-" else [match[1], match[5], match[3]]
        )
    else:
        parts = [text, "", ""]
    value, lower_error, upper_error = (
        power * cells.parse_float(part.strip(), mark) for part in parts
    )
    if lower_error < 0 or upper_error < 0 or lower_error > 10 * abs(value):  # as in 1.2e-8 ± 0.1
        raise ValueError(cell)
    return value, lower_error, upper_error


def _reject_rows(
    table: TextTable,
    rows: list[TextRow],
    heading: ColumnHeading,
    is_invalid: NDArray[np.bool_],
    problem: str,
) -> None:
    if is_invalid.any():
        row = rows[int(is_invalid.argmax())]
        cell = row.cells[heading.column][:40]
        raise SpreadlayerError(
            f"{table.source}: line {row.line}, column {heading.text}: {cell!r} {problem}"
        )


def format_line_numbers(rows: list[TextRow]) -> str:
    """Return, for example, "lines 3, 5"."""
    suffix = f" and {len(rows) - 8} more" if len(rows) > 8 else ""
    return f"line{'s' * (len(rows) > 1)} {', '.join(str(row.line) for row in rows[:8])}{suffix}"
