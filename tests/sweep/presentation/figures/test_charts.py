"""Charts of simulated and synthetic runs with known solutions."""

import numpy as np
import pytest
from report_study import copy_gathered_campaign, find_run_id
from synthetic_catalogue import FREQUENCY, LUMINOSITY, SyntheticCatalogue

from spreadlayer.core import Parameters, simulate
from spreadlayer.sweep.analysis.convergence.windowed import assess_windowed_runs
from spreadlayer.sweep.catalogue.loading import load_catalogue
from spreadlayer.sweep.presentation.figures import campaign as campaign_charts
from spreadlayer.sweep.presentation.figures.axes import build_colour_scale, normalise_colour_values
from spreadlayer.sweep.presentation.figures.convergence import build_window_convergence_chart
from spreadlayer.sweep.presentation.figures.layer import compute_latitude_edges
from spreadlayer.sweep.presentation.figures.registry import RUN_FIGURES
from spreadlayer.sweep.presentation.figures.run_data import TimeSelection
from spreadlayer.sweep.presentation.figures.sources import RunSource, find_run_source

pytestmark = pytest.mark.xdist_group("reported")


def index_lines_by_label(panel):
    return {line.label: line for line in panel.lines}


def compute_cell_centres(image):
    """Return x of each column and y of each row."""
    rows, columns = image.values.shape
    return (
        np.linspace(*image.x_edges, 2 * columns + 1)[1::2],
        np.linspace(*image.y_edges, 2 * rows + 1)[1::2][::-1],
    )


@pytest.fixture(scope="module")
def corotating_run(tmp_path_factory):
    """A layer without accretion, which corotates and advects the initial density perturbation."""
    path = tmp_path_factory.mktemp("corotating") / "run.h5"
    parameters = Parameters(
        mdot=0, resolution=32, duration=0.002, profile_interval=1e-4, snapshot_interval=0.001
    )
    simulate(parameters, path)
    return RunSource(path)


def test_corotation_gives_spin_and_coriolis_frequencies(corotating_run):
    with corotating_run.open_data(TimeSelection()) as data:
        rates, modes = map(index_lines_by_label, RUN_FIGURES["epicyclic"](data).panels)
        rotation = RUN_FIGURES["time-latitude"](data).panels[0].image.values
    spin = 1 / 0.003
    coriolis = 2 * spin * np.abs(np.sin(np.radians(rates["rotation"].x)))
    assert rotation == pytest.approx(spin, rel=1e-3)
    assert rates["epicyclic"].y == pytest.approx(coriolis, rel=1e-3)
    assert modes["m = 1"].y == pytest.approx(coriolis + spin, rel=1e-3)


@pytest.mark.parametrize(("at", "longitude"), [(0, 60), (0.0011, 180), (None, 300)])
def test_map_shows_perturbation_at_its_advected_longitude(corotating_run, at, longitude):
    with corotating_run.open_data(TimeSelection(at=at)) as data:
        image = RUN_FIGURES["maps"](data).panels[0].image
    row, column = np.unravel_index(image.values.argmin(), image.values.shape)
    x, y = compute_cell_centres(image)
    assert (x[column], y[row]) == pytest.approx((longitude, 30), abs=3)  # half a cell


@pytest.mark.parametrize("latitude_count", [32, 128, 1024])
def test_image_rows_match_gauss_latitudes(latitude_count):
    gauss = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(latitude_count)[0]))
    uniform = np.linspace(*compute_latitude_edges(latitude_count), 2 * latitude_count + 1)[1::2]
    assert uniform == pytest.approx(gauss, abs=180 / latitude_count / 50)


