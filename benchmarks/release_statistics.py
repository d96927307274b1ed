"""Whether the solver has the statistics of the last release. It takes about 6 CPU-minutes.

    python benchmarks/release_statistics.py CACHE_DIRECTORY

The flows are chaotic, so each layer is run from several initial bumps by both builds. Their means
agree if Welch's test gives p > 0.05 over the number of comparisons. Otherwise the exit status is 1.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal, stats
from speed import RELEASE_COMMIT, STEADY, build_package, start_worker

from spreadlayer.core import open_run
from spreadlayer.core.storage.provenance import compute_solver_digest

PERTURBATIONS = (-0.25, -0.15, 0.1, 0.2)
#: Each layer's parameters, and the time in s from which it is measured.
LAYERS: dict[str, tuple[dict[str, Any], float]] = {
    "aligned": (STEADY | {"mdot": 3e-8, "resolution": 64, "duration": 0.25}, 0.1),
    "tilted": (STEADY | {"mdot": 2e-8, "inclination": 20, "resolution": 64, "duration": 0.22}, 0.1),
    "undragged": ({"mdot": 1e-3, "sigma0": 1e8, "resolution": 64, "duration": 0.14}, 0.08),
    "slow": (STEADY | {"mdot": 1e-8, "resolution": 96, "duration": 0.25}, 0.13),
}
QUANTITIES = ("L, 1e37 erg/s", "frequency, Hz", "rms, %", "worst budget, %")
OBSERVER_DEG, MIN_HZ, MAX_HZ = 60, 100, 2000


def measure_run(path: Path, start_time: float) -> list[float]:
    """The frequency is the mean over the band, weighted by the square of the power."""
    with open_run(path) as run:
        is_used = run.time >= start_time
        curve, interval = run.lightcurve(OBSERVER_DEG)[is_used], run.parameters.sample_interval
        luminosity = run.series("luminosity")[is_used].mean()
        budgets = [run.series(f"{name}_error") for name in ("mass", "angular_momentum", "energy")]
    hz, power = signal.welch(curve / curve.mean(), 1 / interval, nperseg=512, detrend="linear")
    power *= (hz >= MIN_HZ) & (hz <= MAX_HZ)
    frequency, rms = np.average(hz, weights=power**2), np.sqrt(power.sum() * hz[1])
    return [luminosity / 1e37, frequency, 100 * rms, 100 * np.max(budgets)]


def measure_replicas(directory: Path, library: Path | None, layer: str) -> np.ndarray:
    """Simulate the runs that `directory` lacks. Return the quantities, indexed by replica."""
    values, start_time = LAYERS[layer]
    rows = []
    for perturbation in PERTURBATIONS:
        path = directory / f"{layer}{perturbation:+g}.h5"
        replica = values | {"perturbation": perturbation, "tracer": False, "profile_interval": 0.1}
        with start_worker(library, values=replica, path=path) as worker:
            if worker.wait():
                raise SystemExit(f"{path} is not complete")
        rows.append(measure_run(path, start_time))
    return np.array(rows)


def main(cache: Path) -> int:
    release, min_p = build_package(cache / "release", RELEASE_COMMIT), 1.0
    print("layer, quantity: release, installed, p")
    for layer in LAYERS:
        expected = measure_replicas(cache / RELEASE_COMMIT, release, layer)
        actual = measure_replicas(cache / compute_solver_digest(), None, layer)
        p_values = stats.ttest_ind(expected, actual, equal_var=False).pvalue
        for name, *samples, p in zip(QUANTITIES, expected.T, actual.T, p_values, strict=True):
            means = (f"{x.mean():.5g} ± {stats.sem(x):.2g}" for x in samples)
            print(f"{layer}, {name}:", *means, f"{p:.2g}", sep="  ", flush=True)
        min_p = min(min_p, *p_values[:-1])  # the budgets have their own tolerance
    return int(min_p <= 0.05 / (len(LAYERS) * len(QUANTITIES[:-1])))


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve()))
