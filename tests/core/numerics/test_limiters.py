"""For each limiter, a layer on which it must act, and the fraction that it reports.

The expected fraction is an area known in closed form, or the solver's deficit relative to the NumPy
equations. test_integrator.py has the viscous fallback.
"""

import numpy as np
import pytest
from layers import build_snapshot, evolved

from spreadlayer.core import Parameters
from spreadlayer.core.numerics import spectral_filter
from spreadlayer.core.numerics.dissipation import Viscosity
from spreadlayer.core.numerics.solver import Solver
from spreadlayer.core.numerics.sphere import Sphere
from spreadlayer.core.numerics.state import ROOT_ENERGY, StateVector
from spreadlayer.core.physics import equations as reference

both_equations = pytest.mark.parametrize("equations", ["paper", "complete"])


class LayerCase:
    """A layer on a star at rest. Σ, E and a are numbers or functions of colatitude."""

    def __init__(self, *, sigma=1.0, energy=1e-3, tracer=0.0, south=0.0, east=0.0, **values):
        self.parameters = Parameters(**{"resolution": 64, "mdot": 0, "spin_period": None} | values)
        self.model = model = reference.Model(self.parameters, Sphere(self.parameters.resolution))
        theta, _ = model.sphere.build_mesh()
        sigma, energy, tracer = (
            field(theta) if callable(field) else np.full_like(theta, field)
            for field in (sigma, energy, tracer)
        )
        velocity = np.array([south * np.sin(theta), east * np.sin(theta)])
        self.layer = reference.Layer(sigma, velocity, energy, tracer)
        self.snapshot = build_snapshot(model, self.layer)

    def build_solver(self):
        return Solver(self.parameters, start=self.snapshot)

    def get_series_value(self, name):
        return self.build_solver().sample()[name]

    def integrate(self, field):
        return (self.model.sphere.weights @ field).sum()

    def compute_heating_rate(self):
        """∮ ∂E/∂t as the solver would advance it."""
        solver = self.build_solver()
        slope = StateVector(len(solver.sphere.l))
        solver.integrator.equations.compute_tendency(0.0, 0.0, slope, with_limit=False)
        rate = solver.sphere.synthesise_scalar(slope.fields[ROOT_ENERGY])
        return self.integrate(2 * np.sqrt(self.layer.energy) * rate)


def approx_area(fraction, latitudes=64):
    """An area is counted in whole rings, so each of its edges may be off by half of one."""
    return pytest.approx(fraction, abs=np.pi / 2 / latitudes)


def test_gravity_is_bounded_in_super_keplerian_flow():
    case = LayerCase(east=0.5)
    assert case.get_series_value("unbound_fraction") == approx_area(
        np.sqrt(1 - 0.99 * case.model.scales.gravity / 0.5**2)
    )


@pytest.mark.parametrize(("equations", "unbound"), [("paper", False), ("complete", True)])
def test_stellar_spin_reduces_gravity_only_in_complete_equations(equations, unbound):
    case = LayerCase(east=0.42, spin_period=0.001, equations=equations)
    assert (case.get_series_value("unbound_fraction") > 0.1) == unbound


@both_equations
def test_thermal_limiter_reduces_stiff_cooling(equations):
    case = LayerCase(sigma0=100, energy=1.2e-5, resolution=16, equations=equations)
    flux = case.integrate(case.model.compute_flux(case.layer))
    star = 4 * np.pi * case.model.scales.star_flux
    solver = case.build_solver()
    radiated = solver.sample()["luminosity"] / (case.model.scales.flux * 12.5e5**2)
    assert solver.sample()["thermal_limiter"] == pytest.approx(1 - radiated / flux, rel=1e-6)
    assert solver.sample()["thermal_limiter"] > 0.2
    assert case.compute_heating_rate() == pytest.approx(star - radiated, rel=1e-3)


@both_equations
def test_support_limiter_reduces_flux_of_cold_fast_belt(equations):
    case = LayerCase(sigma0=1e6, energy=1e-4, east=0.2, equations=equations)
    flux = case.integrate(case.model.compute_flux(case.layer))
    radiated = 4 * np.pi * case.model.scales.star_flux - case.compute_heating_rate()
    assert case.get_series_value("support_limiter") == pytest.approx(1 - radiated / flux, abs=1e-3)
    assert 0.3 < case.get_series_value("support_limiter") < 0.99


