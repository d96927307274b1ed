"""Tables that `compare`, `stability` and `plot` write on demand.

The command calls `record_input_digest` after writing. Once the table is stale, the next sweep or
gather moves its files into `outdated/`, so that they are not mistaken for current results.
"""

from pathlib import Path

from spreadlayer.core.storage.filesystem import access
from spreadlayer.core.storage.filesystem.io_retry import translate_os_errors
from spreadlayer.sweep.catalogue.declaration import Table
from spreadlayer.sweep.catalogue.gathered import STEADY
from spreadlayer.sweep.io import cache

OUTDATED_DIRECTORY = "outdated"

_COMMAND_BY_TABLE = {"comparison": "compare", "energy": "plot CAMPAIGN energy"}


def compute_steady_digest(output_directory: Path) -> str:
    """Return the `inputs` of a table that follows from steady.csv, as the comparison does."""
    steady_digest = cache.compute_file_digest(output_directory / STEADY.files[0])
    return f"{steady_digest} {cache.compute_source_digest('sweep/observations')}"


def record_input_digest(table: Table, output_directory: Path, inputs: str) -> None:
    """Record that the table's current files were computed from `inputs`."""
    cache.store_cached(*_get_cache_entry(table, output_directory, inputs), True)
    for name in table.files:
        access.remove_file(output_directory / OUTDATED_DIRECTORY / name)


def is_table_current(table: Table, output_directory: Path, inputs: str) -> bool:
    """Return whether the table's files are unmodified and were computed from `inputs`."""
    return bool(cache.load_cached(*_get_cache_entry(table, output_directory, inputs)))


def has_table_files(table: Table, output_directory: Path) -> bool:
    return any(access.path_exists(output_directory / name) for name in table.files)


def move_if_outdated(table: Table, output_directory: Path, inputs: str) -> None:
    if is_table_current(table, output_directory, inputs):
        return
    for path in (output_directory / name for name in table.files):
        if access.path_exists(path):
            with translate_os_errors(path):
                access.make_directory(output_directory / OUTDATED_DIRECTORY)
                path.replace(output_directory / OUTDATED_DIRECTORY / path.name)


def describe_outdated_tables(output_directory: Path) -> list[str]:
    """Return a note for each table that was moved to `outdated/` and not regenerated."""
    return [
        f"{path.name} is out of date and was moved to {path.parent}; "
        f"run `spreadlayer {_COMMAND_BY_TABLE.get(path.stem, path.stem)}` to regenerate it"
        for path in sorted(access.list_directory(output_directory / OUTDATED_DIRECTORY, "*.csv"))
    ]


def _get_cache_entry(table: Table, output_directory: Path, inputs: str) -> tuple[Path, str]:
    """Return the path and the key of the table's cache entry."""
    file_digests = [cache.compute_file_digest(output_directory / name) for name in table.files]
    return (
        output_directory / "measurements" / f"{table.name}.basis",
        cache.compute_input_digest(cache.Scope.ANALYSIS, inputs, file_digests),
    )
