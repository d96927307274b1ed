"""Whether the errors of pooled replicas, and the intervals from coarse grids, hold on real runs.

spreadlayer sweep workflows/campaigns/steady-repeats.yaml
python benchmarks/replicas.py results/steady-repeats

The method was fixed before the runs were measured.

Agreement. The 8 seeds of each rate and grid are split in order into sets of 2 and of 4. Each set
is pooled as the tables do, for the main mode. Two disjoint sets agree if they differ by less than
twice their errors in quadrature. The test is on the independent pairs (sets 0 and 1, 2 and 3), and
fails if so few agree that a one-sided binomial test rejects 95% at p < 0.05, for any quantity. The
fraction over all disjoint pairs is more precise, but its pairs are not independent. No run is
omitted, except that a set pools only its steady and trusted runs, and all omissions are counted.

Intervals. The seeds 0-3 and 4-7 of each rate give two independent ladders of 48, 64 and 96
latitudes. The reference pools the finished runs at 192 latitudes with the one in
docs/tables/continued-steady.csv. It is `inside` if it lies in the 95% interval of the limit, and
`compatible` if it does within two of its own errors. It has its own bias, so it is not the limit.
"""

import argparse
import math
from collections.abc import Iterator
from itertools import batched, combinations
from pathlib import Path

import pandas as pd
from scipy.stats import binom

from spreadlayer.sweep.analysis.convergence.extrapolation import extrapolate_limit
from spreadlayer.sweep.analysis.convergence.steady import get_error
from spreadlayer.sweep.analysis.replicas import pool_rows
from spreadlayer.sweep.analysis.rows import to_records
from spreadlayer.sweep.catalogue.loading import load_runs, load_steady

REFERENCE_FILE = Path(__file__).parents[1] / "docs" / "tables" / "continued-steady.csv"
REFERENCE_QUERY = (
    "resolution == 192 and sigma0 == 1e4 and inclination == 0 and drag_coefficient == 1e-4 "
    "and mode == 1 and harmonic == 1"
)
QUANTITIES = {"frequency": "peak_hz", "rms": "rms", "quality": "quality"}


def extract_estimates(row: dict) -> dict[str, tuple[float, float]]:
    """Return each quantity's value and error."""
    return {name: (row[column], get_error(row, column)) for name, column in QUANTITIES.items()}


def pool_seeds(rows: list[dict], seeds: tuple[int, ...], mode: int) -> dict | None:
    """Return the estimates of `mode` from the valid runs of `seeds`, or None if none has it."""
    valid = [row for row in rows if row["seed"] in seeds and row["steady"] and row["trusted"]]
    peaks = [row for row in valid if row["mode"] == mode and row["harmonic"] == 1]
    return extract_estimates(pool_rows(peaks, valid)) if peaks else None


def iter_comparisons(steady: pd.DataFrame, mode: int) -> Iterator[dict]:
    """Yield the difference, in errors, of each quantity between each two disjoint sets."""
    for (mdot, resolution), group in steady.groupby(["mdot", "resolution"]):
        rows, seeds = to_records(group), sorted(set(group["seed"]))
        for size in (1, 2, 4):
            pooled = {x: pool_seeds(rows, x, mode) for x in combinations(seeds, size)}
            sets = batched(seeds, size, strict=False)
            independent = set(batched(sets, 2, strict=False))
            for a, b in combinations(pooled, 2):
                for quantity in QUANTITIES if set(a).isdisjoint(b) else ():
                    deviation = math.nan
                    if pooled[a] and pooled[b]:
                        (x, x_error), (y, y_error) = pooled[a][quantity], pooled[b][quantity]
                        deviation = abs(x - y) / math.hypot(x_error, y_error)
                    yield {
                        "mdot": mdot, "resolution": resolution, "size": size, "quantity": quantity,
                        "is_independent": (a, b) in independent, "deviation": deviation,
                    }  # fmt: skip


