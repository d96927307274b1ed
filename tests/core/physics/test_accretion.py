import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

from spreadlayer.core.parameters import Parameters
from spreadlayer.core.physics.accretion import build_accretion_rate

TABLE = ((0.1, 1e-3), (0.2, 3e-3), (0.4, 0.0), (0.5, 2e-3))


def evaluate_rates(times, **values):
    rate = build_accretion_rate(Parameters(**{"turn_on": 0, **values}))
    return np.array([rate(t) for t in times])


def test_turn_on_is_exponential():
    expected = [0, 1e-3 * (1 - 1 / math.e), 1e-3]
    assert evaluate_rates([0, 0.03, 10], turn_on=0.03) == pytest.approx(expected, rel=1e-14)
    assert evaluate_rates([0]) == [1e-3]


@given(st.floats(0, 1))
def test_table_is_linear_between_rows_and_constant_outside(t):
    expected = np.interp(t, *np.transpose(TABLE))
    assert evaluate_rates([t], mdot_table=TABLE, mdot=0.5)[0] == pytest.approx(expected, abs=1e-17)


def test_step_multiplies_rate_from_step_time():
    actual = evaluate_rates([0, 0.0999, 0.1, 5], mdot_step_time=0.1, mdot_step_factor=3)
    assert list(actual) == [1e-3, 1e-3, 3e-3, 3e-3]


def test_all_factors_multiply():
    t, flicker = [0.15], {"flicker_rms": 0.4}
    combined = evaluate_rates(
        t, mdot_table=TABLE, turn_on=0.15, mdot_step_time=0, mdot_step_factor=2, **flicker
    )
    assert combined == pytest.approx(
        2e-3 * (1 - 1 / math.e) * 2 * evaluate_rates(t, mdot=1, **flicker)
    )


@pytest.mark.parametrize("rms", [0.2, 1.0])
def test_flicker_is_log_normal_with_the_mean_mdot(rms):
    times = np.arange(40_000) / 256
    factor = evaluate_rates(times, flicker_rms=rms) / 1e-3
    assert factor.mean() == pytest.approx(1, abs=3 * math.sqrt(math.expm1(rms**2) / len(times)))
    assert stats.kstest(np.log(factor), stats.norm(-(rms**2) / 2, rms).cdf).pvalue > 0.01


def test_flicker_has_equal_power_in_each_octave_and_none_outside():
    series = evaluate_rates(
        np.arange(2**15) / 512, flicker_rms=0.5, flicker_min_hz=4, flicker_max_hz=128
    )
    frequency, density = signal.periodogram(np.log(series), fs=512, window="hann")
    octaves, _ = np.histogram(frequency, 2.0 ** np.arange(9), weights=density * frequency[1])
    assert octaves / 0.5**2 == pytest.approx([0, 0, 0.2, 0.2, 0.2, 0.2, 0.2, 0], abs=0.02)


@settings(max_examples=25)
@given(st.integers(0, 2**70), st.lists(st.floats(0, 100), min_size=2, max_size=5))
def test_flicker_depends_on_seed_and_time_alone(seed, times):
    flicker = {"flicker_rms": 0.3, "flicker_seed": seed}
    actual = evaluate_rates(times, **flicker)
    assert list(evaluate_rates(times[::-1], duration=7, resolution=16, **flicker)) == list(
        actual[::-1]
    )
    assert all(evaluate_rates(times, flicker_rms=0.3, flicker_seed=seed + 1) != actual)


def test_flicker_values_of_default_seed_are_unchanged():
    """Stored runs would resume with another accretion history if these values changed."""
    assert evaluate_rates([0, 0.25], mdot=1, flicker_rms=0.3) == pytest.approx(
        [0.990054810905, 1.01640142161], rel=1e-10
    )
