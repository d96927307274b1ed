"""The time units of light-curve tables."""

import pytest

from spreadlayer.sweep.observations.readers.lightcurves.units import get_seconds_per_unit


@pytest.mark.parametrize(
    ("words", "seconds"),
    [
        ("s sec secs second seconds", 1),
        ("ms msec millisecond milliseconds", 1e-3),
        ("us µs μs usec microsecond microseconds", 1e-6),
        ("ns nanosecond nanoseconds", 1e-9),
        ("ks ksec", 1e3),
        ("min minute minutes", 60),
        ("h hr hour hours", 3600),
        ("d day days mjd jd bjd hjd", 86400),
    ],
)
def test_time_unit_words_are_read_in_either_case(words, seconds):
    for word in f"{words} {words.upper()}".split():
        assert get_seconds_per_unit(word) == pytest.approx(seconds, rel=1e-12, abs=0), word


def test_megaseconds_are_not_milliseconds():
    assert get_seconds_per_unit("Ms") == 1e6
