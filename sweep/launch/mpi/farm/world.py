"""MPI initialisation, and the division of cores among ranks."""

import os
import socket
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.io.cpu_count import get_allowed_cores
from spreadlayer.sweep.launch.mpi import launchers

#: Variables with the rank count, innermost launcher first: mpiexec may itself use srun.
#: SLURM_NTASKS is excluded, since it is set in a batch script without any launcher.
SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")

#: If a rank dies during MPI_Init, the others would block forever without this timeout.
START_TIMEOUT_S = 600.0

_WATCHDOG = """
import os, select, signal, sys
if not select.select([sys.stdin], [], [], float(sys.argv[1]))[0]:
    print(sys.argv[2], file=sys.stderr, flush=True)
    os.kill(os.getppid(), signal.SIGKILL)
"""

RankAffinity = tuple[str, frozenset[int]]


def join_world(ranks: int | None = None) -> Any:
    """Initialise MPI. The size of COMM_WORLD must equal `ranks`, or the launcher's rank count."""
    try:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise SpreadlayerError(
            f"the farm requires MPI, which failed to load ({str(error).splitlines()[0]}); load "
            "your cluster's MPI module, or run `pip install mpich mpi4py`. "
            "`spreadlayer sweep` works without MPI"
        ) from None
    vendor = MPI.get_vendor()[0]
    if not MPI.Is_initialized():
        _reject_open_mpi_without_pmix(vendor)
        with _kill_on_timeout(START_TIMEOUT_S):
            MPI.Init_thread(MPI.THREAD_FUNNELED)
    world = MPI.COMM_WORLD
    expected = ranks or count_launched_ranks(os.environ)
    if expected is not None and expected != world.size:
        raise SpreadlayerError(
            f"the launcher started {expected} processes, but MPI_COMM_WORLD has size "
            f"{world.size}, so the launcher does not match the library ({vendor}); use "
            "`srun --mpi=pmi2` with MPICH, `srun --mpi=pmix` with Open MPI, or the library's own "
            "mpiexec (for the slurm-mpi profile: farm_launcher in cluster_profiles/cluster.yaml)"
        )
    return world


def _reject_open_mpi_without_pmix(vendor: str) -> None:
    """Under srun without PMIx, Open MPI would abort in MPI_Init, before we can print a hint."""
    started_by_srun = "SLURM_STEP_NUM_TASKS" in os.environ and "SLURM_PROCID" in os.environ
    if vendor != launchers.OPEN_MPI or not started_by_srun or "PMIX_RANK" in os.environ:
        return
    if "PMI_FD" not in os.environ or not launchers.has_open_mpi_pmi2_support():
        launcher = launchers.get_default_launcher(vendor)
        raise SpreadlayerError(f"srun provides no PMIx, which {vendor} requires; use `{launcher}`")


@contextmanager
def _kill_on_timeout(seconds: float) -> Iterator[None]:
    """Kill this process if the block takes longer than `seconds`.

    MPI_Init cannot be interrupted and does not release the GIL, so the timer is a subprocess.
    """
    message = (
        f"spreadlayer: MPI initialisation timed out after {seconds:g} s, so another rank has "
        "probably crashed; the same command resumes the runs"
    )
    command = [sys.executable, "-I", "-S", "-c", _WATCHDOG, str(seconds), message]
    with subprocess.Popen(command, stdin=subprocess.PIPE):  # __exit__ closes the pipe
        yield


def count_launched_ranks(environment: Mapping[str, str]) -> int | None:
    for name in SIZE_VARIABLES:
        if environment.get(name, "").isdigit():
            return int(environment[name])
    return None


def is_bound_to_one_core() -> bool:
    """Return whether this process may use one core of several. Hardware threads count as one."""
    allowed_cores = get_allowed_cores()
    siblings = Path(f"/sys/devices/system/cpu/cpu{min(allowed_cores)}/topology/thread_siblings")
    try:
        mask = int(siblings.read_text().replace(",", ""), 16)
    except OSError, ValueError:
        mask = 1 << min(allowed_cores)
    return all(mask >> core & 1 for core in allowed_cores) and len(allowed_cores) < (
        os.cpu_count() or 1
    )


def count_hosts(world: Any) -> int:
    """A collective operation: every rank must call it."""
    return len(set(world.allgather(socket.gethostname())))


def count_rank_cores(world: Any) -> int:
    """Return the number of cores for this rank. A collective operation."""
    affinity = (socket.gethostname(), get_allowed_cores())
    cores = divide_cores(affinity, world.allgather(affinity))
    for name in ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            cores = min(cores, max(int(os.environ[name]), 1))
    return cores


def divide_cores(affinity: RankAffinity, affinities: Sequence[RankAffinity]) -> int:
    """Divide the cores of `affinity` among the ranks on its host that overlap with it."""
    host, allowed_cores = affinity
    rank_count = sum(1 for other, cores in affinities if other == host and cores & allowed_cores)
    return max(len(allowed_cores) // rank_count, 1)
