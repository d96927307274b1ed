"""The format version of stored tables and cache files."""

from pathlib import Path

from spreadlayer.core.errors import SpreadlayerError

VERSION_KEY = "format_version"


def check_version(path: Path, version: int, max_version: int) -> None:
    """Raise `SpreadlayerError` if the `version` of the file at `path` exceeds `max_version`."""
    if version > max_version:
        raise SpreadlayerError(
            f"{path}: {VERSION_KEY} {version} is newer than this spreadlayer reads "
            f"({max_version}); update spreadlayer"
        )
