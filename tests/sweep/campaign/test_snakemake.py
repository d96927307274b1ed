"""Campaigns loaded through the real Snakemake's `--configfile` and `--config`."""

import json
import subprocess
import sys

import pytest

from spreadlayer.core.parameters import Parameters

SNAKEFILE = """
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.campaign import load_campaign_from_snakemake

try:
    campaign = load_campaign_from_snakemake(
        workflow.overwrite_configfiles, workflow.config_settings.config_args, "c.yaml"
    )
except SpreadlayerError as error:
    sys.exit(str(error))

# A rule with `run` is a job in a second Snakemake, which gets the options as a cluster's job does.
rule ids:
    output: "ids"
    run:
        with open(output[0], "w") as file:
            print(*campaign.by_id, file=file)
"""

TEXT = "Grid:\r\n  MDOT: [1d-4, '2e-3']\r\nfixed:\r\n  resolution: 064\r\n  inclination: 45°\r\n"


@pytest.fixture
def run_snakemake(tmp_path):
    (tmp_path / "Snakefile").write_text(SNAKEFILE)

    def run_snakemake(*options):
        command = [sys.executable, "-m", "snakemake", "--cores", "1", *options]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)

    return run_snakemake


def compute_run_ids(**values):
    return [Parameters(mdot=mdot, resolution=64, **values).run_id for mdot in (1e-4, 2e-3)]


@pytest.mark.slow
def test_later_configfile_overrides_the_earlier(run_snakemake, tmp_path):
    (tmp_path / "a.yaml").write_bytes(TEXT.encode("utf-8-sig"))
    (tmp_path / "b.yaml").write_text("grid: {Inclination: 030}")
    result = run_snakemake("--configfile", "a.yaml", "b.yaml")
    assert result.returncode == 0, result.stderr
    assert (tmp_path / "ids").read_text().split() == compute_run_ids(inclination=30)


@pytest.mark.slow
def test_config_names_a_utf16_file_and_overrides_it(run_snakemake, tmp_path):
    (tmp_path / "my c.yaml").write_bytes(TEXT.encode("utf-16"))
    options = ["campaign=my c.yaml", "Spin_Period=4 ms", "fixed={'mass': 2d0}", "user=1"]
    result = run_snakemake("--config", *options, "radius=[1.3e6 cm]")
    assert result.returncode == 0, result.stderr
    expected = compute_run_ids(inclination=45, spin_period=4e-3, mass=2, radius=13)
    assert (tmp_path / "ids").read_text().split() == expected


USER_SNAKEFILE = """
import json
from spreadlayer.sweep.launch.jobs import load_jobs

jobs = load_jobs(workflow)

onstart:
    jobs.on_start()

rule own:
    output: "user.json"
    run:
        with open(output[0], "w") as file:
            json.dump(config["user"], file)
"""


@pytest.mark.slow
def test_user_reaches_the_config_of_a_custom_rule(run_snakemake, tmp_path):
    (tmp_path / "Snakefile").write_text(USER_SNAKEFILE)
    (tmp_path / "campaign.yaml").write_text("resolution: 16\nuser: {dpi: 300, theme: light}")
    result = run_snakemake("--config", "user={theme: dark}")
    assert result.returncode == 0, result.stderr
    assert json.loads((tmp_path / "user.json").read_text()) == {"dpi": 300, "theme": "dark"}


@pytest.mark.slow
def test_duplicate_and_unknown_keys_are_rejected(run_snakemake, tmp_path):
    (tmp_path / "a.yaml").write_text("grid:\n  mdot: 1e-3\n  mdot: 1e-4\n")
    result = run_snakemake("--configfile", "a.yaml", "--config", "mass=1", "mass=2", "sigma=1")
    assert result.returncode != 0
    assert "a.yaml:3: mdot: is given twice" in result.stderr
    assert "--config: mass: is given twice" in result.stderr
    assert "did you mean sigma0?" in result.stderr
    assert "Traceback" not in result.stderr
