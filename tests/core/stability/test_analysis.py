"""Steady layers, their modes and the onset, against an independent solver and a simulation."""

from functools import cache

import pytest
from seeded_mode import STAR, measure_simulated_mode, write_seed

from spreadlayer.core import Parameters
from spreadlayer.core.parameters.power import compute_accretion_power, compute_star_luminosity
from spreadlayer.core.physics import equations
from spreadlayer.core.physics.equations import Rates
from spreadlayer.core.stability import analysis, linearisation
from spreadlayer.core.stability.analysis import StabilityResult, analyse_stability, find_onset
from spreadlayer.core.stability.search import LinearMode, ModeSearch
from spreadlayer.core.stability.steady_state import (
    NoSteadyLayerError,
    extract_star_parameters,
    solve_steady_layer,
)

# Both tables are from an independent solver, with second-order differences on 5,120 staggered
# latitudes. Its growth rates are accurate to 2%, and its frequencies to 0.1%.
#: Total L, L from 60°, the equator's rotation and its Σ/Σ₀.
EXPECTED_LAYERS = {
    ("paper", 1e-8): (2.784e37, 2.993e37, 509.8, 0.839),
    ("complete", 1e-8): (2.837e37, 3.053e37, 566.9, 0.630),
    ("complete", 3e-8): (7.191e37, 7.671e37, 1008.6, 1.037),
}
#: Growth in 1/s and frequency in Hz.
EXPECTED_MODES = {
    ("paper", 1e-8, 6, "antisymmetric"): (229, 2488),
    ("paper", 1e-8, 8, "antisymmetric"): (381, 3415),
    ("paper", 1e-8, 9, "antisymmetric"): (394, 3883),
    ("paper", 1e-8, 12, "symmetric"): (62, 4594),
    ("paper", 1.5e-8, 3, "antisymmetric"): (362, 1409),
    ("paper", 1.5e-8, 6, "symmetric"): (561, 2682),
    ("complete", 1e-8, 6, "antisymmetric"): (520, 2636),
}


def build_parameters(**changes):
    return Parameters(**(dict(STAR) | changes))


@cache
def solve_layer(equation_set, mdot):
    return solve_steady_layer(build_parameters(equations=equation_set, mdot=mdot))


@pytest.mark.parametrize(("equation_set", "mdot"), EXPECTED_LAYERS)
def test_steady_layer_matches_an_independent_solver(equation_set, mdot):
    layer = solve_layer(equation_set, mdot)
    sigma = layer.state[0, layer.grid.size // 2]
    actual = layer.luminosity, layer.compute_observed_luminosity(60), layer.equator_hz, sigma
    assert actual == pytest.approx(EXPECTED_LAYERS[equation_set, mdot], rel=1e-3)


def test_steady_layer_with_a_slow_sink_balances_mass_and_energy():
    star = build_parameters(equations="complete", depletion_time=3.0, belt_width=0.2)
    layer = solve_steady_layer(star)
    assert layer.luminosity == pytest.approx(
        compute_accretion_power(star) + compute_star_luminosity(star), 1e-5
    )
    excess = (layer.state[0] - 1) @ layer.grid.weights * star.sigma0 * (star.radius * 1e5) ** 2
    assert excess / star.depletion_time == pytest.approx(1e-8 * 1.98841e33 / 3.15576e7, 1e-4)


@pytest.mark.parametrize(("equation_set", "mdot", "m", "symmetry"), EXPECTED_MODES)
def test_modes_match_an_independent_solver(equation_set, mdot, m, symmetry):
    mode = ModeSearch(solve_layer(equation_set, mdot)).find_fastest_mode(m, symmetry)
    growth, frequency = EXPECTED_MODES[equation_set, mdot, m, symmetry]
    assert mode.converged and mode.unstable
    assert mode.growth_per_s == pytest.approx(growth, rel=0.02)
    assert mode.frequency_hz == pytest.approx(frequency, rel=1e-3)


@pytest.mark.slow
def test_tracked_modes_match_a_finer_scan_and_the_search_covers_the_unstable_range():
    result = analyse_stability(STAR)
    modes = {(mode.m, mode.symmetry): mode for mode in result.modes}
    unstable_modes = [mode for mode in result.modes if mode.unstable]
    assert (result.verdict, result.notes, result.fastest_mode.m) == ("unstable", (), 9)
    assert len(modes) == 2 * (result.modes[-1].m + 1)
    assert unstable_modes[0].m > 1 and 1.4 * unstable_modes[-1].m <= result.modes[-1].m
    assert all(mode.growth_err_per_s <= 0.03 * mode.growth_per_s for mode in unstable_modes)
    assert all(mode.frequency_err_hz <= 0.003 * mode.frequency_hz for mode in unstable_modes)
    finer_search = ModeSearch(result.layer, refinement_factor=1.5)
    for key in [(17, "antisymmetric"), (36, "symmetric"), (53, "antisymmetric")]:
        mode, scanned = modes[key], finer_search.find_fastest_mode(*key)
        assert abs(mode.growth_per_s - scanned.growth_per_s) < mode.growth_err_per_s + 0.1


def test_spurious_grid_modes_are_rejected(monkeypatch):
    """With weak damping, grid-scale modes in the hot belt grow faster than the physical mode."""
    monkeypatch.setattr(linearisation, "DAMPING", 0.02)
    search = ModeSearch(solve_layer("complete", 3e-8))
    spurious = max(value.real for value in search._scan_order(1, "symmetric")) / search._scales.time
    mode = search.find_fastest_mode(1, "symmetric")
    assert spurious > 100
    assert mode is None or not (mode.unstable and mode.converged)


@pytest.mark.slow
def test_simulation_reproduces_the_linear_growth_rate_and_frequency(tmp_path):
    search = ModeSearch(solve_layer("paper", 1e-8))
    mode = search.find_fastest_mode(8, "antisymmetric")
    write_seed(tmp_path / "seed.npz", search, mode)
    growth, frequency = measure_simulated_mode(STAR, tmp_path / "seed.npz", mode, 128)
    assert growth == pytest.approx(mode.growth_per_s, rel=0.2)
    assert frequency == pytest.approx(mode.frequency_hz, rel=0.003)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"depletion_time": None, "keep_background": False}, "set depletion_time"),
        ({"inclination": 10}, "tilted by 10°"),
    ],
)
def test_star_without_a_steady_layer_fails_with_a_reason(changes, reason):
    result = analyse_stability(build_parameters(**changes))
    assert (result.verdict, result.layer, result.fastest_mode) == ("failed", None, None)
    assert reason in result.notes[0]


