"""Real simulations, started from environments that users and sites configure."""

import os
import pwd
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from requirements import require_module, require_program, skip_or_fail
from studies import Study, size_run_for_cpu_time

from spreadlayer.sweep.io.cpu_count import get_allowed_cores
from spreadlayer.sweep.launch.installed import copy_workflow

pytestmark = pytest.mark.slow

CLI = ("-c", "from spreadlayer.sweep.cli import main; main()")


@pytest.mark.skipif(os.process_cpu_count() < 2, reason="binding has no effect on one core")
@pytest.mark.parametrize(
    ("variable", "command"),
    [
        ("OMP_PROC_BIND=true", "spreadlayer sweep campaign.yaml --cores 2"),
        ("OMP_PLACES=threads", "snakemake --cores 2"),
        pytest.param(
            f"GOMP_CPU_AFFINITY={min(get_allowed_cores())}",
            "mpiexec --bind-to none -n 1 spreadlayer farm campaign.yaml",
            marks=pytest.mark.mpi,
        ),
    ],
    ids=["sweep", "snakemake", "farm"],
)
def test_openmp_binding_does_not_restrict_affinity_of_simulation(tmp_path, variable, command):
    if "farm" in command:
        require_module("mpi4py")
        require_program("mpiexec")
    study = Study(tmp_path, prefix=["env", variable])
    copy_workflow(tmp_path)
    (run_id,) = study.write_campaign(fixed=size_run_for_cpu_time(20))
    with study.start_command(*command.split()):
        process = study.wait_for_simulation(run_id)
        affinity = set(process.cpu_affinity())
        process.kill()
    assert affinity == get_allowed_cores()


def test_sweep_works_with_braces_in_path_of_python_environment(tmp_path):
    environment = tmp_path / "venv {1} {name}"
    environment.symlink_to(sys.prefix)
    study = Study(tmp_path / "study")
    study.write_campaign()
    study.run_command(str(environment / "bin/python"), *CLI, "sweep", "campaign.yaml")
    assert list(study.read_table("runs.csv").status) == ["complete"]


def test_use_as_snakemake_module_is_rejected_with_one_message(tmp_path):
    study = Study(tmp_path)
    copy_workflow(tmp_path)
    study.write_campaign()
    (tmp_path / "mine.smk").write_text(
        'module layer:\n    snakefile: "Snakefile"\n\nuse rule * from layer\n'
    )
    output = study.run_command("snakemake", "--cores", "1", "--snakefile", "mine.smk", status=2)
    assert re.fullmatch(r"spreadlayer: .*mine\.smk: module: .*`include: .*\n", output)
    assert not study.output.exists()


@pytest.fixture
def shared_directory():
    """A directory of the group of `nobody`. Other users cannot search pytest's tmp_path."""
    if os.geteuid() != 0:
        skip_or_fail("only root can start a process as a second user")
    with tempfile.TemporaryDirectory() as name:
        os.chown(name, -1, pwd.getpwnam("nobody").pw_gid)
        Path(name).chmod(0o2775)
        yield Path(name)


def test_second_user_is_told_the_owner_and_a_chmod_that_works(shared_directory):
    study = Study(shared_directory)
    study.write_campaign()
    study.output.mkdir()
    study.output.chmod(0o2775)
    study.run_command("sh", "-c", "umask 022; spreadlayer sweep campaign.yaml")
    study.write_campaign(grid={"inclination": [0, 10]})
    nobody = pwd.getpwnam("nobody")
    study.prefix = [
        *(require_program("setpriv"), f"--reuid={nobody.pw_uid}", f"--regid={nobody.pw_gid}"),
        *("--clear-groups", "env", f"HOME={shared_directory}"),
        f"XDG_CACHE_HOME={shared_directory}/cache",
    ]
    if subprocess.call([*study.prefix, "spreadlayer", "--version"], cwd=shared_directory):
        pytest.skip("the Python environment is not readable by other users")
    output = study.run_sweep(status=2)
    match = re.fullmatch(r"spreadlayer: .*output: .* belongs to root .*`(chmod .*?)`.*\n", output)
    assert match, output
    assert study.run_command("spreadlayer", "gather", "campaign.yaml", status=2) == output
    assert ".snakemake belongs to root" in study.run_sweep("--set", "output=other", status=2)
    subprocess.run(shlex.split(match[1]), check=True)
    study.run_sweep()
    assert list(study.read_table("runs.csv").status) == ["complete"] * 2
