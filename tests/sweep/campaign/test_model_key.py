"""The key `model` in campaigns and in the options of `spreadlayer run`."""

import pytest

from spreadlayer.core import Parameters
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.campaign import (
    build_continued_parameters,
    parse_assignments,
    read_assignments,
)
from spreadlayer.sweep.launch.job_plan import JobPlan


@pytest.mark.parametrize(
    ("text", "model"),
    [
        ("grid: {mdot: [1e-8, 2e-8, 3e-8]}", "steady"),
        ("mdot: [0, 2e-8]", "steady"),
        ("mdot: 0", "paper"),
        ("resolution: 16", "paper"),
        ("mdot: [1e-8, 1e-3]", "paper"),
        ("runs: [{mdot: 1e-8}, {inclination: 5}]", "paper"),
        ("fixed: {mdot: 1e-3}\nruns: [{mdot: 1e-8}]", "steady"),
        ("mdot: 4 Edd", "steady"),
        ("mdot: 4 Edd\nradius: [12, 15]", "paper"),
        ("luminosity: [0.1 Edd, 0.2 Edd]", "steady"),
        ("mdot_table: [[0, 0], [1, 1 Edd]]", "steady"),
        ("mdot_table: [[0, 0], [1, 1e-3]]", "paper"),
        ("mdot: 1e-3\ndepletion_time: 0.03", "steady"),
        ("depletion_time: none", "paper"),
        ("model: paper\nmdot: 1e-8", "paper"),
        ("fixed: {model: steady, mdot: 0}", "steady"),
        ("runs: [{name: a, mdot: 1e-8}, {continue_from: a, mdot: 0, duration: 1}]", "steady"),
        ("runs: [{name: a, mdot: 1e-8}, {continue_from: a, mdot: 1e-3, duration: 1}]", "paper"),
    ],
)
def test_all_runs_of_a_campaign_have_one_model(load_text, text, model):
    campaign = load_text(text)
    assert campaign.model == model
    expected = {"steady": (1e4, 1e-4, 0.03, "complete"), "paper": (1e8, 0, None, "paper")}[model]
    runs = [run.parameters for run in campaign.runs]
    actual = {(p.sigma0, p.drag_coefficient, p.depletion_time, p.equations) for p in runs}
    assert actual == {expected}


def test_bare_grid_has_the_run_ids_of_the_explicit_campaign(load_text):
    grid = "grid: {mdot: [1e-8, 2e-8, 3e-8]}\n"
    explicit = load_text(
        grid + "model: paper\nfixed: {equations: complete, duration: 0.2, sigma0: 1e4, "
        "drag_coefficient: 1e-4, depletion_time: 0.03, keep_background: true, turn_on: 0.01}"
    )
    assert load_text(grid).runs == explicit.runs
    assert explicit.model_defaults == {}


def test_overrides_affect_the_inference(load_text):
    assert load_text("mdot: 1e-3", ["mdot=1e-8"]).model == "steady"
    assert load_text("model: steady\nmdot: 1e-8", ["model=paper"]).runs[0].parameters.sigma0 == 1e8


def test_keep_background_default_depends_on_the_sink(load_text, get_load_error):
    campaign = load_text("mdot: 1e-8\ndepletion_time: [none, 0.1]")
    assert [run.parameters.keep_background for run in campaign.runs] == [False, True]
    assert "keep_background" in get_load_error(
        "mdot: 1e-8\ndepletion_time: none\nkeep_background: true"
    )
    chain = "runs: [{name: a, mdot: 1e-8}, {continue_from: a, depletion_time: none, duration: 1}]"
    assert [run.parameters.keep_background for run in load_text(chain).runs] == [True, False]


@pytest.mark.parametrize(
    ("shared", "parent", "expected"),
    [("", "", "complete"), ("equations: paper", "", "paper"), ("", "equations: paper", "paper")],
)
def test_child_that_adds_a_sink_gets_complete_equations_unless_given(
    load_text, shared, parent, expected
):
    runs = f"runs: [{{name: a, {parent}}}, {{continue_from: a, depletion_time: 1, duration: 1}}]"
    campaign = load_text(f"model: paper\n{shared}\n{runs}")
    assert [run.parameters.equations for run in campaign.runs] == ["paper", expected]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model: stedy", "campaign.yaml:1: model: unknown value 'stedy'; did you mean steady?"),
        ("grid: {model: [steady, paper]}", "a campaign has one model"),
        ("runs: [{model: steady}]", "applies to the whole campaign"),
        ("model: paper\nfixed: {model: steady}", "is also given as fixed.model"),
        ("mdot: -1e-8\nkeep_background: true", "mdot: -1e-8 solMass/yr is out of range"),
    ],
)
def test_invalid_model_gives_one_error(get_load_error, text, message):
    (line,) = get_load_error(text).splitlines()
    assert message in line


def test_inferred_model_that_does_not_suit_a_rate_gets_a_note(load_text):
    def get_model_notes(text):
        return [note for note in load_text(text).notes if note.startswith("model:")]

    (mixed,) = get_model_notes("mdot: [1e-8, 1e-3]")
    (enhanced,) = get_model_notes("depletion_time: 0.03")
    assert "separate campaign" in mixed
    assert "model: paper" in enhanced
    assert get_model_notes("model: paper\nmdot: [1e-8, 1e-3]") == []
    assert get_model_notes("mdot: [0, 1e-8]") == []


@pytest.mark.parametrize(
    "text",
    [
        "mdot: 1e-8",
        "model: paper\nmdot: 1e-8",
        "mdot: [1e-8, 1e-3]",
        "depletion_time: 1\nequations: paper",
    ],
)
def test_job_plan_preserves_the_runs_and_the_model(load_text, text):
    campaign = load_text(text)
    plan = JobPlan.from_campaign(campaign)
    restored = JobPlan.load(plan.save()).to_campaign()
    assert (restored.runs, restored.model) == (campaign.runs, campaign.model)


@pytest.mark.parametrize(
    "values",
    [
        {"mdot": "1e-8"},
        {"mdot": "1e-8", "model": "paper"},
        {"model": "steady"},
        {"luminosity": "0.1 Edd"},
        {"mdot": "1 Edd", "depletion_time": "none"},
        {"model": "paper", "depletion_time": "1"},
    ],
)
def test_options_campaign_and_constructor_resolve_identically(load_text, values):
    assignments = [f"{name}={value}" for name, value in values.items()]
    (run,) = load_text("version: 1", assignments).runs
    assert parse_assignments(assignments) == run.parameters == Parameters(**values)


def test_continued_run_infers_no_model():
    def continue_with(*assignments):
        return build_continued_parameters(
            Parameters(), read_assignments(["duration=1", *assignments])
        )

    assert continue_with("mdot=1e-8").depletion_time is None
    assert continue_with("depletion_time=1").equations == "complete"
    assert continue_with("depletion_time=1", "equations=paper").equations == "paper"
    with pytest.raises(SpreadlayerError, match="model: a continued run"):
        continue_with("model=steady")
