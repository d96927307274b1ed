"""Accuracy and interval coverage of `fit_power_law`."""

import numpy as np
import pytest

from spreadlayer.sweep.analysis.fits.power_law import fit_power_law


def test_exact_power_law_is_recovered():
    x = np.array([1e37, 3e37, 8e37])
    fit = fit_power_law(x, 400 * (x / 1e37) ** 0.3, np.array([1.0, 5, 2]))
    assert fit.exponent == pytest.approx(0.3) and fit.scatter < 1e-9
    assert fit.pivot_y == pytest.approx(400 * (fit.pivot_x / 1e37) ** 0.3)


@pytest.mark.parametrize("point_count", [4, 8])
@pytest.mark.parametrize("scatter", [0, 0.05])
def test_intervals_have_nominal_coverage(point_count, scatter):
    rng, x = np.random.default_rng(point_count), np.geomspace(1, 6, point_count)
    covered = []
    for _ in range(500):
        errors = rng.uniform(0.003, 0.02, point_count)
        y = 400 * x**0.3 * np.exp(rng.normal(0, np.hypot(errors, scatter)))
        fit = fit_power_law(x, y, errors * y)
        bias, offset = abs(fit.exponent - 0.3), abs(fit.pivot_y - 400 * fit.pivot_x**0.3)
        covered.append([bias < fit.error, bias < fit.error_95, offset < fit.pivot_y_error])
    within_68, within_95, pivot = np.mean(covered, axis=0)
    print(f"coverage: {within_68:.0%} and {within_95:.0%}, pivot {pivot:.0%}")
    upper = 0.78 if scatter else 0.95  # a few points cannot exclude a scatter
    assert 0.6 < within_68 < upper and 0.6 < pivot < upper and within_95 > 0.9
