"""`mdot: auto`, and the shipped campaigns."""

from types import SimpleNamespace

import pytest

from spreadlayer.core import Parameters
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.stability import analysis, rate_range
from spreadlayer.core.stability.steady_state import NoSteadyLayerError
from spreadlayer.sweep import load_campaign
from spreadlayer.sweep.cli import main


@pytest.fixture
def load_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load_campaign_text(text):
        (tmp_path / "c.yaml").write_text(text)
        return load_campaign("c.yaml")

    return load_campaign_text


@pytest.fixture
def mock_star(monkeypatch):
    """A star that is unstable above `onset` · (sigma0 / 1e4), and thin below `limit`."""
    state = SimpleNamespace(onset=7e-9, limit=3e-8, max_solved=1.0, call_count=0)

    def solve_layer(star):
        state.call_count += 1
        if star.mdot > state.max_solved:
            raise NoSteadyLayerError("the meridional flow is supersonic")
        return SimpleNamespace(thickness=0.1 * (star.mdot / state.limit) ** 2)

    def analyse_star(star, until_unstable):
        assert star.inclination == 0
        is_unstable = star.mdot > state.onset * star.sigma0 / 1e4
        mode = SimpleNamespace(growth_per_s=1)
        return analysis.StabilityResult("unstable" if is_unstable else "stable", modes=(mode,))

    monkeypatch.setattr(rate_range, "solve_steady_layer", solve_layer)
    for module in (rate_range, analysis):
        monkeypatch.setattr(module, "analyse_stability", analyse_star)
    return state


def test_each_family_gets_five_rates_in_its_own_range(load_text, mock_star):
    text = "grid: {mdot: auto, sigma0: [1e4, 2e4], inclination: [0, 20], resolution: [32, 48]}"
    campaign = load_text(text)
    assert campaign.model == "steady" and len(campaign.runs) == 40
    for sigma0, onset in [(1e4, 7e-9), (2e4, 1.4e-8)]:
        rates = sorted({x.parameters.mdot for x in campaign.runs if x.parameters.sigma0 == sigma0})
        expected = [onset + (3e-8 - onset) * k / 5 for k in range(1, 6)]
        assert rates == pytest.approx(expected, rel=0.06) and rates[-1] <= 3e-8
    assert "auto" not in campaign.runs[0].point_name
    assert any("tilted disc from the untilted one" in note for note in campaign.notes)
    call_count = mock_star.call_count
    assert load_text(text) == campaign and mock_star.call_count == call_count


def test_failure_of_the_steady_solver_limits_the_rates_with_a_note(load_text, mock_star):
    mock_star.max_solved = 1.5e-8
    campaign = load_text("mdot: [3e-9, Auto]")
    assert 1.4e-8 < max(run.parameters.mdot for run in campaign.runs) <= 1.5e-8
    assert len(campaign.runs) == 6 and "supersonic" in campaign.notes[0]


@pytest.mark.parametrize("change", [{"onset": 4e-8}, {"limit": 1e-13}])
def test_star_without_an_unstable_thin_rate_is_named(load_text, mock_star, change):
    vars(mock_star).update(change)
    message = r"c\.yaml:2: mdot: auto: for sigma0 = 10000, no rate is both unstable and thin"
    with pytest.raises(SpreadlayerError, match=message):
        load_text("resolution: 32\nmdot: auto")


def test_other_errors_are_reported_before_the_analysis(load_text, mock_star):
    with pytest.raises(SpreadlayerError, match="resolution"):
        load_text("resolution: many\nmdot: auto")
    assert mock_star.call_count == 0


def test_layer_without_a_sink_is_rejected(load_text):
    with pytest.raises(SpreadlayerError, match=r"auto: .* set depletion_time"):
        load_text("model: paper\nmdot: auto")


@pytest.mark.slow
def test_thin_limit_of_the_standard_layer_brackets_the_maximum_thickness():
    star = Parameters(model="steady", mdot=1e-8)
    limit, failure = rate_range._find_thin_limit(star)
    layers = [rate_range.solve_steady_layer(star.replace(mdot=x * limit)) for x in (1, 1.07)]
    assert failure is None and layers[0].thickness <= 0.1 < layers[1].thickness


def test_shipped_campaigns_are_reached_outside_a_clone(load_text, tmp_path, capsys):
    shipped = load_campaign("workflows/campaigns/relation.yaml")
    for name, status in [("relation", 0), ("absent", 2)]:
        with pytest.raises(SystemExit) as caught:
            main(["init", "study", "--campaign", name])
        assert caught.value.code == status
    assert "relation" in capsys.readouterr().err
    assert load_campaign("study/campaign.yaml").runs == shipped.runs
    (tmp_path / "workflows/campaigns").mkdir(parents=True)
    (tmp_path / "workflows/campaigns/relation.yaml").write_text("mdot: 1e-8")
    assert len(load_campaign("workflows/campaigns/relation.yaml").runs) == 1
