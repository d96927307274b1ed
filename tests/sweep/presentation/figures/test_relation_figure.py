"""The relation figure of synthetic campaigns with known frequencies."""

import re

import numpy as np
import pytest
from figure_checks import assert_text_is_legible
from synthetic_families import (
    OBSERVERS,
    RATES,
    SPHERE_AREA_CM2,
    SyntheticFamilies,
    compute_luminosity,
    compute_true_frequency,
    write_mock_table,
)

from spreadlayer.core.observing.observer import Observer
from spreadlayer.sweep.cli.plotting import convert_observations
from spreadlayer.sweep.observations.readers.qpos import read_qpo_table
from spreadlayer.sweep.presentation.figures import markers
from spreadlayer.sweep.presentation.figures import relation as figure_module
from spreadlayer.sweep.presentation.figures.axes import build_panel_scales
from spreadlayer.sweep.presentation.figures.chart import NoPlotDataError
from spreadlayer.sweep.presentation.figures.selection import FigureSelection
from spreadlayer.sweep.presentation.report import svg
from spreadlayer.sweep.presentation.tables.relation import TABLE

OBSERVER_70_DEG = [Observer(70)]


def build_chart(results, **selection):
    return figure_module.build_relation_chart(
        results[TABLE], results.steady, FigureSelection(**selection)
    )


def collect_marker_positions(panel):
    """Return the (x, y) positions that a renderer receives, by marker."""
    positions = {}
    for points in panel.points:
        for marker, mask in markers.generate_markers(points):
            positions.setdefault(marker, []).extend(
                zip(points.x[mask], points.y[mask], strict=True)
            )
    return positions


def find_positions_by_label(chart, label, panel):
    """Return the (x, y) of the markers with the outline and size of the legend entry `label`."""
    (expected,) = [entry.marker for entry in chart.legend_entries if entry.label == label]
    matching = (
        x
        for marker, x in collect_marker_positions(panel).items()
        if (marker.outline, marker.size) == (expected.outline, expected.size)
    )
    return np.array(sorted(point for positions in matching for point in positions))


@pytest.fixture(scope="module")
def many_families(tmp_path_factory):
    return SyntheticFamilies(24).write_tables(tmp_path_factory.mktemp("many_families"))


@pytest.fixture(scope="module")
def flagged_family(tmp_path_factory):
    """One family with every quality flag, and a low-frequency mode."""
    synthetic = SyntheticFamilies(1, resolutions=(96, 128, 192), orders=(1, 2, 3))
    for row in synthetic.select_rows(azimuthal_m=3):
        row |= {"azimuthal_m": 0, "peak_hz": 65.0, "fundamental_hz": 65.0}
    synthetic.remove_peaks(mdot=RATES[0])
    # The fit requires three rates that are both trusted and thin.
    flags = {
        RATES[1]: {"limiter": "cavity_fraction"},
        RATES[4]: {"too_thick": True, "trusted": False},
    }
    for rate, cells in flags.items():
        for row in synthetic.select_rows(mdot=rate):
            row |= cells
    for row in synthetic.select_rows(mdot=RATES[2], resolution=192, azimuthal_m=1):
        row["peak_hz"] *= 1.2
    return synthetic.write_tables(tmp_path_factory.mktemp("flagged_family"))


@pytest.mark.parametrize(
    ("campaign", "selection"),
    [
        ("flagged_family", {"flux": True}),
        ("many_families", {"families": list("12345")}),
        ("many_families", {}),
        ("many_families", {"families": list("1234")}),
        (
            "many_families",
            {"by": ["drag_coefficient"], "families": ["sigma0=1e4,depletion_time=0.1"]},
        ),
    ],
)
def test_text_is_inside_figure_and_does_not_overlap(request, campaign, selection):
    assert_text_is_legible(build_chart(request.getfixturevalue(campaign), **selection))


def test_each_family_has_a_panel_with_its_true_frequencies(many_families):
    chart = build_chart(many_families, modes=["all"], observers=OBSERVER_70_DEG)
    titles = [panel.title.replace("\xa0", " ") for panel in chart.panels]
    assert len(set(titles)) == 24
    assert titles[13] == "(14) Σ₀ = 3×10³, t_{depl} = 0.03, α = 3×10⁻⁵"
    assert chart.notes == ["Not shown: rms and quality factor."]
    x = compute_luminosity(np.array(RATES))
    for family, panel in enumerate(chart.panels, start=1):
        for m in (1, 2):
            expected = np.column_stack([x, compute_true_frequency(family, x, m)])
            assert find_positions_by_label(chart, f"m = {m}", panel) == pytest.approx(expected)
        slope = np.polyfit(np.log(x), np.log(compute_true_frequency(family, x)), 1)[0]
        assert float(re.search(r"a\s=\s(.*?),", panel.annotations[0][0])[1]) == pytest.approx(
            slope, abs=0.01
        )


