"""Loading a campaign's gathered tables, and caching the tables that are derived from them."""

from collections.abc import Hashable, Iterable
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters import AXES, Parameters
from spreadlayer.core.storage.filesystem.access import is_directory, path_exists
from spreadlayer.sweep.campaign.model import Campaign
from spreadlayer.sweep.catalogue import columns
from spreadlayer.sweep.catalogue.declaration import LABEL_COLUMNS, Table, apply_dtypes
from spreadlayer.sweep.catalogue.families import fill_point_names
from spreadlayer.sweep.catalogue.gathered import CATALOGUE, GATHERED_TABLES, RUNS, STEADY
from spreadlayer.sweep.io.cache import compute_file_digest
from spreadlayer.sweep.io.formats import read_ecsv_metadata, read_table

if TYPE_CHECKING:
    from spreadlayer.core.storage.run_file.reader import Run

#: A campaign's output directory, given as a path, as the campaign, or as one of its open runs.
type ResultSource = Path | str | Campaign | Run

RUNS_FILE = RUNS.files[0]
STEADY_FILE = STEADY.files[0]


def resolve_result_path(source: ResultSource) -> Path:
    """Return the output directory of a campaign or an open run. A path is unchanged."""
    if isinstance(source, Campaign):
        return source.output
    run_id = getattr(source, "run_id", None)
    if run_id is None:
        return Path(source)
    directory = Path(source).parent.parent
    has_table = path_exists(directory / RUNS_FILE)
    if not has_table or run_id not in set(load_runs(directory)["run_id"]):
        raise SpreadlayerError(
            f"{Path(source)}: the run is in no campaign's {RUNS_FILE}; run `spreadlayer gather` on "
            "its campaign, or measure a single run with `spreadlayer timing`"
        )
    return directory


def _select_source_rows(frame: pd.DataFrame, source: ResultSource) -> pd.DataFrame:
    """Return the rows of an open run, or all rows for any other `source`."""
    run_id: str | None = getattr(source, "run_id", None)
    if run_id is None:
        return frame
    return frame[frame["run_id"] == run_id].reset_index(drop=True)


def load_catalogue(path: ResultSource) -> pd.DataFrame:
    """Return the catalogue in a campaign's output directory, or in a CSV, ECSV or Parquet file.

    There is one row for each run, light curve, time window and peak. Most names end in their
    unit, as `t_start_s`, `peak_hz`, `luminosity_erg_s` and `flux_erg_s_cm2` do. `mdot` is in
    solMass/yr, `sigma0` in g/cm², `inclination` in degrees, and `rms` is a fraction of the mean.
    A catalogue without the column `scheme` is given scheme 1. Raises `SpreadlayerError` if there
    is no readable catalogue at `path`, which may also be a `Campaign`, or an open `Run` of one,
    which selects its own rows.

    >>> catalogue = load_catalogue("results/demo")
    >>> reliable = catalogue.detected & catalogue.trusted & catalogue.limiter.isna()
    >>> peaks = catalogue.loc[reliable, ["mdot", "luminosity_erg_s", "peak_hz", "rms"]]
    """
    source, path = path, resolve_result_path(path)
    if is_directory(path) or not (path.suffix or path_exists(path)):
        path /= next((x for x in CATALOGUE.files if path_exists(path / x)), "catalogue.csv")
    catalogue = _load_typed_table(path, "detected", "a catalogue", ["limiter"])
    return _select_source_rows(catalogue, source)


def load_runs(directory: Path | str) -> pd.DataFrame:
    """Return runs.csv of a campaign's output directory. Absent columns get defaults."""
    runs = _load_typed_table(Path(directory) / RUNS_FILE, "status", "a table of runs", RUNS.columns)
    return runs.assign(**{name: value for name, value in Parameters() if name not in runs})


def load_steady(directory: ResultSource) -> pd.DataFrame:
    """Return the steady states in a campaign's output directory, as steady.csv lists them.

    There is one row for each run, light curve and peak, and a run that is not steady or has no
    peak keeps a row. Most names end in their unit, as `peak_hz` and `luminosity_erg_s` do. `mdot`
    is in solMass/yr, and `rms` is a fraction of the mean. Columns that an older file lacks are
    empty, and a directory without steady.csv gives no rows. `directory` may also be a `Campaign`,
    or an open `Run` of one, which selects its own rows.

    >>> steady = load_steady("results/demo")
    >>> peaks = steady.loc[steady.detected & steady.trusted, ["mdot", "mode", "peak_hz", "rms"]]
    """
    source, directory = directory, resolve_result_path(directory)
    path = directory / STEADY_FILE
    if path_exists(path):
        steady = _load_typed_table(path, "steady", "a table of steady states", STEADY.columns)
        return _select_source_rows(fill_point_names(steady), source)
    if not is_directory(directory):
        raise SpreadlayerError(
            f"{directory}: no such directory; pass a campaign's output directory"
        )
    return STEADY.build_frame([], [*LABEL_COLUMNS, *AXES, "scheme"])


def load_table(table: Table, directory: Path | str) -> pd.DataFrame:
    """Return any declared table from its file. Columns that an older file lacks are empty."""
    frame = read_table(Path(directory) / table.files[0])
    absent = dict.fromkeys(name for name in table.columns if name not in frame)
    return apply_dtypes(frame.assign(**absent), table.all_columns)


def _load_typed_table(
    path: Path, required_column: str, description: str, optional_columns: Iterable[str]
) -> pd.DataFrame:
    """Read a table, and add any absent `optional_columns` as empty columns."""
    frame = read_table(path)
    reason = f"missing column {required_column}"
    if required_column in frame:
        if "resolution" in frame and "scheme" not in frame:
            frame = frame.assign(scheme=1)
        absent = dict.fromkeys(name for name in optional_columns if name not in frame)
        try:
            return columns.apply_known_dtypes(frame.assign(**absent))
        except (ValueError, TypeError) as error:
            reason = str(error)
    raise SpreadlayerError(f"{path}: not {description} ({reason}); run `spreadlayer gather`")


class ResultTables:
    """The gathered tables of an output directory. `results[table]` builds and caches others."""

    def __init__(self, directory: Path | str):
        self.directory = Path(directory)
        self._cache: dict[Table, pd.DataFrame] = {}

    @cached_property
    def runs(self) -> pd.DataFrame:
        return load_runs(self.directory)

    @cached_property
    def catalogue(self) -> pd.DataFrame:
        return load_catalogue(self.directory)

    @cached_property
    def steady(self) -> pd.DataFrame:
        return load_steady(self.directory)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The `analysis` and `observers` of the measurements. Earlier releases recorded none."""
        metadata = read_ecsv_metadata(self.directory / f"{STEADY.name}.ecsv")
        return {key: metadata[key] for key in ("analysis", "observers") if key in metadata}

    def __getitem__(self, table: Table) -> pd.DataFrame:
        if table not in self._cache:
            self._cache[table] = table.build_from_source(self)
        return self._cache[table]


def get_shared_results(directory: Path | str) -> ResultTables:
    """Return the same instance while the gathered files have the same content.

    The tables, the report and the summary of one process thus share one assessment. Callers must
    not modify its frames.
    """
    directory = Path(directory)
    names = (name for table in GATHERED_TABLES for name in table.data_files)
    digests = tuple(compute_file_digest(directory / name) for name in names)
    return _create_results(directory, (directory.absolute(), digests))


@lru_cache(maxsize=1)
def _create_results(directory: Path, _key: Hashable) -> ResultTables:
    return ResultTables(directory)
