import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spreadlayer.core.observing.relativity.delays import KERNEL_HALF_WIDTH, sum_delayed_signals

DELAYS = st.lists(st.floats(0, 30), min_size=1, max_size=4).map(np.array)


def sum_delayed_copies(signal, delays, block_size=50):
    rows = np.tile(signal, (len(delays), 1))
    return sum_delayed_signals(
        lambda start, stop: rows[:, start:stop], len(signal), delays, block_size
    )


@given(DELAYS, st.floats(0, 1 / 3), st.integers(1, 200))
def test_delay_preserves_amplitude_and_phase_up_to_a_third_of_the_sampling_rate(
    delays, cycles, block_size
):
    index = np.arange(120)
    actual = sum_delayed_copies(np.cos(2 * np.pi * cycles * index), delays, block_size)
    expected = np.cos(2 * np.pi * cycles * (index - delays[:, None])).sum(axis=0)
    inner = slice(30 + KERNEL_HALF_WIDTH, -KERNEL_HALF_WIDTH)
    assert actual[inner] == pytest.approx(expected[inner], abs=1e-5 * len(delays))


@given(DELAYS, st.integers(2, 80))
def test_linear_trend_has_no_boundary_error(delays, sample_count):
    index = np.arange(sample_count)
    expected = (5.0 + index - delays[:, None]).sum(axis=0)
    assert sum_delayed_copies(5.0 + index, delays) == pytest.approx(
        expected, abs=1e-5 * len(delays)
    )


def test_zero_delay_is_the_identity():
    signal = np.random.default_rng(0).standard_normal(70)
    assert sum_delayed_copies(signal, np.zeros(1), block_size=9) == pytest.approx(signal, abs=1e-14)
