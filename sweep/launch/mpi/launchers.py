"""Selecting a launcher that is compatible with the MPI library that mpi4py loads."""

import re
import shlex
import sys
from pathlib import Path

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.launch.slurm.commands import run_query
from spreadlayer.sweep.launch.slurm.settings import SETTINGS_FILE

OPEN_MPI = "Open MPI"

#: Open MPI 4 and 5 would bind each rank, and so all of its threads, to one core.
_DISABLE_BINDING = (
    "env OMPI_MCA_hwloc_base_binding_policy=none PRTE_MCA_hwloc_default_binding_policy=none"
)

_VENDOR_PROBE_SCRIPT = """
import mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
print(MPI.get_vendor()[0])
"""


def detect_mpi_vendor() -> str | None:
    """Return the vendor, such as "MPICH", or None if no MPI library loads."""
    result = run_query(sys.executable, "-P", "-c", _VENDOR_PROBE_SCRIPT)
    return result.stdout.strip() if result.returncode == 0 else None


def has_open_mpi_pmi2_support() -> bool:
    """Few builds of Open MPI support SLURM's PMI-2."""
    return ":pmix:s2:" in run_query("ompi_info", "--parsable").stdout


def get_default_launcher(vendor: str) -> str:
    result = run_query("srun", "--mpi=list")
    supported_plugins = re.findall(r"\w+", result.stdout + result.stderr)
    plugin = "pmix" if vendor == OPEN_MPI else "pmi2"
    return f"srun --mpi={plugin} --kill-on-bad-exit=1" if plugin in supported_plugins else "mpiexec"


def choose_launcher(configured: str | None) -> str:
    """Return `configured` or the default launcher. Raise if it is known to be incompatible."""
    vendor = detect_mpi_vendor()
    if vendor is None:
        if configured:
            return configured  # the library may be installed on the compute nodes only
        raise SpreadlayerError(
            "the slurm-mpi profile requires MPI, but no MPI library loads; load your cluster's "
            "MPI module, or use --profile slurm"
        )
    launcher = configured or get_default_launcher(vendor)
    if incompatibility := _find_incompatibility(shlex.split(launcher), vendor):
        default_launcher = get_default_launcher(vendor)
        hint = (
            "load that library's module"
            if default_launcher == launcher
            else f"use `{default_launcher}`"
        )
        raise SpreadlayerError(
            f"{SETTINGS_FILE}: farm_launcher: `{launcher}` cannot start {vendor}, since "
            f"{incompatibility}; {hint}"
        )
    return launcher


def _find_incompatibility(arguments: list[str], vendor: str) -> str | None:
    program = Path(arguments[0]).name
    if program == "srun":
        if "--mpi=none" in arguments:
            return "--mpi=none disables communication between ranks"
        if "--mpi=pmi2" in arguments and vendor == OPEN_MPI and not has_open_mpi_pmi2_support():
            return "that library was built without PMI-2"
    elif program.startswith(("mpiexec", "mpirun")):
        result = run_query(arguments[0], "--version")
        if result.returncode == 127:
            return "it is not on PATH"
        other_vendor_pattern = "HYDRA" if vendor == OPEN_MPI else "Open ?(MPI|RTE)"
        if re.search(other_vendor_pattern, result.stdout):
            return "it belongs to another MPI implementation"
    return None


def add_core_options(launcher: str, cores: int) -> str:
    """Return the launcher command with which each rank can use `cores` cores.

    Whether srun inherits that number, and from which variable, differs between SLURM 22.05 and 25.
    --cpus-per-task has the same meaning in all those versions.
    """
    if any(Path(word).name == "srun" for word in shlex.split(launcher)):
        return f"{launcher} --cpus-per-task={cores}"
    return f"{_DISABLE_BINDING} {launcher}"
