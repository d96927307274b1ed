"""`spreadlayer doctor`, on this installation and on ones that are deliberately broken."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from importlib.util import find_spec
from pathlib import Path

import pytest
from requirements import require_program

from spreadlayer.core.numerics.native import INSTRUCTION_SET
from spreadlayer.sweep.cli.doctor import installation
from spreadlayer.sweep.cli.doctor.output import check_directory, check_output
from spreadlayer.sweep.cli.doctor.results import ProbeResult, run_probe

BUILD = "[SHTns 3.8] built Jan  1 2026, 00:00:00, id: "


def run_doctor(directory, **variables):
    """Run the command with no SLURM on PATH; return the result and subject → level."""
    scripts = sysconfig.get_path("scripts")
    with tempfile.TemporaryDirectory() as tools:
        Path(tools, "which").symlink_to(require_program("which"))
        environment = {**os.environ, "PATH": f"{scripts}{os.pathsep}{tools}", **variables}
        result = subprocess.run(
            ["spreadlayer", "doctor"],
            cwd=directory,
            env=environment,
            capture_output=True,
            text=True,
        )
    assert "Traceback" not in result.stdout + result.stderr
    matches = re.findall(r"(?m)^(ok|note|error) +(\w+)", result.stdout)
    return result, {subject: level for level, subject in matches}


def write_script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)


def test_missing_mpi_and_slurm_are_notes_and_no_file_is_created(tmp_path):
    result, levels = run_doctor(tmp_path, MPI4PY_LIBMPI=str(tmp_path / "libmpi.so"))
    assert result.returncode == 0, result.stdout
    assert levels["MPI"] == levels["SLURM"] == "note"
    assert levels["SHTns"] == levels["kernels"] == levels["output"] == "ok"
    assert levels["packages"] == "ok"
    assert f"instruction set {INSTRUCTION_SET}\n" in result.stdout
    assert list(tmp_path.iterdir()) == []


def test_illegal_instruction_in_shtns_is_reported(tmp_path):
    source = tmp_path / "other_cpu.c"
    source.write_text('void PyInit__shtns(void) { __asm__(".word 0x0b0f, 0"); }')  # x86 and Arm
    library = tmp_path / "_shtns.so"
    subprocess.run([require_program("gcc"), "-shared", "-fPIC", source, "-o", library], check=True)
    (tmp_path / "campaign.yaml").write_text("grid: {resolution: 16}")
    result, levels = run_doctor(tmp_path, PYTHONPATH=str(tmp_path), XDG_CACHE_HOME=str(tmp_path))
    assert result.returncode == 1
    assert (levels["SHTns"], levels["output"]) == ("error", "ok")
    assert "built for another CPU" in result.stdout
    assert (
        installation.REBUILD.rpartition(" -m ")[2] in result.stdout
    )  # python and python3 are the same file


def test_unloadable_shtns_is_an_error(tmp_path, monkeypatch):
    (tmp_path / "_shtns.so").write_bytes(b"truncated")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    (result,) = installation.check_build()
    assert result.level == "error"
    assert "_shtns.so" in result.text


@pytest.mark.parametrize(("name", "version"), [("astropy", "6.1"), ("snakemake", "10.0")])
def test_package_outside_its_version_range_is_an_error(tmp_path, monkeypatch, name, version):
    (record := tmp_path / f"{name}-{version}.dist-info").mkdir()
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
    monkeypatch.syspath_prepend(tmp_path)
    result = installation.check_packages()
    assert (result.level, result.text.partition(": ")[2]) == ("error", f"{name} is {version}")
    assert re.search(f"pip install '{name}[<>]", result.hint)


def test_missing_private_name_in_the_plugin_is_an_error(tmp_path, monkeypatch):
    (installed,) = find_spec("snakemake_executor_plugin_slurm").submodule_search_locations
    source = shutil.copytree(installed, tmp_path / Path(installed).name) / "__init__.py"
    source.write_text(source.read_text().replace("_submitted_job_clusters", "_clusters"))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    result = installation.check_packages()
    assert result.level == "error"
    assert result.text.endswith("required names: Executor._submitted_job_clusters")


@pytest.mark.parametrize("error", ["1e-6", "nan"])
def test_large_round_trip_error_is_an_error(error):
    assert (
        installation.evaluate_transform_probe(ProbeResult([BUILD + "avx2", error])).level == "error"
    )


@pytest.mark.mpi
def test_two_mpi_ranks_communicate():
    require_program("mpiexec")
    assert installation.check_mpi().level == "ok"


@pytest.mark.mpi
def test_launcher_that_starts_separate_worlds_is_an_error(tmp_path):
    require_program("mpiexec")
    launcher = write_script(tmp_path / "mpiexec", 'shift 2; "$@"; "$@"')
    assert installation.check_launcher(launcher, "MPICH").level == "error"


def test_slurm_without_a_controller_is_a_note(tmp_path, monkeypatch):
    require_program("sbatch")
    (tmp_path / "slurm.conf").write_text("ClusterName=none\n")
    monkeypatch.setenv("SLURM_CONF", str(tmp_path / "slurm.conf"))
    result = installation.check_slurm()
    assert result.level == "note"
    assert "sinfo failed" in result.text


def test_hanging_probe_times_out():
    probe = run_probe([sys.executable, "-c", "import time; time.sleep(600)"], timeout_s=0.1)
    assert probe.failure == "timed out after 0.1 s"


def test_file_as_parent_of_the_output_directory_is_an_error(tmp_path):
    (tmp_path / "results").write_text("mine")
    result = check_directory(tmp_path / "results" / "demo", required_mb=0)
    assert result.level == "error"
    assert f"{tmp_path / 'results'}:" in result.text


def test_insufficient_free_space_is_an_error(tmp_path):
    assert check_directory(tmp_path, required_mb=0).level == "ok"
    assert check_directory(tmp_path, required_mb=1e15).level == "error"


def test_output_directory_is_read_from_the_campaign(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "campaign.yaml").write_text("output: elsewhere\ngrid: {resolution: 16}")
    assert check_output(None).text.startswith(f"{tmp_path / 'elsewhere'} is writable")


def test_invalid_campaign_is_an_error_with_a_suggested_key(tmp_path):
    (tmp_path / "bad.yaml").write_text("grid: {resolutoin: 16}")
    result = check_output(tmp_path / "bad.yaml")
    assert result.level == "error"
    assert "resolution" in result.text
