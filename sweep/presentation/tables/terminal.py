"""ASCII rendering of a declared table, for a terminal or a log."""

import re
import textwrap
from collections.abc import Container, Iterable
from dataclasses import replace

import pandas as pd

from spreadlayer.sweep.analysis.rows import Record, merge_limiter_names
from spreadlayer.sweep.catalogue.declaration import PARAMETER_COLUMNS, Table
from spreadlayer.sweep.catalogue.lightcurve_models import describe_models
from spreadlayer.sweep.io.ascii_text import to_ascii
from spreadlayer.sweep.presentation.tables.formatted_table import (
    FormattedColumn,
    FormattedTable,
    build_formatted_table,
    find_varying_labels,
    list_used_flags,
)
from spreadlayer.sweep.presentation.tables.plain_text import align_columns

MAX_ROWS = 16
LINE_WIDTH = 100


def format_text_table(
    table: Table,
    frame: pd.DataFrame,
    max_rows: int = MAX_ROWS,
    labels: Iterable[str] | None = None,
    omit: Container[str] = (),
    explain: bool = True,
) -> str:
    """Return the title, up to `max_rows` rows of the columns with a heading, and footnotes.

    `labels` are the parameters to show, by default the varying ones. `omit` names columns to drop.
    If `explain` is false, the flag legend and the light-curve model are left to the caller.
    """
    labels = find_varying_labels(frame) if labels is None else labels
    frame = table.shown(frame) if table.shown else frame
    formatted = build_formatted_table(replace(table, shown=None), frame.head(max_rows), labels)
    formatted = formatted.drop_fields(field for field in formatted.fields if field.name in omit)
    formatted, footnotes = formatted.extract_footnotes(max_length=52)
    constants = formatted.find_constant_labels()
    title = ", ".join([to_ascii(table.title), *map(_format_title_label, constants)])
    lines = [title, *_format_lines(formatted.drop_fields(constants))]
    for marker, text in footnotes.items():
        lines += wrap_ascii_text(f"{marker} {text}")
    if explain:
        lines += wrap_ascii_text(describe_models(frame.head(max_rows)))
        lines += format_flag_legend(formatted.rows)
    if (omitted := len(frame) - max_rows) > 0:
        lines.append(
            f"{omitted:,} more {'row is' if omitted == 1 else 'rows are'} in {table.name}.csv."
        )
    return "\n".join(lines)


def format_flag_legend(rows: list[Record]) -> list[str]:
    lines = []
    for flag in list_used_flags(rows):
        names = merge_limiter_names(row.get("limiter") for row in rows) or ""
        suffix = f": {', '.join(names.split())}" if flag.column == "limiter" else ""
        lines += wrap_ascii_text(f"{flag.symbol} {flag.meaning.rstrip('.')}{suffix}.")
    return lines


def wrap_ascii_text(text: str) -> list[str]:
    """Wrap to `LINE_WIDTH` in ASCII, without breaking at "±" or "="."""
    protected = to_ascii(re.sub(" ([±=]) ", "\0\\1\0", text))
    lines = textwrap.wrap(protected, LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines]


def _format_lines(table: FormattedTable) -> list[str]:
    """If families average at least 1.5 rows, their labels become group headings."""
    family = table.find_family_fields()
    groups = table.group_rows(family)
    if 3 * len(groups) > 2 * len(table.rows):
        family, groups = [], table.group_rows([])
    fields = table.drop_fields(family).fields
    rows = list(zip(*(_format_column(table, field) for field in fields), strict=True))
    headings = [_format_heading(field) for field in fields]
    left = [heading for heading, field in zip(headings, fields, strict=True) if field.is_text]
    header, *body = align_columns(headings, rows, left) or [""]
    lines = [header]
    for indices in groups:
        if family:
            lines.append(f"{_format_settings(family, indices[0])}:")
        lines += [body[i] for i in indices]
    return lines


def _format_column(table: FormattedTable, field: FormattedColumn) -> list[str]:
    flags = [
        "".join(flag.symbol for flag in table.get_cell_flags(i, field))
        for i in range(len(table.rows))
    ]
    width = max(map(len, flags), default=0)
    return [(_format_cell(field, i) or "-") + flag.ljust(width) for i, flag in enumerate(flags)]


def _format_cell(field: FormattedColumn, index: int) -> str:
    text = field.cells[index]
    return text[:24] if field.name == "name" else to_ascii(text)


def _get_column_name(field: FormattedColumn) -> str:
    """A parameter's heading is its campaign key."""
    return field.name if field.name in PARAMETER_COLUMNS else to_ascii(field.column.heading)


def _format_unit(field: FormattedColumn) -> str:
    unit = "%" if field.column.percent else field.column.unit.replace("solMass", "Msun")
    return f"1e{field.power} {unit}".strip() if field.power else unit


def _format_heading(field: FormattedColumn) -> str:
    return _get_column_name(field) + (f" [{_format_unit(field)}]" if _format_unit(field) else "")


def _format_title_label(field: FormattedColumn) -> str:
    template = {"resolution": "at {} latitudes", "observer_deg": "seen from {}"}.get(field.name)
    return template.format(_format_cell(field, 0)) if template else _format_settings([field], 0)


def _format_settings(fields: list[FormattedColumn], index: int) -> str:
    return ", ".join(
        f"{_get_column_name(field)} {text} {'' if text == 'none' else _format_unit(field)}".strip()
        for field in fields
        if (text := _format_cell(field, index))
    )
