"""Parsing of YAML text to mappings, lists and strings.

Every scalar stays a string until its key determines the type, so YAML 1.1's implicit typing does
not apply: `1e-3` is a number, `064` is not octal, `1:30` is not 90, and a run may be named `off`.
The tree is built from parser events, so that size limits apply before memory is allocated.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import yaml

from spreadlayer.core.parameters.parsing.keys import normalise_key
from spreadlayer.sweep.campaign.entries import USER_KEY, ConfigEntry, ErrorCollector, LocatedKey
from spreadlayer.sweep.campaign.limits import MAX_DEPTH, MAX_VALUE_LENGTH, MAX_VALUES

_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)

#: Unicode spaces in text that was pasted from word processors and web pages.
_PLAIN_SPACES = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None})

#: The tags of plain data. Any other tag denotes an object whose serialised form is not its value.
_PLAIN_TAG = re.compile(r"!|!!(str|int|float|bool|null|seq|map|merge|timestamp|python/tuple)")


class _NodeError(NamedTuple):
    """An error in a node. Under `user`, it is reported only if another key aliases the node."""

    entry: ConfigEntry
    message: str
    is_fatal: bool = False


def parse_yaml(entry: ConfigEntry, errors: ErrorCollector) -> ConfigEntry:
    """Return the entry with its text parsed. A syntax error is fatal."""
    text = entry.value.translate(_PLAIN_SPACES)
    builder = _DocumentBuilder(text, entry, errors)
    try:
        return entry._replace(value=builder.build_document())
    except yaml.MarkedYAMLError as error:
        line, message = _describe_yaml_error(error, text)
    except yaml.YAMLError, UnicodeError:
        line, message = None, "contains a control character or an invalid byte; save it as UTF-8"
    errors.raise_fatal(builder.locate_line(line), message)


def _describe_yaml_error(error: yaml.MarkedYAMLError, text: str) -> tuple[int, str]:
    line = error.problem_mark.line if error.problem_mark else 0
    if re.match(r" *\t", "".join(text.split("\n")[line : line + 1])):
        return line + 1, "is indented with a tab, which YAML forbids; indent with spaces"
    hint = "check the indentation, brackets and quotes, and put a space after each colon"
    if "escape" in str(error.problem) or "hex" in str(error.problem):
        hint = "write paths with / or put them in single quotes"
    if error.context_mark and error.context_mark.line != line:
        hint += f" (starting at line {error.context_mark.line + 1})"
    return line + 1, f"not valid YAML: {error.problem}; {hint}"


class _DocumentBuilder:
    """Builds one document, counting the values with all aliases expanded."""

    def __init__(self, text: str, origin: ConfigEntry, errors: ErrorCollector):
        self._text, self._origin, self._errors = text, origin, errors
        self._events: Iterator[Any] = yaml.parse(text, Loader=_Loader)
        self._anchors: dict[str, tuple[Any, int, list[_NodeError]]] = {}
        self._node_errors: list[_NodeError] = []
        self._value_count = 0
        self._last_key = ""

    def locate_line(self, line: int | None) -> ConfigEntry:
        """Return an entry located at `line`. A command-line value has no line numbers."""
        return self._origin if self._origin.key else self._origin._replace(line=line)

    def build_document(self) -> Any:
        """Return the only document that is not empty."""
        document = ""
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                node = self._build_node(event, 0)
                if document != "" and node != "":
                    self._raise_error(event, "starts a second document; remove the ---")
                document = document if node == "" else node
        for entry, message, is_fatal in self._node_errors:
            (self._errors.raise_fatal if is_fatal else self._errors.add_error)(entry, message)
        return document

    def _locate_event(self, event: Any) -> ConfigEntry:
        return self.locate_line(event.start_mark.line + 1)

    def _raise_error(self, event: Any, message: str) -> NoReturn:
        self._errors.raise_fatal(self._locate_event(event), message)

    def _defer_error(self, event: Any, message: str, *, is_fatal: bool = False) -> None:
        self._node_errors.append(_NodeError(self._locate_event(event), message, is_fatal))

    def _check_tag(self, event: Any) -> None:
        tag = (event.tag or "!").replace("tag:yaml.org,2002:", "!!")
        if not _PLAIN_TAG.fullmatch(tag):
            entry = self._locate_event(event)
            message = (
                f"has the unsupported YAML tag {tag[:80]!r}; write plain values. Before "
                "yaml.dump, convert NumPy values with .tolist() and paths with str()"
            )
            entry = entry.create_child(self._last_key, None) if self._last_key else entry
            self._node_errors.append(_NodeError(entry, message, is_fatal=True))

    def _build_node(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                self._raise_error(
                    event, f"undefined alias *{event.anchor}; define its anchor first"
                )
            node, size, node_errors = self._anchors[event.anchor]
            self._count_values(size, event)
            self._node_errors += node_errors
            return node
        if depth > MAX_DEPTH:
            self._raise_error(event, f"exceeds the nesting depth of {MAX_DEPTH}; flatten it")
        initial_count, error_count = self._value_count, len(self._node_errors)
        self._count_values(1, event)
        self._check_tag(event)
        if isinstance(event, yaml.ScalarEvent):
            node = self._build_scalar(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            items = self._iter_events_until(yaml.SequenceEndEvent)
            node = [self._build_node(item, depth + 1) for item in items]
        else:
            node = self._build_mapping(depth + 1)
        if event.anchor:
            size = self._value_count - initial_count
            self._anchors[event.anchor] = node, size, self._node_errors[error_count:]
        return node

    def _iter_events_until(self, end: type) -> Iterator[Any]:
        while not isinstance(event := next(self._events), end):
            yield event

    def _count_values(self, count: int, event: Any) -> None:
        self._value_count += count
        if self._value_count > MAX_VALUES:
            self._raise_error(
                event,
                f"contains more than {MAX_VALUES:,} values once aliases are expanded; "
                "use fewer aliases, or list the runs in a CSV table",
            )

    def _build_scalar(self, event: Any) -> str:
        value: str = event.value
        if len(value) > MAX_VALUE_LENGTH:
            message = f"a value exceeds {MAX_VALUE_LENGTH} characters; shorten it"
            self._defer_error(event, message, is_fatal=True)
        start = event.start_mark.index
        if re.match(r"\d,0\d", self._text[max(start - 2, 0) : start + 2]):
            # [0,001] would otherwise be parsed as the two values 0 and 1.
            message = f"',{value}' looks like a decimal comma; write a point, or a space after it"
            self._defer_error(event, message)
        if not event.style and len(value) > 1 and value[0] in "“„‘" and value[-1] in "”“’":
            return value[1:-1]
        return value

    def _build_mapping(self, depth: int) -> dict[LocatedKey, Any]:
        explicit: dict[LocatedKey, Any] = {}
        merged: dict[LocatedKey, Any] = {}
        lines: dict[str, int] = {}
        for event in self._iter_events_until(yaml.MappingEndEvent):
            name = self._build_node(event, depth)
            if not isinstance(name, str):
                message = "has a list or mapping as a key; write `key: value`"
                self._defer_error(event, message, is_fatal=True)
                name = ""
            self._last_key, error_count = name, len(self._node_errors)
            value = self._build_node(next(self._events), depth)
            if depth == 1 and normalise_key(name) == USER_KEY:
                del self._node_errors[error_count:]
            if name == "<<":
                merged = self._resolve_merge_key(value, event) | merged
            elif name in lines:
                message = f"is given twice, first on line {lines[name]}; remove one"
                entry = self._locate_event(event).create_child(name, value)
                self._node_errors.append(_NodeError(entry, message))
            else:
                key = LocatedKey(name)
                key.line = self._locate_event(event).line
                explicit[key], lines[name] = value, event.start_mark.line + 1
        return explicit | {key: value for key, value in merged.items() if key not in explicit}

    def _resolve_merge_key(self, value: Any, event: Any) -> dict[LocatedKey, Any]:
        """Return the keys of `<<: *anchor`. Earlier anchors take precedence, as YAML specifies."""
        merged: dict[LocatedKey, Any] = {}
        for mapping in reversed(value if isinstance(value, list) else [value]):
            if not isinstance(mapping, dict):
                self._raise_error(event, "<< requires the alias of a mapping; write `<<: *name`")
            merged |= mapping
        return merged
