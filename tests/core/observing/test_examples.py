"""Doctests of `core.observing`."""

import doctest
from importlib import import_module
from pathlib import Path

import pytest

from spreadlayer.core import observing

PACKAGE_DIRECTORY = Path(observing.__file__).parent
MODULES = sorted(
    ".".join(path.relative_to(PACKAGE_DIRECTORY).with_suffix("").parts)
    for path in PACKAGE_DIRECTORY.rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)


@pytest.mark.parametrize("name", MODULES)
def test_doctests_pass(name):
    failed, attempted = doctest.testmod(
        import_module(f"{observing.__name__}.{name}"), verbose=False
    )
    assert (failed, attempted > 0) == (0, True)
