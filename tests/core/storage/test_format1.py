"""Files that an earlier version wrote still open and resume."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from small_runs import make_small_parameters

from spreadlayer.core import Parameters, open_run, simulate
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.quantities import SERIES
from spreadlayer.core.storage.checkpoint import get_checkpoint_directory
from spreadlayer.sweep.presentation.run_summary import summarise_run

FORMAT1 = Path(__file__).parents[1] / "data" / "format1"
MIXED_SOLVER_WARNING = "solver digest unknown"


@pytest.mark.parametrize(
    ("with_checkpoints", "status", "sample_count"), [(False, "complete", 5), (True, "partial", 8)]
)
def test_format_1_run_opens_and_resumes(tmp_path, caplog, with_checkpoints, status, sample_count):
    path = shutil.copytree(FORMAT1, tmp_path / "copy") / "run.h5"
    if not with_checkpoints:
        shutil.rmtree(get_checkpoint_directory(path))
    with open_run(path) as run:
        assert (run.status, len(run.time)) == (status, sample_count)
        assert run.maps(0)["sigma"].mean() == pytest.approx(run.parameters.sigma0, rel=0.01)
        parameters = Parameters(**{**dict(run.parameters), "duration": 1e-3})
        moments = run.moments()

    assert simulate(parameters, path).status == "complete"
    (warning,) = caplog.messages
    assert MIXED_SOLVER_WARNING in warning
    simulate(parameters, tmp_path / "fresh.h5")
    assert "fresh.h5 starts with scheme 1, which damps" in caplog.messages[1]
    with open_run(path) as resumed, open_run(tmp_path / "fresh.h5") as fresh:
        assert np.array_equal(resumed.moments(0, sample_count), moments)
        assert np.array_equal(resumed.time, fresh.time)
        # Another processor or version rounds differently, so this cannot be exact.
        assert resumed.lightcurve(45) == pytest.approx(fresh.lightcurve(45), rel=1e-4)


#: The parameters of the stored run, without `scheme`.
STORED_VALUES = {"resolution": 16, "inclination": 30, "turn_on": 0.003, "surface_degree": 2}


@pytest.fixture
def old_path(tmp_path):
    return shutil.copytree(FORMAT1, tmp_path / "copy") / "run.h5"


def read_parameters(path):
    with open_run(path) as run:
        return run.parameters


def read_files(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def test_header_is_migrated_only_on_resume(old_path):
    shutil.rmtree(get_checkpoint_directory(old_path))
    before = old_path.read_bytes()
    with h5py.File(old_path) as file:
        assert file.attrs["format_version"] == 1
        assert b"scheme" not in file.attrs["parameters"]
        run_id = file.attrs["run_id"].decode()
    assert (read_parameters(old_path).scheme, read_parameters(old_path).run_id) == (1, run_id)
    assert (
        simulate(Parameters(**STORED_VALUES, scheme=1, duration=2e-4), old_path).status
        == "complete"
    )
    assert old_path.read_bytes() == before

    simulate(Parameters(**STORED_VALUES, scheme=1, duration=3e-4), old_path)
    with h5py.File(old_path) as file:
        assert (file.attrs["format_version"], file["parameters/scheme"][()]) == (2, 1)
        assert file.attrs["run_id"].decode() == run_id


@pytest.mark.parametrize("retained", ["both", "file", "checkpoints"])
def test_scheme_1_run_resumes_only_with_explicit_scheme(old_path, retained):
    if retained == "file":
        shutil.rmtree(get_checkpoint_directory(old_path))
    elif retained == "checkpoints":
        old_path.unlink()
    with open_run(old_path) as run:
        moments = run.moments()
    before = read_files(old_path.parent)
    with pytest.raises(SpreadlayerError, match="; add scheme=1 to resume it"):
        simulate(Parameters(**STORED_VALUES, duration=5e-4), old_path)
    assert read_files(old_path.parent) == before
    assert (
        simulate(Parameters(**STORED_VALUES, scheme=1, duration=5e-4), old_path).status
        == "complete"
    )
    with open_run(old_path) as run:
        assert (run.parameters.scheme, len(run.time)) == (1, 11)
        assert np.array_equal(run.moments(0, len(moments)), moments)


def test_mismatch_error_names_only_differing_parameter(old_path, caplog):
    with pytest.raises(SpreadlayerError, match=r"\(mdot: stored 0.001, requested 0.0\)"):
        simulate(Parameters(**STORED_VALUES, scheme=1, mdot=0), old_path)
    assert caplog.text == ""


def test_scheme_2_run_rejects_scheme_1(reference_path):
    with pytest.raises(SpreadlayerError, match="scheme: stored 2, requested 1"):
        simulate(make_small_parameters(scheme=1), reference_path)


@pytest.mark.parametrize("scheme", [1, 2])
def test_child_of_scheme_1_requires_explicit_scheme(old_path, tmp_path, scheme):
    shutil.rmtree(get_checkpoint_directory(old_path))
    child = tmp_path / "child.h5"
    with pytest.raises(SpreadlayerError, match=r"add scheme=2 .*, or scheme=1 to keep it"):
        simulate(Parameters(resolution=16, duration=3e-4), child, start_from=old_path)
    assert not child.exists()
    simulate(Parameters(resolution=16, duration=3e-4, scheme=scheme), child, start_from=old_path)
    assert (read_parameters(child).scheme, read_parameters(child).parent) == (
        scheme,
        read_parameters(old_path).run_id,
    )


@pytest.mark.parametrize("with_checkpoints", [False, True])
def test_resumed_run_keeps_its_original_series(old_path, with_checkpoints):
    if not with_checkpoints:
        shutil.rmtree(get_checkpoint_directory(old_path))
    with open_run(old_path) as run:
        before = {name: run.series(name) for name in run.series_names}
    assert {"numerical_heating", "resolved_dissipation", "drag_limiter"} <= SERIES.keys() - before
    simulate(Parameters(**STORED_VALUES, scheme=1, duration=5e-4), old_path)
    with open_run(old_path) as run:
        assert (run.series_names, len(run.time)) == (tuple(before), 11)
        for name, values in before.items():
            assert np.array_equal(run.series(name)[: len(values)], values)
            assert np.isfinite(run.series(name)).all()
    assert "complete at t = 0.0005 s" in summarise_run(old_path)
