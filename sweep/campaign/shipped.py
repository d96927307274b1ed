"""The campaign files that are installed with the package."""

from importlib.resources import files
from pathlib import Path

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.access import is_file, list_directory, path_exists

#: Their directory in a clone, by which the docs name them.
_CLONE_DIRECTORY = Path("workflows", "campaigns")


def get_shipped_directory() -> Path:
    return Path(str(files("spreadlayer.workflows")), "campaigns")


def resolve_campaign_path(path: Path) -> Path:
    """Return `path`, or the installed file if `path` is missing and names a shipped campaign."""
    if path.parent != _CLONE_DIRECTORY or path_exists(path):
        return path
    installed = get_shipped_directory() / path.name
    return installed if is_file(installed) else path


def find_shipped_campaign(name: str) -> Path:
    paths = {path.stem: path for path in list_directory(get_shipped_directory(), "*.yaml")}
    if Path(name).stem not in paths:
        names = ", ".join(sorted(paths))
        raise SpreadlayerError(f"--campaign: no shipped campaign is named {name!r}; use {names}")
    return paths[Path(name).stem]
