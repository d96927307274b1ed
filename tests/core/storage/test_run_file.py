"""The contents of a run file, and the handling of invalid files."""

import json
import math
import shutil
import tracemalloc

import h5py
import numpy as np
import pytest
from astropy import units
from hypothesis import given, settings
from hypothesis import strategies as st
from small_runs import UNSTABLE, flip_byte, make_small_parameters, read_datasets

from spreadlayer.core import Parameters, open_run, quantities, simulate
from spreadlayer.core.errors import NumericalBreakdownError, SpreadlayerError
from spreadlayer.core.numerics.solver import Solver
from spreadlayer.core.observing import moments as observers
from spreadlayer.core.observing import surface
from spreadlayer.core.storage import header
from spreadlayer.core.storage.run_file.derived import iter_flux_maps
from spreadlayer.core.storage.run_file.hdf5 import RunFile
from spreadlayer.core.storage.run_file.status import read_run_state


def test_stored_values_equal_solver_output(reference_path):
    parameters = make_small_parameters()
    solver = Solver(parameters)
    for _ in range(28):
        solver.advance_sample()
    with open_run(reference_path) as run:
        assert (run.parameters, run.status, run.reason) == (parameters, "complete", "")
        assert np.array_equal(run.time, np.arange(41) * parameters.sample_interval)
        for name, value in solver.sample().items():
            assert np.array_equal(run.series(name)[28], value), name
        for name, value in solver.compute_profiles().items():
            assert np.array_equal(run.profile(name)[7], value), name
        for name, value in solver.compute_snapshot().items():
            assert np.array_equal(run.snapshot(2)[name], value), name
        assert list(run.snapshot(2, only=["tracer"])) == ["tracer"]
        assert np.array_equal([*iter_flux_maps(run, [2, 0])], [run.maps(i)["flux"] for i in (2, 0)])
        assert np.array_equal(run.moments()[28], solver.compute_moments())
        row = surface.encode_surface(solver.sphere, solver.compute_surface(), 4)
        assert np.array_equal(run.surface(28, 29), [row])
        assert run.snapshot_time == pytest.approx([0, 7e-4, 14e-4, 2e-3])
        assert run.colatitude_deg == pytest.approx(np.degrees(solver.sphere.colatitude))
        assert run.maps(2)["sigma"].mean(axis=1) == pytest.approx(run.profile("sigma")[7])
        for angle in (45, 61.5):
            expected = observers.compute_luminosity(parameters, solver.compute_moments(), angle)
            assert run.lightcurve(angle)[28] == pytest.approx(expected, rel=1e-13)
            assert run.lightcurve_by_order(angle)[28].sum() == pytest.approx(expected, rel=1e-12)
    with h5py.File(reference_path) as file:
        assert np.array_equal(file["grid/l"], solver.sphere.l)
        assert np.array_equal(file["grid/m"], solver.sphere.m)


def test_file_is_self_describing_for_plain_h5py(reference_path):
    with h5py.File(reference_path) as file:
        assert file.attrs["format_version"] == 2
        assert json.loads(file.attrs["versions"])[0]["numpy"] == np.__version__
        assert set(file["parameters"]) == set(Parameters.model_fields)
        assert file["parameters/inclination"][()] == 30
        assert set(file["lightcurves"]) == {"time", "L_0", "L_45", "L_90", "L_180"}
        assert file["lightcurves/L_0"][0] == pytest.approx(5.93e36, rel=0.01)
        for name in read_datasets(reference_path):
            if not name.startswith("restart/"):
                units.Unit(file[name].attrs["unit"].decode())
                assert file[name].attrs["description"], name


def test_default_run_fits_in_100_mb(path):
    """Scale the rows of a short run at the default resolution to the default duration."""
    default = Parameters()
    simulate(Parameters(duration=default.sample_interval), path)
    sample_count = default.last_sample + 1
    rows = {
        "profiles": default.duration / default.profile_interval + 1,
        "snapshots": default.duration / default.snapshot_interval + 1,
        **dict.fromkeys(("series", "moments", "lightcurves"), sample_count),
    }
    with h5py.File(path) as file:
        growth = sum(n * d[:1].nbytes for table, n in rows.items() for d in file[table].values())
    assert 10e6 < path.stat().st_size + 1.05 * growth < 100e6


