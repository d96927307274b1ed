"""Do the dissipation warning and the limiter flag mark the results that a finer grid changes?

spreadlayer sweep benchmarks/flags.yaml
python benchmarks/flags.py results/flags results/relation

Each trusted, steady run is compared with the finest of its group, in the leading light curve.
"""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from spreadlayer.sweep.analysis import main_modes
from spreadlayer.sweep.analysis.diagnostics import flag_damped_runs
from spreadlayer.sweep.analysis.replicas import ERROR_COLUMNS
from spreadlayer.sweep.analysis.rows import Record, group_runs_by_resolution, to_records
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS
from spreadlayer.sweep.catalogue.loading import ResultTables

#: Peaks below this fractional rms are ignored.
MIN_RMS = AnalysisSettings().steady_rms_threshold
#: A peak survives if the finer grid has one of its m, within this fraction of its frequency ...
FREQUENCY_TOLERANCE = 0.15
#: ... and this factor of its rms.
RMS_FACTOR = 2.0


def has_matching_peak(peak: Record, others: list[Record], tolerance: float) -> bool:
    """Whether one of `others` matches `peak` in m, frequency and rms, within tolerance or 2σ."""

    def is_consistent(other: Record, name: str, factor: float) -> bool:
        error = math.hypot(*(x[ERROR_COLUMNS[name]] / x[name] for x in (peak, other)))
        return abs(math.log(other[name] / peak[name])) <= max(math.log(factor), 2 * error)

    return any(
        other["azimuthal_m"] == peak["azimuthal_m"]
        and is_consistent(other, "peak_hz", 1 + tolerance)
        and is_consistent(other, "rms", RMS_FACTOR)
        for other in others
    )


def has_result_changed(coarse: list[Record], fine: list[Record]) -> bool:
    """Whether the luminosity, or the strongest fast peak of either run, differs in the other."""
    if (
        abs(fine[0]["luminosity_erg_s"] / coarse[0]["luminosity_erg_s"] - 1)
        > THRESHOLDS.default_tolerance
    ):
        return True
    for run_rows, other in ((coarse, fine), (fine, coarse)):
        fast = [
            x
            for x in select_reportable_peaks(run_rows)
            if x["peak_hz"] > THRESHOLDS.max_slow_mode_hz
        ]
        if fast and not has_matching_peak(
            fast[0], [x for x in other if x["detected"]], THRESHOLDS.default_tolerance
        ):
            return True
    return False


def select_reportable_peaks(rows: list[Record]) -> list[Record]:
    return [row for row in rows if row["harmonic"] == 1 and row["rms"] >= MIN_RMS]


def iter_run_pairs(results: ResultTables) -> Iterator[tuple[list[Record], list[Record]]]:
    """Yield the rows of each run and of the finest of its group."""
    view = main_modes.choose_primary_view(results.steady)
    rows = main_modes.filter_by_view(results.steady, view).query("steady and trusted")
    by_run = {run_id: to_records(run_rows) for run_id, run_rows in rows.groupby("run_id")}
    for group in group_runs_by_resolution(results.runs):
        trusted_runs = [by_run[run_id] for run_id in group.values() if run_id in by_run]
        yield from ((coarse, trusted_runs[-1]) for coarse in trusted_runs[:-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("outputs", nargs="+", type=Path, help="output directories of campaigns")
    runs, peaks = [], []
    for results in map(ResultTables, parser.parse_args().outputs):
        warned = dict(zip(results.runs["run_id"], flag_damped_runs(results.runs), strict=True))
        for coarse, fine in iter_run_pairs(results):
            runs.append((warned[coarse[0]["run_id"]], has_result_changed(coarse, fine)))
            detected = [row for row in fine if row["detected"]]
            peaks += [
                (bool(x["limiter"]), has_matching_peak(x, detected, FREQUENCY_TOLERANCE))
                for x in select_reportable_peaks(coarse)
            ]
    for rows, names in ((runs, ["warned", "changed"]), (peaks, ["flagged", "survived"])):
        print(pd.DataFrame(rows, columns=names).value_counts().unstack(fill_value=0), end="\n\n")


if __name__ == "__main__":
    main()
