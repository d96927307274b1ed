"""Small real campaigns, from run files to runs.csv and the catalogue."""

import json
import shutil

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
import yaml
from astropy.table import Table

from spreadlayer.core import constants, open_run, simulate
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep import load_campaign, load_catalogue
from spreadlayer.sweep.catalogue import lightcurve_cache
from spreadlayer.sweep.catalogue.caching import get_measurement_path
from spreadlayer.sweep.catalogue.gathering import gather_campaign
from spreadlayer.sweep.catalogue.loading import load_runs
from spreadlayer.sweep.cli import main

pytestmark = pytest.mark.xdist_group("catalogue")

#: Small sound waves on a star at rest, with nothing to excite or damp them.
FIXED = {
    "resolution": 16, "duration": 0.04, "mdot": 0, "spin_period": None, "background_cs2": 3e-5,
    "initial_state": "sound_mode", "perturbation": 1e-3, "eos": "polytropic", "mode_degree": 2,
    "courant": 0.5,  # on so coarse a grid, a whole step is a tenth of the wave's period
}  # fmt: skip
RUNS = [{"name": "=axial", "mode_order": 0}, {"name": "sectoral", "mode_order": 2}]


def write_campaign(directory, **overrides):
    fixed = FIXED | overrides.pop("fixed", {})
    mapping = {"output": str(directory / "out"), "runs": RUNS, "observers": [90], "fixed": fixed}
    # Radiation pressure supports this layer, so a wave barely changes its flux.
    mapping["analysis"] = {"rms_floor": 1e-8} | overrides.pop("analysis", {})
    (directory / "campaign.yaml").write_text(yaml.safe_dump(mapping | overrides))
    return load_campaign(directory / "campaign.yaml")


def gather_tables(directory, **overrides):
    campaign = write_campaign(directory, **overrides)
    gather_campaign(campaign)
    return load_runs(campaign.output), load_catalogue(campaign.output)


def run_gather_command(directory, capsys):
    with pytest.raises(SystemExit) as exit_info:
        main(["gather", str(directory / "campaign.yaml"), "--no-report"])
    return exit_info.value.code or 0, "".join(capsys.readouterr())


@pytest.fixture(scope="module")
def simulated_output(tmp_path_factory):
    campaign = write_campaign(tmp_path_factory.mktemp("simulated"))
    (campaign.output / "runs").mkdir(parents=True)
    for run in campaign.runs:
        simulate(run.parameters, campaign.run_path(run.run_id))
    return campaign.output


@pytest.fixture
def directory(simulated_output, tmp_path):
    shutil.copytree(simulated_output, tmp_path / "out")
    return tmp_path


def test_sound_modes_are_catalogued_with_their_frequency_and_order(directory):
    runs, catalogue = gather_tables(directory)
    speed = constants.C * np.sqrt(4 / 3 * 3e-5 * (0.34 * 1e8) ** 0.25)
    strongest = catalogue[catalogue["peak_rank"] == 1]
    np.testing.assert_allclose(strongest["peak_hz"], speed * 6**0.5 / (2 * np.pi * 12.5e5), 1e-3)
    assert list(strongest["azimuthal_m"]) == list(strongest["mode_order"]) == [0, 0, 2, 2]
    assert list(strongest["track"]) == [1] * 4
    assert list(strongest["t_stop_s"]) == [0.02, 0.04] * 2
    assert list(runs["name"]) == ["=axial", "sectoral"]
    assert list(runs["status"]) == ["complete"] * 2
    assert runs["trusted"].all() and catalogue["trusted"].all()
    assert list(runs["trusted_until_s"]) == list(runs["t_reached_s"]) == [0.04] * 2
    assert (runs[["steps", "cpu_s", "threads"]] > 0).all(axis=None)


def test_csv_ecsv_and_parquet_catalogues_are_equal(directory):
    _, catalogue = gather_tables(directory)
    for suffix in ("csv", "ecsv", "parquet"):
        pd.testing.assert_frame_equal(
            load_catalogue(directory / f"out/catalogue.{suffix}"), catalogue
        )
    table = Table.read(directory / "out/catalogue.ecsv")
    assert table["flux_erg_s_cm2"].unit == u.erg / u.s / u.cm**2
    assert table["mdot"].unit == u.solMass / u.yr


