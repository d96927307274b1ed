"""The package works when installed into a new environment, outside the checkout, without MPI."""

import csv
import importlib.metadata
import os
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from requirements import require_program, skip_or_fail

from spreadlayer.core.storage.provenance import compute_solver_digest

ROOT = Path(__file__).parents[1]
PACKAGE_DIRECTORIES = ("core", "sweep", "workflows", "cluster_profiles")

pytestmark = [pytest.mark.install, pytest.mark.slow, pytest.mark.xdist_group("install")]


def run_command(*command, status=0, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=1800, **options)
    output = result.stdout + result.stderr
    assert result.returncode == status, f"{command}\n{output[-4000:]}"
    return output


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A clone whose one commit is the working tree, without the files that git ignores."""
    git = require_program("git")
    directory = tmp_path_factory.mktemp("repository")
    run_command(git, "init", "--bare", directory / "origin")
    snapshot = [git, f"--git-dir={directory / 'origin'}", f"--work-tree={ROOT}"]
    settings = ["-c", "user.name=test", "-c", "user.email=test@invalid", "-c", "commit.gpgsign=no"]
    run_command(*snapshot, "add", "--all", cwd=ROOT)
    run_command(*snapshot, *settings, "commit", "--message=Snapshot", cwd=ROOT)
    run_command(git, "clone", directory / "origin", directory / "clone")
    return directory / "clone"


def list_dependencies(package):
    """Return the installed distributions that a package requires, directly or not."""
    found, pending = {}, [(package, "")]
    while pending:
        distribution, extra = pending.pop()
        for required in map(Requirement, distribution.requires or ()):
            if required.marker is None or required.marker.evaluate({"extra": extra}):
                dependency = importlib.metadata.distribution(required.name)
                parts = {
                    (dependency.name, part): (dependency, part) for part in ("", *required.extras)
                }
                pending += [part for key, part in parts.items() if key not in found]
                found |= parts
    return [distribution for distribution, extra in found.values() if not extra]


def link_dependencies(wheel, environment):
    """Link what a wheel requires, and nothing else, from this environment into another.

    `make` has fetched the same list from the index. Doing so again would take minutes.
    """
    site = Path(sysconfig.get_path("platlib", "venv", {"platbase": environment}))
    (package,) = importlib.metadata.distributions(path=[str(wheel)])
    for dependency in list_dependencies(package):
        for file in dependency.files:
            if ".." not in file.parts:  # its commands would start this environment's Python
                (site / file).parent.mkdir(parents=True, exist_ok=True)
                (site / file).symlink_to(file.locate())


@pytest.fixture(scope="module")
def package_index(tmp_path_factory):
    directory = tmp_path_factory.mktemp("download")
    pip = [sys.executable, "-m", "pip", "download", "--retries=0", "--no-deps", "--dest", directory]
    if subprocess.run([*pip, "setuptools"], capture_output=True).returncode:
        skip_or_fail("pip cannot reach a package index")


@pytest.fixture(scope="module")
def wheel(repository, package_index, tmp_path_factory):
    """A wheel built from the source archive, which shows that the archive is complete."""
    directory = tmp_path_factory.mktemp("dist")
    # Debugging symbols slow the compiler down, and change no instruction.
    flags = f"{os.environ.get('CPPFLAGS', '')} -g0"
    environment = {**os.environ, "CPPFLAGS": flags}
    run_command(sys.executable, "-m", "build", "--outdir", directory, repository, env=environment)
    (built,) = directory.glob("*.whl")
    return built


def test_wheel_contains_every_file_and_one_top_level_name(wheel, repository):
    tracked = run_command("git", "ls-files", *PACKAGE_DIRECTORIES, cwd=repository).splitlines()
    expected = {
        f"spreadlayer/{name.removeprefix('sweep/toplevel/')}"
        for name in tracked
        if not name.endswith((".c", ".h"))
    }
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert expected - names == set()
    (compiled,) = names - expected
    assert compiled.startswith("spreadlayer/core/_kernels.")


def test_a_cuda_toolkit_is_reported_before_shtns_is_built(repository, package_index, tmp_path):
    run_command(sys.executable, "-m", "venv", "--without-pip", tmp_path / "new")
    pip = [sys.executable, "-m", "pip", "--python", tmp_path / "new/bin/python", "install"]
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/nvcc").touch(mode=0o755)
    environment = {**os.environ, "CUDAToolkit_ROOT": str(tmp_path)}
    printed = run_command(*pip, f"git+{repository.as_uri()}", env=environment, status=1)
    assert f"SHTns would find {tmp_path / 'bin/nvcc'}" in printed
    assert "-C override=cmake.options.USE_CUDA=OFF" in printed


def test_pip_rejects_an_older_python_by_its_version(repository, package_index, tmp_path):
    system_python = "/usr/bin/python3"
    is_older = "import sys; sys.exit(not (3, 10) <= sys.version_info < (3, 14))"
    if (
        not Path(system_python).exists()
        or subprocess.run([system_python, "-c", is_older]).returncode
    ):
        skip_or_fail(f"{system_python} is not Python 3.10 to 3.13")
    run_command(system_python, "-m", "venv", "--without-pip", tmp_path / "old")
    pip = [sys.executable, "-m", "pip", "--python", tmp_path / "old/bin/python", "install"]
    printed = run_command(*pip, repository, status=1)
    assert "requires a different Python" in printed
    assert "SyntaxError" not in printed


def test_init_then_sweep_gives_a_catalogue(wheel, tmp_path):
    scripts = tmp_path / "new environment" / "bin"
    run_command(sys.executable, "-m", "venv", "--without-pip", scripts.parent)
    pip = [sys.executable, "-m", "pip", "--python", scripts / "python"]
    link_dependencies(wheel, scripts.parent)
    run_command(*pip, "install", "--no-index", wheel, cwd=tmp_path)
    assert "mpich" not in run_command(*pip, "list")

    # The environment is not activated, and an MPI or a cluster of this machine stays hidden.
    (tmp_path / "slurm.conf").write_text("ClusterName=none\n")
    environment = {
        **{name: value for name, value in os.environ.items() if not name.startswith("PYTHON")},
        "PATH": os.defpath,
        "MPI4PY_LIBMPI": str(tmp_path / "libmpi.so"),
        "SLURM_CONF": str(tmp_path / "slurm.conf"),
    }
    directory = tmp_path / """Ann's "first" study"""

    def run_spreadlayer(*arguments, cwd=directory, status=0):
        return run_command(
            scripts / "spreadlayer", *arguments, cwd=cwd, env=environment, status=status
        )

    run_spreadlayer("init", directory, cwd=tmp_path)
    campaign = directory / "campaign.yaml"
    campaign.write_text(campaign.read_text() + "duration: 0.02\n")
    assert "No errors" in run_spreadlayer("doctor")
    run_spreadlayer("sweep", "campaign.yaml")

    def read_table(name):
        return list(csv.DictReader((directory / "results" / name).read_text().splitlines()))

    runs, catalogue = read_table("runs.csv"), read_table("catalogue.csv")
    assert [row["status"] for row in runs] == ["complete"] * 3
    # The digest is the same, although a wheel has no C source.
    assert {row["solver"] for row in runs} == {compute_solver_digest()}
    assert {row["run_id"] for row in catalogue} == {row["run_id"] for row in runs}
    assert all(float(row["luminosity_erg_s"]) > 0 for row in catalogue)
    assert runs[0]["run_id"] in (directory / "results" / "report.html").read_text()

    error_output = run_spreadlayer("farm", "campaign.yaml", status=2)
    assert "MPI" in error_output
    assert "Traceback" not in error_output

    # A clone called spreadlayer in the working directory does not hide the installation.
    (tmp_path / "spreadlayer").symlink_to(ROOT)
    print_location = "import spreadlayer.core; print(spreadlayer.core.__file__)"
    assert run_command(scripts / "python", "-c", print_location, cwd=tmp_path).startswith(
        str(scripts.parent)
    )
