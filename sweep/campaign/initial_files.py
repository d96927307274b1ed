"""The initial files of a campaign, and their copies in its output directory.

Jobs read the copies, so that editing or deleting a file does not affect a running sweep.
"""

import json
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters.initial_state import InitialFile
from spreadlayer.core.storage.filesystem.access import is_file, path_exists
from spreadlayer.core.storage.filesystem.atomic import replace_file, write_text
from spreadlayer.core.storage.filesystem.io_retry import StorageError, read_bytes
from spreadlayer.sweep.campaign.model import Campaign, PlannedRun

_DIRECTORY = "initial"
#: Maps each file's path, relative to `_DIRECTORY`, to the copy that the last sweep used.
_INDEX = "sources.json"


def read_initial_file(path: Path, output: Path, notes: list[str]) -> InitialFile:
    """Return the file at `path`, or its copy in `output` if it is missing."""
    copy = _find_last_copy(path, output)
    if copy is not None and not path_exists(path):
        notes.append(f"{path} is missing; using the stored copy {copy}")
        return InitialFile.from_path(copy)
    file = InitialFile.from_path(path)
    if copy is not None and copy.parent.name != _get_copy_path(file).parent.name:
        notes.append(
            f"{path} has changed since the last sweep, so its runs have new ids and restart; "
            f"the earlier arrays are in {copy}"
        )
    return file


def copy_initial_files(campaign: Campaign) -> Campaign:
    """Copy initial files to the output directory, and return a campaign that uses the copies."""
    files = [run.parameters.initial_file for run in campaign.runs]
    if not any(files):
        return campaign
    directory = campaign.output.absolute() / _DIRECTORY
    index, copies = _read_index(directory), {}
    try:
        for file in {file.path: file for file in files if file}.values():
            copies[file.path] = _copy_file(file, directory / _get_copy_path(file))
            index[_build_index_key(Path(file), directory)] = str(_get_copy_path(file))
        write_text(directory / _INDEX, json.dumps(index, indent=1))
    except (OSError, StorageError) as error:
        raise SpreadlayerError(
            f"{campaign.source}: initial_file: cannot store a copy in {directory}: {error}"
        ) from None

    def substitute_copy(run: PlannedRun) -> PlannedRun:
        if (file := run.parameters.initial_file) is None:
            return run
        update = {"initial_file": copies[file.path]}
        return replace(run, parameters=run.parameters.model_copy(update=update))

    runs, points = (
        tuple(map(substitute_copy, group)) for group in (campaign.runs, campaign.points)
    )
    return replace(campaign, runs=runs, points=points)


def _copy_file(file: InitialFile, target: Path) -> InitialFile:
    copy = replace(file, path=str(target))
    try:
        copy.read_flow()
    except SpreadlayerError:
        content = read_bytes(Path(file))
        replace_file(target, lambda temporary: temporary.write_bytes(content))
    return copy


def _get_copy_path(file: InitialFile) -> Path:
    return Path(file.digest[:10], Path(file).name)


def _find_last_copy(path: Path, output: Path) -> Path | None:
    directory = output / _DIRECTORY
    copy = _read_index(directory).get(_build_index_key(path, directory))
    return directory / copy if copy and is_file(directory / copy) else None


def _build_index_key(path: Path, directory: Path) -> str:
    """A relative path stays valid when the project directory is moved."""
    return os.path.relpath(path.parent.resolve() / path.name, directory.resolve())


def _read_index(directory: Path) -> dict[str, str]:
    """A missing or corrupt index is empty. I/O errors propagate, to avoid overwriting it."""
    with suppress(FileNotFoundError, ValueError, AttributeError):
        return {key: str(copy) for key, copy in json.loads(read_bytes(directory / _INDEX)).items()}
    return {}