def test_only_stale_or_corrupt_measurements_are_recomputed(directory):
    campaign = write_campaign(directory)
    paths = [get_measurement_path(campaign.output, run.run_id) for run in campaign.runs]
    _, before = gather_tables(directory)
    inode = paths[1].stat().st_ino
    paths[0].write_text(paths[0].read_text()[:100])
    pd.testing.assert_frame_equal(gather_tables(directory)[1], before)
    assert paths[1].stat().st_ino == inode
    assert set(gather_tables(directory, analysis={"window": 0.04})[1]["t_start_s"]) == {0}
    assert set(gather_tables(directory, observers=[60])[1]["observer_deg"]) == {60}


def test_measurement_of_a_newer_format_is_rejected(directory):
    gather_tables(directory)
    path = next((directory / "out/measurements").iterdir())
    path.write_text(json.dumps({"format_version": 99}))
    with pytest.raises(SpreadlayerError, match=rf"{path.name}.*newer"):
        gather_tables(directory)


def test_longer_run_is_measured_up_to_the_campaigns_duration(directory):
    runs, catalogue = gather_tables(directory, fixed={"duration": 0.025})
    assert list(runs["status"]) == ["complete"] * 2
    assert set(runs["t_reached_s"]) == set(catalogue["t_stop_s"]) == {0.025}


def test_resuming_a_run_appends_windows_and_keeps_the_earlier_ones(directory):
    overrides = {"fixed": {"duration": 0.06}, "runs": [*RUNS, {"mode_order": 1}]}
    runs, early = gather_tables(directory, **overrides)
    assert list(runs["status"]) == ["partial", "partial", "queued"]
    assert set(early["t_stop_s"]) == {0.02, 0.04}

    campaign = write_campaign(directory, **overrides)
    simulate(campaign.runs[0].parameters, campaign.run_path(campaign.runs[0].run_id))
    runs, later = gather_tables(directory, **overrides)
    assert list(runs["status"]) == ["complete", "partial", "queued"]
    assert later["t_stop_s"].max() == 0.06
    pd.testing.assert_frame_equal(later[later["t_stop_s"] < 0.05].reset_index(drop=True), early)


def test_campaign_without_run_files_gives_an_empty_catalogue(tmp_path, capsys):
    runs, catalogue = gather_tables(tmp_path)
    assert list(runs["status"]) == ["queued"] * 2
    assert catalogue.empty and "peak_hz" in catalogue
    status, output = run_gather_command(tmp_path, capsys)
    assert status == 2 and "no runs in" in output


@pytest.mark.parametrize("corruption", ["truncated", "another run"])
def test_unreadable_run_is_reported_and_skipped(directory, capsys, corruption):
    campaign = write_campaign(directory)
    corrupt_path, valid_path = (campaign.run_path(run.run_id) for run in campaign.runs)
    gather_campaign(campaign)
    corrupt_path.write_bytes(
        corrupt_path.read_bytes()[:3000] if corruption == "truncated" else valid_path.read_bytes()
    )
    gather_campaign(campaign)
    status, output = run_gather_command(directory, capsys)
    assert status == 0
    assert str(corrupt_path) in output and "1 complete, 1 unreadable" in output
    assert set(load_catalogue(campaign.output)["run_id"]) == {valid_path.stem}


def test_observer_without_a_surface_record_is_reported_and_skipped(directory, capsys):
    write_campaign(directory, observers=[90, {"colatitude": 45, "relativistic": True}])
    status, output = run_gather_command(directory, capsys)
    assert status == 0
    assert "L_45_rel" in output and "surface_degree" in output
    assert set(load_catalogue(directory / "out")["lightcurve"]) == {"newtonian"}


