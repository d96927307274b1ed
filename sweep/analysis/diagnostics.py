"""Detection of numerical problems among the runs of a campaign."""

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

import pandas as pd

from spreadlayer.core.quantities import MAX_THICKNESS
from spreadlayer.core.storage.migrations import UNKNOWN_DIGEST
from spreadlayer.core.storage.provenance import compute_solver_digest, list_equivalent_digests
from spreadlayer.sweep.analysis.dissipation_flag import has_excess_dissipation
from spreadlayer.sweep.analysis.rows import to_records
from spreadlayer.sweep.catalogue.families import assign_families


class WarningCode(Enum):
    SCHEME_1 = auto()
    TOO_THICK = auto()
    VISCOUS_FALLBACK = auto()
    EXCESS_DISSIPATION = auto()
    MIXED_SOLVERS = auto()
    SOLVER_CHANGED = auto()


class NumericsWarning(NamedTuple):
    """Of `checked_count` runs, those in `run_ids` have the problem `code`."""

    code: WarningCode
    run_ids: tuple[str, ...]
    checked_count: int
    #: The highest resolution of the affected runs, if a finer grid is the fix.
    resolution: int | None = None


def find_numerics_warnings(runs: pd.DataFrame) -> Iterator[NumericsWarning]:
    """Yield a warning for each kind of problem in the rows of runs.csv."""
    if run_ids := tuple(runs.loc[runs["scheme"] == 1, "run_id"]):
        yield NumericsWarning(WarningCode.SCHEME_1, run_ids, len(runs))
    if run_ids := tuple(runs.loc[runs["thickness"] > MAX_THICKNESS, "run_id"]):
        yield NumericsWarning(WarningCode.TOO_THICK, run_ids, len(runs))
    yield from _find_resolution_warnings(runs)
    yield from _find_solver_warnings(runs)


def flag_damped_runs(runs: pd.DataFrame) -> pd.Series:
    """Apply `has_excess_dissipation` to each row of runs.csv."""
    return pd.Series([has_excess_dissipation(run) for run in to_records(runs)], runs.index, bool)


def _find_resolution_warnings(runs: pd.DataFrame) -> Iterator[NumericsWarning]:
    """Runs that a finer, trusted and complete run supersedes are not checked."""
    group = runs["run_id"].map(assign_families(runs, ["resolution"]))
    is_valid = runs["trusted"] & (runs["status"] == "complete")
    finest_resolution = runs["resolution"].where(is_valid, 0).groupby(group).transform("max")
    finest = runs[runs["resolution"] >= finest_resolution]
    has_fallback = finest["viscous_fallback"] > 0
    for code, mask in (
        (WarningCode.VISCOUS_FALLBACK, has_fallback),
        (WarningCode.EXCESS_DISSIPATION, flag_damped_runs(finest) & ~has_fallback),
    ):
        if mask.any():
            resolution = int(finest.loc[mask, "resolution"].max())
            yield NumericsWarning(code, tuple(finest.loc[mask, "run_id"]), len(finest), resolution)


def _find_solver_warnings(runs: pd.DataFrame) -> Iterator[NumericsWarning]:
    """There is no warning if all runs predate the recording of solver digests."""
    recorded = runs.dropna(subset="solver")
    installed, equivalent = compute_solver_digest(), list_equivalent_digests()
    digest_sets = [
        {installed if digest in equivalent else digest for digest in cell.split("+")}
        for cell in recorded["solver"]
    ]
    all_digests = set[str]().union(*digest_sets)
    if len(all_digests) > 1:
        run_ids = tuple(recorded["run_id"][[digests != {installed} for digests in digest_sets]])
        yield NumericsWarning(WarningCode.MIXED_SOLVERS, run_ids, len(runs))
    elif all_digests - {UNKNOWN_DIGEST, installed}:
        yield NumericsWarning(WarningCode.SOLVER_CHANGED, tuple(runs["run_id"]), len(runs))
