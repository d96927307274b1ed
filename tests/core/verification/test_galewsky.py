"""The unstable jet of Galewsky, Scott & Polvani (2004, Tellus A 56, 429), against Dedalus."""

import numpy as np
import pytest
from galewsky import DEDALUS, SPEED, write_initial_state
from layers import record_time_series

from spreadlayer.core.numerics.maps import compute_maps


def compute_ratios_to_dedalus(**values):
    """The waves' mean v_θ² divided by that of Dedalus, at each of its times."""

    def measure_sample(solver):
        v_theta = compute_maps(solver.parameters, solver.compute_snapshot())["v_theta"] / SPEED
        return (solver.sphere.weights @ v_theta**2).sum() / (4 * np.pi)

    _, actual = record_time_series(measure_sample, **values)
    return {hours: actual[hours // 12] / expected for hours, expected in DEDALUS.items()}


@pytest.mark.slow
def test_jet_instability_matches_dedalus(tmp_path, record_value):
    shallow_water = write_initial_state(tmp_path)
    for hours, ratio in compute_ratios_to_dedalus(**shallow_water, resolution=128).items():
        assert record_value(f"ratio to Dedalus at {hours} h", ratio) == pytest.approx(1, abs=0.1)
