"""An I/O error while a campaign is planned or gathered changes no result."""

import shutil
from pathlib import Path

import pytest
import yaml
from flaky_disk import inject_each_error, run_with_flaky_disk

from spreadlayer.sweep.campaign import load_campaign_from_mapping
from spreadlayer.sweep.catalogue.gathering import gather_campaign
from spreadlayer.sweep.launch.completion_markers import CompletionMarkerStore
from spreadlayer.sweep.launch.job_plan import JobPlan
from spreadlayer.sweep.launch.slurm.settings import ClusterSettings

RELEASED = Path(__file__).parents[2] / "core/data/format1-campaign"


def gather_with_injected_errors(directory):
    settings = yaml.safe_load((RELEASED / "campaign.yaml").read_text())
    del settings["runs"][1]

    def plan_and_gather(output):
        campaign = load_campaign_from_mapping(
            {**settings, "output": str(output)}, Path("campaign.yaml")
        )
        plan = JobPlan.from_campaign(campaign, ClusterSettings())
        assert CompletionMarkerStore(plan).reconcile_markers() == ()
        gather_campaign(campaign)

    def read_results(output):
        files = [*output.glob("runs/*"), output / "runs.csv", output / "catalogue.csv"]
        return {file.name: file.read_bytes() for file in files}

    before = read_results(directory / "template")
    plan_and_gather(shutil.copytree(directory / "template", directory / "reference"))
    after = read_results(directory / "reference")

    def check_results(output, finished):
        for name, content in read_results(output).items():
            assert content == after[name] or (content == before[name] and not finished), name
        assert len(read_results(output)) == len(after)
        for measurement in output.glob("measurements/*.json"):
            assert "unreadable" not in measurement.read_text()

    operations = inject_each_error(directory / "template", plan_and_gather, check_results)
    assert operations >= {"open", "read", "write", "sync", "close", "rename", "stat", "opendir"}


@pytest.mark.slow
def test_io_error_at_any_operation_of_gather_changes_no_result(tmp_path):
    shutil.copytree(RELEASED / "out", tmp_path / "template")
    run_with_flaky_disk(gather_with_injected_errors, tmp_path)
