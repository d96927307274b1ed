"""The Galewsky jet's fastest mode with Dedalus 3, for benchmarks/stability.py.

    python benchmarks/stability_dedalus.py LATITUDES M

It prints the CPU seconds of that one order, and the growth and angular frequency per hour.
Lengths are in planetary radii, and times in hours.
"""

import sys
import time

import dedalus.public as d3
import numpy as np
from scipy.integrate import cumulative_trapezoid

METRE, SECOND = 1 / 6.37122e6, 1 / 3600
OMEGA, GRAVITY, DEPTH = 7.292e-5 / SECOND, 9.80616 * METRE / SECOND**2, 1e4 * METRE


def find_fastest_mode(latitudes: int, m: int) -> tuple[float, complex]:
    """The CPU time, and the eigenvalue of a wave that varies as exp(imφ + rate t)."""
    coordinates = d3.S2Coordinates("phi", "theta")
    distributor = d3.Distributor(coordinates, dtype=np.complex128)
    basis = d3.SphereBasis(coordinates, (4 * m, latitudes), radius=1, dtype=np.complex128)
    zonal = d3.SphereBasis(coordinates, (1, latitudes), radius=1, dtype=np.complex128)
    u, jet = (distributor.VectorField(coordinates, bases=b) for b in (basis, zonal))
    h, mean = (distributor.Field(bases=b) for b in (basis, zonal))
    rate = distributor.Field()

    fine_latitude = np.linspace(-np.pi / 2, np.pi / 2, 40001)
    south, north = np.pi / 7, np.pi / 2 - np.pi / 7
    inside = np.minimum((fine_latitude - south) * (fine_latitude - north), -1e-9)
    speed = 80 * METRE / SECOND * np.exp(1 / inside + 4 / (north - south) ** 2)
    slope = -speed * (2 * OMEGA * np.sin(fine_latitude) + np.tan(fine_latitude) * speed) / GRAVITY
    depth = cumulative_trapezoid(slope, fine_latitude, initial=0)
    depth += DEPTH - np.average(depth, weights=np.cos(fine_latitude))
    latitude = np.pi / 2 - distributor.local_grids(zonal)[1]
    jet["g"][0], mean["g"] = (
        np.interp(latitude, fine_latitude, speed),
        np.interp(latitude, fine_latitude, depth),
    )

    problem = d3.EVP([u, h], eigenvalue=rate)
    coriolis = 2 * OMEGA * d3.MulCosine(d3.skew(u))
    inertia = jet @ d3.grad(u) + u @ d3.grad(jet)
    problem.add_equation((rate * u + inertia + coriolis + GRAVITY * d3.grad(h), 0))
    problem.add_equation((rate * h + d3.div(mean * u) + d3.div(h * jet), 0))
    solver = problem.build_solver()
    start = time.process_time()
    solver.solve_dense(solver.subproblems_by_group[(m, None)])
    values = solver.eigenvalues[np.isfinite(solver.eigenvalues)]
    return time.process_time() - start, values[values.real.argmax()]


if __name__ == "__main__":
    seconds, value = find_fastest_mode(*map(int, sys.argv[1:]))
    print(seconds, value.real, -value.imag)
