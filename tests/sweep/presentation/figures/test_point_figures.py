"""The convergence, spectrum and energy figures of synthetic campaigns with known signals."""

import re
import shutil
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from figure_checks import assert_text_is_legible
from report_study import run_plot_command
from synthetic_families import RATES, SyntheticFamilies, compute_luminosity, compute_true_frequency

from spreadlayer.core.observing.relativity import lightcurve
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.storage.run_file import reader
from spreadlayer.sweep import extrapolate_limit
from spreadlayer.sweep.analysis import energy
from spreadlayer.sweep.analysis.assessment import get_assessment
from spreadlayer.sweep.presentation.figures.axes import build_panel_scales
from spreadlayer.sweep.presentation.figures.chart import NoPlotDataError
from spreadlayer.sweep.presentation.figures.convergence import build_point_chart
from spreadlayer.sweep.presentation.figures.main_figures import write_main_figures
from spreadlayer.sweep.presentation.figures.registry import CAMPAIGN_FIGURES, CampaignPlotData
from spreadlayer.sweep.presentation.figures.selection import FigureSelection
from spreadlayer.sweep.presentation.report import svg

RESOLUTIONS = (48, 64, 96)
#: The relative offset of each replica's frequency.
REPLICA_OFFSETS = (-0.01, 0.01)
#: The lag of a band and its amplitude are proportional to its lower edge.
LAG_US_PER_KEV, AMPLITUDE_PER_KEV = 5.0, 0.01


def build_chart(results, name, **selection):
    return CAMPAIGN_FIGURES[name].build(CampaignPlotData(results, FigureSelection(**selection)))


def build_ladders(family_count, orders=(1,)):
    """Return families with two replicas on each grid, and a bias of 10% · (48/N)²."""
    synthetic = SyntheticFamilies(family_count, RESOLUTIONS, orders)
    runs, rows = synthetic.runs, synthetic.rows
    synthetic.runs, synthetic.rows = [], []
    for seed, offset in enumerate(REPLICA_OFFSETS):
        cells = {"seed": seed, "surface_degree": 32}
        synthetic.runs += [x | cells | {"run_id": f"{x['run_id']}-{seed}"} for x in runs]
        for row in rows:
            hz = row["peak_hz"] * (1 + 0.1 * (48 / row["resolution"]) ** 2) * (1 + offset)
            cells |= {"run_id": f"{row['run_id']}-{seed}", "peak_hz": hz, "fundamental_hz": hz}
            synthetic.rows.append(row | cells)
    return synthetic


@pytest.fixture
def campaign(tmp_path, monkeypatch):
    """One family without a peak at its lowest rate. A run's light curve is a sine at its peak."""
    synthetic = build_ladders(1)
    synthetic.remove_peaks(mdot=RATES[0])
    results, time = synthetic.write_tables(tmp_path), 1e-4 * np.arange(5001)
    (tmp_path / "runs").mkdir()
    for run in synthetic.runs:
        (tmp_path / "runs" / f"{run['run_id']}.h5").touch()

    def open_run(path):
        hz = synthetic.select_rows(run_id=Path(path).stem)[0]["peak_hz"] or 0

        def compute_lightcurve(observer, start=0, stop=None):
            energy_kev = observer.band_kev[0] if observer.band_kev else 4
            delayed = time - 1e-6 * LAG_US_PER_KEV * energy_kev
            wave = AMPLITUDE_PER_KEV * energy_kev * np.sin(2 * np.pi * hz * delayed) * (time > 0.09)
            return (1 + wave + 1e-3 * np.random.default_rng(0).normal(size=time.size))[start:stop]

        run = SimpleNamespace(time=time, parameters=Parameters(sample_interval=1e-4))
        run.lightcurve = compute_lightcurve
        run.surface = lambda start, stop: partial(compute_lightcurve, start=start, stop=stop)
        return nullcontext(run)

    monkeypatch.setattr(reader, "open_run", open_run)
    monkeypatch.setattr(
        lightcurve, "compute_lightcurve", lambda _, x, read, count: read(0, count)(x)
    )
    monkeypatch.chdir(tmp_path)
    return results


def test_convergence_shows_replicas_means_law_and_limit(campaign):
    chart = build_chart(campaign, "convergence")
    assert chart.notes == ["Not shown: mdot = 6e-9 (no peak)."]
    for rate, (panel, *_) in zip(RATES[1:], chart.split_into_stacks(), strict=True):
        truth = compute_true_frequency(1, compute_luminosity(rate))
        expected = truth * (1 + 0.1 * (48 / np.array(RESOLUTIONS)) ** 2)
        replicas, means, limit = panel.points
        assert replicas.y == pytest.approx(np.outer(expected, np.add(1, REPLICA_OFFSETS)).ravel())
        assert means.y == pytest.approx(expected)
        assert [build_panel_scales(panel)[0].ticks[x] for x in means.x] == ["48", "64", "96"]
        fit = extrapolate_limit(RESOLUTIONS, means.y, means.y_error)
        assert limit.y_interval.ravel() == pytest.approx([fit.low, fit.high])
        assert panel.y.limits[0] < fit.low < truth < fit.high < panel.y.limits[1]
        assert panel.lines[0].y[[0, -1]] == pytest.approx([expected[0], fit.value], rel=0.02)
        assert [x.y / fit.value for x in panel.reference_lines] == pytest.approx([0.95, 1.05])
        ends = re.match(r"f: (\d+)–(\d+)", panel.annotations[0][0]).groups()
        assert list(map(float, ends)) == pytest.approx([fit.low, fit.high], rel=0.02)
        assert limit.marker.fill == "white"
    assert "not converged to 5% (rms, Q: 20%)" in [entry.label for entry in chart.legend_entries]
    assert_text_is_legible(chart)


