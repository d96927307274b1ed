"""Conversion to CSV of the table formats that astropy reads: MRT, IPAC, LaTeX and VOTable."""

import csv
import io
import re
import warnings
from typing import Any, NamedTuple

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.observations.readers.qpos.headings import strip_markup


class _Format(NamedTuple):
    """Patterns that match a line that identifies the format, and the line of each data row."""

    label: str
    signature: str
    row: str


#: Keyed by astropy's name. An IPAC table is recognised by its row of column types.
_FORMATS = {
    "votable": _Format("VOTable", r".*<VOTABLE\b", "<TR"),
    "ascii.mrt": _Format("MRT", "Byte-by-byte Description of file", r"\S"),
    "ascii.latex": _Format("LaTeX", r"\\begin\{tabular\}|\\startdata", "^[^%]*&"),
    "ascii.ipac": _Format(
        "IPAC", r"(\|[ -]*(char|date|double|float|real|int|long)[ -]*){2,}\|", r"\S"
    ),
}
_MISSING_MACRO = re.compile(r"\\(nodata|[lc]?dots)\b")


def convert_to_csv(text: str, source: str) -> str:
    """Return `text` as CSV if it has one of `_FORMATS`, and else unchanged.

    Each row keeps its line number, for messages.
    """
    for name, table_format in _FORMATS.items():
        if re.search(rf"^[ \t]*+(?:{table_format.signature})", text, re.MULTILINE):
            try:
                header, *rows = _read_cells(text, name)
            except Exception as error:  # astropy raises many types for malformed input
                reason = str(error).partition("\n")[0][:200]
                raise SpreadlayerError(
                    f"{source}: not a readable {table_format.label} table ({reason}); correct it, "
                    "or save it as CSV"
                ) from None
            lines = enumerate(text.split("\n"), start=1)
            line_numbers = [number for number, line in lines if re.search(table_format.row, line)]
            return _format_csv(header, rows, line_numbers)
    return text


def _read_cells(text: str, format_name: str) -> list[list[str]]:
    """Return the headings, with their units, and then each row."""
    from astropy.table import Table  # slow to import

    content: Any = [line for line in text.split("\n") if line.strip()]
    options = {"guess": False}
    if format_name == "votable":
        if re.search(r"<(\w+:)?STREAM[^>]*href", text):  # astropy would open that URL
            raise ValueError("its data are in another file")
        content, options = io.BytesIO(text.encode()), {"use_names_over_ids": True}
    elif format_name == "ascii.latex":
        content = _convert_deluxetable(text).split("\n")
    with warnings.catch_warnings(action="ignore"):
        table = Table.read(content, format=format_name, **options)
        columns = [
            [f"{column.name} ({column.unit})" if str(column.unit or "") else column.name]
            + [str(value) for value in column]
            for column in table.itercols()
        ]
    if format_name == "ascii.latex":
        columns = [
            [strip_markup(_MISSING_MACRO.sub("", cell)) for cell in column] for column in columns
        ]
    return [list(row) for row in zip(*columns, strict=True)]


def _convert_deluxetable(text: str) -> str:
    """Rewrite AASTeX's table as a tabular, since astropy cannot read its row of units."""
    text = re.sub(r"(?<!\\)%.*", "", text)
    preamble, start, body = text.partition(r"\startdata")
    if not start:
        return text
    head = " ".join(preamble.partition(r"\tablehead")[2].replace(r"\colhead", "").split())
    head = head[1 : head.rfind("}")].removesuffix(r"\\").replace(r"\\", "\\\\\n")
    body = body.partition(r"\enddata")[0].strip()
    return "\n".join([r"\begin{tabular}", head + r"\\", body, r"\end{tabular}"])


def _format_csv(header: list[str], rows: list[list[str]], line_numbers: list[int]) -> str:
    """Write `rows` at the last of `line_numbers`, or consecutively if there are too few."""
    if len(line_numbers) < len(rows):
        line_numbers = [0] * len(rows)
    output, previous_number = io.StringIO(), 1
    writer = csv.writer(output, quoting=csv.QUOTE_ALL, lineterminator="\n")
    writer.writerow(header)
    for number, row in zip(line_numbers[len(line_numbers) - len(rows) :], rows, strict=True):
        output.write("\n" * (number - previous_number - 1))
        writer.writerow(" ".join(cell.split()) for cell in row)
        previous_number = number
    return output.getvalue()
