"""The entries under `runs`, from the campaign file or from a table."""

import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters import INITIAL_FILE_CONFLICT_HINT
from spreadlayer.core.parameters.parsing.fields import is_none
from spreadlayer.core.parameters.parsing.keys import (
    InvalidValueError,
    normalise_key,
    quote_value,
    resolve_alias,
    suggest_key,
)
from spreadlayer.core.parameters.parsing.quantity import is_bare_number
from spreadlayer.sweep.campaign.axes import SETTABLE, AxisReader, ParameterAxis
from spreadlayer.sweep.campaign.draft import (
    MISPLACED_KEY_HINTS,
    MUTUALLY_EXCLUSIVE_KEYS,
    CampaignDraft,
)
from spreadlayer.sweep.campaign.entries import ConfigEntry, ErrorCollector, read_keys
from spreadlayer.sweep.campaign.limits import MAX_NAME_LENGTH, MAX_RUNS
from spreadlayer.sweep.campaign.tables import open_table

#: Free-text keys, which are ignored.
_COMMENT_KEYS = ("comment", "comments", "note", "notes", "remark", "remarks")
_KEYS = ("name", "continue_from", *_COMMENT_KEYS, *SETTABLE)

#: Names of spreadsheet summary rows, which would otherwise be read as runs.
_SUMMARY_NAMES = ("total", "totals", "grand_total", "sum", "average")


@dataclass(eq=False)
class ListedRun:
    """One entry under `runs`. It expands to every combination of its axes."""

    entry: ConfigEntry
    axes: dict[str, ParameterAxis]
    name: str | None = None
    continue_from: ConfigEntry | None = None
    parent: ListedRun | None = None


def read_listed_runs(draft: CampaignDraft, reader: AxisReader) -> list[ListedRun]:
    """Return the entries in breadth-first order, so that parents precede their children."""
    section, errors = draft.sections["runs"], reader.errors
    if not section.list_items() or section.value in ("", None):
        errors.add_error(section, "is empty; list at least one run, or remove it")
        return []
    listed = []
    for entry in iter_run_entries(section, reader):
        listed.append(_parse_listed_run(entry, draft, reader))
        if len(listed) > MAX_RUNS:
            errors.raise_fatal(section, f"lists more than {MAX_RUNS:,} runs; split the campaign")
    return _sort_by_generation(listed, errors)


def iter_run_entries(section: ConfigEntry, reader: AxisReader) -> Iterator[ConfigEntry]:
    for number, item in enumerate(section.list_items(), start=1):
        if isinstance(item.value, Mapping):
            line = getattr(next(iter(item.value), None), "line", None) or item.line
            yield item._replace(key=f"{section.key}[{number}]", line=line)
            continue
        try:
            yield from _iter_table_entries(item.resolve_path(), reader)
        except SpreadlayerError as error:
            reader.errors.add_error(item, str(error))


def _iter_table_entries(path: Path, reader: AxisReader) -> Iterator[ConfigEntry]:
    table = open_table(path, MAX_RUNS, reader.notes, expect=_KEYS)
    header = ConfigEntry({name: "" for name in table.names if name}, path, "header")
    known = read_keys(header, _KEYS, reader.errors, MISPLACED_KEY_HINTS)
    units = dict(zip(table.names, table.units, strict=True))
    # Leading columns without a name are indices, as pandas and R write them.
    start = next(column for column, name in enumerate(table.names) if name)
    unnamed = {table.get_label(i) for i in range(start, table.width) if not table.names[i]}
    is_empty = True
    for line, cells in table.iter_records():
        is_empty = False
        for label in sorted(unnamed & cells.keys()):
            reader.notes.append(f"{path}: {label} has no heading, and is ignored")
        unnamed -= cells.keys()
        row = {k: _append_unit(v, units[k]) for k, v in cells.items() if resolve_alias(k) in known}
        if any(normalise_key(k) == "name" and normalise_key(row[k]) in _SUMMARY_NAMES for k in row):
            raise InvalidValueError(f"{path}:{line} looks like a summary row; delete or rename it")
        yield ConfigEntry(row, path, "", line)
    if is_empty:
        raise InvalidValueError(f"{path} has no row under its header; add one for each run")


