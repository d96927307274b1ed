"""The runs in an output directory, and whether a campaign created them under other defaults."""

from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters import FIRST_SCHEME, Parameters
from spreadlayer.core.storage.filesystem.access import is_directory, list_directory, path_exists
from spreadlayer.core.storage.filesystem.io_retry import is_disk_error
from spreadlayer.sweep.campaign.model import Campaign

#: Top-level keys of a campaign file with their values, as text.
type Settings = Mapping[str, str]

_PAPER_SETTINGS = {"model": "paper", "equations": "paper"}
#: The defaults of each release. The last is that of a campaign whose inferred model has changed.
_OTHER_DEFAULTS: tuple[Settings, ...] = (
    _PAPER_SETTINGS,
    _PAPER_SETTINGS | {"scheme": str(FIRST_SCHEME)},
    {"model": "steady"},
)

#: The tables that list their runs' scheme. Those from before scheme 2 lack that column.
_TABLES = ("runs.csv", "catalogue.parquet", "catalogue.csv", "catalogue.ecsv")


@dataclass(frozen=True)
class BlockedCampaign(Campaign):
    """A campaign whose stored results can be read, but which must not be simulated as written."""

    reason: str = ""

    @classmethod
    def from_campaign(cls, campaign: Campaign, reason: str) -> Self:
        """Return `campaign` with `reason`, which also becomes its first note."""
        values = {name: getattr(campaign, name) for name in Campaign.__dataclass_fields__}
        values["notes"] = (reason, *campaign.notes)
        return cls(**values, reason=reason)


def match_stored_defaults(
    campaign: Campaign | None,
    output: Path,
    given_keys: Set[str],
    expand_with: Callable[[Settings], Campaign],
) -> BlockedCampaign | None:
    """Return the campaign under other defaults, if they reuse more of the runs in `output`.

    `campaign` is None if it is invalid under the current defaults. `expand_with` expands it with
    added settings, and `given_keys` are never replaced. Runs are matched by their file names, so
    the cost is one directory listing and, only if it has other runs, up to three expansions.
    """
    stored_ids = {path.stem for path in list_run_paths(output)}
    if not stored_ids:
        return None
    best_score = _score_reuse(campaign, stored_ids) if campaign else (0, True)
    if best_score[1] and best_score[0] in (len(stored_ids), campaign and len(campaign.runs)):
        return None

    def try_expand_with(settings: Settings) -> Campaign | None:
        with _skip_unreadable():
            return expand_with(settings)
        return None

    best = None
    for defaults in _OTHER_DEFAULTS:
        settings = {key: value for key, value in defaults.items() if key not in given_keys}
        candidate = try_expand_with(settings) if settings else None
        if candidate and (score := _score_reuse(candidate, stored_ids)) > best_score:
            best, best_score = (candidate, settings), score
    if best is None:
        return None

    candidate, settings = best
    for key in list(settings):
        fewer_settings = {name: value for name, value in settings.items() if name != key}
        reduced = try_expand_with(fewer_settings) if fewer_settings else None
        if reduced and reduced.runs == candidate.runs:
            candidate, settings = reduced, fewer_settings
    lines = " and ".join(f"`{key}: {value}`" for key, value in settings.items())
    return BlockedCampaign.from_campaign(
        candidate,
        f"{output} contains runs that this campaign created under other defaults. To keep them, "
        f"add {lines} to the campaign; to simulate with the current defaults, name a new `output`",
    )


def _score_reuse(campaign: Campaign, stored_ids: Set[str]) -> tuple[int, bool]:
    """Return how many of the campaign's runs are stored, and whether their duration matches.

    The default duration is the one default that is not part of a run id. Only one header is read.
    """
    reused = [run for run in campaign.runs if run.run_id in stored_ids]
    durations = campaign.model_defaults.get("duration", ())
    run = next((run for run in reused if run.parameters.duration in durations), None)
    stored = _read_parameters(campaign.run_path(run.run_id)) if run else None
    return len(reused), not (run and stored) or stored.duration == run.parameters.duration


