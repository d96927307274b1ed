"""The columns that describe the run: accretion rate, scheme, thickness and limiters."""

import errno
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

from spreadlayer.core import Parameters, open_run, quantities, simulate
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.physics.accretion import build_accretion_rate
from spreadlayer.core.storage.filesystem import io_retry
from spreadlayer.core.storage.provenance import RELEASE_DIGEST, compute_solver_digest
from spreadlayer.core.storage.run_file import derived
from spreadlayer.sweep import load_catalogue, load_relation, load_stability, load_steady, plot
from spreadlayer.sweep.campaign import load_campaign_from_mapping
from spreadlayer.sweep.catalogue import measure
from spreadlayer.sweep.catalogue.caching import get_measurement_path
from spreadlayer.sweep.catalogue.gathering import gather_campaign
from spreadlayer.sweep.catalogue.loading import load_runs
from spreadlayer.sweep.catalogue.run_conditions import LimiterActivity
from spreadlayer.sweep.launch.stages import refresh_results
from spreadlayer.sweep.presentation.figures.campaign import build_frequency_luminosity_chart
from spreadlayer.sweep.presentation.tables.convergence import build_convergence_table
from spreadlayer.sweep.presentation.tables.summary import collect_numerics_warnings
from spreadlayer.sweep.presentation.tables.tracks import build_track_fit_table
from spreadlayer.sweep.presentation.tables.writers import write_tables

pytestmark = pytest.mark.xdist_group("run_conditions")

RUNS = [
    {"name": "table", "mdot_table": [[0, 1e-4], [0.005, 1e-4], [0.006, 3e-3], [1, 3e-3]]},
    {"name": "step", "mdot": 1e-4, "mdot_step_time": 0.002, "mdot_step_factor": 3},
    {"name": "flicker", "mdot": 1e-4, "flicker_rms": 0.5},
    {"name": "constant", "mdot": 1.23456789e-4},
]


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    directory = tmp_path_factory.mktemp("rates")
    content = {
        "output": str(directory), "fixed": {"resolution": 16, "duration": 0.004}, "runs": RUNS,
        "observers": [0], "analysis": {"window": 0.002, "max_hz": 8000},
    }  # fmt: skip
    campaign = load_campaign_from_mapping(content, directory / "campaign.yaml")
    for run in campaign.runs:
        simulate(run.parameters, campaign.run_path(run.run_id))
    gather_campaign(campaign)
    return campaign


def test_each_window_has_its_mean_accretion_rate(campaign):
    catalogue, runs = load_catalogue(campaign.output), load_runs(campaign.output)
    windows = catalogue.drop_duplicates(["name", "t_start_s"])
    rates = windows.groupby("name")["mdot"].agg(list)
    assert rates["table"] == [1e-4, 1e-4] and rates["step"] == [1e-4, 3e-4]
    assert rates["constant"] == [1.23456789e-4] * 2
    flicker = build_accretion_rate(Parameters(mdot=1e-4, flicker_rms=0.5, turn_on=0))
    means = [quad(flicker, t, t + 0.002)[0] / 0.002 for t in (0, 0.002)]
    assert rates["flicker"] == pytest.approx(means, rel=1e-4)

    assert runs["mdot"][0] == 1e-4 and runs["run_id"][0].startswith("mdot2.98e-3")
    write_tables(campaign.output)
    fits = pd.read_csv(campaign.output / "frequency_luminosity.csv")
    assert fits["mdot"].max() <= 3e-4
    (panel,) = build_frequency_luminosity_chart(catalogue, runs, "mdot", "fpds_max_hz").panels
    assert (panel.points[-1].label, panel.points[-1].x.size) == ("3e-4", 1)


def test_tables_store_the_scheme_and_older_ones_load_as_scheme_1(campaign, tmp_path):
    for name in ("catalogue.csv", "runs.csv"):
        table = pd.read_csv(campaign.output / name)
        assert set(table["scheme"]) == {2}
        new_columns = ["scheme", "limiter", "drag_coefficient", "resolved_dissipation"]
        table.drop(columns=new_columns, errors="ignore").to_csv(tmp_path / name, index=False)
    runs = load_runs(tmp_path)
    assert set(load_catalogue(tmp_path)["scheme"]) == set(runs["scheme"]) == {1}
    assert runs["resolved_dissipation"].isna().all()
    (warning,) = collect_numerics_warnings(runs)
    assert warning.startswith("4 of 4 runs use scheme 1")


