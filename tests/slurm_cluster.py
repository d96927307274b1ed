"""Starting and interrupting small campaigns on the clusters of tests/cluster/conftest.py."""

import os
import shutil

from studies import Study, wait_for_result

from spreadlayer.core.storage.run_file.status import read_stored_header
from spreadlayer.sweep.launch.installed import copy_workflow


def build_simulation_command(profile, *options):
    """Return the command for the simulations alone, since the tables are tested elsewhere."""
    rule = "farm" if profile == "slurm-mpi" else "simulate"
    return ("snakemake", "--profile", profile, "--until", rule, *options)


def create_cluster_study(cluster, directory, settings="", library=()):
    study = Study(directory, prefix=[cluster.login, *library])
    copy_workflow(directory)
    (directory / "cluster_profiles/cluster.yaml").write_text(
        f"checkpoint_interval: 0.1 s\n{settings}"
    )
    set_poll_interval(study, 1)
    return study


def set_poll_interval(study, seconds):
    for profile in study.directory.glob("cluster_profiles/slurm*/config.yaml"):
        profile.write_text(profile.read_text().replace("checks: 10", f"checks: {seconds}"))


def wrap_program(study, program, script):
    """Shadow `program` on PATH by `script`, in which $real is the original program."""
    path = study.directory / "bin" / program
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\nreal={shutil.which(program)}\n{script}\n")
    path.chmod(0o755)
    study.prefix += ["env", f"PATH={path.parent}:{os.environ['PATH']}"]


def suspend_after_checkpoint(study, *run_ids):
    """Suspend each run after a checkpoint, so that it cannot finish early on a fast machine."""
    suspended = {}

    def suspend_ready_runs():
        for run_id in set(run_ids) - suspended.keys():
            header = read_stored_header(study.get_run_path(run_id))
            if header and header.index > 0:
                suspended[run_id] = study.wait_for_simulation(run_id)
                suspended[run_id].suspend()
        return len(suspended) == len(run_ids) or not study.is_running()

    wait_for_result(suspend_ready_runs)
    assert len(suspended) == len(run_ids), study.read_output()
    return [suspended[run_id] for run_id in run_ids]
