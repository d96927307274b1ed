"""LaTeX rendering of a declared table, for \\input into a paper. It requires no package."""

import re
import textwrap
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from spreadlayer.sweep.analysis.convergence.criteria import TOO_FEW_RESOLUTIONS
from spreadlayer.sweep.catalogue.declaration import Column, Table
from spreadlayer.sweep.catalogue.lightcurve_models import describe_models
from spreadlayer.sweep.presentation.formatting import is_number
from spreadlayer.sweep.presentation.model_description import describe_star
from spreadlayer.sweep.presentation.tables.formatted_table import (
    MAX_CELL_LENGTH,
    FormattedColumn,
    FormattedTable,
    QualityFlag,
    build_formatted_table,
    list_used_flags,
)
from spreadlayer.sweep.presentation.tables.latex_escape import (
    escape_latex,
    typeset_number,
    typeset_text,
)
from spreadlayer.sweep.presentation.tables.latex_floats import (
    COLUMN_GAP,
    PAGE_DIGITS,
    LatexRowGroup,
    LatexTableLayout,
    render_floats,
)

#: The columns that identify a row, in addition to its labels.
_KEY_COLUMNS = ("mode_name", "azimuthal_m", "quantity", "track", "harmonic")


def render_latex_table(table: Table, frame: pd.DataFrame, runs: pd.DataFrame | None = None) -> str:
    """Render the columns that have a heading, with a caption that describes the star of `runs`.

    A long table is paginated. In a wide one, labels move into group headings, and then the columns
    are split among several tables. The column `next_step` is advice to the author, and is omitted.
    """
    formatted = build_formatted_table(table, frame)
    formatted = formatted.drop_fields(f for f in formatted.fields if f.name == "next_step")
    formatted, footnotes = formatted.extract_footnotes(MAX_CELL_LENGTH)
    formatted = replace(formatted, fields=list(map(_abbreviate_verdicts, formatted.fields)))
    constants = formatted.find_constant_labels()
    star = describe_star(frame if runs is None else runs)
    title = f"{table.title} for {star}." if star else f"{table.title}."
    caption = [typeset_text(x) for x in (title, table.caption, describe_models(frame)) if x]
    if constants:
        caption.append(f"Every row has {render_settings(constants, 0)}.")
    if not formatted.rows:
        caption.append("It has no rows.")
    formatted = formatted.drop_fields(constants)
    group_labels = _choose_group_labels(formatted)
    layouts = []
    for index, part in enumerate(_split_wide_table(formatted.drop_fields(group_labels))):
        groups = []
        for rows in formatted.group_rows(group_labels):
            heading = render_settings(group_labels, rows[0])
            groups.append(LatexRowGroup(heading, [render_row(part, i) for i in rows]))
        label = table.name + (f"-{index + 1}" if index else "")
        text = typeset_text(f"{table.title}: further columns.") if index else " ".join(caption)
        notes = [*_describe_columns(part), *render_flag_legend(part)]
        layouts.append(build_layout(label, text, part.fields, groups, notes, footnotes))
    return render_floats(layouts)


def build_layout(
    label: str,
    caption: str,
    fields: list[FormattedColumn],
    groups: list[LatexRowGroup],
    notes: list[str],
    footnotes: dict[str, str],
) -> LatexTableLayout:
    """`footnotes` are plain text, and the other strings LaTeX source."""
    alignment = "".join("l" if field.is_text else "c" for field in fields) or "c"
    header, width = _render_header(fields), estimate_width(fields)
    footnotes = {marker: typeset_sentence(text) for marker, text in footnotes.items()}
    return LatexTableLayout(label, caption, alignment, header, groups, width, notes, footnotes)


def _render_heading(column: Column) -> str:
    return column.tex or typeset_text(column.heading)


def _render_header(fields: list[FormattedColumn]) -> list[list[str]]:
    """Return the header rows: the wrapped headings, and then the units."""
    words = [_wrap_heading(field) for field in fields]
    depth = max(map(len, words), default=1)
    lines = [[([""] * depth + parts)[line - depth] for parts in words] for line in range(depth)]
    units = [[_render_unit(part) for part in _split_unit_lines(field)] for field in fields]
    depth = max(map(len, units), default=0)
    return [*lines, *([[*parts, "", ""][line] for parts in units] for line in range(depth))]


def estimate_width(fields: list[FormattedColumn]) -> float:
    """Return the total width in digit widths, including one for the quality flags."""
    return sum(_estimate_column_width(field) + COLUMN_GAP for field in fields) + 1


def render_row(table: FormattedTable, index: int) -> list[str]:
    return [
        (_render_cell(field, index) or ("" if field.is_text else "--"))
        + _render_flags(table.get_cell_flags(index, field))
        for field in table.fields
    ]


def _render_cell(field: FormattedColumn, index: int) -> str:
    """Labels may be user text, so they are only escaped and not typeset as mathematics."""
    text = field.short_cells[index]
    if not field.is_text or (field.name == "rate_as_typed" and is_number(text)):
        return typeset_number(text)
    return escape_latex(text) if field.is_label else typeset_text(text)


