"""`Run.to_xarray`."""

import pickle
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from astropy import units
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

from spreadlayer.core import Parameters, open_run, simulate
from spreadlayer.core.errors import SpreadlayerError

TILTED = Parameters(
    resolution=16, duration="3 ms", snapshot_interval=1e-4, inclination=40, surface_degree=8
)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = tmp_path_factory.mktemp("dataset") / "run.h5"
    simulate(TILTED, path)
    with open_run(path) as run:
        yield run


@pytest.fixture(scope="module")
def data(run):
    with run.to_xarray() as data:
        yield data


def test_variables_equal_run_accessors(run, data):
    for name, values in run.maps(10).items():
        assert data[name].dims == ("time", "colatitude", "longitude")
        assert np.array_equal(data[name].sel(time=0.001), values)
    assert np.array_equal(data.flux_profile, run.profile("flux"))
    assert np.array_equal(data.energy_series, run.series("energy"))
    assert np.array_equal(
        data.angular_momentum.sel(component="z"), run.series("angular_momentum")[:, 2]
    )
    assert np.array_equal(data.lightcurve.sel(observer=45), run.lightcurve(45))
    assert Parameters.model_validate_json(data.attrs["parameters"]) == TILTED
    assert all(units.Unit(v.attrs.get("units", "")) is not None for v in data.variables.values())


def test_coordinates_and_units_reproduce_mass_and_luminosity(run, data):
    """This checks the longitudes too, because the tilted belt is seen from longitude 0."""
    last = data.isel(time=-1, sample_time=-1)
    theta, phi = np.radians(last.colatitude), np.radians(last.longitude)
    weights = xr.DataArray(np.polynomial.legendre.leggauss(theta.size)[1], dims="colatitude")
    area = weights * 2 * np.pi / phi.size * (12.5 * units.km).to_value("cm") ** 2
    assert (last.sigma.units, last.mass.units, last.flux.units) == ("g/cm2", "g", "erg/(s cm2)")
    assert float((last.sigma * area).sum() / last.mass) == pytest.approx(1, abs=1e-6)
    cosine = (np.cos(theta) + np.sin(theta) * np.cos(phi)) / np.sqrt(2)
    luminosity = 4 * (last.flux * cosine.clip(min=0) * area).sum()
    assert float(luminosity / last.lightcurve.sel(observer=45)) == pytest.approx(1, abs=3e-3)


def build_index_strategy(size):
    integers = st.integers(-size, size - 1)
    # xarray itself fails on a slice that is both empty and reversed.
    slices = st.slices(size).filter(lambda part: range(size)[part] or (part.step or 1) > 0)
    return integers | slices | st.lists(integers, min_size=1, max_size=3)


@pytest.fixture(scope="module")
def loaded(data):
    return data[["v_phi", "sigma_profile", "lightcurve"]].isel(time=slice(3)).compute()


@settings(max_examples=25, derandomize=True, deadline=None, phases=[Phase.generate])
@given(st.data())
def test_lazy_selection_equals_eager_selection(data, loaded, draws):
    for name, eager in loaded.items():
        selection = {
            axis: draws.draw(build_index_strategy(size)) for axis, size in eager.sizes.items()
        }
        lazy = data.isel(time=slice(3))[name].isel(selection)
        xr.testing.assert_identical(lazy.compute(), eager.isel(selection))


def test_only_selected_values_are_read_and_retained(run, data, monkeypatch):
    read_indices, maps = [], type(run).maps
    monkeypatch.setattr(type(run), "maps", lambda self, i: read_indices.append(i) or maps(self, i))
    fresh = run.to_xarray()
    repr(fresh)
    assert read_indices == []
    mesh = fresh.sigma.sel(time=0.00101, method="nearest").plot(ax=Figure().subplots())
    assert set(read_indices) == {10}
    assert mesh.axes.get_xlabel() == "longitude [deg]"

    def measure_peak_memory(time_count):
        tracemalloc.start()
        assert data.sigma[:time_count, 3, 4].values.shape == (time_count,)
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak_bytes

    assert measure_peak_memory(31) - measure_peak_memory(2) < data.sigma.nbytes / 2


def test_dataset_outlives_run_and_can_be_copied_modified_and_saved(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(run.path, "copy.h5")
    with open_run("copy.h5") as copy:
        data = copy.to_xarray().isel(time=[0])
    monkeypatch.chdir(run.path.parent)
    expected = run.maps(0)["sigma"]
    for variant in (data, data.copy(deep=True), pickle.loads(pickle.dumps(data))):
        assert np.array_equal(variant.sigma[0], expected)
    data.sigma[0, 0, 0] = -1
    data.to_netcdf(tmp_path / "run.nc", engine="scipy")
    assert xr.load_dataset(tmp_path / "run.nc").sigma.min() == -1


def test_custom_observers_are_labelled(run):
    disc_observer = {"colatitude": 60, "disc": True}
    curves = run.to_xarray([60, disc_observer]).lightcurve
    assert np.array_equal(curves.sel(observer="L_60_disc"), run.lightcurve(disc_observer))
    assert run.to_xarray(60).observer.values.tolist() == [60]


def test_format_1_file_is_exported():
    with open_run(Path(__file__).parents[1] / "data" / "format1" / "run.h5") as old:
        assert np.array_equal(old.to_xarray().load().sigma[-1], old.maps(-1)["sigma"])


def test_script_with_open_dataset_exits_cleanly(tmp_path):
    simulate(TILTED.replace(duration="0.2 ms"), tmp_path / "run.h5")
    script = """
from spreadlayer.core import open_run
with open_run("run.h5") as run:
    data = run.to_xarray()
print(data.sigma.isel(time=1).values.shape)
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (result.returncode, result.stdout) == (0, b"(32, 64)\n")


SHORT = Parameters(resolution=16, duration="0.2 ms", sample_interval=2e-5)


@pytest.mark.parametrize(
    "changes", [{"sigma0": 3 * SHORT.sigma0}, {"sample_interval": 1e-5}, {"duration": 1e-4}]
)
def test_replaced_run_is_not_read_under_the_old_id(path, changes):
    simulate(SHORT, path)
    with open_run(path) as run:
        data = run.to_xarray()
    path.unlink()
    simulate(SHORT.replace(**changes), path)
    for name in ("sigma", "sigma_profile", "mass", "lightcurve"):
        with pytest.raises(SpreadlayerError, match="has changed; reopen it"):
            data[name].load()


def test_extended_run_keeps_the_values_of_its_dataset(path):
    simulate(SHORT, path)
    with open_run(path) as run:
        data, expected = run.to_xarray(), run.series("mass")
    simulate(SHORT.replace(duration="0.3 ms"), path)
    assert np.array_equal(data.mass, expected)


def test_copies_reopen_the_file(run):
    """The file is not in xarray's cache here, as in the worker of a process pool."""
    expected = run.maps(0)["sigma"]
    with pickle.loads(pickle.dumps(run.to_xarray())) as unpickled:
        assert np.array_equal(unpickled.sigma[0], expected)
    transposed = run.to_xarray().sigma.transpose("longitude", ...).copy()
    assert np.array_equal(transposed.isel(time=0), expected.T)
