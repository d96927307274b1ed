"""The analysis settings, and their conflicts with a run."""

import re

import pytest
from pydantic import ValidationError

from spreadlayer.core.parameters import Parameters
from spreadlayer.sweep.campaign.analysis import AnalysisSettings


@pytest.mark.parametrize(
    "values", [{"window": 0}, {"min_hz": 3000}, {"rms_floor": float("nan")}, {"windw": 1}]
)
def test_invalid_settings_are_rejected(values):
    with pytest.raises(ValidationError, match=next(iter(values))):
        AnalysisSettings(**values)


@pytest.mark.parametrize("window", [0.6, 1e-3])
def test_suggested_window_is_valid(window):
    message = AnalysisSettings(window=window).find_conflicts(Parameters())["window"]
    suggested = float(re.search(r"use at \w+ (\S+) s", message)[1])
    assert AnalysisSettings(window=suggested).find_conflicts(Parameters()) == {}


def test_window_is_checked_against_the_span_of_a_continued_run():
    child = Parameters(parent="x", start_time=0.45, duration=0.5)
    assert list(AnalysisSettings(window=0.1).find_conflicts(child)) == ["window"]


def test_both_hints_for_undersampling_are_valid():
    undersampled = Parameters(sample_interval=1e-3)
    message = AnalysisSettings().find_conflicts(undersampled)["sample_interval"]
    interval, hz = map(
        float, re.search(r"at most (\S+) s, or lower max_hz to (\S+)", message).groups()
    )
    assert AnalysisSettings().find_conflicts(Parameters(sample_interval=interval)) == {}
    assert AnalysisSettings(max_hz=hz).find_conflicts(undersampled) == {}
