"""A steady run is trusted only if it radiates its input power."""

import math

import pytest
from converge_study import LAYER, converge_in_process, load_point
from studies import Study

from spreadlayer.core import Parameters, open_run, simulate
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.storage.run_file import derived
from spreadlayer.core.storage.run_file.trust import assess_trust
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.catalogue.measure import measure_open_run
from spreadlayer.sweep.presentation.run_summary import summarise_run

PHYSICS = LAYER | {"resolution": 16, "inclination": 0, "mdot": 1.5e-8, "duration": 0.06}
#: The paper's heavy layer without accretion or sink. It takes many seconds to reach equilibrium.
HEAVY = {
    "equations": "paper", "mdot": 0, "sigma0": 1e8, "drag_coefficient": 0, "depletion_time": None,
    "keep_background": False,
}  # fmt: skip


def measure_layer(path, **overrides):
    simulate(Parameters(**PHYSICS | overrides), path)
    with open_run(path) as run:
        return measure_open_run(run, [Observer(50)], AnalysisSettings(window=0.02))


@pytest.mark.parametrize(
    ("mdot", "expected_star_fraction"), [(0, 1), (3e-8, 6.6 / (6.6 + 3 * 21.8))]
)
def test_run_whose_sink_adds_or_removes_luminosity_is_untrusted(
    tmp_path, mdot, expected_star_fraction
):
    path = tmp_path / "run.h5"
    result = measure_layer(path, equations="paper", mdot=mdot)
    outcome = result.outcome
    assert outcome["energy_error"] < 0.02 < abs(outcome["radiated_share"] - 1)
    assert (outcome["trusted"], outcome["trusted_until_s"]) == (False, 0)
    assert set(result.rows["trusted"]) == {False}
    assert {(row["steady"], row["trusted"]) for row in result.steady} == {(True, False)}
    assert result.steady[0]["star_share"] == pytest.approx(expected_star_fraction, abs=0.001)
    for text in (outcome["untrusted_reason"], summarise_run(path)):
        assert f"is {outcome['radiated_share']:.1%} of" in text and "equations: complete" in text
    with open_run(path) as run:
        assert (run.trusted_until(), run.trusted_until(0.6)) == (0, math.inf)
        assert assess_trust(run, 0.02, sample_count=100).reason is None  # not steady yet


@pytest.mark.parametrize("overrides", [{"mdot": 0}, {}, {"inclination": 40}])
def test_steady_layer_of_the_complete_equations_is_trusted(tmp_path, overrides):
    result = measure_layer(tmp_path / "run.h5", **overrides)
    assert result.outcome["radiated_share"] == pytest.approx(1, abs=0.01)
    assert result.outcome["untrusted_reason"] is None
    assert {(row["steady"], row["trusted"]) for row in result.steady} == {(True, True)}


def test_steady_layer_that_stores_the_missing_power_is_trusted(tmp_path):
    result = measure_layer(tmp_path / "run.h5", **HEAVY)
    assert result.outcome["radiated_share"] < 0.95
    assert {(row["steady"], row["trusted"]) for row in result.steady} == {(True, True)}


def test_layer_without_a_sink_that_radiates_its_stored_heat_is_trusted(tmp_path):
    """As in the paper's 3LRoff, tiny budget errors of a huge energy exceed the input power."""
    flow = {"initial_state": "tilted_flow", "spin_period": None, "flow_period": 0.003}
    result = measure_layer(tmp_path / "run.h5", **HEAVY, **flow, flow_tilt=30)
    assert result.outcome["radiated_share"] > 10 and result.outcome["energy_error"] < 1e-3
    assert {(row["steady"], row["trusted"]) for row in result.steady} == {(True, True)}


@pytest.mark.parametrize(
    ("overrides", "factor"),
    [
        (HEAVY | {"sigma0": 1e4}, 1.1),
        (HEAVY | {"depletion_time": 0.03, "keep_background": True}, 2),
    ],
    ids=["little heat", "heavy with a sink"],
)
def test_stored_heat_does_not_hide_an_imbalance(tmp_path, overrides, factor):
    measure_layer(tmp_path / "run.h5", **overrides | {"equations": "complete"})
    with open_run(tmp_path / "run.h5") as run:
        assert assess_trust(run, 0.02).reason is None
        get_series = run.series
        run.series = lambda name: get_series(name) * (factor if name == "luminosity" else 1)
        assert "of the input power" in assess_trust(run, 0.02).reason


def test_imbalance_of_the_complete_equations_recommends_a_higher_resolution(tmp_path):
    measure_layer(tmp_path / "run.h5", mdot=0)
    with open_run(tmp_path / "run.h5") as run:
        get_series = run.series
        run.series = lambda name: get_series(name) * (1.03 if name == "luminosity" else 1)
        trust = assess_trust(run, 0.02)
    assert "is 103.0% of" in trust.reason and trust.reason.endswith("raise resolution")
    assert not trust.is_model_error


@pytest.mark.parametrize("keep_background", [True, False])
def test_stored_energy_is_the_integral_of_input_power_minus_luminosity(tmp_path, keep_background):
    overrides = {"inclination": 30, "keep_background": keep_background, "duration": 0.004}
    overrides |= {"resolution": 48, "sample_interval": 2e-5}
    simulate(Parameters(**PHYSICS | overrides), tmp_path / "run.h5")
    with open_run(tmp_path / "run.h5") as run:
        net_power = derived.compute_input_power(run) - run.series("luminosity")
        energy = derived.compute_stored_energy(run)
    expected = 2e-5 * (net_power[1:] + net_power[:-1]).sum() / 2
    assert energy[-1] - energy[0] == pytest.approx(expected, rel=0.005)


def test_converge_stops_immediately_if_the_equations_cause_the_imbalance(tmp_path):
    study = Study(tmp_path)
    layer = PHYSICS | {"equations": "paper", "mdot": 3e-8}
    study.write_campaign(fixed=layer, replicas=1, converge={"max_resolution": 32})
    converge_in_process(study)
    point = load_point(study)
    assert [decision.action for decision in point.rounds] == ["start", "stopped"]
    assert "equations: complete" in point.outcome.reason
