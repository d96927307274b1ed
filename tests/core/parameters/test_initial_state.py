"""`initial_file`: interpolation accuracy, run ids, invalid arrays, and a deleted file."""

import pickle

import numpy as np
import pytest
from flows import GRIDS, build_asymmetric_flow, compute_gauss_colatitudes, save_flow
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from spreadlayer.core import Parameters, open_run, simulate
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.numerics.maps import compute_fluid_maps
from spreadlayer.core.numerics.solver import Solver
from spreadlayer.core.parameters.initial_state.arrays import read_flow
from spreadlayer.core.parameters.initial_state.interpolation import regrid_flow

SHORT_RUN = {"resolution": 16, "duration": 2e-4}


def compute_initial_maps(path, **values):
    """The solver's fields at time zero, and the colatitudes and longitudes of its grid."""
    solver = Solver(Parameters(initial_file=path, **{"resolution": 32, **values}))
    sphere = solver.sphere
    maps = compute_fluid_maps(solver.parameters, sphere, solver.compute_snapshot())
    return maps, (np.degrees(sphere.colatitude), np.degrees(sphere.longitude))


def compute_max_error(actual, expected):
    names = ("sigma", "pressure", "v_theta", "v_phi")
    return max(np.abs(actual[k] - expected[k]).max() / np.abs(expected[k]).max() for k in names)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("inclination", [0, 50])
def test_solver_starts_from_the_given_flow_on_any_grid(tmp_path, grid, inclination):
    maps, points = compute_initial_maps(
        save_flow(tmp_path / "a.npz", *GRIDS[grid]), inclination=inclination
    )
    assert compute_max_error(maps, build_asymmetric_flow(*points)) < (
        1e-5 if grid == "uneven" else 1e-7
    )


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(24, 50), st.integers(40, 70), st.floats(-400, 400))
def test_interpolation_is_accurate_at_the_poles_on_shuffled_nonuniform_grids(
    tmp_path_factory, seed, row_count, column_count, longitude_offset
):
    rng = np.random.default_rng(seed)
    colatitude = (rng.permutation(row_count) + rng.uniform(0.2, 0.8, row_count)) * 180 / row_count
    longitude = (
        longitude_offset
        + (rng.permutation(column_count) + rng.uniform(0.2, 0.8, column_count)) * 360 / column_count
    )
    path = save_flow(tmp_path_factory.getbasetemp() / "shuffled.npz", colatitude, longitude)
    points = np.array([0, 0.5, 77, 179.9, 180]), np.arange(0, 360, 7.0)
    assert (
        compute_max_error(regrid_flow(read_flow(path), *points), build_asymmetric_flow(*points))
        < 1e-5
    )


def test_unresolved_structure_is_truncated_without_aliasing(tmp_path):
    colatitude, longitude = compute_gauss_colatitudes(96), np.arange(192) * 360 / 192
    grid_scale_wave = np.outer(
        np.sin(np.radians(colatitude)) ** 62, np.cos(62 * np.radians(longitude))
    )
    sigma = 1e8 * (1 + 0.1 * grid_scale_wave) ** 2
    maps, _ = compute_initial_maps(
        save_flow(tmp_path / "a.npz", colatitude, longitude, sigma=sigma)
    )
    assert maps["sigma"] == pytest.approx(1e8, rel=1e-9)


def test_steep_edge_stays_positive(tmp_path):
    colatitude, longitude = GRIDS["poles and seam"]
    sigma = np.outer(np.where(abs(colatitude - 90) < 30, 1e10, 1e7), np.ones_like(longitude))
    flow = read_flow(save_flow(tmp_path / "a.npz", colatitude, longitude, sigma=sigma))
    assert regrid_flow(flow, compute_gauss_colatitudes(128), longitude)["sigma"].min() > 1e6


REFINED_COLATITUDE = np.unique(np.r_[np.arange(0, 181, 5), np.arange(80, 100, 0.25)])
DENSE_GRID = np.linspace(0, 180, 721), np.arange(0, 360, 0.5)


def regrid_to_dense_grid(path, colatitude, longitude, **fields):
    return regrid_flow(read_flow(save_flow(path, colatitude, longitude, **fields)), *DENSE_GRID)


def test_overshoot_at_a_belt_is_bounded_on_a_refined_grid(tmp_path):
    longitude = np.arange(0, 360, 10)
    sigma = np.outer(np.where(abs(REFINED_COLATITUDE - 90) < 9, 2e8, 1e8), np.ones_like(longitude))
    actual = regrid_to_dense_grid(tmp_path / "a.npz", REFINED_COLATITUDE, longitude, sigma=sigma)[
        "sigma"
    ]
    assert 0.75e8 < actual.min() < actual.max() < 2.25e8


