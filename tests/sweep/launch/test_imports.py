"""A sweep starts several processes per run, so none may import an unused slow library."""

import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("modules", "forbidden"),
    [
        (
            ["launch.jobs", "presentation.tables.summary"],
            {"scipy.special", "scipy.linalg", "scipy.optimize", "matplotlib"},
        ),
        (["catalogue.caching"], {"scipy.signal", "scipy.stats", "matplotlib"}),
        (["presentation.report"], {"matplotlib.axes"}),
    ],
    ids=["workflow", "measuring", "report"],
)
def test_slow_libraries_are_imported_lazily(modules, forbidden):
    names = ", ".join(f"spreadlayer.sweep.{name}" for name in modules)
    code = f"import sys, {names}; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "pandas" in loaded
    assert not loaded & {*forbidden, "astropy"}


def test_plan_does_not_import_the_libraries_of_the_converge_forecast():
    code = "import sys, spreadlayer.sweep.cli.formatting.costs; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"pandas", "scipy.special"}
