"""An axis contains any data, and its tick labels parse to the tick values."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spreadlayer.sweep.presentation.figures.axes import build_scale
from spreadlayer.sweep.presentation.figures.chart import ChartAxis

TO_ASCII = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹−", "-0123456789-")
POWER_OF_TEN = re.compile("10([⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+)")


def parse_power_of_ten(text):
    match = POWER_OF_TEN.search(text)
    return 10.0 ** int(match[1].translate(TO_ASCII)) if match else None


@settings(max_examples=300)
@given(
    size=st.floats(-40, 50).map(lambda exponent: 10.0**exponent),
    spread=st.floats(-12, 8).map(lambda exponent: 10.0**exponent),
    sign=st.sampled_from([1, -1]),
    axis_options=st.sampled_from([{}, {"signed": True}, {"log": True}]),
)
def test_range_contains_data_and_labels_parse_to_tick_values(size, spread, sign, axis_options):
    data = np.array([size, size * (1 + spread)]) * (1 if "log" in axis_options else sign)
    scale = build_scale(ChartAxis("Mass", "g", **axis_options), [data])

    assert np.all((scale.normalise_values(data) >= 0) & (scale.normalise_values(data) <= 1))
    assert 2 <= len(set(scale.ticks.values())) == len(scale.ticks) <= 7
    assert scale.label.startswith("Mass (") and scale.label.endswith("g)")
    for value, text in scale.ticks.items():
        parsed = (parse_power_of_ten(text) or float(text.translate(TO_ASCII))) * (
            parse_power_of_ten(scale.label) or 1
        )
        assert parsed == pytest.approx(value, rel=1e-9, abs=0)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("data", [[], [0, 0], [np.nan, np.inf], [-3.0], [1e-320], [1e-300, 1e300]])
def test_degenerate_data_give_a_valid_scale(data, log):
    scale = build_scale(ChartAxis("x", log=log), [np.array(data, float)])
    assert scale.normalise_values(np.array([scale.low, scale.high])) == pytest.approx([0, 1])
    assert scale.ticks
