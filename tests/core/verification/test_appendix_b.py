"""The paper's own tests: supersonic co-rotation, and the shear of a split sphere."""

import numpy as np
import pytest
from layers import ISOLATED, evolved, record_time_series
from scipy.special import sph_legendre_p
from scipy.stats import skew

from spreadlayer.core import open_run
from spreadlayer.core.numerics.maps import compute_maps


def compute_corotation_error(sigma, colatitude, turns):
    """The largest relative error in Σ, against the initial bump rotated with the star."""
    longitude = np.linspace(0, 360, sigma.shape[1], endpoint=False) - 360 * turns
    east, north = (longitude - 60 + 180) % 360 - 180, 90 - colatitude[:, None] - 30
    exact = 1e8 * (1 - 0.05 * np.exp(-(east**2 + north**2) / (2 * 12**2)))
    return np.abs(sigma / exact - 1).max()


def test_nd_bump_corotates_with_star(simulate_shipped_runs, record_value):
    for name, path in simulate_shipped_runs("appendix-b", "ND", resolution=64, duration=0.01):
        with open_run(path) as run:
            errors = [
                compute_corotation_error(run.maps(i)["sigma"], run.colatitude_deg, time / 0.003)
                for i, time in enumerate(run.snapshot_time)
            ]
        assert record_value(f"{name} error", max(errors)) < 1e-3


def test_nd_bump_is_advected_across_tilted_grid(select_size, record_value):
    """The grid follows the disc, so a tilt without accretion makes the bump cross it at Mach 50."""
    duration = select_size(0.004, 0.01)
    solver = evolved(
        **ISOLATED, background_cs2=2.3e-8, inclination=60, resolution=select_size(64, 128),
        duration=duration,
    )  # fmt: skip
    sigma = compute_maps(solver.parameters, solver.compute_snapshot())["sigma"]
    error = compute_corotation_error(sigma, np.degrees(solver.sphere.colatitude), duration / 0.003)
    assert record_value("error", error) < 1e-3


def compute_linear_growth_rate(m, width):
    """Growth rate over Ω* of mode m, from the linearised barotropic vorticity equation.

    With ψ' = Σ ψ_l P_l^m(μ) and ζ' = ∇²ψ':  c ζ' = Ω ζ' + (dZ/dμ) ψ',  Z = −d[(1 − μ²) Ω]/dμ.
    """
    mu, weights = np.polynomial.legendre.leggauss(400)

    def omega(mu):
        return np.arcsin(mu) / np.hypot(np.arcsin(mu), width)

    h = 1e-6
    above, centre, below = ((1 - x**2) * omega(x) for x in (mu + h, mu, mu - h))
    gradient = -(above - 2 * centre + below) / h**2
    degrees = np.arange(m, 120)
    basis = np.sqrt(2 * np.pi) * np.array([sph_legendre_p(n, m, np.arccos(mu))[0] for n in degrees])
    matrix = (basis * weights * omega(mu)) @ basis.T
    matrix -= (basis * weights * gradient) @ basis.T / (degrees * (degrees + 1))
    return m * np.linalg.eigvals(matrix).imag.max()


def test_subsonic_shear_grows_at_the_rate_of_linear_theory(select_size, record_value):
    def measure_amplitude(solver):
        return np.linalg.norm(solver.compute_snapshot()["toroidal"][solver.sphere.m == 2])

    period, width = 0.03, 0.25
    time, size = record_time_series(
        measure_amplitude,
        **{**ISOLATED, "initial_state": "split_sphere", "eos": "polytropic"},
        **{"spin_period": period, "shear_width": width, "background_cs2": 5e-5},
        **{"perturbation": 1e-6, "viscosity": 0, "diffusion": 0},
        **{"resolution": select_size(32, 64), "duration": 0.07, "sample_interval": 1e-3},
    )
    late = time > 0.05
    growth = np.polyfit(time[late], np.log(size[late]), 1)[0] * period / (2 * np.pi)
    expected = record_value("linear theory", compute_linear_growth_rate(2, width))
    assert record_value("growth rate over Ω*", growth) == pytest.approx(expected, rel=0.03)


#: The paper finds that the shear grows at about Ω*.
PAPER_GROWTH_RATE = pytest.approx(1, abs=0.3)


def measure_shear_instability(path):
    """Fastest growth of the north–south speed over Ω*, and the skewness of ∇·v.

    Shocks are thin lines of strong compression, which make the skewness negative.
    """
    with open_run(path) as run:
        assert run.trusted_until() == np.inf
        omega = 2 * np.pi / run.parameters.spin_period
        span = round(2 / omega / run.parameters.sample_interval)
        energy = np.log(run.series("kinetic_energy_theta")[2 * span :])
        growth = (energy[span:] - energy[:-span]).max() / 4  # the speed grows half as fast
        last = run.maps(len(run.snapshot_time) - 1)
    return growth, skew(last["divergence"], axis=None), last


def test_twist_rolls_up_into_vortices(simulate_shipped_runs, record_value):
    for name, path in simulate_shipped_runs("appendix-b", "twist", resolution=48, duration=0.07):
        growth, _, last = measure_shear_instability(path)
        assert record_value(f"{name} growth of amplitude over Ω*", growth) == PAPER_GROWTH_RATE
        # At Mach 0.8 the vortices shed weak shocks, so the skewness does not distinguish the cases.
        ratio = last["divergence"].std() / last["vorticity"].std()
        assert record_value(f"{name} divergence over vorticity", ratio) < 0.25
        crossflow = np.abs(last["v_theta"]).max() / (2 * np.pi * 12.5e5 / 0.03)
        assert record_value(f"{name} north–south speed over Ω*R", crossflow) > 0.3


def test_stwist_forms_shocks(simulate_shipped_runs, record_value):
    for name, path in simulate_shipped_runs("appendix-b", "stwist", resolution=64):
        growth, skewness, _ = measure_shear_instability(path)
        assert record_value(f"{name} growth of amplitude over Ω*", growth) == PAPER_GROWTH_RATE
        assert record_value(f"{name} skewness of ∇·v", skewness) < -1