@both_equations
def test_heating_limiter_reduces_stiff_heating(equations):
    case = LayerCase(energy=1e-6, east=0.1, friction_time=1e-2, cooling=False, equations=equations)
    expected = case.integrate(reference.friction(case.model, case.layer).energy)
    assert case.get_series_value("heating_limiter") == pytest.approx(
        1 - case.compute_heating_rate() / expected, rel=1e-3
    )
    assert case.get_series_value("heating_limiter") > 0.1


def test_shock_viscosity_is_capped_at_high_compression_rate():
    # ∇·v = 0.8 cos θ, and the cap is 0.05 l_max = 0.5.
    assert LayerCase(south=0.4, resolution=16).get_series_value("shock_limiter") == approx_area(
        3 / 16, 32
    )


@both_equations
def test_the_drag_on_cold_fast_gas_is_capped(equations):
    case = LayerCase(energy=1e-5, east=0.1, drag_coefficient=3e-3, equations=equations)
    expected = case.integrate(reference.drag(case.model, case.layer).energy)
    heating = case.build_solver().compute_profiles()["heating"] / case.model.scales.flux
    actual = case.model.sphere.weights @ heating * len(case.model.sphere.longitude)
    assert case.get_series_value("drag_limiter") == pytest.approx(1 - actual / expected, rel=1e-6)
    assert 0.1 < case.get_series_value("drag_limiter") < 0.9


def test_tracer_limiter_counts_overshoot_above_one_percent():
    case = LayerCase(tracer=lambda theta: 0.5 + np.cos(theta))
    assert case.get_series_value("tracer_limiter") == approx_area(0.49)


@pytest.mark.parametrize("field", ["sqrt_sigma", "sqrt_energy"])
def test_cavity_fraction_is_area_below_floor(field):
    case = LayerCase()
    sphere = case.model.sphere
    root = sphere.synthesise_scalar(case.snapshot[field]) * (
        1 + 1.5 * np.cos(sphere.build_mesh()[0])
    )
    case.snapshot[field] = sphere.analyse_scalar(root)
    assert case.get_series_value("cavity_fraction") == approx_area(1 / 6)


@pytest.mark.parametrize(
    ("limiter", "budget"), [("floor_mass", "mass"), ("floor_energy", "energy")]
)
def test_floor_source_equals_budget_excess(limiter, budget, monkeypatch):
    monkeypatch.setattr(spectral_filter, "MIN_FLOOR", 2.0)  # twice the mean, so it acts everywhere
    sample = evolved(
        mdot=0, spin_period=None, perturbation=0, cooling=False, resolution=16, duration=1e-3
    ).sample()
    assert sample[limiter] == pytest.approx(1 - sample[f"{budget}_expected"] / sample[budget], 1e-6)
    assert sample[limiter] > 0.01


def test_viscous_impulse_is_limited_and_never_adds_energy(monkeypatch):
    apply, records = Viscosity.apply, []

    def recording_apply(self, step, strength):
        def compute_kinetic_energy():
            return self._inner_product(self._state.pointer, self._state.pointer)

        before = compute_kinetic_energy()
        was_limited = apply(self, step, strength)
        records.append((was_limited, compute_kinetic_energy() <= before))
        return was_limited

    monkeypatch.setattr(Viscosity, "apply", recording_apply)
    solver = evolved(viscosity=16, sigma0=1e6, resolution=16, duration=0.008, sample_interval=0.008)
    sample = solver.sample()
    limited, energy_decreased = np.transpose(records)
    assert energy_decreased.all()
    assert sample["viscosity_limiter"] > 0.1
    assert sample["viscosity_limiter"] == pytest.approx(limited.mean(), abs=0.02)


@pytest.mark.slow
def test_numerical_heating_is_negative_where_the_scheme_cools():
    solver = evolved(sigma0=1e6, resolution=32, duration=0.015, sample_interval=0.015)
    control = solver.integrator.controller_state
    cooled, physical = -control.numerical_heat, control.dissipated - control.numerical_heat
    assert cooled > 0.1 * physical > 0
    assert solver.sample()["numerical_heating"] == pytest.approx(-cooled / (cooled + physical))
