"""The limit of infinite resolution, against synthetic ladders whose limit is known."""

import numpy as np
import pandas as pd
import pytest

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep import extrapolate_limit
from spreadlayer.sweep.analysis.convergence.extrapolation import extrapolate_exponent

TRUTH = 500.0
#: Simulated seconds of steady flow, by resolution.
LONG_LADDER = {48: 2, 64: 2, 96: 2, 128: 2, 192: 1.2, 256: 0.6}
SHORT_LADDER = dict.fromkeys([48, 64, 96], 0.4)
NOISY_LADDER = dict.fromkeys([48, 64, 96, 128, 192], 0.4)
SPARSE_LADDER = {48: 2, 96: 2, 192: 2, 384: 1}


def simulate_limit(rng, spans, order=1, change=0.0, noise=0.021, truth=TRUTH, understated=1):
    """`change` is the bias's change from 48 to 192 latitudes; `noise` is the error for 0.1 s."""
    grids = np.array(list(spans))
    errors = noise * np.sqrt(0.1 / np.array(list(spans.values())))
    bias = change * (48 / grids) ** order / (1 - 4.0**-order)
    values = truth * np.exp(bias + errors * rng.normal(size=len(grids)))
    return extrapolate_limit(grids, values, values * errors / understated)


def simulate_limits(spans, count=100, **options):
    rng = np.random.default_rng(0)
    return [simulate_limit(rng, spans, **options) for _ in range(count)]


def compute_coverage(intervals, truth=TRUTH):
    return np.mean([x.low <= truth <= x.high for x in intervals])


@pytest.mark.parametrize("spans", [LONG_LADDER, SHORT_LADDER, NOISY_LADDER, SPARSE_LADDER])
@pytest.mark.parametrize(
    ("order", "change"), [(1, 0), (2, 0.12), (1, -0.12), (0.5, 0.06), (0.5, -0.12)]
)
def test_interval_covers_the_limit_of_a_power_law(spans, order, change):
    assert compute_coverage(simulate_limits(spans, order=order, change=change)) >= 0.93


@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_interval_covers_the_large_bias_of_an_rms(order):
    limits = simulate_limits(NOISY_LADDER, order=order, change=-0.7, noise=0.12)
    assert compute_coverage(limits) >= 0.9


def test_interval_covers_with_errors_understated_twofold():
    limits = simulate_limits(LONG_LADDER, order=1, change=0.12, understated=2)
    assert compute_coverage(limits) >= 0.93


@pytest.mark.parametrize(
    ("spans", "options", "tolerance"),
    [
        (LONG_LADDER, {}, 0.05),
        (LONG_LADDER, {"order": 2, "change": 0.12}, 0.05),
        (SHORT_LADDER, {"change": 0.002, "noise": 0.001}, 0.05),  # like a luminosity
        (LONG_LADDER, {"noise": 0.12}, 0.2),  # like an rms
    ],
)
def test_well_resolved_ladders_reach_the_tolerance(spans, options, tolerance):
    widths = [x.half_width for x in simulate_limits(spans, **options)]
    assert np.quantile(widths, 0.8) < tolerance


def test_exact_second_order_values_give_their_limit_and_law():
    grids = np.array([48, 96, 192, 384])
    values = TRUTH * np.exp(0.2 * (48 / grids) ** 2)
    limit = extrapolate_limit(grids, values, np.zeros(4))
    assert limit.value == pytest.approx(TRUTH, rel=0.003)
    assert limit.predict(grids) == pytest.approx(values, rel=0.003)
    assert limit.predict(np.inf) == pytest.approx(limit.value)
    assert limit.order[0] == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("error", [0, 1, 5])
def test_nearly_equal_grids_give_a_wide_interval(error):
    assert extrapolate_limit([48, 50, 52], [TRUTH] * 3, [error] * 3).half_width > 0.1


