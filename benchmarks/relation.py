"""The numbers of docs/relation.md, from the finished sweep of workflows/campaigns/relation.yaml.

    python benchmarks/relation.py results/relation

It prints the page's tables, and copies the campaign's tables to docs/tables.
"""

import sys
from pathlib import Path

import pandas as pd

TABLE_DIRECTORY = Path(__file__).parents[1] / "docs" / "tables"
FAMILY_COLUMNS = ["sigma0", "inclination", "drag_coefficient"]
BUDGET_COLUMNS = ["mass_error", "angular_momentum_error", "energy_error"]
RUN_COLUMNS = [
    *("run_id", "mdot", *FAMILY_COLUMNS, "resolution", "seed", "duration", "status", "trusted"),
    *(*BUDGET_COLUMNS, "cavity_fraction", "numerical_heating", "resolved_dissipation"),
    *("radiated_share", "thickness", "cpu_s", "solver"),
]
PEAK_COLUMNS = [
    *("run_id", "mdot", *FAMILY_COLUMNS, "resolution", "seed", "steady", "t_start_s", "t_stop_s"),
    *("luminosity_erg_s", "mode_name", "harmonic", "peak_hz", "peak_err_hz", "rms", "rms_err"),
    *("quality", "trusted", "limiter", "too_thick"),
]


def format_interval(values: pd.Series, spec: str) -> str:
    """Format a limit and the two ends of its interval."""
    if values.isna().any():
        return "no interval"
    return "{} ({} to {})".format(*(format(value, spec) for value in values)).replace("-", "−")


def print_main_modes(table: pd.DataFrame) -> None:
    for family, rows in table[table["main"].eq(True)].groupby(FAMILY_COLUMNS, sort=False):
        exponent = rows.iloc[0].filter(regex="^extrapolated_exponent")
        print(*family, rows["mode_name"].iloc[0], "a =", format_interval(exponent, ".2f"))
        for _, row in rows.iterrows():
            cells = [
                f"{row['mdot']:g}",
                f"{row['luminosity_erg_s'] / 1e37:.2f}",
                f"{row['peak_hz']:.0f} ± {row['peak_err_hz']:.0f}",
                format_interval(row.filter(regex="^extrapolated_(low_|high_)?hz"), ".0f"),
                format_interval(100 * row.filter(regex="^extrapolated_rms"), ".1f"),
                *map(str, row[["resolution", "replica_count", "limiter", "too_thick"]]),
            ]
            print(f"| {' | '.join(cells)} |")


def main(output_directory: Path) -> None:
    table, relation, steady, runs = (
        pd.read_csv(output_directory / f"{name}.csv")
        for name in ("qpo_table", "relation", "steady", "runs")
    )
    print_main_modes(table)
    standard = relation.query("family == 1 and main")
    print(standard[["resolution", "finest", "exponent", "exponent_err"]].to_string(index=False))
    print(
        f"{len(runs)} runs, {runs['trusted'].sum()} trusted, {runs['cpu_s'].sum() / 3600:.2f} h;"
        f" budget errors up to {runs[BUDGET_COLUMNS].abs().max(axis=None):.2%}"
    )
    exports = {"qpo_table": table, "steady": steady[PEAK_COLUMNS], "runs": runs[RUN_COLUMNS]}
    for name, rows in exports.items():
        rows.to_csv(TABLE_DIRECTORY / f"relation-{name}.csv", index=False, float_format="%.5g")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
