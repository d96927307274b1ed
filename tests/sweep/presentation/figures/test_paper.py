"""The paper's frequency-luminosity figure, from catalogues with a known relation."""

import numpy as np
import pandas as pd
import pytest

from spreadlayer.sweep.presentation.figures.campaign import MAX_PAPER_PANELS, build_paper_chart
from spreadlayer.sweep.presentation.figures.chart import NoPlotDataError
from spreadlayer.sweep.presentation.figures.matplotlib_backend import render_figure

LUMINOSITY = np.array([1, 8, 27]) * 1e36


def build_tables(names, spin_period=0.004):
    """Return the catalogue and runs. Each window has two peaks, and so two rows."""
    runs = pd.DataFrame({"run_id": [f"id{i}" for i in range(len(names))], "name": names})
    rows = [
        {
            "run_id": run_id, "observer_deg": observer, "lightcurve": "newtonian",
            "band": "bolometric", "t_start_s": 0.025 * i, "t_stop_s": 0.025 * (i + 1),
            "luminosity_erg_s": luminosity, "luminosity_std_erg_s": luminosity / 10,
            "fpds_max_hz": 360.0 if observer else 200.0 * (i + 1), "peak_rank": rank,
            "trusted": i < 2, "too_thick": i > 0, "limiter": "support_limiter",
        }
        for run_id in runs["run_id"]
        for observer in (0.0, 90.0)
        for i, luminosity in enumerate(LUMINOSITY)
        for rank in (1, 2)
    ]  # fmt: skip
    return pd.DataFrame(rows), runs.assign(spin_period=spin_period)


def test_each_run_has_a_panel_with_one_point_per_window_and_observer():
    chart = build_paper_chart(*build_tables(["3LR", None]))
    assert [panel.title for panel in chart.panels] == ["3LR", "id1"]
    pole_on, edge_on = chart.panels[1].points
    assert (pole_on.label, edge_on.label) == ("0°", "90°")
    assert list(pole_on.y) == [200, 400, 600] and list(edge_on.y) == [360] * 3
    assert pole_on.x == pytest.approx(LUMINOSITY)
    assert pole_on.x_error == pytest.approx(LUMINOSITY / 10)
    assert pole_on.y_error == pytest.approx([20] * 3)  # half of a bin of 40 Hz
    assert list(pole_on.trusted) == [True, True, False]
    assert list(pole_on.too_thick) == [False, True, True]
    assert not pole_on.limiter_flagged.any()
    assert [line.y for line in chart.panels[1].reference_lines] == [250]
    assert chart.notes == []


def test_power_law_passes_through_points_that_follow_it():
    (line,) = build_paper_chart(*build_tables(["3LR"])).panels[0].lines
    assert line.y == pytest.approx(200 * np.cbrt(line.x / 1e36))
    assert line.x[0] < LUMINOSITY[0] and line.x[-1] > LUMINOSITY[-1]


def test_omitted_runs_are_counted_in_a_note():
    chart = build_paper_chart(*build_tables([f"run {i}" for i in range(MAX_PAPER_PANELS + 2)]))
    assert len(chart.panels) == MAX_PAPER_PANELS
    assert chart.notes == [f"Not shown: the last 2 of {MAX_PAPER_PANELS + 2} runs."]


def test_chart_renders_without_spin_and_without_any_frequency():
    catalogue, runs = build_tables(["constant"], spin_period=None)
    chart = build_paper_chart(catalogue.assign(fpds_max_hz=np.nan), runs)
    assert chart.panels[0].lines == [] and chart.panels[0].reference_lines == []
    assert chart.notes == ["Not shown: windows with an artefact or constant light (6)."]
    low, high = render_figure(chart).axes[0].get_ylim()
    assert low == 0 < high


def test_empty_catalogue_raises_no_plot_data_error():
    catalogue, runs = build_tables(["3LR"])
    with pytest.raises(NoPlotDataError, match="catalogue is empty"):
        build_paper_chart(catalogue.iloc[:0], runs.iloc[:0])
