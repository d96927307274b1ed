"""Run ids, invalid values, and the constants."""

import numpy as np
import pytest
from astropy import constants as reference
from astropy import units
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from spreadlayer.core import Parameters, constants
from spreadlayer.core.parameters import RECORDING, get_parameter_unit
from spreadlayer.core.quantities import MAPS, PROFILES, SERIES, SNAPSHOT


def test_released_run_ids_are_unchanged():
    assert Parameters(scheme=1).run_id == "mdot1e-3_sigma1e8_i0_n128_44136fa355"
    tilted = Parameters(mdot=3e-4, inclination=45, scheme=1)
    assert tilted.run_id == "mdot3e-4_sigma1e8_i45_n128_5bcc94ded9"


def test_default_scheme_has_distinct_run_ids():
    assert Parameters().run_id == Parameters(scheme=2).run_id != Parameters(scheme=1).run_id


def test_run_id_ignores_duration_recording_and_rounding():
    plain = Parameters(belt_width=0.3).run_id
    recording = dict.fromkeys(RECORDING, 8) | {"tracer": False}
    assert Parameters(belt_width=0.1 + 0.2, duration=2, **recording).run_id == plain


@given(st.floats(0.1, 10), st.floats(1e-9, 0.1))
def test_run_id_distinguishes_close_values(value, gap):
    assert Parameters(viscosity=value).run_id != Parameters(viscosity=value * (1 + gap)).run_id


@pytest.mark.parametrize(
    ("values", "key"),
    [
        ({"spin_period": 5e-4}, "spin_period"),
        ({"radius": 5}, "radius"),
        ({"duration": 1e-6}, "duration"),
        ({"start_time": 0.1}, "start_time"),
        ({"initial_state": "tilted_flow"}, "spin_period"),
        ({"initial_state": "sound_mode", "mode_order": 5}, "mode_degree"),
        ({"initial_state": "steady"}, "depletion_time"),
        ({"initial_state": "steady", "depletion_time": 0.03, "inclination": 5}, "inclination"),
        ({"mdot": float("nan")}, "mdot"),
    ],
)
def test_invalid_values_are_rejected_by_key(values, key):
    with pytest.raises(ValidationError, match=key):
        Parameters(**values)


@pytest.mark.parametrize(
    ("name", "astropy_name"),
    [
        *[("G", "G"), ("C", "c"), ("K_B", "k_B"), ("M_PROTON", "m_p")],
        *[("SIGMA_SB", "sigma_sb"), ("M_SUN", "M_sun")],
    ],
)
def test_constants_agree_with_astropy(name, astropy_name):
    assert getattr(constants, name) / getattr(reference, astropy_name).cgs.value == pytest.approx(1)


def test_astropy_parses_every_unit():
    tables = (SERIES, PROFILES, SNAPSHOT, MAPS)
    names = [quantity.unit for table in tables for quantity in table.values()]
    names += [get_parameter_unit(name) for name in Parameters.model_fields]
    assert all(isinstance(units.Unit(name), units.UnitBase) for name in names)


@pytest.mark.parametrize(
    ("inputs", "plain"),
    [
        ({"duration": "5 ms", "resolution": "64x128"}, {"duration": 0.005, "resolution": 64}),
        ({"duration": 5 * units.ms, "mass": 2 * reference.M_sun}, {"duration": 0.005, "mass": 2}),
        ({"inclination": np.pi / 4 * units.rad}, {"inclination": 45}),
        ({"belt_width": 20 * units.percent}, {"belt_width": 0.2}),
        ({"spin_frequency": 400}, {"spin_period": 0.0025}),
        ({"spin_frequency": 400 / units.s}, {"spin_period": 0.0025}),
        ({"spin_period": 0.4 * units.kHz}, {"spin_period": 0.0025}),
        ({"Spin Frequency": 0}, {"spin_period": None}),
        ({"spin_period": "none", "tracer": "off"}, {"spin_period": None, "tracer": False}),
        ({"equations": "Complete", "mdot": "1d-8"}, {"equations": "complete", "mdot": 1e-8}),
        ({"mdot_table": [(0, 0), ("2 ms", "1e-8")]}, {"mdot_table": [(0, 0), (0.002, 1e-8)]}),
        (
            {"radius": np.float32(10), "flicker_seed": "1" * 15},
            {"radius": 10, "flicker_seed": int("1" * 15)},
        ),
    ],
)
def test_constructor_accepts_campaign_formats(inputs, plain):
    assert Parameters(**inputs) == Parameters(**plain)
    assert Parameters().replace(**inputs) == Parameters(model="paper", **plain)


def test_eddington_unit_depends_on_the_star():
    unit = (4 * np.pi * reference.c * 10 * units.km / (0.2 * units.cm**2 / units.g)).to("Msun/yr")
    star = {"radius": "10 km", "opacity": 0.2}
    assert Parameters(mdot="0.3 Edd", **star).mdot / unit.value == pytest.approx(0.3)
    table = Parameters(mdot_table=[(0, 0), (1, "2 Edd")], **star).mdot_table
    assert table[1][1] / unit.value == pytest.approx(2)


@pytest.mark.parametrize(
    ("values", "key", "message"),
    [
        ({"duration": "5 km"}, "duration", "incompatible unit"),
        ({"duration": 5 * units.km}, "duration", "incompatible unit"),
        ({"duration": [1, 2] * units.s}, "duration", "not a number"),
        ({"spin_frequency": -1}, "spin_frequency", "out of range"),
        ({"spin_period": 0.003, "spin_frequency": 300}, "spin_frequency", "given twice"),
        ({"mdot": 1e-8, "luminosity": 1e37}, "luminosity", "given twice"),
        ({"mdot": "1 Edd", "radius": -1}, "radius", "greater than"),
        ({"mdot": "1e9 Edd"}, "mdot", "exceeds 1 solMass/yr"),
        ({"luminosity": "2 Edd"}, "luminosity", "cannot be reached"),
        ({"mdot_table": "rates.csv"}, "mdot_table", "give rows"),
        ({"durration": 1}, "durration", "not permitted"),
    ],
)
def test_parse_error_is_located_at_its_key(values, key, message):
    with pytest.raises(ValidationError, match=message) as caught:
        Parameters(**values)
    assert [error["loc"] for error in caught.value.errors()] == [(key,)]


def test_replace_validates_and_keeps_other_values():
    first = Parameters(radius=10, mdot_table=[(0, 0), (1, 1e-8)])
    assert first.replace(duration="1 s").run_id == first.run_id
    assert first.replace(mdot="1 Edd") == Parameters(radius=10, mdot="1 Edd")
    with pytest.raises(ValidationError, match="photon sphere"):
        first.replace(mass=3)
