"""`converge` on two SLURM nodes, with one job per ladder and one MPI farm per round."""

from contextlib import ExitStack

import pytest
from converge_study import list_decisions, run_reference_study, write_converge_campaign
from slurm_cluster import create_cluster_study

pytestmark = [pytest.mark.cluster, pytest.mark.slow, pytest.mark.xdist_group("converge")]


@pytest.mark.mpi
def test_every_profile_makes_the_same_decisions(preempting_cluster, tmp_path):
    studies = {
        name: create_cluster_study(preempting_cluster, tmp_path / name, settings)
        for name, settings in (("slurm", "measure_in_queue: true"), ("slurm-mpi", ""))
    }
    with ExitStack() as stack:
        workflows = {}
        for profile, study in studies.items():
            write_converge_campaign(study)
            command = ("snakemake", "results/decisions.csv", "--profile", profile)
            workflows[profile] = stack.enter_context(study.start_command(*command))
        expected = list_decisions(run_reference_study())
        ladder_counts = [len(ladders) for _, ladders, *_ in expected[:-1]]
        # With measure_in_queue, each checkpoint is a job too.
        job_counts = {"slurm": sum(ladder_counts) + len(expected), "slurm-mpi": len(ladder_counts)}
        for profile, study in studies.items():
            printed = study.wait_for_exit(workflows[profile])
            assert printed.count("been submitted") == job_counts[profile]
            assert list_decisions(study) == expected
            assert study.read_table("decisions.csv").action.iloc[-1] == expected[-1][0]
