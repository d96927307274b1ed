"""Every public name has a docstring with its units and an example, and the examples run.

The examples find a small `campaign.yaml` with its results in `results/demo`, and a finished
`run.h5`. Those of a class's members also find `run` and `campaign`.
"""

import doctest
import inspect
import re
import shutil
import sys
from contextlib import chdir
from functools import cached_property
from pathlib import Path

import pytest

from spreadlayer import core, sweep
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.run_file.reader import Run
from spreadlayer.core.storage.run_file.status import RunState
from spreadlayer.sweep.campaign import Campaign, PlannedRun
from spreadlayer.sweep.catalogue.gathering import gather_campaign

EXPORTED = {name: getattr(package, name) for package in (core, sweep) for name in package.__all__}
RETURNED = {cls.__name__: cls for cls in (Run, RunState, Campaign, PlannedRun, SpreadlayerError)}
MEMBERS = {
    f"{owner}.{name}": member
    for owner, cls in (EXPORTED | RETURNED).items()
    if inspect.isclass(cls)
    for name, member in vars(cls).items()
    if not name.startswith(("_", "model_"))
    and (inspect.isfunction(member) or isinstance(member, property | cached_property))
}
CALLABLE = {name: item for name, item in (EXPORTED | RETURNED | MEMBERS).items() if callable(item)}
UNIT = re.compile(r"\bin (s|Hz|cgs|degrees|erg/s|solMass/yr)\b|\bseconds\b|\bsolMass/yr\b")


def test_api_page_lists_exported_names():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"(?m)^\| \[`(\w+)`\]", page)) == set(EXPORTED)
    assert set(EXPORTED) <= {*dir(core), *dir(sweep)}


def test_no_docstring_example_or_unit_is_missing():
    docstrings = {
        name: item.__doc__ or "" for name, item in (EXPORTED | RETURNED | MEMBERS).items()
    }
    assert [name for name, text in docstrings.items() if not text] == []
    assert [name for name in CALLABLE if ">>> " not in docstrings[name]] == []
    names_with_units = (EXPORTED | RETURNED).keys() - {"SpreadlayerError"}
    assert [name for name in names_with_units if not UNIT.search(docstrings[name])] == []


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("study")):
        Path("campaign.yaml").write_text("output: results/demo\nresolution: 16\nduration: 2 ms\n")
        campaign = sweep.load_campaign("campaign.yaml")
        (planned,) = campaign.runs
        core.simulate(planned.parameters, campaign.run_path(planned.run_id))
        gather_campaign(campaign)
        shutil.copy(campaign.run_path(planned.run_id), "run.h5")
        with core.open_run("run.h5") as run:
            yield {"run": run, "campaign": campaign}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLABLE)
def test_docstring_example_runs(study, name):
    item = CALLABLE[name]
    namespace = vars(sys.modules[item.__module__]) | ({} if name in EXPORTED else study)
    example = doctest.DocTestParser().get_doctest(item.__doc__, namespace, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert (failed, attempted > 0) == (0, True)
