"""A test with a missing dependency is skipped, or fails under CI=true."""

import importlib.util
import os
import shutil
from typing import NoReturn

import pytest


def skip_or_fail(reason: str) -> NoReturn:
    """Skip the calling test with `reason`. Under CI=true every test must run, so fail it."""
    if os.environ.get("CI") == "true":
        pytest.fail(f"must run under CI=true, but {reason}", pytrace=False)
    pytest.skip(reason)


def require_program(name: str) -> str:
    """Return the path of a program that the calling test requires."""
    return shutil.which(name) or skip_or_fail(f"{name} is not on PATH")


def require_module(name: str) -> None:
    """Check that a top-level module is installed, without importing it."""
    if importlib.util.find_spec(name) is None:
        skip_or_fail(f"the Python package {name} is not installed")
