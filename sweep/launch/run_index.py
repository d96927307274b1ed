"""An index of the run files' headers, so that a round opens only the files that have changed."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters import RECORDING
from spreadlayer.core.storage.filesystem.access import stat_path
from spreadlayer.core.storage.filesystem.io_retry import StorageError
from spreadlayer.sweep.campaign.model import Campaign
from spreadlayer.sweep.campaign.stored_runs import StoredRunInfo, find_point_runs, list_run_paths
from spreadlayer.sweep.io import cache

#: The parameters in which a stored run may differ from the first run of its point.
_INDEXED_PARAMETERS = ("seed", "resolution", "parent", "start_time", "duration", *RECORDING)


def load_point_runs(campaign: Campaign) -> dict[str, dict[str, StoredRunInfo]]:
    """Return `find_point_runs(campaign)`. An entry lasts until its file's size or ctime changes."""
    path = campaign.output / cache.STATE_DIRECTORY / "run_index.json"
    key = cache.compute_input_digest(cache.Scope.ANALYSIS, _INDEXED_PARAMETERS)
    first_runs = {run.run_id: run.parameters for run in campaign.points}
    # Read before the headers: if a file changes in between, its entry is stale.
    signatures = {x.stem: _read_signature(x) for x in list_run_paths(campaign.output)}
    stored_index = cache.load_cached(path, key) or {}
    current = {
        run_id: entry
        for run_id, (signature, *entry) in stored_index.items()
        if signature == signatures.get(run_id) and entry[0] in first_runs
    }
    found = find_point_runs(campaign, current.keys())
    for run_id, (point_id, status, *values) in current.items():
        changes = dict(zip(_INDEXED_PARAMETERS, values, strict=True))
        parameters = first_runs[point_id].model_copy(update=changes)
        found[point_id][run_id] = StoredRunInfo(parameters, status)
    index: dict[str, list[Any]] = {}
    for point_id, infos in found.items():
        for run_id, (parameters, status) in infos.items():
            if signature := signatures.get(run_id):
                values = [getattr(parameters, name) for name in _INDEXED_PARAMETERS]
                index[run_id] = [signature, point_id, status, *values]
    if index != stored_index:
        with suppress(StorageError):  # the output directory may not be writable
            cache.store_cached(path, key, index)
    return {point_id: dict(sorted(infos.items())) for point_id, infos in found.items()}


def _read_signature(path: Path) -> list[int] | None:
    """Return a file's size and ctime, or None, which leaves any error to `find_point_runs`."""
    with suppress(SpreadlayerError, OSError):
        if status := stat_path(path):
            return [status.st_size, status.st_ctime_ns]
    return None
