"""Under flicker, does a mode's frequency draw parallel tracks against luminosity, or one curve?

spreadlayer sweep workflows/campaigns/parallel-tracks.yaml
python benchmarks/parallel_tracks.py results/parallel-tracks
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from spreadlayer.core import open_run
from spreadlayer.sweep.catalogue.loading import load_catalogue

#: Parallel tracks would be one line for each segment of this length in s, many depletion times.
SEGMENT_S = 0.25
#: The azimuthal number of the tracked mode.
ORDER = 1


def load_mode_peaks(output: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the mode's strongest peak in each window of the flickering run, and the run's series.

    The mode moves so fast that the catalogue's tracks break, so it is picked by its m instead.
    """
    rows = load_catalogue(output).query("name == 'flicker' and detected and trusted")
    rows = rows[rows["azimuthal_m"].fillna(-1) == ORDER].sort_values("peak_rank")
    peaks = rows.drop_duplicates("t_start_s").sort_values("t_start_s")
    with open_run(output / "runs" / f"{peaks['run_id'].iloc[0]}.h5") as run:
        series = pd.DataFrame({name: run.series(name) for name in ("mdot", "luminosity")}, run.time)
    return peaks, series


def fit_power_law(peaks: pd.DataFrame, groups: np.ndarray) -> tuple[float, float, int]:
    """Fit ln f = a ln L + an offset for each group. Return a, Σ residual², and the dof."""
    design = np.column_stack([np.log(peaks["luminosity_erg_s"] / 1e37), pd.get_dummies(groups)])
    solution, squares, *_ = np.linalg.lstsq(design.astype(float), np.log(peaks["peak_hz"]))
    return solution[0], squares[0], len(peaks) - design.shape[1]


def print_f_test(peaks: pd.DataFrame, series: pd.DataFrame) -> None:
    """Print whether parallel power laws fit better than one, by an F test."""
    start, stop = (peaks[name].to_numpy() for name in ("t_start_s", "t_stop_s"))
    rate = series["mdot"]
    groupings = {
        "one power law": np.zeros(len(peaks)),
        f"one for each {SEGMENT_S} s": (start - start[0] + 1e-9) // SEGMENT_S,
        "one for a rising and one for a falling rate": (
            np.interp(stop, rate.index, rate) > np.interp(start, rate.index, rate)
        ),
    }
    fits = {name: fit_power_law(peaks, groups) for name, groups in groupings.items()}
    _, single_squares, single_dof = fits["one power law"]
    print("| Fit | Exponent | Residual, Hz | F-test p-value |\n|---|---|---|---|")
    for name, (exponent, squares, dof) in fits.items():
        residual, added_dof = (
            np.sqrt(squares / dof) * peaks["peak_hz"].mean(),
            single_dof - dof,
        )
        f_statistic = (single_squares - squares) / max(added_dof, 1) / (squares / dof)
        p_value = f"{stats.f.sf(f_statistic, added_dof, dof):.2g}" if added_dof else ""
        print(f"| {name} | {exponent:.2f} | {residual:.0f} | {p_value} |")


def draw_figure(peaks: pd.DataFrame, series: pd.DataFrame, path: Path) -> None:
    """Draw the history, and beside it the mode in the frequency–luminosity plane."""
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    history, plane = figure.subplots(1, 2)
    relative = series / series.mean()
    history.plot(relative["luminosity"], color="#0072b2", linewidth=0.8, label="luminosity")
    history.plot(relative["mdot"], color="black", linestyle="dashed", label="accretion rate")
    history.set(xlabel="Time (s)", ylabel="Relative to the mean")
    history.legend(frameon=False, loc="upper right")
    luminosity, frequency = peaks["luminosity_erg_s"] / 1e37, peaks["peak_hz"]
    plane.errorbar(luminosity, frequency, peaks["peak_err_hz"], fmt="none", ecolor="0.75", zorder=0)
    markers = plane.scatter(luminosity, frequency, c=peaks["t_start_s"], s=20)
    observer_deg = peaks["observer_deg"].iloc[0]
    plane.set(
        xlabel=f"Luminosity seen from {observer_deg:g}° (10³⁷ erg/s)", ylabel="Frequency (Hz)"
    )
    figure.colorbar(markers, label="Time (s)")
    figure.savefig(path, dpi=100)


def main() -> None:
    """Print a Markdown table, and write parallel-tracks.png into the output directory."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="the campaign's output directory")
    output = parser.parse_args().output
    peaks, series = load_mode_peaks(output)
    rate, luminosity = series.std() / series.mean()
    print(f"The rate varies by {rate:.0%} rms, and the luminosity by {luminosity:.0%}.")
    print(
        f"The mode with m = {ORDER} is found in {len(peaks)} windows, from "
        f"{peaks['peak_hz'].min():.0f} to {peaks['peak_hz'].max():.0f} Hz, with a median error of "
        f"{peaks['peak_err_hz'].median():.0f} Hz.\n"
    )
    print_f_test(peaks, series)
    draw_figure(peaks, series, output / "parallel-tracks.png")


if __name__ == "__main__":
    main()
