"""The defaults that `model` selects for `Parameters`, and stored runs, which infer no model."""

import json

import h5py
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from spreadlayer.core import Parameters, open_run, simulate
from spreadlayer.core.parameters.models import MODEL_DEFAULTS
from spreadlayer.core.parameters.power import STAR_KEYS

#: The physics of the released starter campaign.
STEADY = {
    "equations": "complete", "sigma0": 1e4, "drag_coefficient": 1e-4, "depletion_time": 0.03,
    "keep_background": True, "turn_on": 0.01, "duration": 0.2,
}  # fmt: skip
PAPER = {name: Parameters.model_fields[name].default for name in STEADY}


def get_model_values(parameters):
    return {name: getattr(parameters, name) for name in STEADY}


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({}, PAPER),
        ({"mdot": 0}, PAPER),
        ({"mdot": 1e-7}, STEADY),
        ({"mdot": 1.1e-7}, PAPER),
        ({"mdot": "4 Edd"}, STEADY),
        ({"mdot": "4 Edd", "radius": 15}, PAPER),
        ({"luminosity": "0.1 Edd"}, STEADY),
        ({"luminosity": "0.1 Edd", "initial_state": "steady"}, STEADY),
        ({"depletion_time": "30 ms"}, STEADY),
        ({"depletion_time": "none"}, PAPER),
        ({"mdot_table": [(0, 0), (1, "1 Edd")]}, STEADY),
        ({"mdot_table": [(0, 1e-8), (1, 1e-3)], "mdot": 1e-8}, PAPER),
        ({"model": "Steady"}, STEADY),
        ({"model": "paper", "mdot": 1e-8}, PAPER),
        ({"mdot": 1e-8, "depletion_time": None},
         STEADY | {"depletion_time": None, "keep_background": False}),
        ({"model": "paper", "depletion_time": 1},
         PAPER | {"depletion_time": 1, "equations": "complete"}),
    ],
)  # fmt: skip
def test_model_is_given_or_inferred(values, expected):
    assert get_model_values(Parameters(**values)) == expected


@given(
    st.sampled_from([{}, {"model": "steady"}, {"model": "paper"}]),
    st.sampled_from([0, 1e-8, 1e-3]),
    st.fixed_dictionaries({}, optional={name: st.just(value) for name, value in PAPER.items()}),
)
def test_given_keys_override_the_model_and_survive_a_round_trip(model, mdot, values):
    parameters = Parameters(mdot=mdot, **model, **values)
    assert {name: getattr(parameters, name) for name in values} == values
    assert Parameters(**dict(parameters)) == parameters.replace() == parameters
    assert Parameters.from_resolved(parameters.model_dump(exclude_defaults=True)) == parameters


def test_paper_model_equals_the_field_defaults_and_no_model_affects_a_unit_conversion():
    assert MODEL_DEFAULTS["paper"] == PAPER
    assert MODEL_DEFAULTS["steady"].keys().isdisjoint(STAR_KEYS)


@pytest.mark.parametrize(
    ("values", "key"),
    [
        ({"model": "stedy"}, "did you mean steady"),
        ({"model": ["steady"]}, "model"),
        ({"mdot": [1e-8]}, "mdot"),
        ({"mdot_table": []}, "mdot_table"),
        ({"mdot_table": [1, 2]}, "mdot_table"),
    ],
)
def test_invalid_input_raises_a_validation_error(values, key):
    with pytest.raises(ValidationError, match=key):
        Parameters(**values)


def test_replace_infers_no_model_but_updates_sink_defaults():
    assert get_model_values(Parameters().replace(mdot=1e-8)) == PAPER
    assert Parameters().replace(mass=2).replace(depletion_time=1).equations == "complete"
    chosen = Parameters(equations="paper").replace(mass=2)
    assert chosen.replace(depletion_time=1).equations == "paper"
    assert not Parameters(mdot=1e-8).replace(depletion_time="none").keep_background
    with pytest.raises(ValueError, match="model"):
        Parameters().replace(model="steady")


def test_header_without_newer_keys_gives_the_stored_parameters(tmp_path):
    path = tmp_path / "run.h5"
    parameters = Parameters(
        model="paper", equations="paper", mdot=1e-8, depletion_time=1, resolution=16, duration=1e-4
    )
    simulate(parameters, path)
    with h5py.File(path, "r+") as file:
        values = json.loads(file.attrs["parameters"])
        for name in ("equations", "drag_coefficient", "keep_background"):
            del values[name]
        file.attrs["parameters"] = json.dumps(values)
    with open_run(path) as run:
        assert run.parameters == parameters
