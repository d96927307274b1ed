"""A grid with fewer longitudes than twice its latitudes."""

import math

import numpy as np
import pytest
from pydantic import ValidationError

from spreadlayer.core import Parameters, open_run, simulate
from spreadlayer.core.constants import KM, C
from spreadlayer.core.numerics.solver import Solver

SOUND = {
    "resolution": 32, "mdot": 0, "spin_period": None, "eos": "polytropic",
    "initial_state": "sound_mode", "perturbation": 1e-4, "sample_interval": 2e-4,
}  # fmt: skip
BUDGETS = ("mass_error", "angular_momentum_error", "energy_error")


def advance_solver(sample_count, **values):
    solver = Solver(Parameters(**values))
    for _ in range(sample_count):
        solver.advance_sample()
    return solver


@pytest.mark.parametrize(
    ("resolution", "ratio", "longitudes", "m_max"),
    [
        (96, 2, 192, 64),
        (16, 2, 64, 10),
        (128, 1.25, 160, 53),
        (48, 1.25, 64, 21),
        (64, 0.01, 16, 5),
    ],
)
def test_longitude_count_is_rounded_up_to_supported_length(resolution, ratio, longitudes, m_max):
    run = Parameters(resolution=resolution, longitude_ratio=ratio)
    assert (run.n_longitudes, run.m_max) == (longitudes, m_max)


@pytest.mark.parametrize("ratio", [0.75, 1.25])
def test_sound_wave_has_analytic_frequency(ratio):
    run = Parameters(**SOUND, mode_degree=5, mode_order=2, longitude_ratio=ratio)
    solver = Solver(run)
    (wave,) = np.flatnonzero((solver.sphere.l == 5) & (solver.sphere.m == 2))
    speed = C * math.sqrt(
        run.polytropic_gamma * run.background_cs2 * (run.opacity * run.sigma0) ** 0.25
    )
    omega, start = (
        speed * math.sqrt(30) / (run.radius * KM),
        solver.compute_snapshot()["sqrt_sigma"][wave],
    )
    for _ in range(30):
        solver.advance_sample()
        amplitude = solver.compute_snapshot()["sqrt_sigma"][wave] / start
        assert amplitude == pytest.approx(math.cos(omega * solver.time), abs=2e-3)


def test_axisymmetric_flow_is_independent_of_longitude_count():
    """It is slow enough for both grids to take the same steps."""
    values = {"resolution": 32, "mdot": 1e-4, "perturbation": 0, "turn_on": 0}
    full, narrow = (advance_solver(40, **values, longitude_ratio=ratio) for ratio in (2, 0.5))
    for name in ("sigma", "v_phi", "flux"):
        assert narrow.compute_profiles()[name] == pytest.approx(
            full.compute_profiles()[name], rel=1e-10
        )


@pytest.mark.parametrize("viscosity", [1, 3])
def test_tilted_layer_budgets_and_moments_match_full_grid(viscosity):
    values = {"resolution": 32, "inclination": 30, "turn_on": 0, "viscosity": viscosity}
    full, narrow = (advance_solver(40, **values, longitude_ratio=ratio) for ratio in (2, 1))
    full_error, narrow_error = (max(x.sample()[name] for name in BUDGETS) for x in (full, narrow))
    assert narrow_error < 1.5 * full_error < 1e-3
    assert np.abs(narrow.compute_moments() - full.compute_moments()).max() < 0.01 * abs(
        full.compute_moments()[0]
    )
    assert narrow.compute_surface()["flux"].shape == full.compute_surface()["flux"].shape


def test_the_highest_orders_are_damped_and_count_in_the_spectral_tail():
    values = SOUND | {"mode_degree": 5, "mode_order": 5, "perturbation": 0.1}
    full, narrow = (Solver(Parameters(**values, longitude_ratio=ratio)) for ratio in (2, 0.5))
    assert narrow.sample()["spectral_tail"] > 1e-4 > 100 * full.sample()["spectral_tail"]
    before = narrow.sample()["spectral_tail"]
    narrow = advance_solver(400, **values, longitude_ratio=0.5)
    assert narrow.sample()["spectral_tail"] < before / 4
    assert narrow.sample()["mass_error"] < 1e-5


def test_narrow_run_resumes_exactly_and_continues_on_full_grid(tmp_path):
    run = Parameters(resolution=32, longitude_ratio=1, inclination=20, duration=1e-3, turn_on=0)
    simulate(run, tmp_path / "once.h5")
    for duration in (5e-4, 1e-3):
        simulate(run.replace(duration=duration), tmp_path / "twice.h5")
    wide = run.replace(longitude_ratio=2, duration=1.2e-3)
    simulate(wide, tmp_path / "wide.h5", start_from=tmp_path / "once.h5")
    with (
        open_run(tmp_path / "once.h5") as once,
        open_run(tmp_path / "twice.h5") as twice,
        open_run(tmp_path / "wide.h5") as continued,
    ):
        assert np.array_equal(once.lightcurve(60), twice.lightcurve(60))
        assert once.maps(-1)["sigma"].shape == (32, 64)
        assert continued.series("mass")[0] == pytest.approx(once.series("mass")[-1], rel=1e-9)


@pytest.mark.parametrize(
    ("values", "key"),
    [
        ({"scheme": 1}, "longitude_ratio"),
        (SOUND | {"mode_degree": 8, "mode_order": 6}, "mode_order"),
    ],
)
def test_parameters_unsupported_on_narrow_grid_are_rejected(values, key):
    with pytest.raises(ValidationError, match=key):
        Parameters(**values, longitude_ratio=0.5)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({"mdot": 2e-8, "longitude_ratio": 1.25}, 128),
        ({"mdot": 2e-8}, 216),
        ({"mdot": 2e-8, "resolution": 32}, 64),
        ({"mdot": 2e-8, "scheme": 1}, 256),
        ({"mdot": 1e-3}, 256),
    ],
)
def test_only_layer_with_sink_forms_products_on_fewer_longitudes(values, expected):
    solver = Solver(run := Parameters(**values))
    sphere = solver.integrator.grid.sphere
    assert (len(sphere.longitude), sphere.m_max) == (expected, run.m_max)
