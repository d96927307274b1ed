"""How the error falls with the step and with the resolution."""

import numpy as np
import pytest
from layers import compute_slopes, evolved, make_luminosity_probe, record_time_series

from spreadlayer.core.numerics.native import allocate_aligned_zeros, get_pointer
from spreadlayer.core.numerics.runge_kutta import CLASSICAL, LONG, RungeKutta


def compute_logistic_errors(method, step_count):
    """Errors of y' = y (1 − y) cos t at t = 2, and part-way through the last step."""

    def exact(t):
        return 1 / (1 + 4 * np.exp(-np.sin(t)))

    stepper, out, step = (
        RungeKutta(allocate_aligned_zeros(8), method),
        allocate_aligned_zeros(8),
        2 / step_count,
    )
    out[:] = exact(0)
    for n in range(step_count):
        stepper.start[:] = out
        compute_slopes(stepper, lambda t, y, start=n * step: y * (1 - y) * np.cos(start + t), step)
        stepper.interpolate_solution(step, 1.0, get_pointer(out))
    at_end = abs(out[0] - exact(2))
    stepper.interpolate_solution(step, 0.4, get_pointer(out))
    return np.array([at_end, abs(out[0] - exact(2 - 0.6 * step))])


@pytest.mark.parametrize("method", [CLASSICAL, LONG], ids=["classical", "long"])
def test_the_stepper_is_of_fourth_order(method, record_value):
    at_end, within = np.log2(
        compute_logistic_errors(method, 64) / compute_logistic_errors(method, 128)
    )
    assert 3.8 < record_value("order", at_end) < 4.2
    assert record_value("order of the dense output", within) > 3.7


def test_the_layer_converges_at_fourth_order_without_dissipation(record_value):
    common = {"viscosity": 0, "diffusion": 0, "shock_viscosity": 0, "cooling": False}
    common |= {"belt_width": 0.4, "inclination": 30, "resolution": 24, "duration": 0.002}
    curves = [
        record_time_series(make_luminosity_probe(60), courant=c, **common)[1]
        for c in (0.5, 0.25, 0.03)
    ]
    coarse, fine = (np.abs(curve / curves[-1] - 1).max() for curve in curves[:2])
    assert record_value("order", np.log2(coarse / fine)) > 3.5


def test_first_ten_milliseconds_are_converged_in_step_length(select_size, record_value):
    full_step, half_step = (
        record_time_series(
            make_luminosity_probe(0, 45, 90),
            courant=c,
            duration=0.01,
            resolution=select_size(48, 128),
        )[1]
        for c in (1, 0.5)
    )
    assert record_value("change", np.abs(full_step / half_step - 1).max()) < 1e-3


def test_the_laminar_phase_converges_spectrally(select_size, record_value):
    """Without dissipation, each equal gain in resolution divides the error by a large factor."""
    # Beyond 64 latitudes the error is under 1e-6, and falls only algebraically.
    coarse, finest = (32, 48, 64), select_size(96, 160)
    common = {"viscosity": 0, "diffusion": 0, "shock_viscosity": 0, "cooling": False}
    common |= {"duration": 0.001, "sample_interval": 0.001, "courant": 0.25}

    def measure_energy(resolution):
        return evolved(resolution=resolution, **common).sample()["kinetic_energy_theta"]

    exact = measure_energy(finest)
    errors = [record_value(f"error at {n}", abs(measure_energy(n) / exact - 1)) for n in coarse]
    orders = -np.diff(np.log(errors)) / np.diff(np.log(coarse))
    assert orders.min() > 4
    assert orders[-1] > orders[0]
