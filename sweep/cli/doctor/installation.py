"""Checks of SHTns, the kernels, the Python packages, MPI and SLURM."""

import os
import re
import shlex
import shutil
import sys
import sysconfig
from collections.abc import Iterator
from importlib import metadata
from importlib.util import find_spec

from packaging.requirements import Requirement

from spreadlayer.sweep.cli.doctor.results import (
    CheckResult,
    ProbeResult,
    build_probe_command,
    run_probe,
)

PIP_INSTALL = f"{shlex.quote(sys.executable)} -m pip install"
TESTED_SHTNS = "3.8"
#: Without these options SHTns builds for a GPU wherever CMake finds a CUDA or HIP toolkit.
REBUILD = (
    f"{PIP_INSTALL} --force-reinstall --no-deps --no-cache-dir --no-binary shtns "
    "-C override=cmake.options.USE_CUDA=OFF -C override=cmake.options.USE_HIP=OFF "
    f"shtns=={TESTED_SHTNS}"
)

#: A correct build has an error of about 1e-14 for coefficients of order 1.
MAX_ROUND_TRIP_ERROR = 1e-10

SLURM_PLUGIN = "snakemake-executor-plugin-slurm"
SLURM_TIMEOUT_S = 20.0


def check_build() -> Iterator[CheckResult]:
    """Check SHTns and then, if it works, the kernels."""
    probe = run_probe(build_probe_command("transform"))
    yield (result := evaluate_transform_probe(probe))
    if result.level == "ok":
        yield evaluate_kernel_probe(run_probe(build_probe_command("solver")))


def evaluate_transform_probe(probe: ProbeResult) -> CheckResult:
    if probe.illegal_instruction:
        text = "crashes with an illegal instruction: it was built for another CPU"
        hint = "rebuild it on this machine, or on the oldest one that will run it:"
    elif probe.failure:
        text = f"fails to run: {probe.failure}"
        hint = (
            "install FFTW (Debian: libfftw3-dev), or load its module and set FFTW_ROOT to its "
            "prefix; if the error persists, run"
        )
    else:
        error = float(probe.lines[-1])
        text = f"the round-trip error of a transform is {error:.0e}"
        if error < MAX_ROUND_TRIP_ERROR:
            version = "".join(re.findall(r"SHTns ([\d.]+)", probe.lines[-2]))
            return CheckResult("ok", "SHTns", f"{version} runs; {text}")
        hint = "rebuild it with CFLAGS unset:"
    return CheckResult("error", "SHTns", text, f"{hint}\n{REBUILD}")


def evaluate_kernel_probe(probe: ProbeResult) -> CheckResult:
    if not probe.failure:
        text = f"the solver runs with 2 threads and the instruction set {probe.lines[-1]}"
        return CheckResult("ok", "kernels", text)
    hint = (
        "rebuild spreadlayer on this machine, with CFLAGS unset. In its source directory:\n"
        f"make clean setup, or {PIP_INSTALL} --force-reinstall --no-deps --no-cache-dir ."
    )
    return CheckResult("error", "kernels", f"the solver fails to run: {probe.failure}", hint)


def check_packages() -> CheckResult:
    """Check the installed versions, and the private names of Snakemake that spreadlayer uses.

    pip only warns when a later installation moves a package out of the required range.
    """
    declared = map(Requirement, metadata.requires("spreadlayer") or ())
    required = [requirement for requirement in declared if requirement.marker is None]
    if mismatches := {r: version for r in required if (version := _find_version_mismatch(r))}:
        text = "; ".join(f"{r.name} is {version}" for r, version in mismatches.items())
        hint = f"{PIP_INSTALL} {shlex.join(map(str, mismatches))}"
        return CheckResult("error", "packages", f"outside the tested versions: {text}", hint)
    if shutil.which("which") is None:
        text = "Snakemake's SLURM plugin requires the program `which`, which is not on PATH"
        return CheckResult("error", "packages", text, "install it, or add /usr/bin to PATH")
    probe = run_probe(build_probe_command("private_names"))
    if missing_names := probe.failure or ", ".join(probe.lines):
        text = f"Snakemake or its SLURM plugin lacks required names: {missing_names}"
        packages = shlex.join(str(r) for r in required if r.name.startswith("snakemake"))
        hint = f"{PIP_INSTALL} --force-reinstall --no-deps {packages}"
        return CheckResult("error", "packages", text, hint)
    text = f"all are in the tested range; Snakemake {metadata.version('snakemake')} is compatible"
    return CheckResult("ok", "packages", text)


def _find_version_mismatch(requirement: Requirement) -> str | None:
    """Return the installed version, or "missing"; None if `requirement` is satisfied."""
    try:
        version = metadata.version(requirement.name)
    except metadata.PackageNotFoundError:
        return "missing"
    return None if requirement.specifier.contains(version, prereleases=True) else version


def check_mpi() -> CheckResult:
    probe = run_probe(build_probe_command("mpi_library"))
    if probe.failure:
        text = f"not found; only `spreadlayer farm` requires it\n({probe.failure})"
        hint = f"on a cluster, load its MPI module; elsewhere, {PIP_INSTALL} mpich"
        return CheckResult("note", "MPI", text, hint)
    library = probe.lines[-1]
    # Search as if this environment were activated. An MPI module loaded later takes precedence.
    scripts, directories = sysconfig.get_path("scripts"), os.get_exec_path()
    path = os.pathsep.join(directories if scripts in directories else [scripts, *directories])
    if launcher := shutil.which("mpiexec", path=path):
        return check_launcher(launcher, library)
    hint = "load the module of this MPI library, or start `spreadlayer farm` with srun"
    return CheckResult("note", "MPI", f"{library} loads, but mpiexec is not on PATH", hint)


def check_launcher(launcher: str, library: str) -> CheckResult:
    probe = run_probe([launcher, "-n", "2", *build_probe_command("mpi_world")])
    if probe.failure:
        text = f"{library} loads, but {launcher} cannot start 2 ranks here: {probe.failure}"
        hint = "check again inside a job with 2 tasks; login nodes often forbid MPI"
        return CheckResult("note", "MPI", text, hint)
    if probe.lines.count("world size 2") != 2:
        text = f"ranks started by {launcher} cannot communicate through {library}"
        hint = (
            "launcher and library must be from one MPI implementation: load only its module, "
            "and on a cluster uninstall the mpich package"
        )
        return CheckResult("error", "MPI", text, hint)
    return CheckResult("ok", "MPI", f"{library}; 2 ranks started by {launcher} communicate")


def check_slurm() -> CheckResult:
    if shutil.which("sbatch") is None:
        hint = "to use a cluster, install spreadlayer there and work on its login node"
        return CheckResult("note", "SLURM", "not found, so campaigns run only locally", hint)
    probe = run_probe(["sinfo", "--noheader", "--format=%P"], SLURM_TIMEOUT_S)
    if probe.failure:
        hint = "to use a cluster, work on a machine where `sinfo` lists its partitions"
        return CheckResult("note", "SLURM", f"installed, but sinfo failed: {probe.failure}", hint)
    if find_spec(SLURM_PLUGIN.replace("-", "_")) is None:
        hint = f"{PIP_INSTALL} {SLURM_PLUGIN}"
        return CheckResult("error", "SLURM", "Snakemake's SLURM plugin is missing", hint)
    return CheckResult("ok", "SLURM", f"responds; partitions: {', '.join(probe.lines)}")