def test_all_families_use_the_same_observer(tmp_path):
    synthetic = SyntheticFamilies(5, orders=[1])
    synthetic.remove_peaks(true_family=1, observer_deg=70, mdot=RATES[0])
    synthetic.remove_peaks(true_family=2, observer_deg=30, mdot=RATES[0])
    chart = build_chart(synthetic.write_tables(tmp_path))
    angle = float(re.match(r"Observer at (\d+)°", chart.subtitle)[1])
    max_luminosities = [
        find_positions_by_label(chart, "m = 1", stack[0])[-1, 0]
        for stack in chart.split_into_stacks()
    ]
    assert max_luminosities == pytest.approx([OBSERVERS[angle] * compute_luminosity(RATES[-1])] * 5)
    assert chart.notes == [f"Not shown: the observer at {100 - angle:g}°."]


def test_omitted_modes_are_listed_in_notes(tmp_path, monkeypatch):
    synthetic = SyntheticFamilies(2, orders=range(1, 13))
    for m, hz in ((11, 20.0), (12, None)):  # each detected once; m = 11 is below the axis
        synthetic.rows = [
            x for x in synthetic.rows if x["azimuthal_m"] != m or x["mdot"] == RATES[1]
        ]
        for row in synthetic.select_rows(azimuthal_m=m):
            row["peak_hz"] = row["fundamental_hz"] = hz or 777.0
    synthetic.remove_peaks(true_family=1, mdot=RATES[0])
    for row in synthetic.select_rows(true_family=1, mdot=RATES[0]):
        row["steady"] = False
    results = synthetic.write_tables(tmp_path)
    monkeypatch.setattr(figure_module, "MAX_STACKS", 1)
    chart = build_chart(results, modes=["all"], observers=OBSERVER_70_DEG)
    markers_by_label = {entry.label: entry.marker for entry in chart.legend_entries}
    assert (
        len({markers_by_label[f"m = {m}"] for m in range(1, 11)})
        == 10
        == len(chart.panels[0].annotations)
    )
    assert sum(map(len, collect_marker_positions(chart.panels[0]).values())) == 4 * 10 + 1
    assert find_positions_by_label(chart, "other peaks", chart.panels[0])[0, 1] == 777
    assert chart.notes == [
        "Not shown: 1 peak at 20 Hz; 1 more panel; mdot = 6e-9, family 1 (not steady)."
    ]


def test_low_frequency_mode_gets_a_separate_panel(flagged_family):
    chart = build_chart(flagged_family, modes=["all"])
    fast, slow = chart.panels[:2]
    scale = build_panel_scales(fast)[1]
    hz = np.concatenate(
        [find_positions_by_label(chart, name, fast)[:, 1] for name in ("m = 1", "m = 2")]
    )
    ends = [x.y_interval[:, np.isfinite(x.y)] for x in fast.points if x.y_interval is not None]
    assert np.ptp(scale.normalise_values(np.concatenate([hz, *ends], axis=None))) > 0.7
    assert sum(tick < 1000 for tick in scale.ticks) >= 2
    assert find_positions_by_label(chart, "m = 0", slow)[:, 1] == pytest.approx(65)


def test_quality_flags_and_upper_limits_have_markers(flagged_family):
    chart = build_chart(flagged_family, modes=["m=1"], observers=OBSERVER_70_DEG)
    top, rms, _ = chart.panels
    for label, rate in (
        ("not detected", 0), ("possibly due to a limiter", 1), ("layer too thick", 4),
        ("untrusted", 4),
    ):  # fmt: skip
        assert find_positions_by_label(chart, label, top)[:, 0] == pytest.approx(
            [compute_luminosity(RATES[rate])]
        )
    assert find_positions_by_label(chart, "upper limit", rms)[0] == pytest.approx(
        [compute_luminosity(RATES[0]), 0.2]
    )
    fills = {entry.label: entry.marker.fill for entry in chart.legend_entries if entry.marker}
    circles = {
        x.fill: positions
        for x, positions in collect_marker_positions(top).items()
        if x.outline == "circle"
    }
    assert [x for x, _ in circles[fills["not converged"]]] == pytest.approx(
        [compute_luminosity(RATES[2])]
    )
    assert len(circles[fills["converged to 5% (rms, Q: 20%)"]]) == 2
    assert [line.dash for line in top.lines] == ["dashed"]


