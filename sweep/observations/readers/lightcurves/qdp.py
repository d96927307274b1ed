"""QDP files, as written by HEASoft's lcurve: plot commands followed by a numeric table."""

import re
from collections.abc import Iterator

import numpy as np

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.io.delimited import TextTable, parse_table
from spreadlayer.sweep.observations.readers.lightcurves.columns import has_names

#: Commands may be abbreviated, and their numbers are separated by spaces or commas.
_READ = re.compile(r"(?im)^[ \t]*read?[ \t,]+([st])(?:e|er|err\w*)?(?![^\s,!])([^!\n]*)")
_VECTORS = re.compile(r"(?:[\s,]+[1-9]\d{0,2})+[\s,]*")
#: A dash at the end of a line continues it.
_CONTINUED = re.compile(r"(?m)^(?:[^!\n]*[ \t,]-[ \t]*\n)+.*")
_DATA_WITH_COMMAS = re.compile(r"(?m)^(?=[^!\n]*\.)[^!\n]*,.*")
_NO = re.compile(r"(?i)\bno\b")
_BREAK = re.compile(r"(?im)^[ \t]*no(?:[ \t,]+no)*[ \t,]*$")
_COMMAND = re.compile(r"(?im)^(?=[ \t]*(?!no\b|nan\b)[a-z@])")
_TRAILING_COMMENT = re.compile(r"(?m)(?<=[\dOo.])[ \t]*!.*$")
_HEADER_CHARACTERS = 20_000


def is_qdp(text: str, source: str) -> bool:
    """Whether the file is QDP, by its extension or by a READ SERR or READ TERR command."""
    return source.lower().removesuffix(".gz").endswith(".qdp") or bool(
        _READ.search(text, 0, _HEADER_CHARACTERS)
    )


def parse_qdp(text: str, source: str, notes: list[str]) -> tuple[TextTable, list[int]]:
    """Return the table with named error columns, and the line numbers of NO separators."""
    text = _TRAILING_COMMENT.sub("", text)
    if re.search(r"-[ \t]*\n", text):
        text = _CONTINUED.sub(_join_continued_lines, text)
    commands = _parse_read_commands(text, source)
    breaks = list(_iter_break_lines(text))
    text = _NO.sub("nan", _COMMAND.sub("!", _BREAK.sub("", text)))
    if "," in text:  # commas and spaces may be mixed
        text = _DATA_WITH_COMMAS.sub(lambda line: line[0].replace(",", " "), text)
    table = parse_table(text, source, notes, decimal="point")
    roles = _infer_column_roles(commands, table)
    names = list(table.names) if has_names(table) else _build_column_names(table, roles)
    table.units = table.units if has_names(table) else ("",) * table.width
    for i, role in enumerate(roles):
        value_role, _, error_suffix = role.partition("_")
        if error_suffix:
            names[i] = f"{names[roles.index(value_role)]}_{error_suffix}"
    table.names, table.names_in_comment = tuple(names), False
    return table, breaks


def _join_continued_lines(match: re.Match[str]) -> str:
    """Join continued lines, and pad with empty lines to preserve later line numbers."""
    return re.sub(r"-[ \t]*\n", "", match[0]) + "\n" * match[0].count("\n")


def _parse_read_commands(text: str, source: str) -> list[str]:
    """Return the READ commands as astropy requires them: unabbreviated, one of each kind."""
    vectors: dict[str, set[int]] = {"S": set(), "T": set()}
    for match in _READ.finditer(text):
        if not _VECTORS.fullmatch(match[2]):
            raise SpreadlayerError(
                f"{source}: {match[0].strip()[:40]!r} has no valid list of vectors with errors; "
                "list their numbers, as in READ SERR 1 2"
            )
        vectors[match[1].upper()] |= set(map(int, re.findall(r"\d+", match[2])))
    if duplicates := vectors["S"] & vectors["T"]:
        raise SpreadlayerError(
            f"{source}: vector {min(duplicates)} is in both READ SERR and READ TERR; keep it in one"
        )
    return [
        f"READ {kind}ERR {' '.join(map(str, sorted(numbers)))}"
        for kind, numbers in vectors.items()
        if numbers
    ]


def _iter_break_lines(text: str) -> Iterator[int]:
    line_number, offset = 1, 0
    for match in _BREAK.finditer(text):
        line_number, offset = line_number + text.count("\n", offset, match.start()), match.start()
        yield line_number


def _infer_column_roles(commands: list[str], table: TextTable) -> list[str]:
    """Return astropy's names for the columns: col1, col1_err, col2, col2_perr and so on."""
    from astropy.table import Table

    try:
        lines = [*commands, " ".join(["0"] * table.width)]
        roles = Table.read(lines, format="ascii.qdp", table_id=0).colnames
    except ValueError, IndexError:
        roles = []
    if "col2" not in roles:
        raise SpreadlayerError(
            f"{table.source}: {' and '.join(commands) or 'a light curve'} needs more columns than "
            f"the {table.width} found; correct the command, or give a time and a rate in each row"
        )
    return roles


def _build_column_names(table: TextTable, roles: list[str]) -> list[str]:
    """Return numbered column names, except for the time and lcurve's final FRACEXP column."""
    names = ["time", *(f"column_{i + 1}" for i in range(1, table.width))]
    if roles[:4] == ["col1", "col1_err", "col2", "col2_err"] and len(roles) == 5:
        last_column = table.read_numbers([4], 1000)[1]
        if not np.any((last_column < 0) | (last_column > 1.01)):
            names[-1] = "FRACEXP"
            table.notes.append("the last column is taken as FRACEXP, which lcurve writes there")
    return names