def test_asymmetric_term_is_rejected(monkeypatch):
    def add_hot_spot(model, layer):
        return Rates(energy=1e-9 * (model.sphere.build_mesh()[1] > 0.5))

    monkeypatch.setattr(equations, "TERMS", (*equations.TERMS, add_hot_spot))
    with pytest.raises(NoSteadyLayerError, match="not symmetric"):
        solve_steady_layer(STAR)


def test_star_parameters_exclude_simulation_only_parameters():
    run = build_parameters(
        resolution=32, duration=1, flicker_rms=0.1, courant=2, initial_state="steady"
    )
    assert (
        extract_star_parameters(run)
        == extract_star_parameters(STAR)
        != extract_star_parameters(build_parameters(belt_width=0.2))
    )
    assert extract_star_parameters(
        build_parameters(mdot=0, mdot_table=((0, 1e-8), (1, 2e-8)))
    ) == extract_star_parameters(STAR)


def mock_analyse(monkeypatch, onset, max_solvable_rate=1.0):
    def fake_analyse(star, until_unstable):
        if star.mdot > max_solvable_rate:
            return StabilityResult("failed", notes=("diverged",))
        growth = 1.0 if star.mdot > onset else -1.0
        mode = LinearMode(7, "symmetric", growth, 0.01, 2800.0, 0.1, True, 100, 1)
        return StabilityResult("unstable" if growth > 0 else "stable", None, (mode,))

    monkeypatch.setattr(analysis, "analyse_stability", fake_analyse)


@pytest.mark.parametrize("onset", [3e-11, 9.9e-9, 5e-8])
@pytest.mark.parametrize("known", [{}, {"stable": 1e-11}, {"unstable": 6e-8}])
def test_onset_is_bracketed_from_any_initial_bounds(monkeypatch, onset, known):
    mock_analyse(monkeypatch, onset, max_solvable_rate=7e-8)
    actual = find_onset(STAR, **known)
    assert actual.stable <= onset < actual.unstable < 1.021 * actual.stable
    assert (actual.mode.m, actual.note) == (7, "")


@pytest.mark.parametrize(
    ("onset", "max_solvable_rate", "note"),
    [(1, 1, "stable up to"), (0, 1, "unstable down to"), (1, 3e-8, "diverged"), (1, 0, "diverged")],
)
def test_missing_onset_is_explained_in_the_note(monkeypatch, onset, max_solvable_rate, note):
    mock_analyse(monkeypatch, onset, max_solvable_rate)
    assert find_onset(STAR).note.startswith(note)
