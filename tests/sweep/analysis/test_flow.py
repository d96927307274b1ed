"""Flow diagnostics against their definitions and analytic solutions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic_curves import STEP, build_time_grid, generate_lorentzian

from spreadlayer.sweep.analysis import flow

COLATITUDE = np.arccos(np.polynomial.legendre.leggauss(96)[0])[::-1]


@settings(max_examples=20)
@given(st.integers(0, 2**32 - 1))
def test_zonal_means_give_reynolds_stress_and_std_of_full_fields(seed):
    rng = np.random.default_rng(seed)
    shape, mean_axes = (5, 4, 8), (0, 2)  # time, latitude, longitude
    sigma = rng.lognormal(size=shape)
    v_theta = rng.normal(0.3, size=shape)
    v_phi = rng.normal(20, size=shape) + v_theta
    stored = {
        "sigma": sigma, "v_theta": v_theta, "v_phi": v_phi, "momentum_theta": sigma * v_theta,
        "momentum_phi": sigma * v_phi, "momentum_flux": sigma * v_theta * v_phi,
    }  # fmt: skip
    eddies = [v - v.mean(axis=mean_axes, keepdims=True) for v in (v_theta, v_phi)]

    stress = flow.compute_reynolds_stress(
        {name: field.mean(axis=mean_axes) for name, field in stored.items()}
    )
    assert stress == pytest.approx((sigma * eddies[0] * eddies[1]).mean(axis=mean_axes), abs=1e-11)
    std = flow.compute_total_std(sigma.mean(axis=2), sigma.std(axis=2))
    assert std == pytest.approx(sigma.std(axis=mean_axes))


def test_rigid_rotation_gives_coriolis_frequency_plus_m_times_spin():
    omega = np.full(COLATITUDE.size, 2 * np.pi * 300)
    coriolis = 600 * np.abs(np.cos(COLATITUDE))
    for m in (0, 1, 2):
        assert flow.compute_inertial_mode_frequency(omega, COLATITUDE, m) == pytest.approx(
            coriolis + 300 * m
        )


def test_differential_rotation_matches_analytic_epicyclic_frequency():
    # Ω = sin²θ gives Ω_e² = 2Ω cot θ ∂(sin⁴θ)/∂θ = 8 sin⁴θ cos²θ.
    sin, cos = np.sin(COLATITUDE), np.cos(COLATITUDE)
    squared = flow.compute_epicyclic_squared(sin**2, COLATITUDE)
    assert squared == pytest.approx(8 * sin**4 * cos**2, abs=1e-3)


def test_inertial_mode_is_nan_where_angular_momentum_decreases_outwards():
    colatitude = COLATITUDE[(COLATITUDE > 0.5) & (COLATITUDE < 1.4)]
    assert np.isnan(
        flow.compute_inertial_mode_frequency(np.sin(colatitude) ** -3, colatitude, 0)
    ).all()
    assert np.isfinite(
        flow.compute_inertial_mode_frequency(np.sin(colatitude) ** -1, colatitude, 0)
    ).all()


def test_phase_diffusing_wave_is_coherent_only_at_its_latitude():
    rng, time = np.random.default_rng(1), build_time_grid(1.0)
    phase = 2 * np.pi * 430 * time + np.cumsum(rng.normal(0, 0.08, time.size))
    curve = 1 + 0.05 * np.cos(phase + 1) + generate_lorentzian(rng, time, 80, 10, 0.2)
    snapshots = slice(None, None, 100)  # many periods apart
    longitude = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    coherent = 3 * np.sqrt(2) * np.cos(longitude - phase[snapshots, None])
    unrelated = 3 * np.sqrt(2) * np.cos(longitude - 2 * np.pi * 711 * time[snapshots, None])
    field = 10 + np.stack([coherent, unrelated, 0 * coherent], axis=1)
    signal = flow.extract_band_signal(curve, STEP, 430, 60)[snapshots]
    rms, noise_rms = flow.compute_coherent_rms(field, signal)
    assert 2.7 < rms[0] <= 3 and rms[1] < 2 * noise_rms[1] < 0.7 and rms[2] == 0
