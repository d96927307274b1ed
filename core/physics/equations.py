"""The model's right-hand side in plain NumPy: one function for each term, in Σ, v, E and a.

The solver does not call this module. Its kernel, core/kernels/terms.h, has a function of the same
name for each term, in other variables, and the tests check that the two agree. Everything is in
the code's units, R = c = Σ₀ = 1, about the star's axis and in the inertial frame. Under the
complete equations, W = E + Π replaces E.

    >>> from spreadlayer.core import Parameters
    >>> from spreadlayer.core.numerics.sphere import Sphere
    >>> model = Model(Parameters(mdot=0), Sphere(16))
    >>> one = np.ones_like(model.potential)
    >>> resting = Layer(one, model.star_velocity, 3 * model.scales.pressure * one, 0 * one)
    >>> bool(np.abs(compute_right_hand_side(model, resting).velocity).max() < 1e-12)
    True
"""

import math
from dataclasses import dataclass

import numpy as np

from spreadlayer.core.parameters import Parameters
from spreadlayer.core.physics import closure
from spreadlayer.core.physics.accretion import build_accretion_rate, compute_base_rate
from spreadlayer.core.physics.closure import Real
from spreadlayer.core.physics.operators import Operators
from spreadlayer.core.physics.scales import Scales


@dataclass(frozen=True)
class Layer:
    """Fields indexed (colatitude, longitude). A vector has its θ and φ components in front."""

    sigma: Real
    velocity: Real
    energy: Real
    tracer: Real


