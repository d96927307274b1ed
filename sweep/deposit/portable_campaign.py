"""A campaign file that gives the same runs in any directory, with the files that it reads."""

import re
import shutil
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from spreadlayer.core.parameters.parsing.fields import is_none
from spreadlayer.core.parameters.parsing.keys import is_list, resolve_alias
from spreadlayer.core.storage.filesystem.access import make_directory, path_exists
from spreadlayer.sweep.campaign.axes import AxisReader
from spreadlayer.sweep.campaign.draft import CampaignDraft
from spreadlayer.sweep.campaign.entries import ConfigEntry, ErrorCollector
from spreadlayer.sweep.campaign.initial_files import read_initial_file
from spreadlayer.sweep.campaign.model import Campaign
from spreadlayer.sweep.campaign.run_list import iter_run_entries
from spreadlayer.sweep.deposit.layout import INPUT_DIRECTORY, OUTPUT_DIRECTORY

_FILE_KEYS = ("mdot_table", "initial_file")
#: The directories of an absolute path. A unit such as g/s and a URL do not match.
_ABSOLUTE_DIRECTORIES = re.compile(r"(?<![^\s\"'`(\[{=,;])(?:~|[A-Za-z]:)?[/\\](?:[^\s/\\]+[/\\])+")


def strip_directories(text: str) -> str:
    """Reduce each absolute path in `text` to its last component.

    >>> strip_directories("/data/study/a.npz has 3 g/s")
    'a.npz has 3 g/s'
    """
    return _ABSOLUTE_DIRECTORIES.sub("", text)


def write_portable_campaign(draft: CampaignDraft, campaign: Campaign, path: Path) -> None:
    """Write `draft` with its overrides applied, and copy its files to `INPUT_DIRECTORY`.

    Values keep their text. Run tables are written out under `runs`, and `user` is omitted.
    """
    rewriter = _PathRewriter(campaign.output, path.parent)
    document = {name: _to_plain_data(entry.value) for name, entry in draft.sections.items()}
    document |= {"output": OUTPUT_DIRECTORY, "grid": {}, "fixed": {}}
    if draft.model:
        document["model"] = draft.model.value
    for name, entry in draft.parameters.items():
        section = document["grid" if name in draft.varied else "fixed"]
        section[entry.name] = rewriter.rewrite_value(name, entry)
    document["analysis"] = {name: entry.value for name, entry in draft.analysis.items()}
    if campaign.converge:
        document["converge"] = {name: x.value for name, x in draft.converge.items()} or "true"
    if "runs" in draft.sections:
        entries = iter_run_entries(draft.sections["runs"], AxisReader(ErrorCollector(), []))
        document["runs"] = [rewriter.rewrite_run(entry, draft) for entry in entries]
    document = {name: value for name, value in document.items() if value not in ({}, "")}
    text = yaml.dump(
        _to_plain_data(document),
        Dumper=_TextDumper,
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=None,
    )
    path.write_text(strip_directories(text), encoding="utf-8")


class _TextDumper(yaml.SafeDumper):
    """Writes numbers without quotes, since `parse_yaml` reads every scalar as text."""

    yaml_implicit_resolvers = {}  # noqa: RUF012


def _to_plain_data(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _to_plain_data(item) for key, item in value.items()}
    return list(map(_to_plain_data, value)) if is_list(value) else str(value)


class _PathRewriter:
    """Copies each file that an entry names into `directory`, and returns the new value."""

    def __init__(self, output_directory: Path, directory: Path):
        self._output_directory, self._directory = output_directory, directory
        self._copies: dict[Path, Path] = {}

    def rewrite_run(self, entry: ConfigEntry, draft: CampaignDraft) -> dict[str, Any]:
        """Omit the values that an override in `draft` replaces."""
        if isinstance(entry.source, Path) and not entry.key:
            self._copy_table(entry.source)
        names = {key: resolve_alias(key) for key in entry.value}
        replaced = draft.get_forced_keys(is_continued="continue_from" in names.values())
        return {
            key: self.rewrite_value(name, entry.create_child(key, entry.value[key]))
            for key, name in names.items()
            if name not in replaced
        }

    def rewrite_value(self, name: str, entry: ConfigEntry) -> Any:
        if name not in _FILE_KEYS or is_none(entry.value):
            return entry.value
        if is_list(entry.value):  # files, or the rows of a rate table
            items = entry.list_items()
            return [x.value if is_list(x.value) else self.rewrite_value(name, x) for x in items]
        path = entry.resolve_path()
        if name == "initial_file":
            path = Path(read_initial_file(path, self._output_directory, []))
        return self._copy_file(path).as_posix().replace("$", "$$")

    def _copy_table(self, path: Path) -> None:
        """Keep a run table for reference, unless it has paths. A workbook records its own."""
        if path not in self._copies:
            text = path.read_text(encoding="utf-8", errors="replace")
            if "\0" in text or strip_directories(text) != text:
                self._copies[path] = path
            else:
                self._copy_file(path)

    def _copy_file(self, path: Path) -> Path:
        if path not in self._copies:
            candidates = (Path(INPUT_DIRECTORY, str(n or ""), path.name) for n in count())
            target = next(x for x in candidates if not path_exists(self._directory / x))
            make_directory(self._directory / target.parent)
            shutil.copyfile(path, self._directory / target)
            self._copies[path] = target
        return self._copies[path]
