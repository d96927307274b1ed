"""How `make` selects Python, reuses `.venv`, and reports missing system packages."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
import yaml
from packaging.utils import canonicalize_name
from requirements import require_program

ROOT = Path(__file__).parents[1]
PINNED_VERSION = (ROOT / ".python-version").read_text().strip()
COMPILER = ["gcc", "as", "ld"]

#: Stands in for an interpreter. It runs `-c` under a given version, and logs each `-m` call.
MOCK_PYTHON = """
import importlib.util, pathlib, sys
version, sys.executable, log_path, option, *arguments = [a for a in sys.argv[1:] if a != "-I"]
if option == "-c":
    import ensurepip, sysconfig
    sysconfig.get_path("include")
    sys.version_info = tuple(map(int, version.split(".")))
    importlib.util.find_spec = lambda name: True
    sys.argv = arguments
    exec(arguments[0])
else:
    with open(log_path, "a") as log:
        print(version, *arguments, file=log)
    if arguments[0] == "venv":
        pathlib.Path(".venv/bin").mkdir(parents=True)
        pathlib.Path(".venv/bin/python").symlink_to(sys.executable)
"""


def write_script(path, body):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


def write_mock_python(directory, name, version):
    path = directory / name
    command = [sys.executable, "-c", MOCK_PYTHON, version, str(path), str(directory / "calls.log")]
    write_script(path, f'exec {shlex.join(command)} "$@"')
    return str(path)


def make_setup(directory, programs, **variables):
    """Run `make setup` in a copy, with only `programs` on PATH, so neither apt-get nor sudo."""
    tools = directory / "bin"
    if not (directory / "Makefile").exists():
        for name in ("Makefile", ".python-version", "pyproject.toml", "setup.py"):
            shutil.copy(ROOT / name, directory)
        for name in ("workflows/setup", "core/kernels", "cluster_profiles", "sweep/toplevel"):
            shutil.copytree(ROOT / name, directory / name)
        tools.mkdir(exist_ok=True)
        for name in ("make", "bash", "cat", "dirname", *programs):
            (tools / name).symlink_to(require_program(name))
    environment = {name: value for name, value in os.environ.items() if name != "PYTHON"}
    environment |= {"PATH": str(tools), "CC": "gcc", "MAKEFLAGS": "", **variables}
    return subprocess.run(
        [tools / "make", "setup"], cwd=directory, env=environment, capture_output=True, text=True
    )


def record_setup_calls(directory, **variables):
    """Run `make setup` to completion, and return the `-m` calls of the mock interpreters."""
    (directory / "calls.log").write_text("")
    utilities = ["cksum", "find", "grep", "mkdir", "rm", "sort"]
    result = make_setup(directory, COMPILER + utilities, **variables)
    assert result.returncode == 0, result.stderr
    return (directory / "calls.log").read_text().splitlines()


@pytest.mark.parametrize("name", [f"python{PINNED_VERSION}", "python3", "managed-by-uv"])
def test_the_pinned_python_is_found_past_a_failing_shim_and_a_newer_python(tmp_path, name):
    write_script(tmp_path / f"bin/python{PINNED_VERSION}", "exit 127")
    write_mock_python(tmp_path, "bin/python3", "3.99")
    interpreter = write_mock_python(tmp_path, f"bin/{name}", PINNED_VERSION)
    if name == "managed-by-uv":  # `uv python find` fails until `uv python install` has run
        find = f"[ -f installed ] && echo {shlex.quote(interpreter)}"
        write_script(
            tmp_path / "bin/uv", f'if [ "$2" = install ]; then : >installed; else {find}; fi'
        )
    assert record_setup_calls(tmp_path)[0] == f"{PINNED_VERSION} venv .venv"


def test_without_the_pinned_python_the_error_names_the_fix(tmp_path):
    write_mock_python(tmp_path, "bin/python3", "3.99")
    result = make_setup(tmp_path, COMPILER, PYTHON=write_mock_python(tmp_path, "old", "3.11"))
    assert result.returncode != 0
    assert f"Ignoring PYTHON={tmp_path / 'old'}" in result.stderr
    assert f"make PYTHON=/path/to/python{PINNED_VERSION}" in result.stderr
    assert not (tmp_path / ".venv").exists()


def test_an_environment_of_another_python_is_reused_only_if_complete(tmp_path):
    write_mock_python(tmp_path, "bin/python3", PINNED_VERSION)
    newer_python = write_mock_python(tmp_path, "newer", "3.99")
    assert record_setup_calls(tmp_path, PYTHON=newer_python)[0] == "3.99 venv .venv"
    assert record_setup_calls(tmp_path) == []
    (tmp_path / ".venv/stamps/package").unlink()  # as after a failed installation
    assert record_setup_calls(tmp_path)[0] == f"{PINNED_VERSION} venv .venv"


def test_a_changed_shtns_requirement_is_built_without_cuda(tmp_path):
    write_mock_python(tmp_path, "bin/python3", PINNED_VERSION)
    record_setup_calls(tmp_path)
    project = tmp_path / "pyproject.toml"
    project.write_text(re.sub(r'shtns>=[^"]+', "shtns>=99", project.read_text()))
    shtns_call, _ = record_setup_calls(tmp_path)
    assert shtns_call.endswith(" shtns>=99")
    assert "override=cmake.options.USE_CUDA=OFF" in shtns_call


@pytest.mark.parametrize("name", ["setup.py", "environment.yml", "docs/install.md"])
def test_every_install_route_names_the_shtns_requirement_and_options(name):
    (requirement,) = re.findall(r'shtns>=[^"]+', (ROOT / "pyproject.toml").read_text())
    text = (ROOT / name).read_text()
    assert set(re.findall(r"shtns[<>=][<>=,.\d]+", text)) == {requirement}
    assert "-C override=cmake.options.USE_CUDA=OFF" in text
    assert "-C override=cmake.options.USE_HIP=OFF" in text


def test_exactly_the_missing_packages_are_named(tmp_path):
    result = make_setup(tmp_path, [], PYTHON=sys.executable)
    assert result.returncode != 0
    assert "sudo apt-get install gcc libc6-dev libfftw3-dev\n" in result.stderr
    assert not (tmp_path / ".venv").exists()


def test_an_fftw_without_openmp_counts_as_missing(tmp_path):
    empty_archive = b"!<arch>\n"
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/libfftw3_omp.a").write_bytes(empty_archive)
    result = make_setup(tmp_path, COMPILER, PYTHON=sys.executable, FFTW_ROOT=str(tmp_path))
    assert "sudo apt-get install libfftw3-dev\n" in result.stderr


def test_conda_is_given_only_a_channel_that_exists():
    assert yaml.safe_load((ROOT / "environment.yml").read_text())["channels"] == ["conda-forge"]


def test_every_library_that_is_imported_has_a_lower_bound():
    """A library that is only a transitive dependency could be any version, or be dropped."""
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    bounded = {canonicalize_name(line.partition(">=")[0]) for line in declared if ">=" in line}
    sources = "".join(
        p.read_text() for name in ("core", "sweep") for p in ROOT.glob(f"{name}/**/*.py")
    )
    found = re.findall(r"(?m)^ *(?:from (\w+)[\w.]* import |import (\w+))", sources)
    owners = packages_distributions()
    imported = {canonicalize_name(owners[a or b][0]) for a, b in found if (a or b) in owners}
    assert "numpy" in imported
    assert imported - bounded <= {"spreadlayer", "pydantic-core"}  # pydantic pins its core


def test_the_citation_names_this_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert (citation["version"], citation["license"]) == (project["version"], project["license"])
