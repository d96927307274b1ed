"""A campaign directory that an earlier release created and partly swept can be resumed."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from studies import RELEASED_INIT, Study

from spreadlayer.sweep import load_catalogue, load_relation, load_steady
from spreadlayer.sweep.catalogue.loading import load_runs
from spreadlayer.sweep.launch.job_plan import JobPlan

FORMAT1_CAMPAIGN = Path(__file__).parents[2] / "core/data/format1-campaign"
#: The job plan and the completion markers of that campaign.
FORMAT1_STATE = Path(__file__).parent / "data/released-state"
#: A campaign directory of version 0.3.0, with one complete run and one interrupted run.
FORMAT2_CAMPAIGN = FORMAT1_CAMPAIGN.with_name("format2-campaign")


@pytest.mark.parametrize(
    ("directory", "state"),
    [(FORMAT1_CAMPAIGN, FORMAT1_STATE), (FORMAT2_CAMPAIGN, FORMAT2_CAMPAIGN / "out/.workflow")],
    ids=["1", "2"],
)
def test_plan_of_earlier_release_loads_with_its_run_ids(directory, state):
    (path,) = state.glob("plans/*.json")
    plan = JobPlan.load(path)
    planned = [run.run_id for run in plan.to_campaign().runs]
    assert planned == list(plan.tasks)
    assert set(planned) == {path.stem for path in directory.glob("out/runs/*.h5")}


def test_format2_tables_load_with_all_columns():
    output = FORMAT2_CAMPAIGN / "out"
    for name, load in (("runs", load_runs), ("steady", load_steady), ("catalogue", load_catalogue)):
        stored = pd.read_csv(output / f"{name}.csv").drop(columns="format_version")
        loaded = load(output)
        assert set(stored.columns) <= set(loaded.columns)
        assert list(loaded.run_id) == list(stored.run_id) != []
    assert set(pd.read_csv(output / "relation.csv")) - set(load_relation(output)) == {
        "format_version"
    }


@pytest.mark.slow
def test_format2_campaign_completes_with_its_own_snakefile(tmp_path):
    study = Study(shutil.copytree(FORMAT2_CAMPAIGN, tmp_path / "study"))
    study.output = study.directory / "out"
    before = study.get_modification_times()
    study.run_command("snakemake", "out/qpo_table.csv", "--profile", "cluster_profiles/local")
    assert study.get_modification_times().keys() == before.keys()
    runs = study.read_table("runs.csv")
    assert list(runs.status) == ["complete"] * 2
    assert all(text.startswith("unknown") for text in runs.solver)


@pytest.mark.slow
def test_format1_campaign_resumes_under_first_scheme_after_upgrade_step(tmp_path):
    shutil.copytree(RELEASED_INIT, tmp_path, dirs_exist_ok=True)
    shutil.copytree(FORMAT1_CAMPAIGN, tmp_path, dirs_exist_ok=True)
    shutil.copytree(FORMAT1_STATE, tmp_path / "out/.workflow")
    snakefile = tmp_path / "Snakefile"  # the upgrade step in CHANGELOG.md
    snakefile.write_text(snakefile.read_text().replace("launch.files", "launch.installed"))
    study = Study(tmp_path)
    study.output = tmp_path / "out"
    before = study.get_modification_times()
    with (tmp_path / "campaign.yaml").open("a") as campaign:
        campaign.write("  - {name: new, inclination: 10}\n")
    for command in (["snakemake", "--cores=1"], ["spreadlayer", "sweep", "campaign.yaml"]):
        assert "add `scheme: 1` to the campaign" in study.run_command(*command, status=2)
    assert study.get_modification_times() == before
    with (tmp_path / "campaign.yaml").open("a") as campaign:
        campaign.write("scheme: 1\n")

    dry_run_output = study.run_command(
        "snakemake", "--profile", "cluster_profiles/slurm-mpi", "--dry-run"
    )
    assert "rule farm:" in dry_run_output
    study.run_command(
        "snakemake", "out/.workflow/gathered.json", "--profile", "cluster_profiles/local"
    )
    output = study.run_sweep("--dry-run")
    assert "0 of 3 runs to simulate" in output
    assert study.get_modification_times().items() > before.items()
    runs = study.read_table("runs.csv")
    assert (list(runs.scheme), set(runs.status)) == ([1, 1, 1], {"complete"})
