"""Checking a deposit: its checksums, and that its tables follow from its runs."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, NamedTuple

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.access import list_directory, path_exists
from spreadlayer.sweep.deposit import layout
from spreadlayer.sweep.deposit.container import Container, open_container
from spreadlayer.sweep.io.versions import VERSION_KEY, check_version

if TYPE_CHECKING:
    import pandas as pd

#: Allows for the rounding of another machine or library, which the fits of peaks amplify.
RELATIVE_TOLERANCE = 1e-4
_MAX_LISTED = 100


class VerificationResult(NamedTuple):
    file_count: int
    #: The tables that were regenerated and agree. None if the deposit has no runs.
    table_names: list[str] | None


def verify_deposit(path: Path, *, check_tables: bool) -> VerificationResult:
    """Raise `SpreadlayerError`, naming each file that differs, unless the deposit is intact."""
    with open_container(path) as container:
        _raise_differences(f"{path} does not match its checksums", container.iter_differences())
        campaign_name, version = _read_metadata(container, path)
        file_count = len(container.checksums)
        if not any(name.startswith(f"{layout.RUN_DIRECTORY}/") for name in container.checksums):
            return VerificationResult(file_count, None)
        if not check_tables:
            return VerificationResult(file_count, [])
        with TemporaryDirectory(prefix="spreadlayer-") as temporary:
            pairs = _regenerate_tables(container, campaign_name, Path(temporary))
            _raise_differences(
                f"{path} matches its checksums, but the regenerated tables differ; it was written "
                f"by spreadlayer {version}, so compare the versions in {layout.METADATA_FILE}",
                (
                    (name, difference)
                    for name, paths in pairs.items()
                    if (difference := _describe_table_difference(*paths))
                ),
            )
    return VerificationResult(file_count, list(pairs))


def _raise_differences(summary: str, differences: Iterable[tuple[str, str]]) -> None:
    lines = [f"{name if name.isprintable() else ascii(name)}: {x}" for name, x in differences]
    if len(lines) > _MAX_LISTED:
        lines[_MAX_LISTED:] = [f"and {len(lines) - _MAX_LISTED:,} more"]
    if lines:
        raise SpreadlayerError("\n  ".join([f"{summary}:", *lines]))


def _read_metadata(container: Container, path: Path) -> tuple[str, str]:
    """Return the name of the campaign file, and the version of spreadlayer that wrote it."""
    try:
        content = json.loads(container.read_text(layout.METADATA_FILE))
        check_version(path, content[VERSION_KEY], layout.FORMAT_VERSION)
        if content["campaign"] in container.checksums:
            return content["campaign"], repr(content["versions"]["spreadlayer"])
    except ValueError, KeyError, TypeError, RecursionError:
        pass
    raise SpreadlayerError(f"{path}: {layout.METADATA_FILE} does not describe a deposit")


def _regenerate_tables(
    container: Container, campaign_name: str, directory: Path
) -> dict[str, tuple[Path, Path]]:
    """Return the deposited and the regenerated file of each CSV table that `gather` writes."""
    study, prefixes = directory / "study", (layout.INPUT_DIRECTORY, layout.RUN_DIRECTORY)
    for name in container.checksums:
        if name == campaign_name or name.startswith(tuple(f"{x}/" for x in prefixes)):
            container.extract_member(name, study / name)
    environment = dict.fromkeys(("TMPDIR", "XDG_CACHE_HOME", "MPLCONFIGDIR"), str(directory))
    environment["PYTHONDONTWRITEBYTECODE"] = "1"
    layout.regenerate_tables(study, campaign_name, with_report=False, environment=environment)
    pairs = {}
    for regenerated in sorted(list_directory(study / layout.OUTPUT_DIRECTORY, "*.csv")):
        name = regenerated.relative_to(study).as_posix()
        pairs[name] = directory / "deposited" / regenerated.name, regenerated
        if name in container.checksums:
            container.extract_member(name, pairs[name][0])
    return pairs


def _describe_table_difference(deposited_path: Path, regenerated_path: Path) -> str | None:
    from spreadlayer.sweep.io.formats import read_table  # loads pandas

    if not path_exists(deposited_path):
        return "missing"
    deposited, regenerated = read_table(deposited_path), read_table(regenerated_path)
    if len(deposited) != len(regenerated):
        return f"has {len(deposited):,} rows, and the runs give {len(regenerated):,}"
    names = list(_iter_differing_columns(deposited, regenerated))
    return f"differs in {', '.join(names)}" if names else None


def _iter_differing_columns(deposited: pd.DataFrame, regenerated: pd.DataFrame) -> Iterator[str]:
    """Compare numbers, flags and verdicts. Estimated CPU times depend on the machine."""
    import numpy as np
    import pandas as pd

    for name, values in regenerated.items():
        if name not in deposited:
            yield str(name)
        elif str(name).endswith("cpu_s"):
            continue
        elif pd.api.types.is_numeric_dtype(values):
            other = pd.to_numeric(deposited[name], errors="coerce")
            new, old = (x.to_numpy(float, na_value=np.nan) for x in (values, other))
            if not np.allclose(new, old, rtol=RELATIVE_TOLERANCE, atol=0, equal_nan=True):
                yield str(name)
        elif str(name).endswith("verdict") and not values.equals(deposited[name]):
            yield str(name)
