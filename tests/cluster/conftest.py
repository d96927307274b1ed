"""Real SLURM clusters, each with a login node and two compute nodes in namespaces of their own."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from requirements import require_module, require_program, skip_or_fail

UP_SCRIPT = Path(__file__).with_name("up.sh")

PREEMPTING_CONF = """MinJobAge=2
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
PartitionName=urgent Nodes=node[1-2] PriorityTier=9
PartitionName=secret Nodes=node[1-2] Hidden=YES"""

ACCOUNTING_CONF = """JobRequeue=0
MinJobAge=3600
MaxArraySize=0
AccountingStorageEnforce=limits
PartitionName=brief Nodes=node[1-2] MaxTime=1
PartitionName=elite Nodes=node[1-2] AllowQos=large"""


class Cluster:
    """`login` is the command that runs another one on the login node."""

    def __init__(self, directory, settings):
        self.login = str(directory / "in")
        self._environment = {**os.environ, "D": str(directory), "CPUS": "6", **settings}

    def run_up_script(self, *arguments):
        command = ["bash", UP_SCRIPT, *arguments]
        return subprocess.run(command, env=self._environment, capture_output=True, text=True)

    def run_on_login(self, *command):
        """Return what a command prints on the login node."""
        return subprocess.check_output([self.login, *command], text=True, cwd="/")

    def list_jobs(self, study, fields):
        """Return a line for each job of `study` that SLURM still lists, oldest first."""
        rows = self.run_on_login("squeue", "-ha", "--states=all", "--sort=i", "-o", f"%Z|{fields}")
        pairs = (row.rsplit("|", 1) for row in rows.splitlines())
        return [line for directory, line in pairs if directory == str(study.directory)]


def _start_cluster(**settings):
    if os.geteuid() != 0:
        skip_or_fail("a private SLURM can only be started by root")
    for program in ("slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare", "nsenter"):
        require_program(program)
    # Not pytest's tmp_path: munge requires a world-searchable directory.
    directory = Path(tempfile.mkdtemp(prefix="slurm"))
    directory.chmod(0o755)
    cluster = Cluster(directory, settings)
    try:
        if (started := cluster.run_up_script("up")).returncode != 0:
            skip_or_fail(f"SLURM does not start here: {started.stderr.strip()}")
        yield cluster
    finally:
        cluster.run_up_script("down")
        shutil.rmtree(directory, ignore_errors=True)


@pytest.fixture(scope="module")
def preempting_cluster():
    """No accounting; found only through SLURM_CONF. It preempts jobs, and purges them in 2 s."""
    yield from _start_cluster(HIDDEN_CONF="1", CONF=PREEMPTING_CONF)


@pytest.fixture(scope="module")
def accounting_cluster():
    """It enforces the limits of accounts, has no job arrays, and requeues no job."""
    require_program("slurmdbd")
    require_program("mariadbd")
    for cluster in _start_cluster(ACCT="1", CONF=ACCOUNTING_CONF):
        cluster.run_on_login("sacctmgr", "-i", "add", "qos", "large", "MinTRESPerJob=cpu=4")
        cluster.run_on_login("sacctmgr", "-i", "add", "account", "stars,few")
        cluster.run_on_login("sacctmgr", "-i", "add", "user", "root", "account=stars")
        cluster.run_on_login(
            "sacctmgr", "-i", "add", "user", "root", "account=few", "MaxSubmitJobs=1"
        )
        yield cluster


@pytest.fixture(scope="session")
def libraries(tmp_path_factory):
    """For each MPI library, a command prefix that is equivalent to loading its module."""
    require_module("mpi4py")
    require_program("mpiexec")
    directory = tmp_path_factory.mktemp("openmpi")
    (directory / "mpiexec").symlink_to(require_program("mpiexec.openmpi"))
    return {
        "MPICH": ["env"],
        "Open MPI": [
            *("env", "MPI4PY_LIBMPI=libmpi.so.40", f"PATH={directory}:{os.environ['PATH']}"),
            *("OMPI_ALLOW_RUN_AS_ROOT=1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1"),
        ],
    }
