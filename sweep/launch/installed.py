"""The workflow and the profiles that are installed with the package."""

import contextlib
import shutil
from importlib.resources import files
from pathlib import Path

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem import access

WORKFLOWS = Path(str(files("spreadlayer.workflows")))
PROFILES = Path(str(files("spreadlayer.cluster_profiles")))
SNAKEFILE = WORKFLOWS / "Snakefile"
MAIN_RULES = WORKFLOWS / "main.smk"

#: The copy of the profiles in a campaign directory or a clone.
LOCAL_PROFILES = Path("cluster_profiles")


def find_profile(name: str) -> Path:
    """Return a profile's directory. A local copy takes precedence over the installed one."""
    for directory in (Path(name), LOCAL_PROFILES / name, PROFILES / name):
        if access.list_directory(directory, "config*.yaml"):
            return directory.absolute()
    raise SpreadlayerError(
        f"--profile: there is no profile {name!r}; "
        "use local, slurm, slurm-mpi, or a directory that contains a Snakemake config.yaml"
    )


def copy_if_absent(source: Path, target: Path) -> bool:
    """Return whether `target` was created. Even a dangling symlink is left unchanged."""
    if is_absent := access.stat_path(target, follow_links=False) is None:
        access.make_directory(target.parent)
        shutil.copyfile(source, target)
    return is_absent


def copy_workflow(directory: Path) -> list[Path]:
    """Make `snakemake --profile slurm` work in `directory`, and return the created paths.

    Existing files are left unchanged.
    """
    copies = {directory / "Snakefile": SNAKEFILE}
    for source in access.list_files_recursively(PROFILES):
        if source.suffix == ".yaml":
            copies[directory / LOCAL_PROFILES / source.relative_to(PROFILES)] = source
    created_paths = [target for target, source in copies.items() if copy_if_absent(source, target)]
    for name in ("slurm", "slurm-mpi"):
        # If the name exists or symlinks are unsupported, --profile cluster_profiles/NAME works.
        with contextlib.suppress(OSError):
            (directory / name).symlink_to(LOCAL_PROFILES / name)
            created_paths.append(directory / name)
    return created_paths
