"""Whether fewer longitudes are cheaper at equal accuracy.

python benchmarks/longitudes.py RUN.h5 ...

The flows are chaotic, so long runs differ mostly by chance. The last state of each file is
therefore continued for 2 ms on several grids, and compared with the same on 192 × 384 points.
A coarser state first gets 4 ms there, to form its fine structure.
"""

import argparse
import time
from pathlib import Path

import numpy as np

from spreadlayer.core import Parameters, open_run
from spreadlayer.core.numerics.solver import Solver
from spreadlayer.core.numerics.sphere import list_degrees, resize_spectrum

REFERENCE_RESOLUTION = 192
GRIDS = ((96, 2), (112, 2), (128, 1), (128, 1.25), (128, 2))
#: The degrees that are compared. Every grid resolves them.
MAX_DEGREE = 32


def continue_run(run: Parameters, state: dict, grid: tuple[int, float], span: float):
    """Return the state after `span` seconds on this grid, and the CPU time that it took."""
    overrides = {"parent": None, "start_time": 0, "turn_on": 0, "duration": span}
    run = run.replace(resolution=grid[0], longitude_ratio=grid[1], **overrides)
    solver, start = Solver(run, start=state), time.process_time()
    for _ in range(run.last_sample):
        solver.advance_sample()
    seconds = time.process_time() - start
    return {
        name: np.nan_to_num(field) for name, field in solver.compute_snapshot().items()
    }, seconds


def compute_error(field: np.ndarray, reference: np.ndarray) -> float:
    """Return the L2 error of `field`, relative to the norm of the reference's m > 0 part."""
    field, reference = resize_spectrum(field, MAX_DEGREE), resize_spectrum(reference, MAX_DEGREE)
    nonzonal = np.arange(len(list_degrees(MAX_DEGREE))) > MAX_DEGREE
    return float(np.linalg.norm(field - reference) / np.linalg.norm(reference[nonzonal]))


def main() -> None:
    """Print each grid's CPU time and its errors in √Σ and √Q⁻."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, nargs="+")
    for path in parser.parse_args().runs:
        with open_run(path) as stored:
            run, state = stored.parameters, stored.snapshot(-1)
        state["tracer"] = np.nan_to_num(state["tracer"])
        if (run.resolution, run.longitude_ratio) != (REFERENCE_RESOLUTION, 2):
            state, _ = continue_run(run, state, (REFERENCE_RESOLUTION, 2), 4e-3)
        reference, _ = continue_run(run, state, (REFERENCE_RESOLUTION, 2), 2e-3)
        print(run.run_id)
        for grid in GRIDS:
            result, seconds = continue_run(run, state, grid, 2e-3)
            errors = (
                compute_error(result[name], reference[name]) for name in ("sqrt_sigma", "sqrt_flux")
            )
            print(
                f"  {grid[0]} × {grid[0] * grid[1]:g}: {seconds:.2f} s,",
                *map("{:.3f}".format, errors),
            )


if __name__ == "__main__":
    main()
