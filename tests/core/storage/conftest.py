"""Fixtures for the tests of a run on disk."""

from pathlib import Path

import pytest
from small_runs import make_small_parameters

from spreadlayer.core import simulate


@pytest.fixture(scope="session")
def reference_path(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """The small run, simulated without interruption. Tests must not modify it."""
    path = tmp_path_factory.mktemp("reference") / "run.h5"
    assert simulate(make_small_parameters(), path).status == "complete"
    return path


@pytest.fixture
def path(tmp_path: Path) -> Path:
    """A path for a new run, with shell and glob metacharacters."""
    return tmp_path / "a run's [file] *.h5"
