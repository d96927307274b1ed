"""The solver's transforms against SHTns's full transforms, and against derivatives known
exactly.
"""

import os
import subprocess
import sys

import numpy as np
import pytest

from spreadlayer.core.numerics.grid import SolverGrid, build_channel
from spreadlayer.core.numerics.native import (
    INSTRUCTION_SETS,
    Field,
    kernels,
    single_precision_kernels,
)
from spreadlayer.core.numerics.sphere import Sphere

STORED = range(Field.CORRECTION_MASS, Field.PER_Q + 1)
SCRIPT = """
import sys
from spreadlayer.core import Parameters
from spreadlayer.core.numerics.solver import Solver

parameters = Parameters(resolution=int(sys.argv[1]), inclination=30)
for threads in (1, 3):
    solver = Solver(parameters, threads)
    for _ in range(10):
        solver.advance_sample()
    print(solver.compute_moments().tobytes().hex())
"""


def make_grid(resolution, threads=1, longitudes=None, variant=kernels):
    sphere = Sphere(resolution, longitudes=longitudes)
    return SolverGrid(sphere, np.zeros(len(sphere.colatitude)), threads, variant)


def assert_close(actual, expected, tolerance=1e-9):
    """Both sides omit harmonics below 1e-10 near the poles."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def check_transforms(grid, tolerance=1e-9):
    sphere, rng = grid.sphere, np.random.default_rng(len(grid.sphere.l))
    rows = rng.normal(size=(3, 2 * len(sphere.l)))
    spectra = rows.view(complex)
    spectra.imag[:, sphere.m == 0] = spectra[1:, 0] = 0
    scalar, *vector = spectra

    inputs = [
        *grid.build_vector_channels(rows[1:], STORED[:2], STORED[2:4]),
        build_channel(rows[0], *STORED[4:6]),
        build_channel(rows[0], STORED[6], sign=1),
        build_channel(rows[0], STORED[7], by_degree=grid.ell),
    ]
    grid.build_pass(inputs)()
    expected = [
        *sphere.synthesise_vector(*vector),
        *sphere.synthesise_vector(*(1j * sphere.m * spectra[1:])),
        sphere.synthesise_scalar(scalar),
        sphere.synthesise_scalar(1j * sphere.m * scalar),
        sphere.synthesise_vector(scalar, 0 * scalar)[0],
        sphere.synthesise_scalar(sphere.l * (sphere.l + 1) * scalar),
    ]
    for field, values in zip(STORED, expected, strict=False):
        assert_close(grid.read_field(field), values, tolerance)

    # Noise has waves above the truncation, which must not alias to lower degrees.
    for field in STORED[:4]:
        grid.get_points(field)[:] = rng.normal(size=grid.get_points(field).shape)
    noise = [grid.read_field(field) for field in STORED[:4]]
    outputs = [
        *grid.build_vector_channels(rows[1:], STORED[:2]),
        build_channel(rows[0], STORED[2]),
        build_channel(rows[0], STORED[3], is_subtracted=True),
    ]
    grid.build_pass(outputs=outputs)()
    assert_close(spectra[0], sphere.analyse_scalar(noise[2] - noise[3]), tolerance)
    assert_close(spectra[1:], sphere.analyse_vector(*noise[:2]), tolerance)
    assert (grid.read_field(STORED[0]) == noise[0]).all()


@pytest.mark.parametrize(
    ("resolution", "threads"), [(16, 1), (36, 2), (40, 1), (44, 5), (64, 1), (100, 2), (512, 1)]
)
def test_each_transform_matches_shtns(resolution, threads):
    check_transforms(make_grid(resolution, threads))


@pytest.mark.parametrize(("resolution", "threads"), [(64, 1), (68, 3), (100, 2), (256, 1)])
def test_single_precision_transforms_match_shtns(resolution, threads):
    """White noise is the worst case: the error of its highest degrees grows with the degree."""
    grid = make_grid(resolution, threads, variant=single_precision_kernels)
    check_transforms(grid, tolerance=resolution * np.finfo(np.float32).eps)


def test_transforms_match_shtns_at_every_longitude_count():
    for longitudes in [*range(16, 400, 8), 968, 1024, 1800, 2008, 2048]:
        check_transforms(make_grid(32, longitudes=longitudes))


def test_derivatives_match_analytic_field():
    grid = make_grid(32)
    theta, phi = grid.sphere.build_mesh()
    sin, cos = np.sin(theta), np.cos(theta)
    field = 2 + cos + sin**3 * np.sin(3 * phi)
    row = grid.sphere.analyse_scalar(field).view(float)
    grid.build_pass([build_channel(row, *STORED[:2]), build_channel(row, STORED[2], sign=1)])()
    assert_close(grid.read_field(STORED[0]), field)
    assert_close(grid.read_field(STORED[1]), 3 * sin**3 * np.cos(3 * phi))
    assert_close(grid.read_field(STORED[2]), -sin + 3 * sin**2 * cos * np.sin(3 * phi))


def run_script(instruction_set, resolution):
    environment = os.environ | {"SPREADLAYER_TEST_INSTRUCTION_SET": instruction_set}
    output = subprocess.check_output(
        [sys.executable, "-c", SCRIPT, str(resolution)], env=environment, text=True
    )
    return [bytes.fromhex(line) for line in output.split()]


@pytest.mark.parametrize("resolution", [44, 68], ids=["double", "single"])
def test_solver_is_bitwise_reproducible_between_processes_and_thread_counts(resolution):
    results = [result for _ in range(2) for result in run_script(INSTRUCTION_SETS[0], resolution)]
    assert len(results) == 4
    assert len(set(results)) == 1


@pytest.mark.parametrize(
    ("resolution", "tolerance"), [(44, 1e-9), (68, 1e-5)], ids=["double", "single"]
)
def test_instruction_sets_agree(resolution, tolerance):
    moments = [np.frombuffer(run_script(name, resolution)[0]) for name in INSTRUCTION_SETS]
    assert "baseline" in INSTRUCTION_SETS
    for other in moments[1:]:
        assert_close(other, moments[0], tolerance)
