"""The patch in docs/architecture.md adds a column to every output, also for stored runs."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from converge_study import run_reference_study
from doc_pages import iter_examples
from requirements import require_program
from studies import Study

import spreadlayer
from spreadlayer.core import open_run
from spreadlayer.sweep import load_steady

PAGE = Path(__file__).parents[1] / "docs" / "architecture.md"


@pytest.mark.slow
@pytest.mark.xdist_group("converge")
def test_documented_patch_adds_column_to_every_output(tmp_path, monkeypatch):
    study = Study(shutil.copytree(run_reference_study().directory, tmp_path / "study"))
    assert any(study.output.glob("measurements/*.json"))
    package = shutil.copytree(Path(spreadlayer.__file__).parent, tmp_path / "site" / "spreadlayer")
    (patch,) = (example.text for example in iter_examples(PAGE) if example.language == "diff")
    subprocess.run([require_program("git"), "apply"], input=patch.encode(), cwd=package, check=True)
    monkeypatch.setenv("PYTHONPATH", str(package.parent), prepend=os.pathsep)
    study.run_command("spreadlayer", "gather", "campaign.yaml")

    row = load_steady(study.output).query("steady").iloc[-1]
    with open_run(study.get_run_path(row.run_id)) as run:
        in_span = (run.time >= row.t_start_s) & (run.time <= row.t_stop_s)
        assert row.mass_g == pytest.approx(run.series("mass")[in_span].mean(), rel=1e-3)
    assert "name: mass_g, unit: g" in (study.output / "steady.ecsv").read_text()
    assert "& mass &" in (study.output / "steady.tex").read_text()  # the heading has two lines
    assert "layer mass" in (study.output / "report.html").read_text()