def test_convergence_of_many_points_fits_a_page(tmp_path):
    synthetic = build_ladders(6)
    for row in synthetic.select_rows(true_family=1, mdot=RATES[0]):
        row["trusted"] = False
    for row in synthetic.select_rows(true_family=1, mdot=RATES[1], resolution=64):
        row["trusted"] = False
    for rate in RATES[:2]:
        synthetic.remove_peaks(true_family=6, mdot=rate)
    chart = build_chart(synthetic.write_tables(tmp_path), "convergence")
    assert len({panel.title for panel in chart.panels}) == 27
    assert "mdot = 6e-9, family 1 (no steady, trusted run)" in chart.notes[0]
    assert "rms and Q" in chart.notes[0]
    assert [text for text, _ in chart.panels[0].annotations] == [
        "not extrapolated: 2 grids",
        "excluded at 64",
    ]
    assert_text_is_legible(chart)


def test_point_without_peak_shows_its_luminosity(campaign):
    chart = build_point_chart(get_assessment(campaign).points["mdot = 6e-9"])
    (panel,) = chart.panels
    assert panel.y.name == "L" and panel.points[-2].y / panel.points[-1].y == pytest.approx(1)
    assert "mdot = 6e-9" in svg.render_chart(chart)


def test_spectrum_has_each_points_peak_where_its_power_is(campaign):
    chart = build_chart(campaign, "spectrum")
    assert chart.notes == ["Not shown: mdot = 6e-9 (no peak)."]
    for rate, panel in zip(RATES[1:], chart.panels, strict=True):
        expected = 1.025 * compute_true_frequency(1, compute_luminosity(rate))
        (line,), (marker,) = panel.lines, panel.points
        assert line.x[line.y.argmax()] == pytest.approx(expected, rel=0.03)
        assert (marker.x[0], marker.x_error[0]) == pytest.approx((expected, 20))
        text = panel.annotations[0][0].replace("\xa0", " ")
        assert re.fullmatch(rf"m = 1: {expected:.0f} ± \d+ Hz, FWHM 40 ± \d Hz", text)
    assert_text_is_legible(chart)


def test_repeated_run_and_point_options_add_up(campaign, capsys):
    first, second = campaign.steady.query("mdot > 2e-8 and resolution == 96")["run_id"].unique()[:2]
    chart = build_chart(campaign, "spectrum", run_ids=[first, second], points=["MDOT=6e-9"])
    names = [panel.title.partition(" (")[0] for panel in chart.panels]
    assert names == ["mdot = 6e-9", "mdot = 2.5e-8", "mdot = 4e-8"]
    with pytest.raises(NoPlotDataError, match="matches no point; use one of mdot = 6e-9; mdot"):
        build_chart(campaign, "spectrum", points=["mdot = 6"])


def test_energy_table_has_the_known_lag_and_rms(campaign, capsys):
    assert run_plot_command(".", "energy", "-o", "a.png", "--dpi", 30) == 0
    assert capsys.readouterr().out.split() == ["a.png", "energy.csv"]
    table = pd.read_csv("energy.csv")
    energy_kev = table["energy_min_kev"].to_numpy()
    assert list(energy_kev) == [2, 4, 6, 9, 13] * 4 and set(table["replica_count"]) == {2}
    assert table["lag_us"].to_numpy() == pytest.approx(LAG_US_PER_KEV * (energy_kev - 2), abs=0.3)
    published_rms = 0.02 * (table["mdot"].to_numpy() / 1e-8) ** 0.7
    assert table["rms"].to_numpy() == pytest.approx(published_rms * energy_kev / 4, rel=0.01)
    assert (table["rms_err"] >= table["rms"] / 10 / 2**0.5).all()  # the peak's own error
    shutil.rmtree("runs")
    chart = build_chart(campaign, "energy")
    assert "96 latitudes" in chart.subtitle
    assert chart.panels[1].y.name == "Lag behind 2–4\xa0keV"
    assert np.concatenate([x.y for x in chart.panels[1].points]) == pytest.approx(table["lag_us"])
    assert_text_is_legible(chart)


def test_bands_of_the_campaign_replace_the_default_ones():
    view = (40.0, "relativistic", "bolometric")
    views = [view, (40, "relativistic", "10-30 keV"), (40, "newtonian", "1-2 keV")]
    columns = ["observer_deg", "lightcurve", "band"]
    assert len(energy.choose_bands(pd.DataFrame(views, columns=columns), view)) == 5
    steady = pd.DataFrame([*views, (40, "relativistic", "2-10 keV")], columns=columns)
    labels = [observer.label for observer in energy.choose_bands(steady, view)]
    assert labels == ["L_40_rel_2-10keV", "L_40_rel_10-30keV"]


def test_main_figures_without_data_get_a_note_and_no_file(tmp_path):
    SyntheticFamilies(1).write_tables(tmp_path)
    (directory := tmp_path / "figures").mkdir()
    (directory / "spectrum.pdf").touch()
    paths, notes = write_main_figures(tmp_path, directory)
    assert paths == list(directory.iterdir()) == [directory / "relation.pdf"]
    hints = ("add `converge: true`", "requires the run files", "add `surface_degree: 32` to")
    assert all(hint in note for hint, note in zip(hints, notes, strict=True))
