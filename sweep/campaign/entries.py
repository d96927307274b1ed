"""Configuration values with their source locations, and the collection of errors in them."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters.parsing.keys import (
    is_list,
    normalise_key,
    quote_value,
    resolve_alias,
    suggest_key,
)
from spreadlayer.core.parameters.parsing.paths import parse_path
from spreadlayer.core.storage.filesystem.io_retry import is_disk_error
from spreadlayer.sweep.campaign.limits import MAX_ERRORS, MAX_ERRORS_PER_KEY

#: The top-level key whose value is ignored. It is for custom Snakemake rules and YAML anchors.
USER_KEY = "user"


class LocatedKey(str):
    """A mapping key with its line number."""

    line: int | None = None


class ConfigEntry(NamedTuple):
    """An unparsed value. `source` is a file, or an option such as `--config`."""

    value: Any
    source: Path | str
    key: str = ""
    line: int | None = None

    @property
    def location(self) -> str:
        """`file:line: key`, the prefix of error messages."""
        position = f"{self.source}:{self.line}" if self.line else str(self.source)
        return f"{position}: {self.key}" if self.key else position

    @property
    def name(self) -> str:
        """The last component of `key`, normalised."""
        return normalise_key(self.key.rpartition(".")[2])

    def create_child(self, key: Any, value: Any) -> ConfigEntry:
        name = str(key) if str(key).isprintable() and 0 < len(str(key)) <= 40 else quote_value(key)
        line = getattr(key, "line", None) or self.line
        return ConfigEntry(value, self.source, f"{self.key}.{name}" if self.key else name, line)

    def list_items(self) -> list[ConfigEntry]:
        """Return a list's items. A single value counts as a list of one."""
        if not is_list(self.value):
            return [self]
        return [self._replace(value=item) for item in self.value]

    def resolve_path(self) -> Path:
        """Return the value as a path, relative to the directory of `source`."""
        directory = self.source.parent if isinstance(self.source, Path) else Path()
        return directory / parse_path(self.value)


class ErrorCollector:
    """Accumulates errors, so that one exception reports all of them."""

    def __init__(self) -> None:
        self._lines: dict[str, tuple[str, int]] = {}
        self._count_per_key: Counter[str] = Counter()

    def add_error(self, entry: ConfigEntry, message: str) -> None:
        """Record an error, and raise once there are `MAX_ERRORS`."""
        line = f"{entry.location}: {message}"
        if line in self._lines or self._count_per_key[entry.location] >= MAX_ERRORS_PER_KEY:
            return
        self._count_per_key[entry.location] += 1
        self._lines[line] = str(entry.source), entry.line or 0
        if len(self._lines) >= MAX_ERRORS:
            self.raise_if_any()

    def raise_fatal(self, entry: ConfigEntry, message: str) -> NoReturn:
        """Record an error after which validation cannot continue, and raise."""
        self.add_error(entry, message)
        raise SpreadlayerError(self._format_errors())

    def try_parse[T](self, entry: ConfigEntry, parse: Callable[[Any], T]) -> T | None:
        """Return `parse(entry.value)`, or record its error and return None."""
        try:
            return parse(entry.value)
        except SpreadlayerError as error:
            if is_disk_error(error):  # the value itself may be valid
                raise
            self.add_error(entry, str(error))
            return None

    @property
    def has_errors(self) -> bool:
        return bool(self._lines)

    def raise_if_any(self) -> None:
        if self._lines:
            raise SpreadlayerError(self._format_errors())

    def _format_errors(self) -> str:
        lines = sorted(self._lines, key=self._lines.__getitem__)
        if len(lines) == 1:
            return lines[0]
        count = f"the first {MAX_ERRORS}" if len(lines) >= MAX_ERRORS else len(lines)
        return "\n  ".join([f"{count} errors:", *lines])


def read_keys(
    entry: ConfigEntry,
    known: Collection[str],
    errors: ErrorCollector,
    misplaced: Mapping[str, str] | None = None,
) -> dict[str, ConfigEntry]:
    """Return a mapping's entries by canonical key. `misplaced` has hints for misplaced keys."""
    if not isinstance(entry.value, Mapping):
        if is_list(entry.value) or entry.value not in ("", None):
            errors.add_error(entry, f"expected `key: value` lines, got {quote_value(entry.value)}")
        return {}
    entries: dict[str, ConfigEntry] = {}
    for key, value in entry.value.items():
        name, child = resolve_alias(key), entry.create_child(key, value)
        if name in entries:
            errors.add_error(child, f"is given twice, also as {entries[name].location}; remove one")
        elif name in known:
            entries[name] = child
        elif misplaced and name in misplaced:
            errors.add_error(child, misplaced[name])
        elif ":" in name or "=" in name:
            errors.add_error(child, "unknown key; write `key: value`, with a space after the colon")
        else:
            hint = suggest_key(name, known)
            if USER_KEY in known:
                separator = ": " if isinstance(entry.source, Path) else "="
                example = f"`{USER_KEY}{separator}{{{child.key}: ...}}`"
                hint += f" (for a custom key or an anchor, write {example})"
            errors.add_error(child, f"unknown key; {hint}")
    return entries