def test_smooth_flow_is_interpolated_accurately_on_a_refined_grid(tmp_path):
    actual = regrid_to_dense_grid(
        tmp_path / "a.npz", REFINED_COLATITUDE, np.r_[REFINED_COLATITUDE, np.arange(185, 360, 5)]
    )
    assert compute_max_error(actual, build_asymmetric_flow(*DENSE_GRID)) < 1e-9


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(1, 100), st.floats(0, 150), st.floats(5, 30), st.integers(0, 999))
def test_local_refinement_does_not_amplify_noise(tmp_path_factory, ratio, first, width, seed):
    coarse, fine = np.arange(0, 181, 5), np.arange(first, first + width, 5 / ratio)
    colatitude = np.r_[coarse[(coarse < fine[0] - 0.01) | (coarse > fine[-1] + 0.01)], fine]
    noise = np.random.default_rng(seed).uniform(-0.01, 0.01, (len(colatitude), 1))
    sigma, path = 1e8 * (1 + noise) * np.ones(8), tmp_path_factory.getbasetemp() / "noisy.npz"
    flow = read_flow(save_flow(path, colatitude, np.arange(8) * 45, sigma=sigma))
    actual = regrid_flow(flow, DENSE_GRID[0], np.zeros(1))["sigma"]
    assert np.abs(actual / 1e8 - 1).max() < 0.03  # on a uniform grid the bound is 0.023


def test_pressure_is_optional_only_for_a_polytrope(tmp_path):
    path = save_flow(tmp_path / "a.npz", pressure=None)
    maps, points = compute_initial_maps(path, eos="polytropic")
    assert maps["sigma"] == pytest.approx(build_asymmetric_flow(*points)["sigma"], rel=1e-7)
    with pytest.raises(ValidationError, match=r"a\.npz has no array named pressure"):
        Parameters(initial_file=path)


def test_run_id_depends_on_the_array_values_only(tmp_path):
    first = save_flow(tmp_path / "a.npz")
    np.savez_compressed(tmp_path / "b.npz", **dict(reversed(list(np.load(first).items()))), note=1)
    before = Parameters(initial_file=first)
    assert Parameters(initial_file=tmp_path / "b.npz").run_id == before.run_id
    assert before.run_id != Parameters().run_id
    save_flow(first, sigma=np.load(first)["sigma"] * (1 + 1e-15))
    assert Parameters(initial_file=first).run_id != before.run_id
    with pytest.raises(SpreadlayerError, match="has changed"):
        Solver(before)


def test_axes_of_length_one_are_dropped(tmp_path):
    path = save_flow(tmp_path / "a.npz")
    np.savez(tmp_path / "b.npz", **{name: array[None] for name, array in np.load(path).items()})
    assert Parameters(initial_file=tmp_path / "b.npz") == Parameters(initial_file=path)


def test_environment_variables_are_expanded_in_the_path(tmp_path, monkeypatch):
    monkeypatch.setenv("FLOWS", str(tmp_path))
    path = save_flow(tmp_path / "a.npz")
    assert Parameters(initial_file="$FLOWS/a.npz").initial_file.path == str(path)


@pytest.mark.parametrize(
    "physics", [{"equations": "paper"}, {"equations": "complete"}, {"eos": "polytropic"}]
)
def test_saved_maps_reproduce_the_state(tmp_path, physics):
    values = {**SHORT_RUN, **physics, "inclination": 20}
    simulate(Parameters(initial_file=save_flow(tmp_path / "a.npz"), **values), tmp_path / "a.h5")
    with open_run(tmp_path / "a.h5") as run:
        expected = run.maps(-1)
        angles = {"colatitude_deg": run.colatitude_deg, "longitude_deg": run.longitude_deg}
    np.savez(tmp_path / "b.npz", **angles, **expected)
    simulate(Parameters(initial_file=tmp_path / "b.npz", **values), tmp_path / "b.h5")
    with open_run(tmp_path / "b.h5") as run:
        assert compute_max_error(run.maps(0), expected) < 1e-6
        assert run.maps(0)["energy"] == pytest.approx(expected["energy"], rel=1e-6)


def test_run_id_with_an_initial_file_is_stable(tmp_path):
    ones = np.ones((5, 4))
    fields = {"sigma": 1e8 * ones, "pressure": 1e25 * ones, "v_theta": 0 * ones, "v_phi": -0 * ones}
    path = save_flow(tmp_path / "a.npz", np.arange(5) * 45, np.arange(4) * 90, **fields)
    assert Parameters(initial_file=path).run_id == "mdot1e-3_sigma1e8_i0_n128_9dd7365beb"


