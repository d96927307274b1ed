"""Every accepted format of a value gives the same run as the canonical one."""

import codecs
import json
import math

import numpy as np
import pytest
from astropy import units
from hypothesis import given, settings
from hypothesis import strategies as st

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters import Parameters
from spreadlayer.sweep.campaign import (
    build_continued_parameters,
    load_campaign_from_mapping,
    parse_assignments,
    parse_observer,
    parse_quantity,
)

MDOT_OF_6_3E22 = 6.3e22 * 365.25 * 86400 / 1.988409870698051e33

VALUE_FORMATS = [
    *[
        ("mdot", text, 2e-3)
        for text in (
            "2e-3", "2.0E-03", "0.002", ".002", "+2e-3", "2d-3", "2.D-03", "'2e-3'", '"0.002"',
            "[2e-3]", "2e−3", "2×10^-3", "2 x 10**-3", "2×10⁻³", "2e-3 Msun/yr", "2e-3 M☉/yr",
            "2e-3 M_sun yr^-1", "2e-3 solMass/year", "2e-3\xa0M⊙ yr⁻¹",
        )
    ],
    ("mdot", "6.3e22 g/s", MDOT_OF_6_3E22),
    ("mdot", "6.3e19 kg s-1", MDOT_OF_6_3E22),
    *[("sigma0", t, 1e6) for t in ("10^6", "10⁶", "1_000_000", "1e6 g/cm²", "1e7 kg/m^2")],
    *[("resolution", t, 64) for t in ("64.0", "064", "6.4e1", "64x128", "64 × 128", "64X128")],
    *[("inclination", t, 45) for t in ("45°", "45 °", "45º", "45deg", "45 Degrees", "045")],
    ("inclination", "0.785 rad", math.degrees(0.785)),
    *[("spin_period", t, 4e-3) for t in ("4 ms", "4ms", "4000 µs", "4000 us", "0.004 sec")],
    *[("spin_period", t, None) for t in ("none", "None", "null", "~", "off")],
    *[("heating", t, False) for t in ("false", "No", "OFF", "0", "'false'")],
    ("radius", "1.1e6 cm", 11),
    ("perturbation", "-2%", -0.02),
    ("polytropic_gamma", "5/3", 5 / 3),
    ("initial_state", "Split-Sphere", "split_sphere"),
]  # fmt: skip


@pytest.mark.parametrize(("key", "text", "value"), VALUE_FORMATS)
def test_value_formats_are_equivalent_in_files_and_options(load_text, key, text, value):
    expected = Parameters(**{key: value})
    assert expected != Parameters()
    actual = [
        load_text(f"grid:\n  {key}: {text}").runs[0].parameters,
        load_text(f"FIXED:\n  {key.title()}: {text}").runs[0].parameters,
        load_text(f"runs:\n  - {key}: {text}").runs[0].parameters,
        load_text("output: x", [f"{key}={text}"]).runs[0].parameters,
        parse_assignments([f"{key.upper()} = {text}"]),
    ]
    assert actual == [expected] * 5
    assert {parameters.run_id for parameters in actual} == {expected.run_id}


CANONICAL_TEXT = (
    "grid:\n  mdot: [3e-4, 1e-3]  # Ṁ\n  inclination: [0, 45°]\nfixed:\n  duration: 0.1\n"
)


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + CANONICAL_TEXT.encode(),
        CANONICAL_TEXT.encode("utf-16"),
        CANONICAL_TEXT.encode("utf-16-be"),
        CANONICAL_TEXT.replace("\n", "\r\n").encode("utf-16"),
        CANONICAL_TEXT.replace("\n", "\r\n"),
        CANONICAL_TEXT.encode("utf-32"),
        CANONICAL_TEXT.replace(" ", "\xa0"),
        CANONICAL_TEXT.replace("0.1", "“0.1”"),
        f"---\n{CANONICAL_TEXT}---\n",
        "version: 1\nmdot: [3e-4, 1e-3]\ninclination: [0,45]\nduration: 0.1",
        "grid: {mdot: [3e-4, 1e-3], <<: {mdot: 1, inclination: [0, 45]}}\nfixed: {duration: 0.1}",
        json.dumps({"grid": {"mdot": [3e-4, 1e-3], "inclination": [0, 45]}, "duration": 0.1}),
    ],
    ids=range(12),
)
def test_encodings_and_yaml_styles_give_the_same_runs(load_text, content):
    expected = [
        Parameters(mdot=mdot, inclination=inclination, duration=0.1)
        for mdot in (3e-4, 1e-3)
        for inclination in (0, 45)
    ]
    assert [run.parameters for run in load_text(content).runs] == expected


