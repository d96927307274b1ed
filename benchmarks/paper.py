"""The numbers of docs/paper.md, from those of its campaigns that are finished.

    python benchmarks/paper.py results

It prints the quantities that are not in the catalogue, and writes the small tables to docs/tables.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import theilslopes

from spreadlayer.core import open_run
from spreadlayer.core.constants import KM
from spreadlayer.core.quantities import PROFILES
from spreadlayer.core.storage.run_file.reader import Run
from spreadlayer.sweep import load_catalogue
from spreadlayer.sweep.analysis.flow import compute_reynolds_stress
from spreadlayer.sweep.catalogue.loading import load_runs

TABLE_DIRECTORY = Path(__file__).parents[1] / "docs" / "tables"
#: The campaigns whose runs.csv is exported.
EXPORTED_CAMPAIGNS = ("paper", "envelope")
#: The end of the belt's initial instability, and the end of the next window, in s.
TRANSIENT_END, WINDOW_END = 0.05, 0.075
DISSIPATION_PARAMETERS = ["hyperdiffusion", "diffusion", "viscosity", "shock_viscosity"]
RUN_COLUMNS = [
    *("run_id", "mdot", "sigma0", "inclination", "resolution", "status", "t_reached_s", "trusted"),
    *("trusted_until_s", "mass_error", "angular_momentum_error", "energy_error", "spectral_tail"),
    *("support_limiter", "thermal_limiter", "cavity_fraction", "floor_mass", "viscous_fallback"),
    *("numerical_heating", "resolved_dissipation", "steps", "retries"),
]


def average_profiles(run: Run, start: float, stop: float) -> dict[str, np.ndarray]:
    in_span = (run.profile_time >= start) & (run.profile_time <= stop)
    return {name: run.profile(name)[in_span].mean(axis=0) for name in PROFILES}


def describe_belt(run: Run) -> None:
    """Print the latitude of the peak flux, and the poleward fraction of the Reynolds stress."""
    latitude = 90 - run.colatitude_deg
    for start, stop in ((0.1, 0.3), (0.3, 0.5)):
        mean = average_profiles(run, start, stop)
        poleward = (
            -np.sign(latitude) * compute_reynolds_stress(mean) * np.cos(np.radians(latitude)) ** 2
        )
        peak_latitude = abs(latitude[mean["flux"].argmax()])
        print(
            f"  {start}-{stop} s: flux peaks at latitude {peak_latitude:.0f}°;"
            f" {poleward.clip(0).sum() / np.abs(poleward).sum():.0%} of the stress is poleward"
        )


def compute_belt_latitude(run: Run, maps: dict[str, np.ndarray]) -> np.ndarray:
    """Return the centroid of the momentum relative to the star at each longitude, in rad."""
    latitude = np.radians(90 - run.colatitude_deg)[:, None]
    star_speed = 2 * np.pi * run.parameters.radius * KM / (run.parameters.spin_period or np.inf)
    belt = (
        maps["sigma"] * (maps["v_phi"] - star_speed * np.cos(latitude)).clip(0) * np.cos(latitude)
    )
    return (belt * latitude).sum(axis=0) / belt.sum(axis=0)


def describe_waves(run: Run) -> None:
    """Print the belt's displacement from the equator, and the orientation of the adjacent waves."""
    latitude = np.radians(90 - run.colatitude_deg)[:, None]
    mid_latitudes = (np.abs(latitude) > np.radians(20)) & (np.abs(latitude) < np.radians(60))
    for time in (0.01, 0.02, 0.03, 0.05, 0.08):
        maps = run.maps(int(np.abs(run.snapshot_time - time).argmin()))
        centroid = compute_belt_latitude(run, maps)
        dominant_m = np.abs(np.fft.rfft(centroid))[1:].argmax() + 1
        waves = np.log(maps["sigma"])
        waves -= waves.mean(axis=1, keepdims=True)
        poleward = np.sign(latitude) * np.gradient(waves, latitude[:, 0], axis=0)
        eastward = np.gradient(waves, 2 * np.pi / waves.shape[1], axis=1) / np.cos(latitude)
        # The mean of the squared gradient, as a complex number, has twice the crests' angle.
        squared = (mid_latitudes * np.cos(latitude) * (eastward + 1j * poleward) ** 2).sum()
        print(
            f"  {time} s: belt displaced by {np.degrees(centroid.std()):.2g}° rms, mostly"
            f" with m = {dominant_m}; at latitudes 20-60° ln Σ has waves of rms"
            f" {waves[mid_latitudes[:, 0]].std():.2g}, whose crests lie"
            f" {np.degrees(np.angle(squared)) / 2:.0f}° from the meridians;"
            f" L is {np.interp(time, run.time, run.lightcurve(0)):.3g} erg/s from the pole"
        )


def describe_thin_layer(run: Run) -> None:
    """Print the minimum of Σ, and the mass difference between the hemispheres."""
    latitude = 90 - run.colatitude_deg
    sigma = run.profile("sigma") / run.parameters.sigma0
    mass = sigma * np.cos(np.radians(latitude))
    imbalance = np.abs((mass * np.sign(latitude)).sum(axis=1)) / mass.sum(axis=1)
    for time in (0.05, 0.07, 0.1, 0.2, 0.25, 0.32):
        if time <= run.t_reached:
            i = np.abs(run.profile_time - time).argmin()
            print(
                f"  {time} s: Σ falls to {sigma[i].min():.2g} Σ₀ at latitude"
                f" {abs(latitude[sigma[i].argmin()]):.0f}°; the hemispheres have differed by up to"
                f" {imbalance[: i + 1].max():.2%} of the mass"
            )
    limiter, fallback = run.series("support_limiter").max(), run.series("viscous_fallback").max()
    print(f"  support_limiter up to {limiter:.0%}; viscous_fallback {fallback:g}")


