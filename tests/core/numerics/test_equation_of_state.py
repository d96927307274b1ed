"""β, against a bracketing root finder."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from spreadlayer.core.numerics.native import get_pointer, kernels

K = np.logspace(-7, 12, 381)


def solve_with_kernel(k, from_pressure=False, offset=1.0):
    """1 − β, where 2β/[(1−β)^¼ (offset + 1 − β)] = k, or β/(1−β)^¼ = k with `from_pressure`."""
    root = np.empty_like(k)
    kernels.solve_radiation_roots(get_pointer(k), get_pointer(root), k.size, from_pressure, offset)
    return root**4


def solve_with_brentq(k, from_pressure, offset):
    """β and 1 − β from the relation as the model states it, solved for ln(β/(1 − β))."""

    def compute_fractions(logit):
        return 1 / (1 + np.exp(-logit)), 1 / (1 + np.exp(logit))

    def compute_residual(logit):
        beta, radiation = compute_fractions(logit)
        return np.log(
            beta / radiation**0.25 / (1 if from_pressure else (offset + radiation) / 2) / k
        )

    return compute_fractions(brentq(compute_residual, -40, 150, xtol=1e-13))


@pytest.mark.parametrize(("from_pressure", "offset"), [(False, 1), (False, 5 / 3), (True, 1)])
def test_gas_and_radiation_fractions_match_brentq(from_pressure, offset):
    beta, radiation = np.array([solve_with_brentq(k, from_pressure, offset) for k in K]).T
    assert beta[0] < 1e-6
    assert radiation[-1] < 1e-40
    actual = solve_with_kernel(K, from_pressure, offset)
    np.testing.assert_allclose(actual, radiation, rtol=1e-8)
    np.testing.assert_allclose(1 - actual, beta, rtol=1e-7)


@given(st.floats(-8, 12), st.floats(1e-3, 3))
def test_radiation_fraction_decreases_with_k(exponent, increment):
    lower, higher = solve_with_kernel(10 ** np.array([exponent, exponent + increment]))
    assert 0 < higher < lower < 1
