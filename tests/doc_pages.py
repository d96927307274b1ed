"""The examples, commands, links and anchors in a page of the documentation."""

import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from markdown_it import MarkdownIt
from markdown_it.token import Token

SHELLS = {"sh", "bash", "shell"}
SKIP_MARKS = {"long", "cluster", "setup"}
MARK = re.compile(rf"<!--\s*example:\s*({'|'.join(SKIP_MARKS)}|file \S+)\s*-->\s*")


@dataclass(frozen=True)
class Example:
    """A fenced block. `mark` is what the comment before it says: "", "long", "file NAME", ..."""

    line: int
    language: str
    text: str
    mark: str


def iter_examples(page: Path) -> Iterator[Example]:
    for before, token in pairwise([None, *_parse_tokens(page)]):
        if token.type != "fence":
            continue
        line, mark = token.map[0] + 1, ""
        if before and before.type == "html_block" and "example:" in before.content:
            found = MARK.fullmatch(before.content)
            assert found, f"{page.name}:{line}: unknown mark {before.content.strip()}"
            mark = found[1]
        assert token.info, f"{page.name}:{line}: the block names no language"
        yield Example(line, token.info.split()[0], token.content, mark)


def iter_commands(page: Path) -> Iterator[list[str]]:
    """Yield the words of each simple command, in shell blocks and in the running text."""
    lines = [token.content for token in _parse_inline_tokens(page) if token.type == "code_inline"]
    for example in iter_examples(page):
        if example.language in SHELLS:
            lines += example.text.replace("\\\n", " ").splitlines()
    for line in lines:
        try:
            words = shlex.split(line, comments=True)
        except ValueError:  # a lone quote, so not a whole command
            continue
        command = []
        for word in [*words, ";"]:
            if word not in {";", "&", "&&", "|", "||"}:
                command.append(word)
            elif command:
                yield command
                command = []


def list_links(page: Path) -> list[str]:
    """Return the targets of links and images."""
    names = {"link_open": "href", "image": "src"}
    return [
        token.attrs[names[token.type]]
        for token in _parse_inline_tokens(page)
        if token.type in names
    ]


def list_anchors(page: Path) -> set[str]:
    """Return the anchors that GitHub gives to the headings."""
    titles = [text for start, text in pairwise(_parse_tokens(page)) if start.type == "heading_open"]
    plain = ("".join(part.content for part in title.children) for title in titles)
    return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in plain}


def _parse_tokens(page: Path) -> list[Token]:
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def _parse_inline_tokens(page: Path) -> list[Token]:
    return [child for token in _parse_tokens(page) for child in token.children or ()]
