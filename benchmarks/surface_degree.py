"""Error and cost of light curves against `surface_degree`: `python benchmarks/surface_degree.py`.

Each given run is continued from its last snapshot for 20 ms. That interval is observed through
records of several degrees, and compared with the record of all the degrees that the run has.

The default of 32 was chosen on runs of scheme 1. Against degree 42, degrees 16, 24 and 32 changed
the rms of their worst band by 2.4%, 0.16% and 0.08%.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from spreadlayer.core import Parameters, open_run
from spreadlayer.core.numerics.solver import Solver
from spreadlayer.core.numerics.sphere import list_degrees
from spreadlayer.core.observing import surface
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.observing.relativity.lightcurve import compute_lightcurve
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.timing.spectra import compute_power_spectrum

SPAN = 0.02
BANDS = (None, (2.0, 10.0), (10.0, 30.0))
COLATITUDES = (0, 60)


def simulate_record(path: Path) -> tuple[Parameters, np.ndarray]:
    """Return the parameters of the run's continuation, and its record of all degrees."""
    with open_run(path) as run:
        last = len(run.snapshot_time) - 1
        start = float(run.snapshot_time[last])
        changes = {"parent": run.run_id, "start_time": start, "duration": start + SPAN}
        parameters = Parameters(**dict(run.parameters) | changes)
        solver, rows = Solver(parameters, start=run.snapshot(last)), []
    while solver.index < parameters.last_sample:
        solver.advance_sample()
        rows.append(
            surface.encode_surface(solver.sphere, solver.compute_surface(), parameters.l_max)
        )
    return parameters, np.array(rows)


def compute_curves(parameters: Parameters, rows: np.ndarray, degree: int) -> np.ndarray:
    """Return relativistic light curves with the shape (band, colatitude, sample)."""
    truncated = rows[:, :, list_degrees(parameters.l_max) <= degree]

    def compute_curve(observer: Observer) -> np.ndarray:
        return compute_lightcurve(
            parameters, observer, lambda first, stop: truncated[first:stop], len(truncated)
        )

    return np.array(
        [[compute_curve(Observer(c, True, band)) for c in COLATITUDES] for band in BANDS]
    )


def compute_rms(curve: np.ndarray, step: float) -> float:
    """Return the fractional rms in the default band of frequencies."""
    frequency, power = compute_power_spectrum(curve, step)
    in_band = (frequency >= AnalysisSettings().min_hz) & (frequency <= AnalysisSettings().max_hz)
    return float(np.sqrt(power[in_band].sum() * frequency[0]))


def main() -> None:
    """Print a Markdown table for each run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, nargs="+", help="run files")
    parser.add_argument("--degrees", type=int, nargs="+", default=[16, 24, 32])
    options = parser.parse_args()

    for path in options.runs:
        parameters, rows = simulate_record(path)
        compute_all_rms = np.vectorize(compute_rms, signature="(n),()->()")
        reference = compute_curves(parameters, rows, parameters.l_max)
        reference_rms = compute_all_rms(reference, parameters.sample_interval)
        print(f"\n{path.stem}: rms from {reference_rms.min():.1e} to {reference_rms.max():.1e}.")
        print("Largest relative error of the rms (and of the mean luminosity):\n")
        print("| Degree | kB a sample | CPU, ms a sample | Bolometric | 2–10 keV | 10–30 keV |")
        print("|---" * 6 + "|")
        for degree in options.degrees:
            start = time.process_time()
            actual = compute_curves(parameters, rows, degree)
            cpu_ms = (time.process_time() - start) / actual.size * 1e3
            rms_errors = np.abs(
                compute_all_rms(actual, parameters.sample_interval) / reference_rms - 1
            ).max(axis=1)
            mean_errors = np.abs(actual.mean(axis=2) / reference.mean(axis=2) - 1).max(axis=1)
            size = rows[0][:, list_degrees(parameters.l_max) <= degree].nbytes / 1e3
            cells = " | ".join(
                f"{a:.1e} ({b:.0e})" for a, b in zip(rms_errors, mean_errors, strict=True)
            )
            print(f"| {degree} | {size:.1f} | {cpu_ms:.2f} | {cells} |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