def _render_flags(flags: list[QualityFlag]) -> str:
    return f"$^{{{''.join(flag.tex for flag in flags)}}}$" if flags else ""


def render_settings(fields: list[FormattedColumn], index: int) -> str:
    """Render the `fields` of row `index`, as in "α = 10⁻⁴, Σ₀ = 1000 g cm⁻²"."""
    return ", ".join(
        f"{_render_heading(field.column)}~=~{_render_cell(field, index)}"
        + (_render_unit_suffix(field.unit) if field.cells[index] != "none" else "")
        for field in fields
        if field.cells[index]
    )


def _describe_columns(table: FormattedTable) -> list[str]:
    columns = (field.column for field in table.fields if not field.is_label)
    return [
        f"{_render_heading(column)}: {typeset_text(column.meaning).rstrip('.')}."
        for column in columns
        if column.meaning
    ]


def render_flag_legend(table: FormattedTable) -> list[str]:
    return [_render_flags([flag]) + flag.meaning for flag in list_used_flags(table.rows)]


def typeset_sentence(text: str) -> str:
    """Typeset `text` with a full stop, and capitalise it if it starts with a lowercase word."""
    text = typeset_text(text)
    start = text[0].upper() if re.match("[a-z]+ ", text) else text[:1]
    return start + text[1:].rstrip(".") + "."


def _abbreviate_verdicts(field: FormattedColumn) -> FormattedColumn:
    if field.name != "verdict":
        return field
    cells = ["untested" if cell == TOO_FEW_RESOLUTIONS else cell for cell in field.cells]
    return replace(field, cells=cells)


def _render_unit_suffix(unit: str) -> str:
    return escape_latex("°") if unit == "deg" else unit and f"~{_render_unit(unit)}"


def _split_unit_lines(field: FormattedColumn) -> list[str]:
    words = f"({field.unit})".split()
    if len(words) > 2:
        return [" ".join(words[:-2]), " ".join(words[-2:])]
    return [" ".join(words)] if field.unit else []


def _render_unit(text: str) -> str:
    return typeset_text(text).replace(" ", r"\,")


def _estimate_column_width(field: FormattedColumn) -> float:
    words = [] if field.column.tex else field.column.heading.split()
    symbol_width = len(re.sub(r"\\\w+|\W|_", "", field.column.tex)) + 1
    unit_widths = (0.85 * len(line) for line in _split_unit_lines(field))
    text_widths = map(_estimate_text_width, {*field.short_cells, *words})
    return max([symbol_width, *unit_widths, *text_widths])


def _estimate_text_width(text: str) -> float:
    """Return the typeset width in digit widths: "1.5e-8" widens, and "1 ± 2" narrows."""
    if match := re.fullmatch(r"(-?[\d.]+) \(.*?([\d.]+)\)", text):  # typeset as two scripts
        return len(match[1]) + 0.8 * len(match[2]) + 1
    narrow = sum(map(text.count, ". ()-"))
    letters = sum(map(str.islower, text))
    powers = len(re.findall(r"\de-?\d", text))
    return len(text) - 0.4 * narrow - 0.06 * letters + 3 * powers - 0.6 * text.count("±")


def _wrap_heading(field: FormattedColumn) -> list[str]:
    if field.column.tex:
        return [field.column.tex]
    width = max(min(field.width, MAX_CELL_LENGTH), *map(len, field.column.heading.split()))
    return [typeset_text(line) for line in textwrap.wrap(field.column.heading, width)]


def _choose_group_labels(table: FormattedTable) -> list[FormattedColumn]:
    """Return the labels for group headings: the family's, and more if the table is too wide."""
    labels = [field for field in table.fields if field.is_label]
    chosen: list[FormattedColumn] = []
    for count in range(max(len(table.find_family_fields()), 1), len(labels) + 1):
        fits = estimate_width(table.drop_fields(chosen).fields) <= PAGE_DIGITS
        if fits and count > len(table.find_family_fields()):
            break
        labels_too_wide = estimate_width(labels[len(chosen) :]) > PAGE_DIGITS / 2
        if labels_too_wide or 3 * len(table.group_rows(labels[:count])) <= 2 * len(table.rows):
            chosen = labels[:count]
    return chosen


def _split_wide_table(table: FormattedTable) -> Iterator[FormattedTable]:
    """Yield the minimum number of tables that fit `PAGE_DIGITS`. Each repeats the key columns."""
    keys = [field for field in table.fields if field.is_label or field.name in _KEY_COLUMNS]
    others = [field for field in table.fields if field not in keys]
    for count in range(1, len(others) + 1):
        size = -(-len(others) // count)
        chunks = [others[first : first + size] for first in range(0, len(others), size)]
        if size == 1 or all(estimate_width(keys + chunk) <= PAGE_DIGITS for chunk in chunks):
            yield from (table.drop_fields(f for f in others if f not in chunk) for chunk in chunks)
            return
    yield table