def _append_unit(cell: str, unit: str) -> str:
    """Append the column's unit to a bare number. A cell's explicit unit takes precedence."""
    return f"{cell} {unit}" if unit and is_bare_number(cell) else cell


def _parse_listed_run(entry: ConfigEntry, draft: CampaignDraft, reader: AxisReader) -> ListedRun:
    keys = read_keys(entry, _KEYS, reader.errors, MISPLACED_KEY_HINTS)
    name = reader.errors.try_parse(keys.pop("name"), _parse_name) if "name" in keys else None
    continue_from = keys.pop("continue_from", None)
    forced = draft.get_forced_keys(is_continued=continue_from is not None)
    keys = {
        key: value for key, value in keys.items() if key not in forced and key not in _COMMENT_KEYS
    }
    if continue_from is None:
        for key in keys:
            for axis in {key, MUTUALLY_EXCLUSIVE_KEYS.get(key, key)} & draft.varied:
                message = f"is also set by the listed runs ({key}); remove one"
                reader.errors.add_error(draft.parameters[axis], message)
    elif "initial_file" in keys and not is_none(keys["initial_file"].value):
        reader.errors.add_error(keys.pop("initial_file"), INITIAL_FILE_CONFLICT_HINT)
    return ListedRun(entry, reader.read_axes(keys), name, continue_from)


def _parse_name(value: Any) -> str:
    name = " ".join(str(value).split()) if isinstance(value, str | int) else ""
    name = unicodedata.normalize("NFC", name)
    if not name.isprintable() or not 0 < len(name) <= MAX_NAME_LENGTH:
        raise InvalidValueError(
            f"{quote_value(value)} is not a name; use 1 to {MAX_NAME_LENGTH} printable characters"
        )
    return name


def _sort_by_generation(listed: list[ListedRun], errors: ErrorCollector) -> list[ListedRun]:
    by_name: dict[str, list[ListedRun]] = {}
    for run in listed:
        if run.name is not None:
            by_name.setdefault(run.name, []).append(run)
    children: dict[ListedRun, list[ListedRun]] = {}
    for run in listed:
        if run.continue_from is not None:
            run.parent = errors.try_parse(run.continue_from, partial(_find_named_run, by_name))
        if run.parent is not None:
            children.setdefault(run.parent, []).append(run)

    ordered = []
    generation = [run for run in listed if run.continue_from is None]
    while generation:
        ordered += generation
        generation = [child for run in generation for child in children.pop(run, [])]
    _reject_cycles([run for siblings in children.values() for run in siblings], errors)
    return ordered


def _find_named_run(by_name: dict[str, list[ListedRun]], value: Any) -> ListedRun:
    name = _parse_name(value)
    if name not in by_name:
        hint = suggest_key(name, by_name) if 0 < len(by_name) <= 12 else "give its parent that name"
        raise InvalidValueError(f"no run is named {quote_value(name)}; {hint}")
    if (count := len(by_name[name])) > 1:
        raise InvalidValueError(f"{count} entries are named {quote_value(name)}; use unique names")
    return by_name[name][0]


def _reject_cycles(unreached: list[ListedRun], errors: ErrorCollector) -> None:
    """Unreached runs outside a cycle descend from one, or from an entry with a recorded error."""
    visited_from: dict[ListedRun, ListedRun] = {}
    for start in unreached:
        run: ListedRun | None = start
        while run is not None and run not in visited_from:
            visited_from[run] = start
            run = run.parent
        if run and run.continue_from and visited_from[run] is start:
            errors.add_error(run.continue_from, "forms a cycle; remove it from one of these runs")
