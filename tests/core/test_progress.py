"""The estimate of a run's remaining time."""

from spreadlayer.core.progress import RemainingTimeEstimator


def test_remaining_time_follows_the_recent_rate():
    estimator = RemainingTimeEstimator(history_length=3)
    assert estimator.estimate_seconds_left(0, 0, 100) is None
    assert estimator.estimate_seconds_left(1, 10, 100) == 9
    estimator.estimate_seconds_left(2, 11, 100)
    assert estimator.estimate_seconds_left(3, 12, 100) == 88
