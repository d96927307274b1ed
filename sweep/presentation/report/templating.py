"""The report's templates. They escape every value, so that user text cannot inject markup."""

import base64
import gzip
from functools import cache
from importlib.resources import files
from typing import Literal, NamedTuple

import jinja2
from markupsafe import Markup

from spreadlayer.sweep.presentation.report import svg


class Subpage(NamedTuple):
    """The page of a point or run. Both `anchor` and `name` open it as a URL fragment."""

    kind: Literal["point", "run"]
    anchor: str
    name: str | None
    html: Markup

    def compress_html(self) -> str:
        """Return the gzip of `html` in Base64."""
        compressed = gzip.compress(self.html.encode(errors="replace"), 6, mtime=0)
        return base64.b64encode(compressed).decode()


@cache
def load_template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(read_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(name, globals={"svg": svg})


def read_asset(name: str) -> str:
    return (files(__package__) / "templates" / name).read_text(encoding="utf-8")