def test_spectra_show_perturbation_at_spin_frequency(tmp_path):
    parameters = Parameters(mdot=0, resolution=16, duration=0.03, spin_period=0.0025)
    simulate(parameters, tmp_path / "run.h5")
    source = RunSource(tmp_path / "run.h5").apply_options([], {"window": 0.015})
    with source.open_data(TimeSelection(start=0)) as data:
        line = index_lines_by_label(RUN_FIGURES["spectra"](data).panels[0])["90°"]
        image = RUN_FIGURES["dynamic-spectra"](data).panels[2].image
        curve = data.lightcurves["90°"]
    assert line.x[line.y.argmax()] == pytest.approx(400)
    assert compute_cell_centres(image)[1][image.values.argmax(axis=0)] == pytest.approx([400, 400])
    assert image.x_edges == pytest.approx((0, 0.03))
    windows = curve[:-1].reshape(2, -1)
    variance = np.mean(windows.var(axis=1) / windows.mean(axis=1) ** 2)
    assert line.y.sum() / 0.015 == pytest.approx(variance, rel=0.05)


def test_dynamic_spectrum_below_rms_floor_is_dark(corotating_run):
    def compute_max_colour_level(rms):
        with corotating_run.open_data(TimeSelection()) as data:
            wave = 1 + rms * 2**0.5 * np.sin(2 * np.pi * 1500 * data.run.time)
            data.lightcurves.update(dict.fromkeys(data.lightcurves, wave))
            image = RUN_FIGURES["dynamic-spectra"](data).panels[0].image
        return normalise_colour_values(image.values, build_colour_scale(image)).max()

    assert compute_max_colour_level(2e-6) < 0.2 and compute_max_colour_level(0.01) == pytest.approx(
        1
    )


def test_run_peaks_match_catalogue(tmp_path_factory):
    campaign = copy_gathered_campaign(tmp_path_factory)
    rows = load_catalogue(campaign.output).query("name == 'coarse' and observer_deg == 90")
    source = find_run_source(campaign.output, find_run_id(campaign, "coarse"))
    with source.open_data(TimeSelection()) as data:
        points = RUN_FIGURES["peaks"](data).panels[1].points[1]
    windows = rows.drop_duplicates("t_start_s")
    assert len(windows) == 3
    assert points.x == pytest.approx(windows["luminosity_erg_s"].to_numpy())
    assert points.y == pytest.approx(windows["fpds_max_hz"].to_numpy())


def test_points_are_coloured_by_parameter_and_keep_trust_flags():
    synthetic = SyntheticCatalogue()
    trust = np.arange(20) < 15
    for period, factor in ((0.003, 1), (None, 2)):
        synthetic.add_track(
            synthetic.add_run(spin_period=period), factor * FREQUENCY, peak_rank=1, trusted=trust
        )
    (panel,) = campaign_charts.build_frequency_luminosity_chart(
        *synthetic.tables, "spin_period"
    ).panels
    spinning, non_rotating = panel.points
    assert (spinning.label, non_rotating.label) == ("0.003", "none")
    assert non_rotating.y == pytest.approx(2 * FREQUENCY)
    assert spinning.trusted.tolist() == trust.tolist()


def test_many_values_are_binned_into_colours_without_dropping_runs():
    synthetic = SyntheticCatalogue()
    for inclination in range(12):
        synthetic.add_track(synthetic.add_run(inclination=inclination), peak_rank=1)
    (panel,) = campaign_charts.build_frequency_luminosity_chart(
        *synthetic.tables, "inclination"
    ).panels
    assert [points.label for points in panel.points][::5] == ["0 to 1", "10 to 11"]
    assert sum(points.x.size for points in panel.points) == 12 * 20


def test_convergence_without_steady_state_shows_windowed_luminosity():
    synthetic = SyntheticCatalogue()
    for resolution, factor in ((128, 1), (32, 1.16), (64, 1.04)):
        synthetic.add_track(
            synthetic.add_run(resolution=resolution), luminosity=factor * LUMINOSITY
        )
    chart = build_window_convergence_chart(list(assess_windowed_runs(*synthetic.tables, 0.05)))
    means = chart.panels[0].points[0]
    assert (-1 / means.x).tolist() == [32, 64, 128]
    assert means.y / means.y[-1] == pytest.approx([1.16, 1.04, 1])
