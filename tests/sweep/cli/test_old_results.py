"""The commands on results from before scheme 2."""

import csv
import shutil
from pathlib import Path

import pytest

from spreadlayer.core import open_run

FORMAT1_CAMPAIGN = Path(__file__).parents[2] / "core" / "data" / "format1-campaign"
RUN_FILE = "out/runs/mdot1e-3_sigma1e8_i0_n16_1771e1813e.h5"
STORED_OPTIONS = ("--set=resolution=16", "--set=sample_interval=1e-4", "--set=duration=1.2ms")


@pytest.fixture(autouse=True)
def _copy_format1_campaign(tmp_path):
    shutil.copytree(FORMAT1_CAMPAIGN, tmp_path, dirs_exist_ok=True)


def read_scheme(path):
    with open_run(path) as run:
        return run.parameters.scheme


def test_gather_keeps_the_rows(run_cli):
    before = list(csv.DictReader(Path("out/runs.csv").read_text().splitlines()))
    status, _, errors = run_cli("gather", "campaign.yaml", "--no-report")
    assert (status, errors.count("add `scheme: 1`")) == (0, 1)
    after = list(csv.DictReader(Path("out/runs.csv").read_text().splitlines()))
    assert [(row["run_id"], row["status"], row["scheme"]) for row in after] == [
        (row["run_id"], "complete", "1") for row in before
    ]


@pytest.mark.parametrize("options", [(), ("--set=scheme=2",)])
def test_run_resumes_only_with_the_stored_scheme(run_cli, options):
    before = Path(RUN_FILE).read_bytes()
    status, _, errors = run_cli("run", *STORED_OPTIONS, *options, "-o", RUN_FILE)
    assert (status, Path(RUN_FILE).read_bytes()) == (2, before)
    assert "add scheme=1 to resume it" in errors
    assert run_cli("run", *STORED_OPTIONS, "--set=scheme=1", "-o", RUN_FILE)[0] == 0
    assert read_scheme(RUN_FILE) == 1


@pytest.mark.parametrize("scheme", [1, 2])
def test_child_of_a_scheme_1_run_requires_an_explicit_scheme(run_cli, scheme):
    child = ("run", "--start-from", RUN_FILE, "--set=duration=1.2ms", "-o", "child.h5")
    status, _, errors = run_cli(*child)
    assert (status, Path("child.h5").exists()) == (2, False)
    assert "add scheme=2" in errors
    assert run_cli(*child, f"--set=scheme={scheme}")[0] == 0
    assert read_scheme("child.h5") == scheme