def select_strongest_peaks(output_directory: Path) -> pd.DataFrame:
    """Return one row for each run, observer and window, with its strongest peak if any."""
    rows = load_catalogue(output_directory)
    return rows[rows.peak_rank.fillna(1) == 1]


def describe_cooling(run: Run) -> None:
    """Print the change of the luminosity, and the time in which the layer radiates its heat."""
    heat = (
        4
        * np.pi
        * (run.parameters.radius * KM) ** 2
        * np.average(
            run.maps(0)["energy"].mean(axis=1), weights=np.sin(np.radians(run.colatitude_deg))
        )
    )
    luminosity = run.lightcurve(0)
    print(
        f"  L changes by {luminosity[-1] / luminosity[0] - 1:+.2%} up to {run.t_reached:g} s;"
        f" heat {heat:.2g} erg;"
        f" cooling time {heat / run.series('luminosity')[0]:.2g} s"
    )


def build_dissipation_row(run: Run) -> dict[str, object]:
    """Return the run's settings, and the state of its belt after the initial instability."""
    parameters = run.parameters
    row: dict[str, object] = {name: getattr(parameters, name) for name in DISSIPATION_PARAMETERS}
    row |= {"latitudes": parameters.resolution, "longitudes": parameters.n_longitudes}
    row |= {"seed": parameters.seed, "t_reached_s": min(run.t_reached, WINDOW_END)}
    if run.t_reached > WINDOW_END - 1e-9:
        in_window = (run.time >= TRANSIENT_END) & (run.time < WINDOW_END)
        snapshots = np.flatnonzero((run.snapshot_time > 0) & (run.snapshot_time < WINDOW_END))
        displacements = [compute_belt_latitude(run, run.maps(int(i))).std() for i in snapshots]
        row["luminosity_erg_s"] = run.lightcurve(0)[in_window].mean()
        row["max_belt_displacement_deg"] = np.degrees(max(displacements))
        row["max_thickness"] = run.series("thickness")[run.time < WINDOW_END].max()
        row["trusted"] = run.trusted_until() > WINDOW_END
    return row


def export_table(rows: pd.DataFrame, name: str) -> None:
    rows.to_csv(TABLE_DIRECTORY / f"{name}.csv", index=False, float_format="%.5g")


def export_dissipation_table(output_directory: Path) -> None:
    rows = []
    for path in output_directory.glob("runs/*.h5"):
        with open_run(path) as run:
            rows.append(build_dissipation_row(run))
    table = pd.DataFrame(rows)
    table = table.sort_values([*DISSIPATION_PARAMETERS[::-1], "latitudes", "longitudes", "seed"])
    print(table.to_string(index=False, float_format="%.4g"))
    export_table(table, "paper-dissipation")


def export_method_table(output_directory: Path) -> None:
    """Export each window's strongest peak, and print its pole-on exponent against L."""
    windows = select_strongest_peaks(output_directory)
    columns = ["name", "observer_deg", "t_start_s", "luminosity_erg_s", "fpds_max_hz", "peak_hz"]
    export_table(windows[[*columns, "rms", "trusted"]], "paper-method")
    pole_on = windows[(windows.observer_deg == 0) & (windows.t_start_s > TRANSIENT_END - 1e-9)]
    for name, rows in pole_on.dropna(subset="peak_hz").groupby("name", sort=False):
        luminosity, frequency = rows.luminosity_erg_s, rows.peak_hz
        exponent, _, low, high = theilslopes(np.log(frequency), np.log(luminosity))
        print(
            f"{name}: L from {luminosity.min():.4g} to {luminosity.max():.4g} erg/s;"
            f" Theil-Sen exponent {exponent:.2f} (95%: {low:.2f} to {high:.2f})"
        )


def describe_runs(output_directory: Path) -> None:
    describers = {"3LR": (describe_belt, describe_waves), "3HR": (describe_waves,)}
    describers["3LRoff"] = (describe_cooling,)
    for row in load_runs(output_directory).query("t_reached_s > 0").itertuples():
        print(output_directory.name, row.run_id, row.name)
        with open_run(output_directory / "runs" / f"{row.run_id}.h5") as run:
            is_thin = run.parameters.sigma0 == 1e4
            for describe in (describe_thin_layer,) if is_thin else describers.get(row.name, ()):
                describe(run)


def main(results: Path) -> None:
    finished = {path.parent.name for path in results.glob("*/runs.csv")}
    for name in sorted(finished & {"paper", "paper-method", "paper-thin"}):
        describe_runs(results / name)
    if "paper" in finished:
        columns = [
            "name",
            "t_start_s",
            "luminosity_erg_s",
            "peak_hz",
            "rms",
            "track",
            "fpds_max_hz",
        ]
        peaks = select_strongest_peaks(results / "paper").query("observer_deg == 0")[columns]
        print(peaks.to_string(index=False, float_format="%.4g"))
    if "paper-method" in finished:
        export_method_table(results / "paper-method")
    if "paper-dissipation" in finished:
        export_dissipation_table(results / "paper-dissipation")
    for name in sorted(finished.intersection(EXPORTED_CAMPAIGNS)):
        export_table(pd.read_csv(results / name / "runs.csv")[RUN_COLUMNS], f"{name}-runs")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