def test_result_is_independent_of_order_container_and_unit():
    rng = np.random.default_rng(1)
    for _ in range(30):
        grids = rng.choice([16, 24, 48, 64, 96, 192, 1024], rng.integers(3, 7), replace=False)
        values = np.exp(rng.normal(size=len(grids)) * 10 ** rng.uniform(-4, 0.5))
        errors = values * 10 ** rng.uniform(-5, 1, len(grids))
        expected = extrapolate_limit(grids.tolist(), values.tolist(), errors.tolist())
        table = pd.DataFrame({"n": grids, "y": 1e37 * values, "s": 1e37 * errors})[::-1]
        limit = extrapolate_limit(table["n"].astype("Int64"), table["y"], table["s"])
        assert 0 < expected.low < expected.value < expected.high < np.inf
        assert limit.value == pytest.approx(1e37 * expected.value, rel=1e-6)
        assert limit.half_width == pytest.approx(expected.half_width, rel=1e-6)


def test_repeats_are_pooled_with_their_scatter():
    limit = extrapolate_limit([48, 96, 48, 192, 96], [490, 500, 510, 500, 500], [1, 4, 1, 3, 4])
    assert limit.resolutions == (48, 96, 192)
    assert limit.values == (500, 500, 500)
    assert limit.errors == pytest.approx((10, 4 / np.sqrt(2), 3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([48, 96], [1, 1], [0, 0]), "3 different resolutions, got 2"),
        (([48, 96, 96], [1, 1, 1], [0, 0, 0]), "3 different resolutions, got 2"),
        (([], [], []), "3 different resolutions, got 0"),
        (([48, 64, 96], [1, 1], [0, 0, 0]), "equal lengths, got 3, 2, 3"),
        (([48, 64, 96], [1, np.nan, 1], [0, 0, 0]), "values must be finite and > 0, got nan"),
        (([48, 64, 96], pd.Series([1, None, 1], dtype="Float64"), [0, 0, 0]), "values must be"),
        (([48, 64, 96], [1, 1, 0], [0, 0, 0]), "got 0 at index 2"),
        (([48, -64, 96], [1, 1, 1], [0, 0, 0]), "resolutions must be finite and > 0"),
        (([48, 64, 96], [1, 1, 1], [0, -1, 0]), "errors must be finite and ≥ 0"),
        (([48, 64, 96], [1, 1, 1], 0.1), "errors must be a sequence of numbers"),
        (([48, 64, 96], ["a", "b", "c"], [0, 0, 0]), "values must be a sequence of numbers"),
    ],
)
def test_invalid_ladder_is_rejected(arguments, message):
    with pytest.raises(SpreadlayerError, match=message):
        extrapolate_limit(*arguments)


@pytest.mark.parametrize(("order", "change"), [(1, 0), (2, 0.12), (1, 0.12)])
def test_predicted_half_width_matches_that_of_simulated_ladders(order, change):
    errors = 0.021 * np.sqrt(0.1 / np.array(list(LONG_LADDER.values())))

    def predict_median(limits):
        return np.median([x.predict_half_width(list(LONG_LADDER), errors) for x in limits])

    limits = simulate_limits(LONG_LADDER, 30, order=order, change=change)
    measured = np.median([x.half_width for x in limits])
    assert predict_median(limits) == pytest.approx(measured, rel=0.3)
    # A pilot cannot determine the order, so its prediction may be too wide but not too narrow.
    pilots = simulate_limits(NOISY_LADDER, 30, order=order, change=change)
    assert predict_median(pilots) > 0.7 * measured


def test_planned_ladders_omit_grids_with_infinite_errors():
    limit = extrapolate_limit([48, 64, 96], [520, 510, 505], [5, 5, 5])
    candidates = [[0.01, 0.01, 0.01, np.inf], [0.01] * 4, [0.01, 0.01, np.inf, np.inf]]
    three, four, two = limit.predict_half_width([48, 64, 96, 192], candidates)
    assert three == pytest.approx(limit.predict_half_width([48, 64, 96], [0.01] * 3))
    assert four < three < two == np.inf


@pytest.mark.parametrize("spans", [LONG_LADDER, SHORT_LADDER])
@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_exponent_interval_covers_a_bias_that_changes_with_luminosity(spans, order):
    rng, luminosities = np.random.default_rng(2), np.geomspace(1, 2.5, 5)
    rates = list(zip(luminosities, np.linspace(-0.10, 0.13, 5), strict=True))
    intervals = [
        extrapolate_exponent(
            luminosities,
            [simulate_limit(rng, spans, order, bias, truth=TRUTH * x**0.2) for x, bias in rates],
        )
        for _ in range(30)
    ]
    assert compute_coverage(intervals, truth=0.2) >= 0.9