def test_excess_dissipation_and_viscous_fallback_each_give_a_warning(campaign):
    runs = load_runs(campaign.output)
    assert list(runs["viscous_fallback"]) == [0] * 4
    dissipation = quantities.MAX_UNBRAKED_DISSIPATION * np.array([90, 1.1, np.nan, 30])
    fallback, damped = collect_numerics_warnings(
        runs.assign(
            resolved_dissipation=dissipation, viscous_fallback=[0, 0, np.nan, 1],
            resolution=[96, 64, 128, 48], drag_coefficient=[1e-4, 0, 0, 0],
        )
    )  # fmt: skip
    assert fallback.startswith("1 of 4 runs used the fallback") and fallback.endswith(
        "than 48 latitudes."
    )
    assert damped.startswith("1 of 4 runs may be affected") and damped.endswith(
        "than 64 latitudes."
    )


@pytest.mark.parametrize(
    ("heating", "resolved", "cavities", "expected_run_count"),
    [(4e-4, 2e-2, 0, 0), (0.034, 8e-3, 0, 4), (0.084, 3e-3, 0.02, 0), (0.12, 8e-4, 0.12, 4)],
)
def test_braked_layer_gives_a_warning_only_with_damped_waves_or_cavities(
    campaign, heating, resolved, cavities, expected_run_count
):
    """A laminar, a barely turbulent, a turbulent and a cavitating layer, at 32 to 48 latitudes."""
    runs = load_runs(campaign.output).assign(
        depletion_time=0.03, numerical_heating=heating, resolved_dissipation=resolved,
        cavity_fraction=cavities, thickness=0.01,
    )  # fmt: skip
    assert [line.split(" may")[0] for line in collect_numerics_warnings(runs)] == [
        "4 of 4 runs"
    ] * bool(expected_run_count)
    finer = runs.assign(run_id=runs["run_id"] + "x", resolution=96, resolved_dissipation=1e-5)
    finer = finer.assign(cavity_fraction=0, trusted=[True, True, True, False])
    lines = collect_numerics_warnings(pd.concat([runs, finer], ignore_index=True))
    assert [line.split(" may")[0] for line in lines] == ["1 of the 5 finest runs"] * bool(
        expected_run_count
    )


def test_different_solver_digest_gives_a_warning(campaign):
    runs = load_runs(campaign.output).assign(resolved_dissipation=0, thickness=0.01)
    digest = compute_solver_digest()
    assert set(runs["solver"]) == {digest} and not collect_numerics_warnings(runs)
    assert not collect_numerics_warnings(runs.assign(solver="unknown"))
    released = [digest, RELEASE_DIGEST, RELEASE_DIGEST, f"{RELEASE_DIGEST}+{digest}"]
    assert not collect_numerics_warnings(runs.assign(solver=released))
    (changed,) = collect_numerics_warnings(runs.assign(solver="0" * 12))
    (mixed,) = collect_numerics_warnings(
        runs.assign(solver=[digest, digest, f"unknown+{digest}", "unknown"])
    )
    assert "source has changed" in changed and mixed.startswith(
        "2 of 4 runs were advanced by other"
    )


@pytest.mark.parametrize("other_digests", [("old", "old", "old"), ("old", "old", "older")])
def test_mixed_solver_warning_names_the_runs_of_other_solvers(campaign, other_digests):
    runs = load_runs(campaign.output).assign(resolved_dissipation=0, thickness=0.01)
    (text,) = collect_numerics_warnings(
        runs.assign(solver=[compute_solver_digest(), *other_digests])
    )
    assert text.startswith("3 of 4 runs")
    assert [run_id in text for run_id in runs["run_id"]] == [False, True, True, True]