def test_relativistic_rows_take_their_order_from_the_relativistic_curve(tmp_path):
    """Without relativity, a pattern of degree 3 gives a constant light curve."""
    observers = [{"colatitude": 90, "relativistic": True, "band": [2, 10]}]
    runs, fixed = [{"mode_order": 3}], {"duration": 0.02, "mode_degree": 3}
    overrides = {"runs": runs, "observers": observers, "fixed": fixed}
    campaign = write_campaign(tmp_path, **overrides)
    simulate(campaign.runs[0].parameters, campaign.run_path(campaign.runs[0].run_id))
    row = gather_tables(tmp_path, **overrides)[1].iloc[0]
    assert (row["lightcurve"], row["band"], row["azimuthal_m"]) == ("relativistic", "2-10 keV", 3)


def test_cached_light_curve_is_reused_until_its_run_changes(tmp_path, monkeypatch):
    observers = [{"colatitude": x, "relativistic": True} for x in (40, 90)]
    campaign = write_campaign(tmp_path, observers=observers, fixed={"duration": 0.002})
    path = tmp_path / "run.h5"

    def load_curves(run):
        cache = lightcurve_cache.LightCurveCache(path, campaign.output)
        return [cache.load_or_compute(run, x).tolist() for x in campaign.observers]

    for planned in campaign.runs:  # two runs with the same path and the same number of samples
        path.unlink(missing_ok=True)
        simulate(planned.parameters, path)
        with open_run(path) as run, monkeypatch.context() as patch:
            expected = [run.lightcurve(x).tolist() for x in observers]
            assert load_curves(run) == expected
            patch.delattr(lightcurve_cache, "compute_observed_lightcurve")
            assert load_curves(run) == expected


def test_failed_untrusted_run_keeps_its_windows_and_is_reported(tmp_path, capsys):
    extreme_accretion = {"mdot": 1e-6, "mdot_step_time": 0.02, "mdot_step_factor": 1e6}
    unstable = extreme_accretion | {
        "courant": 4,
        "viscosity": 0,
        "diffusion": 0,
        "shock_viscosity": 0,
    }
    mapping = {"output": str(tmp_path / "out"), "fixed": unstable | {"resolution": 16}}
    (tmp_path / "campaign.yaml").write_text(yaml.safe_dump(mapping))
    (run,) = (campaign := load_campaign(tmp_path / "campaign.yaml")).runs
    state = simulate(run.parameters, campaign.run_path(run.run_id))
    assert state.status == "failed"
    with open_run(campaign.run_path(run.run_id)) as file:
        errors = np.max(
            [file.series(f"{b}_error") for b in ("mass", "angular_momentum", "energy")], 0
        )
        tolerance = float(errors[: len(errors) // 2].max()) * (1 + 1e-9)  # settings are rounded
        untrusted_time = file.time[np.argmax(errors > tolerance)]
    window = 5e-5 * (len(errors) // 4)
    mapping["analysis"] = {"budget_tolerance": tolerance, "window": window, "max_hz": 8000}
    (tmp_path / "campaign.yaml").write_text(yaml.safe_dump(mapping))

    status, output = run_gather_command(tmp_path, capsys)
    assert status == 0
    assert "1 failed" in output and state.reason in output and "untrusted" in output
    (run_row,) = load_runs(campaign.output).itertuples()
    assert (run_row.status, run_row.reason, run_row.trusted) == ("failed", state.reason, False)
    assert run_row.trusted_until_s == pytest.approx(untrusted_time)
    catalogue = load_catalogue(campaign.output)
    assert set(catalogue["trusted"]) == {True, False}
    assert catalogue["trusted"].equals(catalogue["t_stop_s"] < untrusted_time - 1e-9)


def test_missing_or_invalid_catalogue_error_names_the_file(tmp_path):
    with pytest.raises(SpreadlayerError, match=r"catalogue\.csv: no such table"):
        load_catalogue(tmp_path)
    (tmp_path / "other.csv").write_text("a,b\n1,2\n")
    with pytest.raises(SpreadlayerError, match=r"other\.csv: not a catalogue"):
        load_catalogue(tmp_path / "other.csv")
