"""The convergence table of docs/paper.md: the main model against grid, dissipation and seed.

    python benchmarks/main_model.py results

It needs the finished campaigns convergence, dissipation, repeats and paper.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from spreadlayer.core import Parameters, open_run
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.storage.run_file.reader import Run
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.catalogue.single_file import analyse_run

TABLE_PATH = Path(__file__).parents[1] / "docs" / "tables" / "main-model.csv"
VARIED_PARAMETERS = [
    "resolution",
    "perturbation",
    "seed",
    "viscosity",
    "diffusion",
    "shock_viscosity",
]
#: The belt counts as broken up once the pole-on luminosity passes this, in erg/s.
BREAK_UP_LUMINOSITY = 1.1e38
#: Peaks are fitted between these times, in s. The first span suits the short run at 256 latitudes.
SPANS = ((0.04, 0.08), (0.1, 0.15))
#: For each mode: the observer's colatitude, the order m, and the search band in Hz.
MODES = {"m0": (0, 0, 700, 1000), "m1": (60, 1, 1100, 1700)}


def is_main_model(parameters: Parameters) -> bool:
    others = {name: getattr(parameters, name) for name in [*VARIED_PARAMETERS, "tracer"]}
    return parameters.run_id == Parameters(**others).run_id


def measure_frequencies(run: Run, start: float, stop: float) -> dict[str, float]:
    """The strongest peak of each mode's order within its band."""
    observers = [Observer(colatitude) for colatitude, *_ in MODES.values()]
    rows = analyse_run(run, observers, AnalysisSettings(window=stop - start, max_peaks=10), [])
    rows = rows[np.isclose(rows.t_start_s, start)]
    frequencies = {}
    for name, (colatitude, m, low, high) in MODES.items():
        chosen = (rows.observer_deg == colatitude) & (rows.azimuthal_m == m)
        peaks = rows.peak_hz[chosen.fillna(False) & rows.peak_hz.between(low, high)]
        frequencies[f"{name}_hz_to_{1e3 * stop:g}_ms"] = peaks.iloc[0] if len(peaks) else np.nan
    return frequencies


def build_row(run: Run) -> dict[str, float]:
    time, luminosity = run.time, run.lightcurve(0)
    row = {name: getattr(run.parameters, name) for name in VARIED_PARAMETERS}
    row["break_up_ms"] = 1e3 * time[luminosity > BREAK_UP_LUMINOSITY].min(initial=np.inf)
    for sample_time in (0.05, 0.08, 0.1, 0.15):
        if sample_time <= run.t_reached + 1e-9:
            last = (time > sample_time - 0.002) & (time <= sample_time + 1e-9)
            row[f"L37_at_{1e3 * sample_time:g}_ms"] = luminosity[last].mean() / 1e37
    for start, stop in SPANS:
        if stop <= run.t_reached + 1e-9:
            row |= measure_frequencies(run, start, stop)
    at_80_ms = np.abs(time - 0.08).argmin()
    names = ("numerical_heating", "resolved_dissipation")
    return row | {f"{name}_at_80_ms": run.series(name)[at_80_ms] for name in names}


def main(results: Path) -> None:
    campaigns = ("convergence", "paper", "dissipation", "repeats")
    paths = {path.name: path for name in campaigns for path in (results / name).glob("runs/*.h5")}
    rows = []
    for path in paths.values():
        with open_run(path) as run:
            if is_main_model(run.parameters):
                rows.append(build_row(run))
    table = pd.DataFrame(rows).sort_values(VARIED_PARAMETERS)
    table.to_csv(TABLE_PATH, index=False, float_format="%.4g")
    print(table.to_string(index=False, float_format="%.4g"))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