def test_python_values_may_be_arrays_and_quantities():
    mapping = {"grid": {"mdot": np.array([1e-4, 1e-3]), "resolution": np.int64(32)}}
    mapping["fixed"] = {"duration": 30 * units.ms, "heating": False, "spin_period": None}
    assert [run.parameters for run in load_campaign_from_mapping(mapping, "script").runs] == [
        Parameters(mdot=mdot, resolution=32, duration=0.03, heating=False, spin_period=None)
        for mdot in (1e-4, 1e-3)
    ]


@settings(max_examples=100)
@given(digits=st.integers(1, 999_999), exponent=st.integers(-14, -6), letter=st.sampled_from("EdD"))
def test_number_formats_give_the_same_run_id(digits, exponent, letter):
    value = float(f"{digits}e{exponent}")
    forms = [f"{digits}{letter}{exponent:+03d}", f"{value:.14f}", f"{digits}×10^{exponent}"]
    forms.append(f"{digits}e{exponent + 6} Msun/Myr")
    ids = {parse_assignments([f"mdot={form}"]).run_id for form in forms}
    assert ids == {Parameters(mdot=value).run_id}


def test_option_errors_are_reported_together():
    with pytest.raises(SpreadlayerError) as caught:
        parse_assignments(["mdto=1", "sigma0", "mass=9", "radius=10", "Radius=11", "courant=[1,2]"])
    for part in (
        "5 errors",
        "--set: mdto: unknown key; did you mean mdot?",
        "'sigma0' is not NAME=VALUE",
        "mass: 9 solMass is out of range; use 0.1 to 5 solMass",
        "Radius: is given twice",
        "courant: a run takes one value",
    ):
        assert part in str(caught.value)


def test_conflicting_options_are_rejected_by_key():
    with pytest.raises(
        SpreadlayerError, match=r"^--set: spin_period: .* below the break-up period"
    ):
        parse_assignments(["spin_period=0.5 ms"])


def test_continued_run_starts_at_the_last_sample_of_its_parent():
    parent = Parameters(inclination=30, duration=0.01002)
    child = build_continued_parameters(parent, {"mdot": 0.0, "duration": 0.02})
    assert (child.parent, child.start_time, child.inclination) == (parent.run_id, 0.01005, 30)


def test_observer_and_quantity_options_are_parsed():
    assert parse_observer("45°").label == "L_45"
    text = "{colatitude: 90, relativistic: yes, band: [2000 eV, 10]}"
    assert parse_observer(text).label == "L_90_rel_2-10keV"
    assert parse_quantity("20 ms", "s", key="--window") == 0.02
    with pytest.raises(SpreadlayerError, match=r"^--window: incompatible unit 'km'"):
        parse_quantity("20 km", "s", key="--window")
    with pytest.raises(SpreadlayerError, match=r"^--observer: .*0 to 180"):
        parse_observer("181")


def test_table_accepts_full_width_brackets_and_thousands_spaces(load_text, tmp_path):
    (tmp_path / "runs.csv").write_text("name;duration （ms）\ne\u0301;1\xa0500\n", encoding="utf-8")
    (run,) = load_text("runs: runs.csv").runs
    assert (run.name, run.parameters.duration) == ("é", 1.5)
