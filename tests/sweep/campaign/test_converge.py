"""The key `converge`."""

import re

import pytest

from spreadlayer.sweep.campaign.converge import ConvergeSettings

STEADY = "mdot: 1e-8\nresolution: 32\ndepletion_time: 30 ms\n"


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("", [], None),
        ("converge: true", [], {}),
        ("converge: {}", [], {}),
        ("converge:", [], {}),
        ("", ["converge=yes"], {}),
        ("converge: false", [], None),
        ("converge: {tolerance: 2%}", ["converge=off"], None),
        ("converge: {tolerance: 2%}", ["converge=true"], {"tolerance": 0.02}),
        ("converge: false", ["converge.tolerance=2 %"], {"tolerance": 0.02}),
        ("Converge: {Tolerance: 0.02}", [], {"tolerance": 0.02}),
        ("converge: {max_resolution: 192x384}", [], {"max_resolution": 192}),
        ("converge: {max cpu: 2 hours}", [], {"max_cpu": 7200}),
        ("converge: {max_cpu: 1 day}", [], {"max_cpu": 86400}),
        ("", {"converge": {"max_cpu": 600}}, {"max_cpu": 600}),
        ("", {"converge": True}, {}),
        ("converge: {rms tolerance: 10 %}", [], {"rms_tolerance": 0.1}),
        ("converge: {max_total_cpu: 50000 h}", [], {"max_total_cpu": 1.8e8}),
        ("converge: {max_total_cpu: 1 h}", ["converge.max_total_cpu=none"], {}),
        (
            "converge: {max_cpu: 30 min, tolerance: 1%}",
            ["converge={tolerance: 3%}", "converge.max_resolution=192"],
            {"max_cpu": 1800, "tolerance": 0.03, "max_resolution": 192},
        ),
    ],
)
def test_settings_are_parsed_in_every_format(load_text, text, options, expected):
    campaign = load_text(STEADY + text, options)
    assert campaign.converge == (None if expected is None else ConvergeSettings(**expected))
    assert not campaign.notes


@pytest.mark.parametrize(("setting", "first"), [("true", 48), ("{max_resolution: 32}", 32)])
def test_points_start_at_a_coarse_resolution(load_text, setting, first):
    (point,) = load_text(f"depletion_time: 0.03\nconverge: {setting}").points
    assert point.parameters.resolution == first


def test_default_settings():
    assert dict(ConvergeSettings()) == {
        "tolerance": 0.05,
        "rms_tolerance": 0.2,
        "max_resolution": 256,
        "max_cpu": 14400,
        "max_total_cpu": None,
    }


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("converge: {tolerance: 5}", "converge.tolerance: 5 would be 500%; write 5% or 0.05"),
        ("converge: {tolerance: 0}", "out of range"),
        ("converge: {tolerance: [1%, 2%]}", "is not a number"),
        ("converge: {tolerence: 1%}", "did you mean tolerance"),
        ("converge: {max_resolution: 2048}", "use 16 to 1024"),
        ("converge: {max_resolution: 50}", "use 48 or 52"),
        ("converge: {max_cpu: 3 km}", "incompatible unit"),
        ("converge: {max_cpu: '4:00'}", "as in 30 min"),
        ("converge: {max_total_cpu: '4:00'}", "as in 30 min"),
        ("converge: {max_total_cpu: 0}", "out of range"),
        ("converge: {rms_tolerance: 20}", "20 would be 2000%; write 20% or 0.2"),
        ("converge: 5%", "settings such as"),
        ("converge: [true]", "settings such as"),
        ("converge: {max_resolution: 24}", "max_resolution: allows 24 .* start with 32"),
        ("tolerance: 5%", "belongs under converge"),
        ("converge: true\nflicker_rms: 0.1", "flicker_rms varies the rate"),
        ("converge: true\nmdot_step_time: 0.1\nmdot_step_factor: 2", "mdot_step_factor varies"),
        ("converge: true\nruns: [{mdot_table: [[0, 0], [0.5, 1e-8]]}]", "mdot_table varies"),
        ("converge: true\nruns: [{depletion_time: none}]", "without depletion_time"),
        ("converge: true\nruns: [{name: a}, {continue_from: a, duration: 1}]", "continue_from"),
        ("converge: true\nruns: [{depletion_time: -1}]", "out of range"),
    ],
)
def test_invalid_setting_gives_one_error(get_load_error, text, expected):
    assert re.fullmatch(rf"campaign\.yaml:\d: .*{expected}.*", get_load_error(STEADY + text))


def test_bare_numbers_get_a_unit_note(load_text):
    first, second = load_text(STEADY + "converge: {tolerance: 0.5, max_cpu: 4}").notes
    assert "did you mean 0.5%" in first
    assert "did you mean 4 h" in second


@pytest.mark.parametrize(
    ("text", "ratio"),
    [
        ("", 1.25),
        ("longitude_ratio: 2", 2),
        ("resolution: 48", 2),
        ("runs: [{resolution: 64}]", 2),
        ("scheme: 1", 2),
    ],
)
def test_longitude_ratio_is_reduced_unless_the_grid_is_given(load_text, text, ratio):
    (run,) = load_text(f"mdot: 1e-8\ndepletion_time: 30 ms\nconverge: true\n{text}").runs
    assert run.parameters.longitude_ratio == ratio