def test_run_continues_after_its_initial_file_is_deleted(tmp_path):
    path = save_flow(tmp_path / "a.npz")
    parameters = Parameters(initial_file=path, **SHORT_RUN)
    longer = Parameters(**dict(parameters) | {"duration": 4e-4})
    simulate(longer, tmp_path / "whole.h5")
    simulate(parameters, tmp_path / "run.h5")
    path.unlink()
    assert simulate(longer, tmp_path / "run.h5").status == "complete"
    with open_run(tmp_path / "run.h5") as run, open_run(tmp_path / "whole.h5") as reference:
        assert np.array_equal(run.series("energy"), reference.series("energy"))
        assert run.parameters == longer == pickle.loads(pickle.dumps(longer))
        assert str(run.parameters.initial_file) == str(path)
    child = Parameters(**dict(longer) | {"duration": 5e-4})
    assert simulate(child, tmp_path / "b.h5", start_from=tmp_path / "run.h5").status == "complete"
    with pytest.raises(SpreadlayerError, match="no such file"):
        simulate(parameters, tmp_path / "new.h5")


def test_initial_file_conflicts_with_other_initial_conditions(tmp_path):
    path = save_flow(tmp_path / "a.npz")
    with pytest.raises(ValidationError, match="conflicts with initial_state"):
        Parameters(initial_file=path, initial_state="sound_mode")
    simulate(Parameters(**SHORT_RUN), tmp_path / "parent.h5")
    child = Parameters(initial_file=path, resolution=16, duration=4e-4)
    with pytest.raises(SpreadlayerError, match="initial_file: a continued run starts"):
        simulate(child, tmp_path / "child.h5", start_from=tmp_path / "parent.h5")


COLATITUDE, LONGITUDE = GRIDS["poles and seam"]
VALID_FIELDS = build_asymmetric_flow(COLATITUDE, LONGITUDE)
FIRST_ROW = np.arange(len(COLATITUDE))[:, None] == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sigma": None, "Sigma": VALID_FIELDS["sigma"]}, "missing sigma .found .*'Sigma'"),
        ({"sigma": VALID_FIELDS["sigma"].T}, "transpose it"),
        ({"sigma": np.stack([VALID_FIELDS["sigma"]] * 3)}, "one index of the extra axis"),
        ({"sigma": np.where(FIRST_ROW, 1e20, VALID_FIELDS["sigma"])}, "colatitude 0°.*fill values"),
        ({"sigma": np.where(FIRST_ROW, 9.97e36, VALID_FIELDS["sigma"])}, r"sigma is 9.97e\+36"),
        ({"v_theta": 0.0}, "v_theta has the shape"),
        ({"sigma": np.where(FIRST_ROW, np.nan, VALID_FIELDS["sigma"])}, "sigma has NaN"),
        ({"sigma": VALID_FIELDS["sigma"] * ~FIRST_ROW}, "sigma is 0 g/cm² at colatitude 0°"),
        ({"pressure": -VALID_FIELDS["pressure"]}, "pressure is -.*positive"),
        ({"pressure": 1e9 * VALID_FIELDS["pressure"]}, "below c²"),
        ({"v_phi": 100 * VALID_FIELDS["v_phi"]}, "below the speed of light"),
        ({"sigma": VALID_FIELDS["sigma"] + 0j}, "sigma is not an array of real numbers"),
        ({"sigma": VALID_FIELDS["sigma"].astype(object)}, "sigma is not an array of real numbers"),
        ({"sigma": VALID_FIELDS["sigma"] * (1 + LONGITUDE / 360)}, "same meridian"),
        ({"colatitude_deg": 90 - COLATITUDE}, "90 − latitude"),
        ({"colatitude_deg": np.radians(COLATITUDE)}, "not radians"),
        ({"longitude_deg": np.radians(LONGITUDE)}, "not radians"),
        ({"colatitude_deg": COLATITUDE / 2}, "polar cap"),
        ({"colatitude_deg": 20 + COLATITUDE * 7 / 9}, "polar cap"),
        ({"colatitude_deg": COLATITUDE / 2 + 90 * (COLATITUDE > 90)}, "no value between 45 and"),
        ({"longitude_deg": LONGITUDE / 2 - 90}, "no value between 90 and 270"),
        ({"colatitude_deg": np.maximum(COLATITUDE, 5)}, "has 5 twice"),
        ({"colatitude_deg": 0 * VALID_FIELDS["sigma"]}, "not a mesh"),
    ],
)
def test_invalid_arrays_are_rejected_with_a_hint(tmp_path, changes, message):
    path = save_flow(tmp_path / "bad.npz", COLATITUDE, LONGITUDE, **changes)
    with pytest.raises(ValidationError, match=rf"initial_file\n.*bad\.npz: .*{message}"):
        Parameters(initial_file=path)


def test_corrupt_or_non_npz_files_are_rejected(tmp_path):
    valid_bytes = save_flow(tmp_path / "a.npz").read_bytes()
    flipped = valid_bytes[:3000] + bytes([valid_bytes[3000] ^ 1]) + valid_bytes[3001:]
    for content in (b"", pickle.dumps(VALID_FIELDS), valid_bytes[:-100], flipped):
        (tmp_path / "a.npz").write_bytes(content)
        with pytest.raises(ValidationError, match=r"not an \.npz file, or corrupt"):
            Parameters(initial_file=tmp_path / "a.npz")