@pytest.mark.slow
def test_memory_does_not_grow_with_duration(tmp_path, monkeypatch):
    monkeypatch.setattr(header, "BLOCK_BYTES", 1 << 14)  # so that a short run spans many blocks

    def measure_peak_memory(sample_count):
        parameters = make_small_parameters(
            resolution=32, duration=sample_count * 5e-5, snapshot_interval=5e-5
        )
        tracemalloc.start()
        simulate(parameters, tmp_path / f"{sample_count}.h5")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    short, long = measure_peak_memory(20), measure_peak_memory(100)
    added_bytes = (tmp_path / "100.h5").stat().st_size - (tmp_path / "20.h5").stat().st_size
    assert long - short < added_bytes / 10


def test_trust_ends_at_first_sample_beyond_tolerance(reference_path, path):
    shutil.copy(reference_path, path)
    with h5py.File(path, "r+") as file:
        file["series/energy_error"][10] = 0.03
        file["series/mass_error"][20] = np.nan
    with open_run(reference_path) as intact, open_run(path) as run:
        assert intact.trusted_until() == math.inf
        assert run.trusted_until() == run.time[10]
        assert run.trusted_until(0.05) == run.time[20]


def test_failed_run_keeps_data_and_is_not_retried(path):
    parameters = make_small_parameters(**UNSTABLE)
    solver = Solver(parameters)
    with pytest.raises(NumericalBreakdownError) as caught:
        for _ in range(parameters.last_sample):
            solver.advance_sample()
    state = simulate(parameters, path)
    assert (state.status, state.reason) == ("failed", str(caught.value))
    with open_run(path) as run:
        assert run.failure.args == caught.value.args
        assert len(run.lightcurve(0)) == solver.index + 1 > 1
        assert np.isfinite(run.lightcurve(0)).all()
        assert run.snapshot_time[-1] == run.t_reached == solver.time
    mtime_ns = path.stat().st_mtime_ns
    assert simulate(parameters, path) == state
    assert path.stat().st_mtime_ns == mtime_ns
    assert read_run_state(path, duration=solver.time).status == "complete"


def test_unknown_series_error_lists_valid_names(reference_path):
    with open_run(reference_path) as run:
        with pytest.raises(SpreadlayerError, match=r"'masss'.*mass_error"):
            run.series("masss")
        assert set(run.series_names) == set(quantities.SERIES)


@pytest.mark.parametrize("kind", ["newer", "text", "foreign", "truncated"])
def test_unreadable_file_is_reported_and_never_overwritten(reference_path, path, kind):
    shutil.copy(reference_path, path)
    if kind == "newer":
        with h5py.File(path, "r+") as file:
            file.attrs["format_version"] += 1
    elif kind == "foreign":
        h5py.File(path, "w").close()
    else:
        path.write_bytes(b"my notes" if kind == "text" else path.read_bytes()[:50_000])
    before = path.read_bytes()
    for action in (open_run, read_run_state, lambda name: simulate(make_small_parameters(), name)):
        with pytest.raises(SpreadlayerError) as caught:
            action(path)
        assert str(path) in str(caught.value)
        assert ("update spreadlayer" in str(caught.value)) == (kind == "newer")
    assert path.read_bytes() == before


def read_all_contents(path):
    file = RunFile(path)
    try:
        tables = {name: t.read_rows(0, len(t)).tobytes() for name, t in file.tables.items()}
        restart = {name: values.tobytes() for name, values in file.read_restart_state().items()}
        return (
            file.header.to_attributes(),
            tables,
            restart,
            file.read_stored_lightcurve(0).tobytes(),
        )
    finally:
        file.close()


@settings(max_examples=30)
@given(st.randoms(use_true_random=True))
def test_flipped_byte_is_detected_or_harmless(reference_path, tmp_path_factory, random):
    path = tmp_path_factory.mktemp("flipped") / "run.h5"
    shutil.copy(reference_path, path)
    flip_byte(path, random.randrange(path.stat().st_size))
    try:
        contents = read_all_contents(path)
    except SpreadlayerError as error:
        assert str(path) in str(error)
    else:
        assert contents == read_all_contents(reference_path)