@dataclass(frozen=True)
class Rates:
    """A term's contribution to ∂/∂t of each field."""

    sigma: Real | float = 0.0
    velocity: Real | float = 0.0
    energy: Real | float = 0.0
    tracer: Real | float = 0.0

    def __add__(self, other: Rates) -> Rates:
        return Rates(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


class Model:
    """The inputs that do not depend on the layer: the star, and the disc at `time`, in s.

    With `time=None` the accretion is fully turned on, as for a steady layer.
    """

    def __init__(self, parameters: Parameters, sphere: Operators, time: float | None = 0.0):
        self.parameters, self.sphere = parameters, sphere
        self.scales = scales = Scales(parameters)
        theta, phi = sphere.build_mesh()
        #: v_NS and ΔΦ.
        self.star_velocity = np.array([0 * theta, scales.spin * np.sin(theta)])
        self.potential = _squared_norm(self.star_velocity) / 2

        tilt = math.radians(parameters.inclination)
        axis_x, axis_z = math.sin(tilt), math.cos(tilt)
        cos_alpha = axis_z * np.cos(theta) + axis_x * np.sin(theta) * np.cos(phi)
        belt = np.exp(-((cos_alpha / parameters.belt_width) ** 2) / 2)
        rate = (
            compute_base_rate(parameters)
            if time is None
            else build_accretion_rate(parameters)(time)
        )
        mdot = rate * scales.solar_mass_per_year
        #: S, v_d and e_d.
        self.source = mdot * belt / (belt * sphere.weights[:, None]).sum()
        self.disc_velocity = (parameters.kepler_fraction * math.sqrt(scales.gravity)) * np.array(
            [-axis_x * np.sin(phi), axis_z * np.sin(theta) - axis_x * np.cos(theta) * np.cos(phi)]
        )
        self.disc_energy = 3 * scales.pressure

    def compute_gravity(self, layer: Layer) -> Real:
        """The effective gravity g, bounded below."""
        return closure.compute_gravity(
            self.scales, _squared_norm(layer.velocity), 2 * self.potential
        )

    def compute_radiation_fraction(self, layer: Layer) -> Real:
        """1 − β."""
        g = self.compute_gravity(layer)
        return closure.solve_radiation_from_energy(self.scales, layer.sigma, g, layer.energy)

    def compute_pressure(self, layer: Layer) -> Real:
        """The vertically integrated pressure Π."""
        if self.parameters.eos == "polytropic":
            return closure.compute_polytropic_pressure(self.scales, layer.sigma)
        radiation = self.compute_radiation_fraction(layer)
        return layer.energy / closure.compute_energy_per_pressure(radiation, self.scales.complete)

    def compute_flux(self, layer: Layer) -> Real:
        """Q⁻ = c g (1 − β)/κ."""
        return (
            self.scales.eddington
            * self.compute_gravity(layer)
            * self.compute_radiation_fraction(layer)
        )

    def compute_thickness(self, layer: Layer) -> Real:
        """The relative thickness H/R."""
        return closure.compute_thickness(
            layer.sigma, self.compute_gravity(layer), self.compute_pressure(layer)
        )


def advection(model: Model, layer: Layer) -> Rates:
    """−∇·(Σv), −(v·∇)v, −∇·(Ev) and −v·∇a. Here (v·∇)v = ∇|v|²/2 + (∇×v) r̂×v."""
    sphere, v = model.sphere, layer.velocity
    return Rates(
        sigma=-sphere.divergence(layer.sigma * v),
        velocity=-sphere.gradient(_squared_norm(v) / 2) - sphere.curl(v) * np.array([-v[1], v[0]]),
        energy=-sphere.divergence(layer.energy * v),
        tracer=-(v * sphere.gradient(layer.tracer)).sum(axis=0),
    )


def star_potential(model: Model, layer: Layer) -> Rates:
    """−∇ΔΦ: the star's shape, which keeps co-rotating gas in equilibrium."""
    return Rates(velocity=-model.sphere.gradient(model.potential))


def pressure(model: Model, layer: Layer) -> Rates:
    """−∇Π/Σ, and the work −Π∇·v."""
    sphere, pi = model.sphere, model.compute_pressure(layer)
    return Rates(
        velocity=-sphere.gradient(pi) / layer.sigma, energy=-pi * sphere.divergence(layer.velocity)
    )


def depletion(model: Model, layer: Layer) -> Rates:
    """−Σ/t_depl: matter settles into the star.

    Under the paper's equations it removes its heat and momentum too. Under the complete ones it
    leaves co-rotating and with the specific energy e_d, and the remaining energy heats the layer.
    """
    rate = model.scales.rate(model.parameters.depletion_time)
    if not model.scales.complete:
        return Rates(sigma=-rate * layer.sigma, energy=-rate * layer.energy)
    kinetic_loss = (
        model.parameters.heating * _squared_norm(layer.velocity - model.star_velocity) / 2
    )
    return Rates(
        sigma=-rate * layer.sigma, energy=rate * layer.sigma * (kinetic_loss - model.disc_energy)
    )


def accretion(model: Model, layer: Layer) -> Rates:
    """The source S, which arrives with the disc's velocity."""
    return _compute_inflow_rates(model, layer, model.source, model.disc_velocity, tracer=1.0)


def kept_background(model: Model, layer: Layer) -> Rates:
    """The source Σ₀/t_depl of gas that co-rotates with the star."""
    parameters = model.parameters
    source = parameters.keep_background * model.scales.rate(parameters.depletion_time)
    return _compute_inflow_rates(model, layer, source, model.star_velocity, tracer=0.0)


def friction(model: Model, layer: Layer) -> Rates:
    """−(v − v_NS)/t_fric, and its heat."""
    return _braking(model, layer, model.scales.rate(model.parameters.friction_time))


def drag(model: Model, layer: Layer) -> Rates:
    """The stress α ρ |u| u of Inogamov & Sunyaev (1999), with u = v − v_NS, and its heat."""
    density = 0.8 * model.compute_gravity(layer) * layer.sigma**2 / model.compute_pressure(layer)
    speed = np.sqrt(_squared_norm(layer.velocity - model.star_velocity))
    return _braking(model, layer, model.parameters.drag_coefficient * density * speed / layer.sigma)


def radiation(model: Model, layer: Layer) -> Rates:
    """Q_NS − Q⁻."""
    return Rates(
        energy=model.parameters.cooling * (model.scales.star_flux - model.compute_flux(layer))
    )


def shock_viscosity(model: Model, layer: Layer) -> Rates:
    """A numerical pressure Σ (πR/l_max)² min(∇·v, 0)², and the heat of its work."""
    parameters, sphere = model.parameters, model.sphere
    compression = np.minimum(sphere.divergence(layer.velocity), 0)
    length = math.pi / parameters.l_max
    stress = parameters.shock_viscosity * layer.sigma * (length * compression) ** 2
    return Rates(
        velocity=-sphere.gradient(stress) / layer.sigma,
        energy=-stress * compression * parameters.heating,
    )


TERMS = (
    advection,
    star_potential,
    pressure,
    depletion,
    accretion,
    kept_background,
    friction,
    drag,
    radiation,
    shock_viscosity,
)


def compute_right_hand_side(model: Model, layer: Layer) -> Rates:
    """The sum of all the terms. A polytrope has no equation for E."""
    total = sum((term(model, layer) for term in TERMS), Rates())
    if model.parameters.eos == "polytropic":
        return Rates(total.sigma, total.velocity, 0.0, total.tracer)
    return total


def _compute_inflow_rates(
    model: Model, layer: Layer, source: Real | float, velocity: Real, tracer: float
) -> Rates:
    """Matter that arrives at the rate `source`, with `velocity`, `tracer` and the specific energy
    e_d.
    """
    relative = velocity - layer.velocity
    return Rates(
        sigma=source,
        velocity=relative * source / layer.sigma,
        energy=source
        * (model.disc_energy + model.parameters.heating * _squared_norm(relative) / 2),
        tracer=(tracer - layer.tracer) * source / layer.sigma,
    )


def _braking(model: Model, layer: Layer, rate: Real | float) -> Rates:
    """The velocity relaxes to the star's at `rate`, and the work becomes heat."""
    slip = layer.velocity - model.star_velocity
    heat = rate * layer.sigma * _squared_norm(slip)
    return Rates(velocity=-rate * slip, energy=model.parameters.heating * heat)


def _squared_norm(vector: Real) -> Real:
    return np.square(vector).sum(axis=0)
