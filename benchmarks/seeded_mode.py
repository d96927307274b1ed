"""Seed a simulation with the steady layer and one small mode, and measure how that mode grows.

    python benchmarks/seeded_mode.py 64 96 128 192 256

The mode is the antisymmetric one with m = 8 of the standard layer at 1e-8 solMass/yr. Its growth
and frequency are fitted from 3 to 8 ms. These five grids take about two CPU-minutes.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from spreadlayer.core import Parameters
from spreadlayer.core.constants import C
from spreadlayer.core.numerics.solver import Solver
from spreadlayer.core.physics.scales import Scales
from spreadlayer.core.stability.search import SYMMETRIES, LinearMode, ModeSearch
from spreadlayer.core.stability.steady_state import solve_steady_layer
from spreadlayer.core.stability.zonal_layer import ZonalLayer

STAR = Parameters(
    mdot=1e-8,
    sigma0=1e4,
    drag_coefficient=1e-4,
    depletion_time=0.03,
    keep_background=True,
    equations="paper",
)
SEED_AMPLITUDE = 1e-4
SAMPLE_INTERVAL_S, FIT_START_S, FIT_STOP_S = 1e-4, 3e-3, 8e-3


def write_seed(path: Path, search: ModeSearch, mode: LinearMode) -> None:
    """Write the steady layer plus the mode, as an `initial_file`."""
    base, amplitude = search.compute_eigenfunction(mode)
    colatitude = (np.arange(384) + 0.5) * np.pi / 384
    longitude = np.linspace(0, 2 * np.pi, 24 * mode.m, endpoint=False)
    waves = (
        SEED_AMPLITUDE * (amplitude * np.exp(1j * mode.m * phi)).real for phi in longitude[:24]
    )
    flows = [
        ZonalLayer(base.parameters, base.grid, base.state + w).interpolate_flow(colatitude)
        for w in waves
    ]
    sigma, pressure, v_theta, v_phi = np.tile(np.stack(flows, axis=-1), mode.m)
    unit = Scales(base.parameters).sigma
    np.savez(
        path,
        colatitude_deg=np.degrees(colatitude),
        longitude_deg=np.degrees(longitude),
        sigma=sigma * unit,
        pressure=pressure * unit * C**2,
        v_theta=v_theta * C,
        v_phi=v_phi * C,
    )


def measure_simulated_mode(
    star: Parameters, seed: Path, mode: LinearMode, resolution: int
) -> tuple[float, float]:
    """The mode's growth in 1/s and its frequency in Hz, from the coefficients of √Σ."""
    run = {"resolution": resolution, "initial_file": seed, "sample_interval": SAMPLE_INTERVAL_S}
    run |= {"turn_on": 0, "tracer": False, "courant": 0.999}  # double precision for a small mode
    solver = Solver(Parameters(**(dict(star) | run)))
    sphere = solver.sphere
    in_mode = (sphere.m == mode.m) & ((-1) ** (sphere.l + sphere.m) == SYMMETRIES[mode.symmetry])
    times, waves = [], []
    while solver.time < FIT_STOP_S - SAMPLE_INTERVAL_S / 2:
        solver.advance_sample()
        if solver.time > FIT_START_S - SAMPLE_INTERVAL_S / 2:
            times.append(solver.time)
            waves.append(solver.compute_snapshot()["sqrt_sigma"][in_mode])
    # Demodulation at the expected frequency leaves a phase that is slow enough to unwrap.
    demodulated = (
        np.array(waves)
        @ waves[-1].conj()
        * np.exp(2j * np.pi * mode.frequency_hz * np.array(times))
    )
    growth = np.polyfit(times, np.log(np.abs(demodulated)), 1)[0]
    drift = np.polyfit(times, np.unwrap(np.angle(demodulated)), 1)[0]
    return growth, mode.frequency_hz - drift / (2 * np.pi)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("resolutions", type=int, nargs="+")
    resolutions = parser.parse_args().resolutions
    search = ModeSearch(solve_steady_layer(STAR))
    mode = search.find_fastest_mode(8, "antisymmetric")
    assert mode is not None
    print(f"   linear  {mode.growth_per_s:6.1f} /s  {mode.frequency_hz:7.1f} Hz")
    with tempfile.TemporaryDirectory() as directory:
        write_seed(seed := Path(directory, "seed.npz"), search, mode)
        for resolution in resolutions:
            growth, frequency = measure_simulated_mode(STAR, seed, mode, resolution)
            print(f"{resolution:9d}  {growth:6.1f} /s  {frequency:7.1f} Hz", flush=True)


if __name__ == "__main__":
    main()