def test_thick_layer_is_flagged_in_every_table_of_its_peaks(campaign, monkeypatch):
    run = campaign.runs[-1]
    with open_run(campaign.run_path(run.run_id)) as file:
        thickness = derived.compute_thickness_series(file)[1]
        # The layer thickens, so this limit lies between its two windows.
        monkeypatch.setattr(measure, "MAX_THICKNESS", thickness.mean())
        measurement = measure.measure_open_run(file, campaign.observers, campaign.analysis)
        last_third = slice(2 * len(thickness) // 3, None)
        radiated_fraction = (
            file.series("luminosity")[last_third].sum()
            / derived.compute_input_power(file)[last_third].sum()
        )
    assert dict(zip(measurement.rows["t_start_s"], measurement.rows["too_thick"], strict=True)) == {
        0: False, 0.002: True,
    }  # fmt: skip
    assert measurement.steady[0]["too_thick"]
    runs = load_runs(campaign.output)
    assert list(runs.iloc[-1][["thickness", "radiated_share"]]) == pytest.approx(
        [thickness[last_third].mean(), radiated_fraction]
    )
    catalogue = load_catalogue(campaign.output).assign(too_thick=lambda x: x["name"] == "step")
    for table in (
        build_track_fit_table(catalogue, runs),
        build_convergence_table(catalogue, runs).dropna(subset="value"),
    ):
        assert list(table["too_thick"]) == list(table["name"] == "step")
    thick = collect_numerics_warnings(runs.assign(thickness=[0.3, 0.01, np.nan, 0.09]))
    assert thick[0].startswith("1 of 4 runs is too thick")


@pytest.mark.parametrize("directory", ["measurements", "runs"])
def test_io_error_is_neither_cached_nor_reported_as_corruption(campaign, monkeypatch, directory):
    stored = get_measurement_path(campaign.output, campaign.runs[0].run_id)
    before = stored.stat().st_ino

    def inject_io_error(function):
        def call_or_fail(path, *arguments, **options):
            if path.parent.name == directory:
                raise OSError(errno.EIO, "Input/output error")
            return function(path, *arguments, **options)

        return call_or_fail

    with monkeypatch.context() as patch, pytest.raises(io_retry.StorageError):
        patch.setattr(io_retry, "RETRY_DELAYS_S", ())
        patch.setattr(Path, "read_bytes", inject_io_error(Path.read_bytes))
        patch.setattr(Path, "stat", inject_io_error(Path.stat))
        gather_campaign(campaign)
    assert stored.stat().st_ino == before


FIRST_HALF = np.arange(100) < 50


@pytest.mark.parametrize(
    ("name", "series", "rms", "is_flagged"),
    [
        ("support_limiter", 0.005 * FIRST_HALF, 0.003, True),
        ("support_limiter", 0.005 * FIRST_HALF, 0.01, False),
        ("cavity_fraction", 0.35 * FIRST_HALF, 0.3, True),
        ("cavity_fraction", 0.01 * FIRST_HALF, 0.003, False),
        ("cavity_fraction", 0.01 * FIRST_HALF, 1e-4, True),
        ("floor_mass", 1e-3 * np.cumsum(FIRST_HALF), None, True),
        ("viscosity_limiter", np.cumsum(FIRST_HALF) / np.arange(1, 101), None, True),
        ("viscous_fallback", 1.0 * FIRST_HALF, 0.3, True),
        ("thermal_limiter", 0.05 * FIRST_HALF, 1e-4, False),
        ("thermal_limiter", 0.25 * FIRST_HALF, 0.3, True),
        ("tracer_limiter", 0.5 * FIRST_HALF, 1e-4, False),
    ],
)
def test_limiter_flags_only_weak_enough_peaks_while_it_is_active(name, series, rms, is_flagged):
    stored = {name: series, "steps": np.arange(1, 101)}
    limiters = LimiterActivity(SimpleNamespace(series_names=tuple(stored), series=stored.get))
    assert limiters.find_flagged_limiters(slice(0, 50), rms) == (name if is_flagged else None)
    assert limiters.find_flagged_limiters(slice(50, 100), rms) is None


def test_loaders_and_plot_accept_a_campaign_and_an_open_run(campaign, tmp_path):
    refresh_results(campaign, with_report=False, progress=lambda fraction: None)
    run_id = campaign.runs[1].run_id
    with open_run(campaign.run_path(run_id)) as run:
        for load in (load_catalogue, load_steady, load_relation):
            assert load(campaign).equals(load(campaign.output))
        for load in (load_catalogue, load_steady):
            expected = load(campaign.output).query("run_id == @run_id").reset_index(drop=True)
            assert len(expected) and load(run).equals(expected)
        with pytest.raises(SpreadlayerError, match="run `spreadlayer stability`"):
            load_stability(campaign)
        line = plot(run, "lightcurves", observer=60).axes[0].lines[0]
        assert max(line.get_ydata()) == pytest.approx(run.lightcurve(60).max(), rel=1e-6)
    limits, expected_limits = (
        plot(source, "frequency-luminosity").axes[0].get_xlim()
        for source in (campaign, campaign.output)
    )
    assert limits == expected_limits != (0, 1)
    single_path = shutil.copy(campaign.run_path(run_id), tmp_path)
    with open_run(single_path) as run, pytest.raises(SpreadlayerError, match="spreadlayer timing"):
        load_catalogue(run)
