"""Terminal summary at the end of a sweep: results, problems and output files."""

from collections.abc import Collection
from pathlib import Path

import pandas as pd

from spreadlayer.core.quantities import MAX_THICKNESS
from spreadlayer.core.storage.filesystem.access import path_exists
from spreadlayer.core.storage.migrations import UNKNOWN_DIGEST
from spreadlayer.sweep.analysis.diagnostics import (
    NumericsWarning,
    WarningCode,
    find_numerics_warnings,
)
from spreadlayer.sweep.analysis.main_modes import select_steady_layers
from spreadlayer.sweep.analysis.rows import Record, to_records
from spreadlayer.sweep.campaign.model import Campaign
from spreadlayer.sweep.campaign.points import format_point_counts, load_points
from spreadlayer.sweep.catalogue.decisions import DECISIONS
from spreadlayer.sweep.catalogue.gathered import CATALOGUE, RUNS, STEADY
from spreadlayer.sweep.catalogue.loading import (
    RUNS_FILE,
    STEADY_FILE,
    ResultTables,
    get_shared_results,
    load_table,
)
from spreadlayer.sweep.io.amounts import format_count
from spreadlayer.sweep.presentation.formatting import join_with_and
from spreadlayer.sweep.presentation.tables import qpo, steady_summary, tracks
from spreadlayer.sweep.presentation.tables.registry import list_all_tables

_STATUSES = ("complete", "failed", "partial", "running", "queued", "unreadable")
#: For each kind of problem.
_MAX_LISTED_RUNS = 10
_WARNING_TEMPLATES = {
    WarningCode.SCHEME_1: "{runs} {use} scheme 1, whose viscosity damps resolved flow and can "
    "change the luminosity and frequencies. Sweep into a new output directory for scheme 2.",
    WarningCode.TOO_THICK: "{runs} {are} too thick for the model, with H/R above "
    f"{MAX_THICKNESS:g} (thickness in runs.csv). A finer grid does not help; lower mdot.",
    WarningCode.VISCOUS_FALLBACK: "{runs} used the fallback viscosity (viscous_fallback in "
    "runs.csv); try more than {resolution} latitudes.",
    WarningCode.EXCESS_DISSIPATION: "{runs} may be affected by numerical dissipation "
    "(resolved_dissipation or cavity_fraction in runs.csv); try more than {resolution} latitudes.",
    WarningCode.MIXED_SOLVERS: "{runs} {were} advanced by other solver source than the installed "
    f"one (solver in runs.csv, where {UNKNOWN_DIGEST} is an earlier release), and the tables mix "
    "solvers. Sweep into a new output directory, or remove the files of {run_ids}.",
    WarningCode.SOLVER_CHANGED: "The solver's source has changed since these runs were computed "
    "(solver in runs.csv). Sweep into a new output directory to use the current solver.",
}


def format_campaign_summary(campaign: Campaign, stale_files: Collection[str] = ()) -> str:
    """The files named in `stale_files` are neither read nor listed."""
    results = get_shared_results(campaign.output)
    runs, catalogue, steady = results.runs, results.catalogue, results.steady
    counts = runs["status"].value_counts()
    states = ", ".join(f"{counts[status]} {status}" for status in _STATUSES if status in counts)
    peaks = format_count(int(catalogue["detected"].sum()), "peak")
    windows = format_count(int((catalogue["peak_rank"].fillna(1) == 1).sum()), "window")
    has_steady = not select_steady_layers(steady).empty
    outcomes = _format_point_outcomes(campaign)
    lines = [
        steady_summary.format_steady_summary(qpo.get_findings(results))
        if has_steady
        else steady_summary.format_track_summary(_load_track_fits(results, stale_files)).rstrip(),
        "",
        f"{format_count(len(runs), 'run')}: {states}.",
        *_format_run_problems(runs, steady),
        *outcomes[:1],
        *(f"  {line}" for line in outcomes[1:]),
        *(f"Warning: {text}" for text in collect_numerics_warnings(runs)),
        f"Catalogue: {peaks} in {windows}.",
        "Files:",
        *_format_file_list(campaign.output, has_steady, stale_files),
    ]
    return "\n".join(lines)


def _format_point_outcomes(campaign: Campaign) -> list[str]:
    """Return the outcome counts of the points of `converge`, and the reason for each stop."""
    points = load_points(campaign)
    stopped = [
        f"stopped: {point.name}: {point.outcome.reason}"
        for point in points
        if point.outcome and point.outcome.action == "stopped"
    ]
    if omitted := stopped[_MAX_LISTED_RUNS:]:
        count = format_count(len(omitted), "more point")
        stopped[_MAX_LISTED_RUNS:] = [f"stopped: {count}; see {DECISIONS.files[0]}"]
    return [f"{format_point_counts(points)}.", *stopped] if points else []