def test_each_quantity_has_its_own_verdict_and_interval(tmp_path):
    synthetic = SyntheticFamilies(1, resolutions=(96, 128, 192, 256))
    for row in synthetic.rows:
        factor = {96: 0.3, 128: 0.4, 192: 1, 256: 1.6}[row["resolution"]]
        row["rms"] *= factor
        row["trusted"] = row["mdot"] != RATES[0] or row["resolution"] > 128
    chart = build_chart(synthetic.write_tables(tmp_path), observers=OBSERVER_70_DEG)
    assert chart.notes == ["Not shown: 1 secondary mode."]
    x = compute_luminosity(np.array(RATES))
    for panel, fill in zip(chart.panels[:2], ("full", "white"), strict=True):
        positions = {
            m.fill: np.array(xy)[:, 0] for m, xy in collect_marker_positions(panel).items()
        }
        assert positions["pale"] == pytest.approx(x[:1])
        assert positions[fill] == pytest.approx(x[1:])
    (limits,) = [points for points in chart.panels[0].points if points.y_interval is not None]
    low, high = limits.y_interval / compute_true_frequency(1, x[1:])
    assert np.all((low > 0.95) & (low < 1) & (high > 1) & (high < 1.05))


def test_family_mode_and_flux_are_selectable(many_families):
    selectors = ["sigma0=3000,depletion_time=30 ms,drag_coefficient=3e-5", "2"]
    chart = build_chart(
        many_families, families=selectors, modes=["2"], flux=True, observers=OBSERVER_70_DEG
    )
    x = compute_luminosity(np.array(RATES))
    ((top, *_),) = chart.split_into_stacks()
    for family, positions in zip((2, 14), collect_marker_positions(top).values(), strict=True):
        expected = np.column_stack([x / SPHERE_AREA_CM2, compute_true_frequency(family, x, 2)])
        assert np.array(positions) == pytest.approx(expected, rel=1e-9, abs=0)
    assert "3.6 kpc" in chart.subtitle and chart.notes == []


def test_by_overlays_families(many_families):
    chart = build_chart(many_families, by=["drag_coefficient"], observers=OBSERVER_70_DEG)
    assert len(chart.split_into_stacks()) == 6 and chart.notes == ["Not shown: 1 secondary mode."]
    colours = {
        entry.label.replace("\xa0", " "): entry.marker.colour
        for entry in chart.legend_entries
        if entry.marker
    }
    (positions,) = [
        x
        for marker, x in collect_marker_positions(chart.panels[0]).items()
        if marker.colour == colours["m = 1, α = 10⁻³"]
    ]
    assert [hz for _, hz in positions] == pytest.approx(
        compute_true_frequency(4, compute_luminosity(np.array(RATES)))
    )


@pytest.mark.parametrize(
    ("selection", "expected"),
    [
        ({"families": ["25"]}, r"use 1 \(sigma0=10000,depletion_time=0.03,drag_coefficient=1e-4\)"),
        ({"families": ["sigma0=500"]}, "matches no steady family"),
        ({"families": ["sigma=1e4"]}, "^--family: .*sigma0"),
        ({"families": ["mdot=1e-8"]}, "remove mdot"),
        ({"modes": ["m=7"]}, r"use one of 1 \(m = 1\), 2 \(m = 2\)"),
    ],
)
def test_invalid_selector_error_lists_valid_values(many_families, selection, expected):
    with pytest.raises(NoPlotDataError, match=expected):
        build_chart(many_families, **selection)


@pytest.mark.parametrize(
    ("angle", "flux", "factor"), [(30.0, None, 1), (70.0, False, SPHERE_AREA_CM2)]
)
def test_observations_select_the_best_fitting_observer(
    many_families, tmp_path, angle, flux, factor
):
    data = read_qpo_table(
        write_mock_table(tmp_path / "qpos.csv", 3, angle, np.random.default_rng(0))
    )
    chart = build_chart(
        many_families, families=["3"], observations=convert_observations(data), flux=flux
    )
    assert chart.subtitle.startswith(f"Observer at {angle:g}°")
    (series,) = data.series
    expected = sorted(zip(factor * series.brightness.value, series.frequency.value, strict=True))
    assert find_positions_by_label(chart, "observed", chart.panels[0]) == pytest.approx(
        np.array(expected), rel=1e-9, abs=0
    )


def test_each_svg_marker_links_to_its_run(many_families):
    html = svg.render_chart(build_chart(many_families, families=["7"], modes=["1"]))
    top = html.split("</svg><svg viewBox")[0]
    links = re.findall(r'<a href="#([^"]+)".*?cx="(\d+)"', top)
    runs = many_families.steady.query("family == 7").drop_duplicates("run_id").sort_values("mdot")
    assert [run for run, _ in sorted(links, key=lambda x: int(x[1]))] == list(runs["run_id"])
    assert "t<sub>depl</sub>" in html
