"""Spin in Hz, rates in Eddington units, and upper-case units."""

from pathlib import Path

import numpy as np
import pytest
from astropy import constants, units

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters import Parameters
from spreadlayer.sweep.campaign import (
    build_continued_parameters,
    parse_assignments,
    read_assignments,
)


def compute_reference_eddington_rate(radius_km=12.5, opacity=0.34):
    """L_Edd over the energy GM/R released per gram, in solMass/yr."""
    gm = constants.GM_sun * 1.4
    luminosity = 4 * np.pi * gm * constants.c / (opacity * units.cm**2 / units.g)
    return (luminosity * radius_km * units.km / gm).to_value("solMass/yr")


def get_values(campaign, name):
    return [getattr(run.parameters, name) for run in campaign.runs]


@pytest.mark.parametrize(
    ("key", "number", "unit", "name", "value"),
    [
        ("spin_period", "363", "Hz", "spin_period", 1 / 363),
        ("spin_period", "0.363", "KHZ", "spin_period", 1 / 363),
        ("spin_period", "0", "Hz", "spin_period", None),
        ("spin_frequency", "363", "", "spin_period", 1 / 363),
        ("Spin Frequency", "0.4", "kHz", "spin_period", 0.0025),
        ("spin_frequency", "0", "", "spin_period", None),
        *[
            ("mdot", "0.1", unit, "mdot", 0.1 * compute_reference_eddington_rate())
            for unit in ("Edd", "EDD", "Eddington", "Mdot_Edd", "Ṁ_Edd", "MEdd")
        ],
        ("mdot", "10", "% Edd", "mdot", 0.1 * compute_reference_eddington_rate()),
        ("mdot", "2e-3", "SOLMASS/YR", "mdot", 2e-3),
        ("mdot", "2e3", "MSUN/MYR", "mdot", 2e-3),
        ("DURATION", "40", "MS", "duration", 0.04),
        ("radius", "11", "KM", "radius", 11),
        ("sigma0", "1e7", "KG/M^2", "sigma0", 1e6),
        ("opacity", "0.2", "CM2/G", "opacity", 0.2),
    ],
)
def test_units_are_converted_in_files_tables_and_options(load_text, key, number, unit, name, value):
    heading = f"{key} ({unit})" if unit else key
    Path("runs.csv").write_text(f"name,{heading}\na,{number}\n", encoding="utf-8")
    actual = {
        load_text(f"{key}: {number} {unit}").runs[0].parameters,
        load_text("runs: runs.csv").runs[0].parameters,
        load_text(f"runs: [{{{name}: 5e-3}}]", [f"{key}={number}{unit}"]).runs[0].parameters,
        parse_assignments([f"{key}={number} {unit}"]),
    }
    assert actual == {Parameters(**{name: value})}


def test_spin_range_is_linear_in_frequency(load_text):
    for axis in (
        "spin_frequency: {from: 0, to: 500, step: 250}",
        "spin_period: {from: 0, to: 500 Hz, count: 3}",
        "spin_period: [none, 4 ms, 250 Hz, 500 Hz]",
    ):
        assert get_values(load_text(axis), "spin_period") == [None, 0.004, 0.002]


def test_eddington_rate_depends_on_each_runs_star(load_text):
    campaign = load_text(
        "grid: {mdot: {from: 0.1 Edd, to: 10 Edd, count: 2, spacing: log}}\n"
        "runs:\n- {name: a, radius: 10}\n- {opacity: 0.2}\n"
        "- {continue_from: a, mdot: 2 Edd, duration: 1}"
    )
    small_radius_rate, low_opacity_rate = (
        compute_reference_eddington_rate(radius_km=10),
        compute_reference_eddington_rate(opacity=0.2),
    )
    expected = [
        0.1 * small_radius_rate,
        10 * small_radius_rate,
        0.1 * low_opacity_rate,
        10 * low_opacity_rate,
        2 * small_radius_rate,
        2 * small_radius_rate,
    ]
    assert get_values(campaign, "mdot") == pytest.approx(expected, rel=1e-9, abs=0)
    child = build_continued_parameters(
        Parameters(radius=10), read_assignments(["mdot=2 Edd", "duration=1"])
    )
    assert child.mdot == campaign.runs[-1].parameters.mdot


def test_rate_table_accepts_eddington_units(load_text):
    Path("rates.csv").write_text("TIME (MS),MDOT (EDD)\n0,0\n500,4\n")
    (run,) = load_text("radius: 10\nmdot_table: [rates.csv, [[0, 0], [0.5, 4 Edd]]]").runs
    unit = compute_reference_eddington_rate(radius_km=10)
    assert np.array(run.parameters.mdot_table) / [1, unit] == pytest.approx(
        np.array([[0, 0], [0.5, 4]])
    )
    assert run.parameters.mdot / unit == pytest.approx(2)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("spin_period: 3 ms\nspin_frequency: 300", "spin_frequency: is given twice"),
        (
            "spin_frequency: 2000",
            "spin_frequency: 0.0005 s is below the break-up period; .* 1552 Hz",
        ),
        ("spin_frequency: -3", "-3 Hz is out of range"),
        ("spin_frequency: 3 ms", "incompatible unit"),
        ("spin_frequency: 1e-320", "too small"),
        ("spin_frequncy: 300", "did you mean spin_frequency"),
        ("spin_period: {from: 200, to: 600 Hz, count: 3}", "write Hz after each"),
        ("mdot: {from: 0.1, to: 1 Edd, count: 3}", "write Edd after each"),
        ("mdot: 1e9 Edd", "mdot: 1e9 Edd exceeds 1 solMass/yr"),
        ("mdot_table: [[0, 0], [1, 1e9 Edd]]", "mdot_table: 1e9 Edd exceeds"),
        ("mdot: -1 Edd", "out of range"),
        ("sigma0: 1 Edd", "unknown unit"),
        ("max_hz: 1 MHZ", "unknown unit"),
    ],
)
def test_invalid_values_are_rejected(load_text, text, expected):
    with pytest.raises(SpreadlayerError, match=rf"^campaign\.yaml:\d: .*{expected}"):
        load_text(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("resolution: 32", [None]),
        ("mdot: [1e-8, 0.30  Edd, 6e17 g/s, 1.0e-8]", ["1e-8", "0.30 Edd", "6e17 g/s"]),
        ("mdot: {from: 1 Edd, to: 2 Edd, count: 3, spacing: log}", ["1 Edd", "1.414 Edd", "2 Edd"]),
        ("mdot: 1 Edd\nruns: [{mdot: 2e-8}, {radius: 10}]", ["2e-8", "1 Edd"]),
        ("mdot: 1 Edd\nruns: [{mdot_table: [[0, 0], [0.5, 1e-8]]}]", [None]),
        (
            "runs:\n- {name: a, mdot: 1 Edd}\n- {continue_from: a, duration: 1}\n"
            "- {continue_from: a, duration: 1, radius: 10}",
            ["1 Edd", "1 Edd", None],
        ),
    ],
)
def test_rate_as_typed_preserves_the_input_text(load_text, text, expected):
    assert [run.rate_as_typed for run in load_text(text).runs] == expected