def collect_numerics_warnings(runs: pd.DataFrame) -> list[str]:
    """Return a message for each kind of numerical problem in the rows of runs.csv."""
    return [format_numerics_warning(each, len(runs)) for each in find_numerics_warnings(runs)]


def format_numerics_warning(warning: NumericsWarning, run_count: int) -> str:
    """`run_count` is the number of runs in the campaign."""
    code, run_ids, checked_count, resolution = warning
    checked = format_count(checked_count, "run" if checked_count == run_count else "finest run")
    subject = f"{len(run_ids)} of {'' if checked_count == run_count else 'the '}{checked}"
    verbs = {"use": "uses", "are": "is", "were": "was"}
    verbs = verbs if len(run_ids) == 1 else {plural: plural for plural in verbs}
    listed = list(run_ids[:_MAX_LISTED_RUNS])
    if omitted_count := len(run_ids) - len(listed):
        listed.append(format_count(omitted_count, "more run"))
    template = _WARNING_TEMPLATES[code]
    return template.format(
        runs=subject, resolution=resolution, run_ids=join_with_and(listed), **verbs
    )


def _load_track_fits(results: ResultTables, stale_files: Collection[str]) -> pd.DataFrame:
    name = tracks.TABLE.files[0]
    if name not in stale_files and path_exists(results.directory / name):
        return load_table(tracks.TABLE, results.directory)
    return results[tracks.TABLE]


def _format_file_list(directory: Path, has_steady: bool, stale_files: Collection[str]) -> list[str]:
    names = {f"{table.name}.csv": "" for table in (*list_all_tables(), STEADY, CATALOGUE, RUNS)}
    remark = "also .ecsv and .tex" if has_steady else "no accreting run is steady"
    names[qpo.TABLE.files[0]] = f"  (the frequency-luminosity table; {remark})"
    names["report.html"] = ""
    paths = {directory / name: suffix for name, suffix in names.items() if name not in stale_files}
    return [f"  {path}{suffix}" for path, suffix in paths.items() if path_exists(path)]


def _format_run_problems(runs: pd.DataFrame, steady: pd.DataFrame) -> list[str]:
    """Return a line for each run that is failed, unreadable, untrusted, unsteady or annotated."""
    label = runs["run_id"] + (" (" + runs["name"] + ")").fillna("")
    untrusted = runs[~runs["trusted"] & runs["trusted_until_s"].notna()]
    notes = runs["notes"].dropna()
    is_repeated = notes.duplicated(keep=False)
    kinds = {
        "failed": runs["reason"][runs["status"] == "failed"],
        "unreadable, skipped": runs["reason"][runs["status"] == "unreadable"],
        "untrusted": pd.Series(map(_describe_untrusted, to_records(untrusted)), untrusted.index),
        "not steady": _describe_unsteady_runs(runs, steady),
        "note": notes[~is_repeated],
    }
    lines = []
    for kind, details in kinds.items():
        lines += [f"  {kind}: {label[i]}: {details[i]}" for i in details.index[:_MAX_LISTED_RUNS]]
        if len(details) > _MAX_LISTED_RUNS:
            file = STEADY_FILE if kind == "not steady" else RUNS_FILE
            count = format_count(len(details) - _MAX_LISTED_RUNS, "more run")
            lines.append(f"  {kind}: {count}; see {file}")
    counts = notes[is_repeated].value_counts(sort=False)
    lines += [f"  note: {count} runs in {RUNS_FILE}: {note}" for note, count in counts.items()]
    return lines


def _describe_untrusted(run: Record) -> str:
    """runs.csv of earlier releases has no column `untrusted_reason`."""
    parts = (f"from t = {run['trusted_until_s']:g} s on", run["untrusted_reason"])
    return ": ".join(filter(None, parts))


def _describe_unsteady_runs(runs: pd.DataFrame, steady: pd.DataFrame) -> pd.Series:
    """Only complete runs with a `depletion_time` are expected to be steady."""
    expected = runs[(runs["status"] == "complete") & runs["depletion_time"].notna()]
    rows = steady[steady["duration_to_try_s"].notna()].drop_duplicates("run_id")
    texts = {
        row["run_id"]: f"{row['note']}; try duration = {row['duration_to_try_s']:g} s"
        for row in rows.to_dict("records")
    }
    return expected["run_id"].map(texts).dropna()
