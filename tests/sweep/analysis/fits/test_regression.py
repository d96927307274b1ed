import numpy as np
import pytest
from scipy import stats
from synthetic_catalogue import generate_red_noise

from spreadlayer.sweep.analysis.fits.regression import (
    estimate_correlated_mean,
    estimate_correlated_slope,
)

TRIAL_COUNT = 500


def measure_coverage(window_count, correlation, selection=slice(None)):
    """Return the coverage of the 68% and 95% intervals, and of the least-squares error."""
    rng = np.random.default_rng(1)
    index = np.arange(window_count, dtype=float)[selection]
    x = np.log(1.05 - np.exp(-3 * (index + 0.5) / window_count))
    hits = []
    for _ in range(TRIAL_COUNT):
        y = x / 3 + 0.02 * generate_red_noise(rng, window_count, correlation)[selection]
        fit = estimate_correlated_slope(index, x, y)
        ols = np.sqrt(np.polyfit(x, y, 1, cov=True)[1][0, 0])
        hits.append(abs(fit.value - 1 / 3) < np.array([fit.error, fit.error_95, ols]))
    return np.mean(hits, axis=0)


@pytest.mark.parametrize("window_count", [5, 20])
@pytest.mark.parametrize("correlation", [0, 0.5, 0.8, 0.95])
def test_slope_intervals_have_nominal_coverage(window_count, correlation):
    within_68, within_95, ols = measure_coverage(window_count, correlation)
    print(f"{within_68:.0%} {within_95:.0%} {ols:.0%}")
    assert 0.55 < within_68 < 0.88
    # Where the residuals hardly decorrelate within the track, the documented coverage is lower.
    assert within_95 > (0.92 if correlation <= 0.8 else 0.85)
    if correlation >= 0.8:
        assert ols < 0.5


def test_coverage_is_nominal_with_missing_windows():
    within_68, within_95, _ = measure_coverage(30, 0.7, selection=np.r_[0:6, 9, 10, 14:20, 26:30])
    assert 0.6 < within_68 < 0.8
    assert within_95 > 0.92


def test_error_of_the_mean_matches_the_ar1_formula():
    size, correlation = 5000, 0.6
    mean = estimate_correlated_mean(
        np.arange(size), generate_red_noise(np.random.default_rng(2), size, correlation)
    )
    expected = np.sqrt((1 + correlation) / (1 - correlation) / size)
    assert mean.error == pytest.approx(expected, rel=0.1)
    assert mean.error_95 == pytest.approx(1.96 * expected, rel=0.1)


def test_uncorrelated_windows_give_the_student_interval():
    x, y = np.random.default_rng(3).normal(size=(2, 8))
    fit, ols = estimate_correlated_slope(1e5 * np.arange(8), x, y), stats.linregress(x, y)
    assert fit.value == pytest.approx(ols.slope)
    assert fit.error_95 == pytest.approx(stats.t.ppf(0.975, 6) * ols.stderr, rel=0.01)
