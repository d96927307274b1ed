"""A valid but implausible value gets one note, and a plausible one gets none."""

from pathlib import Path

import pytest
from flows import GRIDS, build_asymmetric_flow, save_flow

from spreadlayer.sweep import load_campaign

CAMPAIGNS = sorted((Path(__file__).parents[3] / "workflows" / "campaigns").glob("*.yaml"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("spin_period: 363", "did you mean 363 Hz or 363 ms?"),
        ("mdot: 0.1", "4.5e6 times the Eddington rate; for Eddington units, write 0.1 Edd"),
        ("duration: 100", "did you mean 100 ms?"),
        ("turn_on: 30", "did you mean 30 ms?"),
        ("friction_time: 50", "did you mean 50 ms?"),
        ("inclination: 0.785", "did you mean 45?"),
        ("observers: 1.57", "did you mean 90?"),
        ("sigma0: 106", "write 1e6"),
        ("radius: 25", "outside a neutron star's 7 to 20 km"),
        ("polytropic_gamma: 2", "no effect unless eos is polytropic"),
        ("flicker_seed: [1, 2]", "no effect unless flicker_rms"),
        ("mdot_step_time: 200\nmdot_step_factor: 2", "no effect unless it is less than duration"),
        ("mdot_table: [[0, 1e-3], [200, 2e-3]]", "if the times are in ms"),
        ("mdot_table: [[0, 1e-3], [0.5, 1e-3], [3, 5e-3]]", "may differ from the table's mean"),
    ],
)
def test_implausible_value_gets_one_note_per_grid(load_text, text, expected):
    (note,) = load_text(f"{text}\nresolution: [32, 48]").notes
    assert note.startswith(text.split(":")[0] + ": ")
    assert expected in note


def test_excess_warnings_of_one_key_are_counted(load_text):
    notes = load_text("spin_period: {from: 100, to: 700, step: 100}").notes
    assert (len(notes), notes[-1]) == (4, "spin_period: 4 similar warnings omitted")


def test_initial_arrays_in_wrong_units_or_frame_get_notes(load_text):
    flow = {
        name: values / 1e4
        for name, values in build_asymmetric_flow(*GRIDS["poles and seam"]).items()
    }
    save_flow("si.npz", **flow)
    sigma, speed, pressure = load_text("initial_file: si.npz\neos: polytropic").notes
    assert "about 10000 g/cm2" in sigma
    assert "add the star's rotation" in speed
    assert "is not used" in pressure
    assert load_text(f"initial_file: {save_flow('good.npz')}").notes == ()


def test_plausible_values_get_no_note(load_text):
    text = "inclination: [0.5, 1, 2, 3]\neos: [beta, polytropic]\npolytropic_gamma: 2\nduration: 5"
    assert load_text(text).notes == ()
    assert [note for path in CAMPAIGNS for note in load_campaign(path).notes] == []


@pytest.mark.parametrize(
    ("state", "key", "values"),
    [("corotating", "perturbation", "[0.01, 0.02]"), ("sound_mode", "mode_degree", "[3, 4]")],
)
def test_initial_state_key_of_a_continued_run_gets_a_note(load_text, state, key, values):
    text = "initial_state: {}\nruns: [{{name: a, {}}}, {{continue_from: a, duration: 1, {}}}]"
    (note,) = load_text(text.format(state, "", f"{key}: {values}")).notes
    assert note.startswith(f"{key}: has no effect on a continued run")
    assert load_text(text.format(state, f"{key}: {values}", "")).notes == ()
