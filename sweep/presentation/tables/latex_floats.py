"""Pagination of a table into LaTeX floats, for one-column and two-column documents.

`longtable` would require a package, and does not work in two columns.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from spreadlayer.sweep.io.formats import FORMAT_VERSION, VERSION_KEY

#: The page size of the class `article`, smaller than any journal's, in lines and digit widths.
PAGE_LINES, PAGE_DIGITS = 53, 92
#: A wider table needs the 6 pt font on such a page.
_SMALL_FONT_MAX_DIGITS = 85
#: The width in pt of a digit in the 8 pt font, with a margin.
_DIGIT_POINTS = 4.5
#: In digit widths.
COLUMN_GAP = 1.2
_NOTE_CHARS_PER_LINE, _CAPTION_CHARS_PER_LINE = 88, 46
_HANGING_INDENT = r"\hangindent1em "


class LatexRowGroup(NamedTuple):
    """Consecutive rows, with a full-width heading before them and full-width remarks after."""

    heading: str
    rows: Sequence[Sequence[str]]
    remarks: Sequence[str] = ()


@dataclass(frozen=True)
class LatexTableLayout:
    """A table whose strings are all LaTeX source."""

    label: str
    caption: str
    #: The column specification of `tabular`.
    alignment: str
    header: Sequence[Sequence[str]]
    groups: Sequence[LatexRowGroup]
    #: In digit widths.
    width: float
    #: `notes` are printed on the first page, and each footnote on the pages that reference it.
    notes: Sequence[str] = ()
    footnotes: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def row_height(self) -> float:
        """In lines. The scripts of an interval need more than one."""
        cells = (cell for group in self.groups for row in group.rows for cell in row)
        return 1.45 if any("^{+" in cell for cell in cells) else 1


@dataclass
class _LatexPage:
    used_lines: float
    lines: list[str] = field(default_factory=list)
    notes: dict[str, str] = field(default_factory=dict)


def render_floats(layouts: Sequence[LatexTableLayout]) -> str:
    """Return the text of a file for \\input."""
    lines = [f"% spreadlayer, {VERSION_KEY} {FORMAT_VERSION}"]
    floats = [
        _render_float(layout, page, is_first=index == 0)
        for layout in layouts
        for index, page in enumerate(_paginate_table(layout))
    ]
    for count, text in enumerate(floats, start=1):
        lines += text
        if count % 10 == 0:
            lines.append(r"\clearpage")  # LaTeX limits the number of pending floats
    return "\n".join(lines) + "\n"


def _estimate_line_count(text: str, line_length: int = _NOTE_CHARS_PER_LINE) -> int:
    printed = re.sub(r"(?<!\\)%.*|\\[a-z]{2,}|[${}^_\\]", "", text)
    return math.ceil(len(printed) / line_length)


def _render_spanning_row(layout: LatexTableLayout, text: str) -> str:
    """\\rlap gives the box zero width; otherwise the last column would absorb all spare width."""
    box = rf"\rlap{{\parbox[t]{{\textwidth}}{{\raggedright\strut{{}}{text}\strut}}}}"
    return rf"\multicolumn{{{len(layout.alignment)}}}{{@{{}}l}}{{{box}}} \\"


def _paginate_table(layout: LatexTableLayout) -> Iterator[_LatexPage]:
    """A group of at most half a page is not split. A split group repeats its heading."""
    header_height = len(layout.header) * layout.row_height + 3
    table_notes = " ".join(layout.notes)
    caption_height = _estimate_line_count(layout.caption, _CAPTION_CHARS_PER_LINE)
    page = _LatexPage(
        header_height + caption_height + _estimate_line_count(table_notes), notes={"": table_notes}
    )
    for group in layout.groups:
        heading_height = _estimate_line_count(group.heading) + 0.6 * bool(group.heading)
        entries: list[tuple[str, float, Sequence[str]]]
        entries = [(" & ".join(row) + r" \\", layout.row_height, row) for row in group.rows]
        for text in group.remarks:
            line = r"\noalign{\vskip 2pt}" + _render_spanning_row(layout, _HANGING_INDENT + text)
            entries.append((line, _estimate_line_count(text) + 0.2, ()))
        group_height = heading_height + sum(height for _, height, _ in entries)
        needs_new_page = (
            page.used_lines + group_height > PAGE_LINES and group_height <= PAGE_LINES / 2
        )
        for index, (line, height, row) in enumerate(entries):
            markers = re.findall(r"\(\d+\)(?=$|\}\$)", "\n".join(row), re.M)
            notes = {
                marker: layout.footnotes[marker] for marker in markers if marker in layout.footnotes
            }
            needed = (
                height + heading_height * (index == 0) + _estimate_added_note_lines(notes, page)
            )
            overflows = page.used_lines + needed > PAGE_LINES
            if page.lines and (overflows or (needs_new_page and index == 0)):
                yield page
                page = _LatexPage(header_height)
            if group.heading and (index == 0 or not page.lines):
                suffix = " (continued)" if index else ""
                page.lines += [r"\hline"] * bool(page.lines) + [r"\noalign{\smallskip}"]
                page.lines.append(_render_spanning_row(layout, group.heading + suffix))
                page.used_lines += heading_height
            page.used_lines += height + _estimate_added_note_lines(notes, page)
            page.lines.append(line)
            page.notes |= notes
    yield page


def _estimate_added_note_lines(notes: dict[str, str], page: _LatexPage) -> float:
    added = notes.keys() - page.notes.keys()
    return sum((len(notes[marker]) + 6) / _NOTE_CHARS_PER_LINE for marker in added)


def _render_float(layout: LatexTableLayout, page: _LatexPage, is_first: bool) -> list[str]:
    """The font size is 8 pt in any document class, and smaller if \\textwidth is too narrow."""
    small_font = "{7}{8.5}" if layout.width <= _SMALL_FONT_MAX_DIGITS else "{6}{7.5}"
    font_switch = rf"\ifdim\textwidth<{_DIGIT_POINTS * layout.width:.0f}pt\fontsize{small_font}\fi"
    columns = rf"@{{\extracolsep{{\fill}}}}{layout.alignment}@{{}}"
    lines = [
        r"\begin{table*}[tp]",
        rf"\caption{{{layout.caption}}}\label{{tab:{layout.label}}}"
        if is_first
        else r"\addtocounter{table}{-1}\caption{Continued.}",
        rf"\smallskip\linespread{{1}}\fontsize{{8}}{{9.5}}{font_switch}\selectfont",
        r"\setlength{\tabcolsep}{2pt}\medmuskip=0.5mu",
        rf"\renewcommand{{\arraystretch}}{{{layout.row_height}}}",
        rf"\begin{{tabular*}}{{\textwidth}}{{{columns}}}",
        r"\hline\hline\noalign{\smallskip}",
        *(" & ".join(line) + r" \\" for line in layout.header),
        r"\noalign{\smallskip}\hline",
        *page.lines,
        r"\hline",
        r"\end{tabular*}",
    ]
    markers = ["", *(key for key in layout.footnotes if key in page.notes)]
    notes = [f"{key}~{page.notes[key]}".lstrip("~") for key in markers if page.notes.get(key)]
    if notes:
        lines += [r"\par\smallskip\parbox{\textwidth}{\raggedright", *notes, "}"]
    return [*lines, r"\end{table*}"]
