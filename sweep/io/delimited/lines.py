"""Tokenising of text into rows of cells: comments, blank rows and delimiter detection."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.io.delimited.cells import is_missing, is_number

WHITESPACE = " "

#: Longer lines are rejected, which bounds the time spent on a file that is not a table.
MAX_LINE_LENGTH = 20_000

#: A quote that stays open for this many lines is treated as unmatched.
MAX_LINES_IN_ROW = 6

_LINE = re.compile(r"^.*$", re.MULTILINE)
_COMMENT = re.compile(r"[ \t]*\"?[ \t]*(?:#(?!N/A|[A-Z/0]+[!?]|#+[,;\t])|%|!|//|```|READ [ST]ERR)")
_TRAILING_COMMENT = re.compile(r"\s#\s[^\"]*$")
_NO_CONTENT = re.compile(r"[\s,;|\"\u200b]*$|[\s,;|+:]*[-=_]{3}[-=_\s,;|+:]*$")
_QUOTED = re.compile(r'"[^"]*"')
_OPEN_QUOTE = re.compile(r'(?:^|[\s,;|])"[^"]*$')
_ONE_CELL = re.compile(r'^(?:"(?=.*[,;])([^"\n]+)"[,;]*|(?=.*,)([^";\n]+);+)$', re.MULTILINE)
_EXCEL_HINT = re.compile(r'"?sep=(.)', re.IGNORECASE)
# A unit in brackets belongs to the word before it: "time (s)  L [erg / s]" is two cells.
_WORD = re.compile(
    r'"([^"]*)"|([^ \t]+(?: (?:\((?:[^\d\s)]|\d[^\s)]* [^\W\d])[^)]*\)|\[[^\]]*\])(?![^ \t]))?)'
)
_BRACKETED = re.compile(r"\([^)]*\)|\[[^\]]*\]")


class TextLine(NamedTuple):
    number: int
    text: str


class TextRow(NamedTuple):
    line: int
    cells: list[str]


def _iter_lines(text: str) -> Iterator[TextLine]:
    for number, match in enumerate(_LINE.finditer(text), start=1):
        yield TextLine(number, match[0])


def iter_content_lines(text: str, source: str) -> Iterator[TextLine]:
    """Yield the lines that are neither comments, blank, rules nor a `sep=` hint."""
    for number, line in _iter_lines(text):
        if len(line) > MAX_LINE_LENGTH:
            raise SpreadlayerError(
                f"{source}: line {number} is longer than {MAX_LINE_LENGTH:,} characters; write "
                "the table with one row on each line"
            )
        if not line[:1].isdigit() and (
            _NO_CONTENT.match(line) or _COMMENT.match(line) or _EXCEL_HINT.match(line)
        ):
            continue
        yield TextLine(number, _TRAILING_COMMENT.sub("", line) if "#" in line else line)


def list_comments_before(text: str, stop: int) -> list[TextLine]:
    """Return the comment lines above line `stop`, without their comment sign."""
    comments = []
    for number, line in _iter_lines(text):
        if number >= stop:
            break
        if match := _COMMENT.match(line):
            comments.append(
                TextLine(number, match[0].strip("#%!/` \t") + line[match.end() :].lstrip())
            )
    return comments


def split_line(line: str, delimiter: str) -> list[str]:
    """Return a line's cells, unquoted and trimmed."""
    if delimiter == WHITESPACE:
        if not any(sign in line for sign in '"(['):
            return line.split()
        if all(map(_BRACKETED.fullmatch, line.split())):
            return line.split()
        return [quoted or word for quoted, word in _WORD.findall(line)]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def split_rows(lines: Iterable[TextLine], delimiter: str) -> Iterator[TextRow]:
    """Yield the rows. One with line breaks in quoted cells has the number of its last line."""
    pending: list[TextLine] = []
    for line in lines:
        if not pending and '"' not in line.text:
            yield TextRow(line.number, split_line(line.text, delimiter))
            continue
        pending.append(line)
        joined = " ".join(text for _, text in pending)
        if not (joined.count('"') % 2 and _OPEN_QUOTE.search(joined)):
            yield TextRow(line.number, split_line(joined, delimiter))
            pending = []
        elif len(pending) == MAX_LINES_IN_ROW:
            yield from (TextRow(number, split_line(text, delimiter)) for number, text in pending)
            pending = []
    yield from (TextRow(number, split_line(text, delimiter)) for number, text in pending)


def unwrap_single_cell_rows(text: str, sample: list[TextLine]) -> str:
    """Strip the quotes or padding of a spreadsheet that imported each CSV line as one cell."""
    matches = [_ONE_CELL.fullmatch(line) for _, line in sample[len(sample) // 2 :]]
    if all(match and not is_number(match[1] or match[2]) for match in matches):
        return _ONE_CELL.sub(lambda match: match[1] or match[2], text)
    return text


def find_delimiter(sample: list[TextLine]) -> str:
    """Return the delimiter that most of these lines use.

    Commas come last, because they may also be decimal marks.
    """
    lines = [text for _, text in sample[len(sample) // 2 :]]
    unquoted = [_QUOTED.sub("0", text) for text in lines]

    def is_majority(votes: Iterable[bool]) -> bool:
        return 2 * sum(votes) >= len(lines)

    for delimiter in ";|":
        if is_majority(delimiter in text for text in unquoted):
            return delimiter
    if is_majority("\t" in text.strip() for text in unquoted) and not is_majority(
        ",\t" in text for text in unquoted
    ):
        return WHITESPACE if _is_whitespace_aligned(unquoted) else "\t"
    if is_majority("," in text for text in unquoted) and not is_majority(
        map(_is_spaced_numbers, unquoted)
    ):
        return ","
    return WHITESPACE


def _is_spaced_numbers(text: str) -> bool:
    words = text.split()
    return len(words) > 1 and all(
        is_missing(word) or (is_number(word) and word == word.strip(",")) for word in words
    )


def _is_whitespace_aligned(lines: list[str]) -> bool:
    """Whether numbers are separated by both spaces and tabs, or by a varying number of tabs."""
    cells = (cell for text in lines for cell in text.split("\t"))
    if any(_is_spaced_numbers(cell) and not is_number(cell) for cell in cells):
        return True
    tab_counts = {text.strip().count("\t") for text in lines}
    return len(tab_counts) > 1 and len({len(text.split()) for text in lines}) == 1