def block_other_scheme(campaign: Campaign) -> Campaign:
    """Block a campaign that names a scheme, if it would replace the results of another one."""
    output, paths = campaign.output, list_run_paths(campaign.output)
    if any(path.stem in campaign.by_id for path in paths):
        return campaign
    schemes = {run.parameters.scheme for run in campaign.runs}
    stored_schemes = _read_table_schemes(output)
    if not stored_schemes and (stored := next(filter(None, map(_read_parameters, paths)), None)):
        stored_schemes = {stored.scheme}
    if not stored_schemes or stored_schemes & schemes:
        return campaign
    scheme, stored_scheme = min(schemes), min(stored_schemes)
    reason = (
        f"{output} contains results of scheme {stored_scheme}, whose tables scheme {scheme} would "
        f"replace. To keep those runs, write `scheme: {stored_scheme}`; to simulate with scheme "
        f"{scheme}, name a new `output`"
    )
    if is_directory(subdirectory := output / f"scheme-{scheme}"):
        reason += f", or write `output: {subdirectory}` for the runs that are stored there"
    return BlockedCampaign.from_campaign(campaign, reason)


def list_run_paths(output: Path) -> list[Path]:
    """Return the paths of the directory's runs, including those that have only checkpoints."""
    names = set()
    with _skip_unreadable():
        names = {path.name.removesuffix(".checkpoints") for path in list_directory(output / "runs")}
    return [output / "runs" / name for name in sorted(names) if name.endswith(".h5")]


class StoredRunInfo(NamedTuple):
    """A run file's header. Unless the run is finished, `duration` is the time that it reached."""

    parameters: Parameters
    status: str

    @property
    def is_finished(self) -> bool:
        return self.status != "partial"

    def covers(self, run: Parameters) -> bool:
        """Return whether `run`, which has the same id, requires no further simulation."""
        return self.status == "failed" or self.parameters.last_sample >= run.last_sample


def compute_point_key(run: Parameters) -> str:
    """Return a key that is equal for all grids, seeds and refinements of one point."""
    root = {"resolution": 0, "seed": 0, "parent": None, "start_time": 0.0}
    return run.model_copy(update=root).run_id


def find_point_runs(
    campaign: Campaign, skipped_ids: Set[str] = frozenset()
) -> dict[str, dict[str, StoredRunInfo]]:
    """Return the readable run files of each point, by its first run's id and then by run id."""
    from spreadlayer.core.storage.run_file import status  # loads NumPy

    point_ids = {compute_point_key(run.parameters): run.run_id for run in campaign.points}
    # A run id starts with the rate, the surface density and the tilt.
    prefixes = {run.run_id.rpartition("_n")[0] for run in campaign.points}
    found: dict[str, dict[str, StoredRunInfo]] = {run.run_id: {} for run in campaign.points}
    for path in list_run_paths(campaign.output):
        if path.stem in skipped_ids or path.stem.rpartition("_n")[0] not in prefixes:
            continue
        header = None
        with (
            _skip_unreadable(),
            status.scan_run(status.resolve_run_path(path), header_only=True) as scan,
        ):
            header = scan.file.header if scan.file else None
        if header is None or (run := header.parameters).run_id != path.stem:
            continue
        if point_id := point_ids.get(compute_point_key(run)):
            if not header.failed and header.index != run.last_sample:
                run = run.model_copy(update={"duration": float(f"{header.t_reached:.12g}")})
            found[point_id][path.stem] = StoredRunInfo(run, header.status)
    return found


def _read_parameters(path: Path) -> Parameters | None:
    """Return None for a run that cannot be read, which `status` reports."""
    from spreadlayer.core.storage.run_file.status import read_stored_header  # loads NumPy

    with _skip_unreadable():
        if header := read_stored_header(path):
            return header.parameters
    return None


@contextmanager
def _skip_unreadable() -> Iterator[None]:
    """Suppress errors of invalid or corrupt input, but not those of a failing disk."""
    try:
        yield
    except (SpreadlayerError, OSError) as error:
        if is_disk_error(error):
            raise


def _read_table_schemes(output: Path) -> set[int]:
    """Return the schemes in the first result table that can be read."""
    for path in (output / name for name in _TABLES):
        with _skip_unreadable(), suppress(ValueError):
            if not path_exists(path):
                continue
            from spreadlayer.sweep.io.formats import read_table  # loads pandas

            table = read_table(path)
            # A user's input table may have the same name.
            if {"run_id", "resolution", "trusted"} <= set(table.columns) and len(table):
                return set(map(int, table["scheme"])) if "scheme" in table else {FIRST_SCHEME}
    return set()
