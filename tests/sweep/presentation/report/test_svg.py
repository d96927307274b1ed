"""SVG output preserves the positions of the data at every level of detail."""

import base64
import io
import re
from xml.etree import ElementTree

import numpy as np
import PIL.Image
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import colormaps
from matplotlib.path import Path

from spreadlayer.sweep.presentation.figures.chart import (
    Chart,
    ChartAxis,
    Heatmap,
    LineSeries,
    MarkerStyle,
    Panel,
    PointSeries,
)
from spreadlayer.sweep.presentation.report import svg

UNIT = ChartAxis("x", limits=(0, 1))


def render_panel(panel, detail=svg.COMPACT_DETAIL):
    """Return the <svg> element of a chart with only this panel."""
    return ElementTree.fromstring(svg.render_chart(Chart("", "", [panel]), detail)).find("div/svg")


def render_plot_elements(panel, detail=svg.COMPACT_DETAIL):
    """Return the elements inside the plotting area."""
    return list(render_panel(panel, detail).find("svg"))


def parse_path_segments(element):
    """Return each continuous segment of a path as (x, y) rows, on axes from 0 to 1."""
    parts = [re.findall(r"-?\d+", part) for part in element.get("d").split("M")[1:]]
    units = [np.cumsum(np.array(part, int).reshape(-1, 2), axis=0) for part in parts]
    return [unit / [svg.WIDTH, -svg.HEIGHT] + [0, 1] for unit in units]


@settings(max_examples=25)
@given(spike_index=st.integers(0, 19_999), noise=st.sampled_from([0, 0.05]))
def test_single_sample_spike_is_preserved(spike_index, noise):
    x = np.linspace(0, 1, 20_000)
    y = 0.3 + noise * np.random.default_rng(spike_index).uniform(-1, 1, x.size)
    y[spike_index] = 0.9
    (points,) = parse_path_segments(
        render_plot_elements(Panel(UNIT, UNIT, lines=[LineSeries(x, y)]))[0]
    )
    assert len(points) <= svg.COMPACT_DETAIL.line_vertices + 3
    assert points[points[:, 1].argmax()] == pytest.approx([x[spike_index], 0.9], abs=0.02)


def test_fast_oscillation_becomes_an_envelope_without_aliasing():
    x = np.linspace(0, 1, 20_000)
    (band,) = render_plot_elements(
        Panel(UNIT, UNIT, lines=[LineSeries(x, 0.5 + 0.2 * np.sin(2 * np.pi * 601 * x))])
    )
    assert band.get("class") == "band"
    inner = [y for x, y in parse_path_segments(band)[0] if 0.01 < x < 0.99]
    assert np.abs(np.array(inner) - 0.5) == pytest.approx(0.2, abs=0.005)


def test_smooth_curve_keeps_its_shape_and_gap():
    x = np.linspace(0, 1, 5001)
    y = np.where(np.abs(x - 0.5) < 0.1, np.nan, x**2)
    left, right = parse_path_segments(
        render_plot_elements(Panel(UNIT, UNIT, lines=[LineSeries(x, y)]))[0]
    )
    assert (left[-1, 0], right[0, 0]) == pytest.approx((0.4, 0.6), abs=0.002)
    is_finite = np.isfinite(y)
    assert np.interp(x[is_finite], *np.vstack([left, right]).T) == pytest.approx(
        y[is_finite], abs=0.005
    )


def test_image_has_first_row_on_top_and_matches_colour_map():
    values = np.array([[0.0, 1.0], [0.25, np.nan]])
    (element,) = render_plot_elements(
        Panel(UNIT, UNIT, image=Heatmap(values, (0, 1), (0, 1), UNIT)), svg.FULL_DETAIL
    )
    image = PIL.Image.open(io.BytesIO(base64.b64decode(element.get("href").split(",")[1])))
    expected = colormaps["viridis"].with_extremes(bad="white")(values, bytes=True)[..., :3]
    assert np.asarray(image.convert("RGB"), float) == pytest.approx(expected.astype(float), abs=4)


def test_hatch_starts_at_first_untrusted_time():
    assert render_plot_elements(Panel(UNIT, UNIT)) == []
    (hatch,) = render_plot_elements(Panel(UNIT, UNIT, untrusted_from=0.25))
    assert hatch.get("d").startswith(f"M{svg.WIDTH // 4} 0H{svg.WIDTH}")


def test_title_is_escaped():
    title = '"><script>&amp;'
    root = render_panel(Panel(UNIT, UNIT, title))
    assert title in [element.text for element in root.iter("text")]
    assert title in root.get("aria-label")


@settings(max_examples=25, derandomize=True)
@given(st.lists(st.tuples(st.integers(300, 340), st.integers(180, 220)), min_size=2, unique=True))
def test_each_marker_lies_in_its_own_link_and_no_other(positions):
    x, y = np.array(positions).T
    run_ids = list(map(str, range(len(positions))))
    points = PointSeries(x / svg.WIDTH, 1 - y / svg.HEIGHT, MarkerStyle("circle"), run_ids=run_ids)
    links = render_panel(Panel(UNIT, UNIT, points=[points])).findall("a")
    assert [link.get("href") for link in links] == [f"#{run_id}" for run_id in run_ids]
    for index, (_, shape) in enumerate(links):
        if shape.tag == "circle":
            region = Path.circle([int(shape.get(key)) for key in ("cx", "cy")], int(shape.get("r")))
        else:
            origin = np.array(re.findall(r"\d+", shape.get("transform")), float)
            region = Path(origin + np.array(shape.get("points").split(), float).reshape(-1, 2))
        assert np.flatnonzero(region.contains_points(positions)).tolist() == [index]


def test_interval_bar_spans_its_ends_behind_the_marker():
    x, y, interval = np.array([0.5]), np.array([0.4]), np.array([[0.25], [0.75]])
    points = PointSeries(x, y, MarkerStyle("circle"), y_interval=interval)
    bar, marker = render_plot_elements(Panel(UNIT, UNIT, points=[points]))
    assert (bar.get("class"), bar.get("d")) == ("interval", "M320 300L320 100")
    assert marker.get("d").startswith("M320 240")
