"""Parsing of paths, with expansion of `~` and environment variables."""

import os
import unicodedata
from pathlib import Path
from string import Template
from typing import Any

from spreadlayer.core.parameters.parsing.keys import InvalidValueError, quote_value


def parse_path(value: Any) -> Path:
    """Return a path with `~`, `$NAME` and `${NAME}` expanded. `$$` is a literal `$`.

    In a `Path`, which a program has built, `$` is always literal.
    """
    text = str(value).strip() if isinstance(value, str | Path) else ""
    if not text or any(unicodedata.category(character) == "Cc" for character in text):
        raise InvalidValueError(
            f"{quote_value(value)} is not a path; separate its components with /"
        )
    template = Template(text.replace("$", "$$") if isinstance(value, Path) else text)
    if not template.is_valid():
        raise InvalidValueError(
            f"cannot expand {quote_value(value)}; write $NAME or ${{NAME}} for an environment "
            "variable, or $$ for a literal $"
        )
    for name in template.get_identifiers():
        if not os.environ.get(name):  # an empty value would turn $NAME/study into /study
            raise InvalidValueError(
                f"the environment variable {name} is unset or empty; export it, use the full "
                "path, or write $$ for a literal $"
            )
    try:
        return Path(template.substitute(os.environ)).expanduser()
    except RuntimeError:
        raise InvalidValueError(f"cannot expand {quote_value(value)}; use the full path") from None
