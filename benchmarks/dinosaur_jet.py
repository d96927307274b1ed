"""The Galewsky jet in Dinosaur at degree 85, for benchmarks/speed.py, in Dinosaur's environment.

    python benchmarks/dinosaur_jet.py JET.npz

The file has the depth and the eastward speed, in SI units, on the Gauss grid from north to south.
It prints the CPU time without the compilation, and the mean v_θ² at the end of every 12 hours.
"""

import json
import sys
import time

import jax
import numpy as np
from dinosaur import (
    coordinate_systems,
    layer_coordinates,
    scales,
    shallow_water,
    spherical_harmonic,
    time_integration,
    units,
)

GRAVITY, MEAN_DEPTH = 9.80616, 1e4
STEP_SECONDS, INTERVAL_SECONDS, INTERVAL_COUNT = 1800, 12 * 3600, 12

grid, specs = spherical_harmonic.Grid.T85(), units.SimUnits.from_si()
speed_unit = specs.nondimensionalize(1.0 * scales.units.m / scales.units.s)
geopotential_unit = GRAVITY * speed_unit**2
with np.load(sys.argv[1]) as jet:
    depth, eastward = (jet[name][::-1].T[None] for name in ("depth", "eastward"))
state = shallow_water.State(
    *spherical_harmonic.uv_nodal_to_vor_div_modal(grid, speed_unit * eastward, 0 * eastward),
    grid.clip_wavenumbers(grid.to_modal(geopotential_unit * (depth - MEAN_DEPTH))),
)
equations = shallow_water.ShallowWaterEquations(
    coordinate_systems.CoordinateSystem(grid, layer_coordinates.LayerCoordinates(1)),
    specs,
    None,
    np.array([geopotential_unit * MEAN_DEPTH]),
)
step = time_integration.imex_rk_sil3(
    equations, specs.nondimensionalize(STEP_SECONDS * scales.units.s)
)
advance_interval = jax.jit(time_integration.repeated(step, INTERVAL_SECONDS // STEP_SECONDS))
advance_interval = advance_interval.lower(state).compile()

states, start = [state], time.process_time()
for _ in range(INTERVAL_COUNT):
    states.append(jax.block_until_ready(advance_interval(states[-1])))
cpu_seconds, energies = time.process_time() - start, []
for state in states:
    northward = spherical_harmonic.vor_div_to_uv_nodal(grid, state.vorticity, state.divergence)[1]
    energies.append(float(grid.integrate((northward / speed_unit) ** 2)[0]) / (4 * np.pi))
print(json.dumps([cpu_seconds, energies]))
