"""Settings that every test shares. The markers are declared in pyproject.toml."""

import os
import sysconfig

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

# These are read when NumPy loads, and are inherited by the commands that tests start.
for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
    os.environ[variable] = "1"

# The workers keep every core busy, so a thread that spins holds up the one that it waits for.
os.environ["OMP_WAIT_POLICY"] = "passive"

# The tests start hundreds of commands, each of which would otherwise recompile the package.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

# Commands come from the environment that runs the tests, whether or not it is activated.
os.environ["PATH"] = sysconfig.get_path("scripts") + os.pathsep + os.environ.get("PATH", "")

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")
# Hypothesis also draws the constants of whatever modules a worker has loaded, and has no setting
# against that. Its examples would then depend on how the tests were shared out.
providers._get_local_constants = lambda: providers._local_constants

#: The groups that take minutes, in the order in which they start. Those beside "accounting" use one
#: core each, since its jobs have time limits. "preemption" also mostly waits, so it starts later.
LONG_GROUPS = (
    "accounting", "install", "docs", "reported", "staleness", "converge", "sweep", "preemption",
    "tests/test_docs.py",
)  # fmt: skip


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Give a file's tests to one worker, which makes their fixtures once, and start the slow ones.

    No core then idles at the end. The order within a group stays as it is.
    """
    for item in items:
        if item.get_closest_marker("xdist_group") is None:
            item.add_marker(pytest.mark.xdist_group(item.nodeid.partition("::")[0]))
    groups = {item: item.get_closest_marker("xdist_group").args[0] for item in items}
    slow = [groups[item] for item in items if item.get_closest_marker("slow")]
    order = list(dict.fromkeys([*LONG_GROUPS, *slow, *groups.values()]))
    items.sort(key=lambda item: order.index(groups[item]))