def summarise_agreement(comparisons: pd.DataFrame) -> pd.DataFrame:
    keys = ["size", "quantity"]
    measured = comparisons.dropna().assign(agrees=lambda x: x["deviation"] < 2)
    independent = measured[measured["is_independent"]].groupby(keys)["agrees"]
    table = pd.DataFrame({"agree": independent.sum(), "pairs": independent.count()})
    table["without_peak"] = comparisons.groupby(keys)["is_independent"].sum() - table["pairs"]
    table["p_value"] = binom.cdf(table["agree"], table["pairs"], 0.95)
    table["all_pairs"] = measured.groupby(keys)["agrees"].mean()
    table["all_pairs_within_one"] = (
        (measured["deviation"] < 1).groupby([measured[key] for key in keys]).mean()
    )
    return table


def iter_intervals(steady: pd.DataFrame, mode: int) -> Iterator[dict]:
    """Yield each ladder's interval of each quantity, with the reference at 192 latitudes."""
    references = pd.read_csv(REFERENCE_FILE).query(REFERENCE_QUERY)
    for mdot, group in steady.groupby("mdot"):
        valid = to_records(group.query("resolution == 192 and steady and trusted"))
        peaks = [row for row in valid if row["mode"] == mode and row["harmonic"] == 1]
        stored = to_records(references[references["mdot"] == mdot])
        reference_row = pool_rows(stored + peaks, stored + valid)
        reference = extract_estimates(reference_row)
        for seeds in batched(sorted(set(steady["seed"])), 4, strict=True):
            grids = group.query("resolution < 192").groupby("resolution")
            pooled = {n: x for n, rows in grids if (x := pool_seeds(to_records(rows), seeds, mode))}
            for quantity in QUANTITIES:
                value, error = reference[quantity]
                row = {"mdot": mdot, "first_seed": seeds[0], "quantity": quantity}
                row |= {"reference": value, "reference_error": error}
                row["reference_runs"] = reference_row["replica_count"]
                row |= dict.fromkeys(
                    ("low", "high", "half_width", "inside", "compatible"), math.nan
                )
                if len(pooled) >= 3:
                    values, errors = zip(*(x[quantity] for x in pooled.values()), strict=True)
                    limit = extrapolate_limit(list(pooled), values, errors)
                    row |= {"low": limit.low, "high": limit.high, "half_width": limit.half_width}
                    row["inside"] = limit.low <= value <= limit.high
                    row["compatible"] = limit.low - 2 * error <= value <= limit.high + 2 * error
                yield row


def count_runs(steady: pd.DataFrame, mode: int) -> pd.DataFrame:
    """Return for each rate and grid how many runs are valid and have the mode, and their start."""
    is_valid = steady["steady"] & steady["trusted"]
    table = steady.assign(
        valid=is_valid,
        has_mode=is_valid & (steady["mode"] == mode).fillna(False),
        dropped_s=steady["t_start_s"] - steady["start_time"],
    )
    runs = table.groupby(["mdot", "resolution", "run_id"])[["valid", "has_mode", "dropped_s"]].max()
    return runs.groupby(["mdot", "resolution"]).agg(
        runs=("valid", "size"),
        valid=("valid", "sum"),
        has_mode=("has_mode", "sum"),
        median_dropped_s=("dropped_s", "median"),
        max_dropped_s=("dropped_s", "max"),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="the output directory of steady-repeats.yaml")
    output = parser.parse_args().output
    steady, runs = load_steady(output), load_runs(output)
    finished = runs.loc[runs["status"].isin(["complete", "failed"]), "run_id"]
    print(f"{len(finished)} of {len(runs)} runs are finished", end="\n\n")
    steady = steady[steady["run_id"].isin(finished)]
    mode = 1  # the main mode of a campaign
    print(count_runs(steady, mode).to_string(), end="\n\n")
    comparisons = pd.DataFrame(iter_comparisons(steady, mode))
    print(summarise_agreement(comparisons).round(3).to_string(), end="\n\n")
    intervals = pd.DataFrame(iter_intervals(steady, mode))
    print(intervals.to_string(index=False, float_format="{:.3g}".format), end="\n\n")
    summary = intervals.groupby("quantity").agg(
        ladders=("mdot", "size"),
        intervals=("inside", "count"),
        inside=("inside", "sum"),
        compatible=("compatible", "sum"),
        median_half_width=("half_width", "median"),
    )
    print(summary.to_string())


if __name__ == "__main__":
    main()
