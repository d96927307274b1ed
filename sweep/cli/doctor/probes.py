"""Probes that may crash, and therefore run as subprocesses: `python probes.py NAME`."""

import inspect
import pkgutil
import re
import sys
from collections.abc import Callable, Iterator

#: Class → the private attributes that launch/ uses. Most are instance attributes, which are
#: searched for in the source.
REQUIRED_ATTRIBUTES = {
    "snakemake_executor_plugin_slurm:Executor": (
        "run_uuid _submitted_job_clusters wait run_job run_job_pre report_job_success "
        "slurm_logdir get_partition_arg"
    ),
    "snakemake_executor_plugin_slurm:ExecutorSettings": (
        "array_jobs init_seconds_before_status_checks pass_command_as_script keep_successful_logs"
    ),
    "snakemake_interface_executor_plugins.registry.plugin:Plugin": "executor",
    "snakemake.workflow:Workflow": (
        "register_resource global_resources is_main_process non_local_exec overwrite_configfiles "
        "get_rule scheduler modifier main_snakefile dag workdir_init _build_dag executor_plugin "
        "dryrun output_settings create_report"
    ),
    "snakemake.dag:DAG": "forcefiles check_output_mtime ready_jobs queue_input_jobs",
    "snakemake.scheduling.job_scheduler:JobScheduler": (
        "error_callback failed running _executor open_jobs remaining_jobs run _open_jobs "
        "_schedule_reevalutation job_rate_limiter finish_callback"
    ),
    "snakemake.modules:WorkflowModifier": "is_main_snakefile",
    "snakemake.settings.types:ResourceSettings": "local_cores",
    "snakemake.rules:Rule": "restart_times",
    "snakemake.jobs:Job": "attempt restart_times priority shellcmd is_group",
}


def find_missing_names() -> Iterator[str]:
    """Yield each missing attribute, and each overridden method whose parameter count differs."""
    import snakemake.api  # noqa: F401  its other modules can be imported only after this one

    from spreadlayer.sweep.launch.snakemake.workarounds import Executor, PluginExecutor

    for path, names in REQUIRED_ATTRIBUTES.items():
        owner = pkgutil.resolve_name(path)
        yield from (
            f"{owner.__name__}.{name}" for name in names.split() if not _has_attribute(owner, name)
        )
    for name, override in vars(Executor).items():
        if inspect.isfunction(override) and not name.startswith("_"):
            original = getattr(PluginExecutor, name, None)
            if original is None or _count_parameters(original) != _count_parameters(override):
                yield f"Executor.{name}"


def _has_attribute(owner: type, name: str) -> bool:
    if hasattr(owner, name) or name in getattr(owner, "__dataclass_fields__", ()):
        return True
    modules = {inspect.getmodule(base) for base in owner.__mro__}
    return any(
        re.search(rf"\bself\.{name}\b[^=\n]*= ", inspect.getsource(module))
        for module in modules
        if module is not None and module.__name__.startswith("snakemake")
    )


def _count_parameters(function: Callable[..., object]) -> int:
    return len(inspect.signature(function).parameters)


def probe_transform() -> None:
    """Print SHTns's build information, then the error of a synthesis followed by an analysis."""
    import numpy as np

    from spreadlayer.core.numerics.sphere import Sphere, get_build_info

    sphere = Sphere(64)
    spectrum = (np.where(sphere.m == 0, 1, 1 + 1j) / (1 + sphere.l)).astype(np.complex128)
    print(get_build_info())
    print(np.abs(sphere.analyse_scalar(sphere.synthesise_scalar(spectrum)) - spectrum).max())


def probe_solver() -> None:
    """Advance a run by one sample, and print the instruction set of the kernels."""
    from spreadlayer.core.numerics.native import INSTRUCTION_SET
    from spreadlayer.core.numerics.solver import Solver
    from spreadlayer.core.parameters import MIN_RESOLUTION, Parameters

    Solver(Parameters(resolution=MIN_RESOLUTION), threads=2).advance_sample()
    print(INSTRUCTION_SET)


def probe_private_names() -> None:
    """Print each name that Snakemake and its SLURM plugin have lost, of those that we rely on."""
    for name in find_missing_names():
        print(name)


def probe_mpi_library() -> None:
    """Print the vendor and version of the MPI library, without initialising it."""
    import mpi4py

    mpi4py.rc.initialize = False
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    print(name, ".".join(map(str, version)))


def probe_mpi_world() -> None:
    from mpi4py import MPI

    sys.stdout.write(f"world size {MPI.COMM_WORLD.allreduce(1)}\n")


if __name__ == "__main__":
    globals()[f"probe_{sys.argv[1]}"]()
