"""The noise that `seed` adds to the first state of a run."""

import numpy as np
import pytest

from spreadlayer.core import Parameters, open_run, simulate

BASE = Parameters(mdot=2e-8, resolution=16, duration=2e-4, sample_interval=1e-4)


def simulate_first_maps(path, parameters, **options):
    assert simulate(parameters, path, **options).status == "complete"
    with open_run(path) as run:
        return run.maps(0) | {"mass": run.series("mass")[0], "moments": run.moments()}


@pytest.mark.parametrize("start", ["corotating", "steady", "split_sphere", "parent"])
def test_seed_adds_small_noise_that_conserves_mass_and_velocity(tmp_path, start):
    options = {}
    if start == "parent":
        simulate(BASE, tmp_path / "parent.h5")
        parameters = BASE.replace(resolution=32, duration=4e-4)
        options["start_from"] = tmp_path / "parent.h5"
    else:
        parameters = BASE.replace(initial_state=start, resolution=32, mdot=3e-9)
    plain, first, second = (
        simulate_first_maps(tmp_path / f"{seed}.h5", parameters.replace(seed=seed), **options)
        for seed in (0, 1, 2)
    )
    noises = [np.ravel(maps["sigma"] / plain["sigma"] - 1) for maps in (first, second)]
    assert np.median(np.abs(noises), axis=1) == pytest.approx([0.67e-3] * 2, rel=0.35)
    assert abs(np.corrcoef(noises)[0, 1]) < 0.5
    assert first["mass"] == pytest.approx(plain["mass"], rel=1e-6)
    assert np.median(np.abs(first["v_phi"] / plain["v_phi"] - 1)) < 1e-4


def test_noise_is_the_same_on_every_grid_and_machine(tmp_path):
    # The stream of MT19937 for seed 7, whose first value is the mean, which is not used.
    expected = 2 * np.array([0.77991879, 0.43840923, 0.72346518]) - 1
    for resolution in (16, 48):
        parameters = BASE.replace(seed=7, perturbation=0, resolution=resolution)
        simulate(parameters, tmp_path / f"{resolution}.h5")
        with open_run(tmp_path / f"{resolution}.h5") as run:
            coefficients = run.snapshot(0)["sqrt_sigma"].real
        assert coefficients[1:4] / coefficients[1] == pytest.approx(expected / expected[0], 5e-3)


def test_seeded_run_is_independent_of_threads_and_interruptions(tmp_path):
    parameters = BASE.replace(seed=3, duration=6e-4)
    expected = simulate_first_maps(tmp_path / "whole.h5", parameters)["moments"]
    simulate(parameters.replace(duration=3e-4), tmp_path / "resumed.h5", threads=2)
    actual = simulate_first_maps(tmp_path / "resumed.h5", parameters, threads=2)["moments"]
    np.testing.assert_array_equal(actual, expected)


def test_only_a_nonzero_seed_changes_the_run_id():
    parameters = Parameters(mdot=3e-9, resolution=48, longitude_ratio=1.25, sample_interval=1e-4)
    released_id = "mdot3e-9_sigma1e4_i0_n48_160685ea57"
    assert parameters.replace(seed=0).run_id == released_id != parameters.replace(seed=1).run_id
