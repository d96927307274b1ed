"""Checking that a user can continue a sweep that another user has started."""

import os
import shlex
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.access import path_exists
from spreadlayer.sweep.campaign.model import Campaign
from spreadlayer.sweep.io.cache import STATE_DIRECTORY

_WRITTEN_DIRECTORIES = (STATE_DIRECTORY, "logs", "measurements", "points", "runs")
_SNAKEMAKE_DIRECTORY = Path(".snakemake")


def check_output_access(campaign: Campaign) -> None:
    """Raise if another user owns a path that the campaign must write, and has not shared it."""
    roots = [campaign.output / name for name in _WRITTEN_DIRECTORIES]
    if problem := _describe_unshared_path(roots, [campaign.output, _SNAKEMAKE_DIRECTORY]):
        raise SpreadlayerError(f"{campaign.source}: output: {problem}, or choose another `output`")


def check_snakemake_access() -> None:
    """Raise if another user owns Snakemake's state in the working directory."""
    if problem := _describe_unshared_path([_SNAKEMAKE_DIRECTORY], [_SNAKEMAKE_DIRECTORY]):
        raise SpreadlayerError(f"{problem}, or use another working directory")


def _describe_unshared_path(roots: list[Path], chmod_targets: list[Path]) -> str | None:
    """Describe the first path under `roots` that belongs to another user and is not writable."""
    for path in (path for root in roots for path in _iter_written_paths(root)):
        with suppress(OSError):  # the path may be missing, or removed by a running sweep
            if os.access(path, os.W_OK) or (uid := path.stat().st_uid) == os.getuid():
                continue
            owner = f"uid {uid}"
            with suppress(KeyError):
                owner = path.owner()
            targets = [str(target.absolute()) for target in chmod_targets if path_exists(target)]
            return (
                f"{path} belongs to {owner} and is not writable; ask {owner} to run "
                f"`chmod -R g+rwX {shlex.join(targets)}` and use a common group and `umask 002`"
            )
    return None


def _iter_written_paths(root: Path) -> Iterator[Path]:
    """Yield `root` and its descendants, except run files, which are replaced by renaming."""
    yield root
    for parent, directories, files in root.walk():
        yield from (parent / name for name in (*directories, *files) if not name.endswith(".h5"))
