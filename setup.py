"""What pyproject.toml cannot say: the packages and data in each directory, and the C extension."""

import os
import runpy
import shutil
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, find_packages, setup

PACKAGE_DIRECTORIES = ("core", "sweep", "workflows", "cluster_profiles")
NOT_DATA = {".py", ".pyc", ".so", ".c", ".h"}


def check_shtns_build() -> None:
    """Exit if pip is about to build SHTns as a dependency on a machine with a CUDA toolkit.

    pip passes no options to a dependency, so CMake would enable CUDA. That build fails with a
    partial toolkit, and is limited to AVX2 with a complete one.
    """
    is_resolving = "dist_info" in sys.argv  # `python -m build` installs no dependency
    is_conda = Path(sys.prefix, "conda-meta").is_dir()  # environment.yml passes the options
    if not is_resolving or is_conda or any(Path(sysconfig.get_path("platlib")).glob("_shtns*")):
        return
    roots = filter(None, map(os.environ.get, ("CUDAToolkit_ROOT", "CUDA_PATH")))
    directories = [*(f"{root}/bin" for root in roots), *os.get_exec_path(), "/usr/local/cuda/bin"]
    if nvcc := shutil.which("nvcc", path=os.pathsep.join(directories)):
        raise SystemExit(
            f"SHTns would find {nvcc} and build for CUDA, which spreadlayer does not use. "
            "Install SHTns first, and then repeat this command:\n"
            "pip install --no-cache-dir -C override=cmake.options.USE_CUDA=OFF "
            "-C override=cmake.options.USE_HIP=OFF 'shtns>=3.8,<3.9'"
        )


def list_packages(directory: str) -> list[str]:
    inner = find_packages(directory, exclude=["toplevel"])
    return [f"spreadlayer.{directory}", *(f"spreadlayer.{directory}.{name}" for name in inner)]


def list_data_files(directory: str) -> list[str]:
    files = [path.relative_to(directory) for path in Path(directory).rglob("*") if path.is_file()]
    return sorted(
        path.as_posix()
        for path in files
        if path.suffix not in NOT_DATA
        and not any(part.startswith(".") or part == "toplevel" for part in path.parts)
    )


def list_kernel_files(pattern: str) -> list[str]:
    return sorted(path.as_posix() for path in Path("core/kernels").glob(pattern))


# No -march=native: the kernels choose their vector instructions when they are loaded.
# The compiler may reorder arithmetic, and take 0 × x to be 0. The integrator tests for NaN itself.
ARITHMETIC = [
    *("-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"),
    *("-ffinite-math-only", "-fno-signed-zeros", "-fassociative-math"),
]


def define_kernels() -> Extension:
    provenance = runpy.run_path("core/storage/provenance.py")
    return Extension(
        "spreadlayer.core._kernels",
        sources=list_kernel_files("*.c"),
        depends=list_kernel_files("*.h"),
        define_macros=[("SOURCE_DIGEST", provenance["compute_kernel_digest"]())],
        extra_compile_args=["-O3", "-fopenmp", *ARITHMETIC],
        extra_link_args=["-fopenmp"],
        libraries=["m"],
    )


# An older Python cannot parse provenance.py. It gets only the metadata, from which pip reports
# the unmet `requires-python`.
IS_SUPPORTED_PYTHON = sys.version_info >= (3, 14)

if IS_SUPPORTED_PYTHON:
    check_shtns_build()
setup(
    packages=[
        "spreadlayer",
        *(name for directory in PACKAGE_DIRECTORIES for name in list_packages(directory)),
    ],
    package_data={
        f"spreadlayer.{directory}": list_data_files(directory) for directory in PACKAGE_DIRECTORIES
    },
    ext_modules=[define_kernels()] if IS_SUPPORTED_PYTHON else [],
)
