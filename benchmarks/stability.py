"""The cost of a star's whole spectrum, and that of the Galewsky jet's modes beside Dedalus.

    python benchmarks/stability.py [--dedalus PYTHON]

PYTHON is an interpreter that can import Dedalus 3, which conda-forge has. Times are CPU times on
one core. Each star is analysed in a separate process, whose peak memory is given. It takes about
half a minute and under 260 MB, and as long again with Dedalus, whose 128 latitudes bring it within
0.07% of the converged modes.
"""

import argparse
import math
import multiprocessing
import os
import resource
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid
from threadpoolctl import threadpool_limits

from spreadlayer.core import Parameters
from spreadlayer.core.physics.scales import Scales
from spreadlayer.core.stability.analysis import analyse_stability
from spreadlayer.core.stability.grid import MeridianGrid
from spreadlayer.core.stability.search import ModeSearch
from spreadlayer.core.stability.zonal_layer import ZonalLayer

RATES = (6e-9, 1e-8, 1.5e-8, 3e-8)

#: The planet of Galewsky, Scott & Polvani (2004, Tellus A 56, 429), in SI units.
RADIUS, OMEGA, GRAVITY, DEPTH = 6.37122e6, 7.292e-5, 9.80616, 1e4
#: m → growth and angular frequency relative to the planet, per hour, of the jet's fastest mode.
#: They are from Dedalus 3.0.5 (Burns et al. 2020) on 256 latitudes.
GALEWSKY = {
    5: (0.064356, 0.080838),
    6: (0.071913, 0.118205),
    7: (0.072786, 0.157066),
    8: (0.067172, 0.197332),
}


def build_shallow_water_star(lamb: float, spin_period: float = 0.003) -> Parameters:
    """A star whose layer is shallow water with Lamb's parameter 4Ω²R²/gH."""
    star = {"mdot": 0, "eos": "polytropic", "polytropic_gamma": 2, "spin_period": spin_period}
    scales = Scales(Parameters(**star))
    pressure = 2 * scales.spin**2 / lamb
    return Parameters(**star, background_cs2=pressure / scales.pressure * 1e-6)


def build_galewsky_jet() -> ZonalLayer:
    """The jet on the default star. It is mirrored to the south, which barely affects its modes."""
    star = build_shallow_water_star(4 * (OMEGA * RADIUS) ** 2 / (GRAVITY * DEPTH))
    scales, theta = Scales(star), MeridianGrid(1024).colatitude
    latitude = np.linspace(-np.pi / 2, np.pi / 2, 40001)
    south, north = np.pi / 7, np.pi / 2 - np.pi / 7
    inside = np.minimum((latitude - south) * (latitude - north), -1e-9)
    u = 80 * np.exp(1 / inside + 4 / (north - south) ** 2)
    slope = -RADIUS * u * (2 * OMEGA * np.sin(latitude) + np.tan(latitude) * u / RADIUS) / GRAVITY
    depth = cumulative_trapezoid(slope, latitude, initial=0)
    depth += DEPTH - np.average(depth, weights=np.cos(latitude))
    sigma, u = (np.interp(np.abs(np.pi / 2 - theta), latitude, f) for f in (depth / DEPTH, u))
    v_phi = scales.spin * (np.sin(theta) + u / (OMEGA * RADIUS))
    return ZonalLayer.from_flow(star, theta, (sigma, scales.pressure * sigma**2, 0 * u, v_phi))


def compute_galewsky_modes() -> dict[int, tuple[float, float]]:
    """Compute the quantities of `GALEWSKY` with `ModeSearch`."""
    search, hour = ModeSearch(build_galewsky_jet()), 3600 * OMEGA * 0.003 / (2 * math.pi)
    modes = {}
    for m in GALEWSKY:
        mode = search.find_fastest_mode(m, "symmetric")
        assert mode is not None
        modes[m] = mode.growth_per_s * hour, 2 * math.pi * (mode.frequency_hz - m / 0.003) * hour
    return modes


def compute_max_error(modes: dict[int, tuple[float, float]]) -> float:
    """The largest relative difference from `GALEWSKY`."""
    return max(float(np.abs(np.divide(modes[m], GALEWSKY[m]) - 1).max()) for m in modes)


def time_spectrum(mdot: float) -> str:
    star = Parameters(
        mdot=mdot,
        sigma0=1e4,
        drag_coefficient=1e-4,
        depletion_time=0.03,
        keep_background=True,
        equations="paper",
    )
    with threadpool_limits(1):
        start = time.process_time()
        result = analyse_stability(star)
    seconds = time.process_time() - start
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    summary = f"{result.verdict}, m to {result.modes[-1].m}"
    return f"{mdot:7.2g} solMass/yr  {summary:20s}{seconds:5.1f} s {megabytes:5.0f} MB"


def time_dedalus(python: str, latitudes: int) -> tuple[float, float]:
    """Return Dedalus's CPU seconds for the eigenvalues of m = 6, without set-up, and its error."""
    command = [python, str(Path(__file__).with_name("stability_dedalus.py")), str(latitudes), "6"]
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    process = subprocess.run(command, env=one_thread, check=True, capture_output=True, text=True)
    seconds, growth, frequency = map(float, process.stdout.splitlines()[-1].split())
    return seconds, compute_max_error({6: (growth, frequency)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dedalus", metavar="PYTHON")
    python = parser.parse_args().dedalus
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for line in pool.map(time_spectrum, RATES):
            print(line, flush=True)
    with threadpool_limits(1):
        start = time.process_time()
        modes = compute_galewsky_modes()
    seconds = (time.process_time() - start) / len(modes)
    print(f"Galewsky jet: {seconds:.2f} s for each m, within {compute_max_error(modes):.3%}")
    for latitudes in (128, 256) if python else ():
        seconds, error = time_dedalus(python, latitudes)
        print(f"Dedalus on {latitudes} latitudes: {seconds:.2f} s for m = 6, within {error:.3%}")


if __name__ == "__main__":
    main()
