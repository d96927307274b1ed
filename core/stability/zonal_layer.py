"""An axisymmetric, equatorially symmetric layer and its derived quantities."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core.constants import C
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.physics import closure
from spreadlayer.core.physics.closure import Real
from spreadlayer.core.physics.equations import Layer, Model
from spreadlayer.core.physics.scales import Scales
from spreadlayer.core.stability.grid import MeridianGrid, build_stretch_map, interpolate_fields
from spreadlayer.core.stability.jacobian import (
    ENERGY,
    EQUATOR_PARITY,
    POLE_PARITY,
    POSITIVE,
    SIGMA,
    V_PHI,
    V_THETA,
    OperatorTape,
    build_layer,
    build_steady_model,
)

#: Σ, Π, v_θ and v_φ against colatitude, in code units.
Flow = tuple[Real, Real, Real, Real]

#: `inverse_length` of a uniform layer, in e-folds per radian.
_BASE_INVERSE_LENGTH = 3.0
#: Weight of the full range of the angular velocity in `inverse_length`, in e-folds.
_SHEAR_WEIGHT = 5.0
#: The maximum increase of the length scale per radian of colatitude.
_MAX_LENGTH_SLOPE = 0.5
_PERTURBATION = 1e-6


@dataclass(frozen=True, eq=False)
class ZonalLayer:
    """`state` is indexed (field, colatitude), in code units."""

    parameters: Parameters
    grid: MeridianGrid
    state: Real

    @classmethod
    def from_flow(cls, parameters: Parameters, colatitude: Real, flow: Flow) -> ZonalLayer:
        """Build the layer from the symmetric part of `flow`. `colatitude` ascends within (0, π)."""
        grid = MeridianGrid(2 * max(len(colatitude), 128))
        sigma, pressure = (
            np.exp(interpolate_fields(colatitude, np.log(f), 1, grid.colatitude)) for f in flow[:2]
        )
        v_theta, v_phi = (interpolate_fields(colatitude, f, -1, grid.colatitude) for f in flow[2:])
        state = np.array([sigma, v_theta, v_phi, pressure, 0 * sigma])
        state = (state + EQUATOR_PARITY[:, None] * state[:, ::-1]) / 2
        gravity = build_steady_model(parameters, OperatorTape(grid)).compute_gravity(
            build_layer(state)
        )[:, 0]
        scales = Scales(parameters)
        state[ENERGY] = closure.compute_energy_from_pressure(
            scales, state[SIGMA], gravity, state[ENERGY]
        )
        return cls(parameters, grid, state)

    def interpolate_to_grid(self, grid: MeridianGrid) -> ZonalLayer:
        return ZonalLayer(self.parameters, grid, self._interpolate_state(grid.colatitude))

    def adapt_grid(self, size: int) -> ZonalLayer:
        """Interpolate to `size` points whose density is proportional to `inverse_length`."""
        return self.interpolate_to_grid(
            MeridianGrid(size, build_stretch_map(self.grid.colatitude, self.inverse_length))
        )

    @cached_property
    def pressure(self) -> Real:
        """The vertically integrated pressure Π."""
        return self._model.compute_pressure(self._layer)[:, 0]

    @cached_property
    def sound_speed(self) -> Real:
        """√(Π/Σ), the sound speed up to a factor near 1."""
        return np.sqrt(self.pressure / self.state[SIGMA])

    @cached_property
    def slip(self) -> Real:
        """The angular velocity relative to the star."""
        return self.state[V_PHI] / self.grid.sine - Scales(self.parameters).spin

    @cached_property
    def inverse_length(self) -> Real:
        """The inverse length scale of the layer in colatitude, in e-folds per radian.

        Near a sharp edge it decays no faster than 1/distance, so that the edge can move without
        leaving the refined part of the grid.
        """
        shear = _SHEAR_WEIGHT * self.slip / max(np.ptp(self.slip), self.sound_speed.min())
        gradients = (
            self.grid.build_derivative_matrix(1)
            @ np.array([*np.log(self.state[POSITIVE]), shear]).T
        )
        length = 1 / np.hypot(_BASE_INVERSE_LENGTH, np.linalg.norm(gradients, axis=1))
        ramp = _MAX_LENGTH_SLOPE * self.grid.colatitude
        southward = np.minimum.accumulate(length - ramp) + ramp
        return 1 / np.minimum(southward, southward[::-1])

    def interpolate_flow(self, colatitude: Real) -> Flow:
        """Σ, Π, v_θ and v_φ at any colatitudes in radians, in code units."""
        state = self._interpolate_state(colatitude)
        pressure = np.exp(
            interpolate_fields(self.grid.colatitude, np.log(self.pressure), 1, colatitude)
        )
        return state[SIGMA], pressure, state[V_THETA], state[V_PHI]

    @property
    def luminosity(self) -> float:
        """∮ Q⁻ dA, in erg/s."""
        return float(self._ring_power.sum())

    def compute_observed_luminosity(self, observer_deg: float) -> float:
        """L_obs in erg/s, from this colatitude and without relativity."""
        angle = np.radians(observer_deg)
        axial = np.cos(angle) * np.cos(self.grid.colatitude)
        transverse = np.sin(angle) * self.grid.sine
        half_arc = np.arccos(np.clip(-axial / np.maximum(transverse, 1e-300), -1, 1))
        return float(
            4 / np.pi * self._ring_power @ (axial * half_arc + transverse * np.sin(half_arc))
        )

    @property
    def equator_hz(self) -> float:
        """The rotation frequency of the equator, in the inertial frame."""
        speed = self._interpolate_state(np.array([np.pi / 2]))[V_PHI, 0]
        return float(speed / (2 * np.pi * Scales(self.parameters).time))

    @property
    def thickness(self) -> float:
        """The largest H/R."""
        return float(self._model.compute_thickness(self._layer).max())

    @property
    def is_unbound(self) -> bool:
        """Whether gravity is at its lower bound anywhere."""
        min_gravity = closure.MIN_GRAVITY * Scales(self.parameters).gravity
        return bool((self._model.compute_gravity(self._layer) <= min_gravity).any())

    def compute_profiles(self) -> dict[str, Real]:
        """Fields from north to south. Each name ends in its unit, if it has one."""
        scales, layer = Scales(self.parameters), self._layer
        return {
            "latitude_deg": 90 - np.degrees(self.grid.colatitude),
            "sigma_g_cm2": self.state[SIGMA] * scales.sigma,
            "rotation_hz": (self.slip + scales.spin) / (2 * np.pi * scales.time),
            "v_theta_cm_s": self.state[V_THETA] * C,
            "flux_erg_s_cm2": self._model.compute_flux(layer)[:, 0] * scales.flux,
            "beta": 1 - self._model.compute_radiation_fraction(layer)[:, 0],
            "thickness": self._model.compute_thickness(layer)[:, 0],
        }

    def compute_relative_perturbations(
        self, amplitude: NDArray[np.complex128]
    ) -> dict[str, NDArray[Any]]:
        """δΣ/Σ and δQ⁻/Q⁻ of a linear mode, from its complex amplitude in each field."""

        def compute_log_flux(change: Real) -> Real:
            perturbed = ZonalLayer(self.parameters, self.grid, self.state + _PERTURBATION * change)
            return np.log(perturbed._ring_power) / _PERTURBATION

        real, imaginary = (
            compute_log_flux(p) - compute_log_flux(-p) for p in (amplitude.real, amplitude.imag)
        )
        return {"sigma": amplitude[SIGMA] / self.state[SIGMA], "flux": (real + 1j * imaginary) / 2}

    @cached_property
    def _model(self) -> Model:
        return build_steady_model(self.parameters, OperatorTape(self.grid))

    @cached_property
    def _layer(self) -> Layer:
        """A polytrope's E is not advanced, so it is computed from Π here."""
        layer = build_layer(self.state)
        if self.parameters.eos != "polytropic":
            return layer
        model = self._model
        energy = closure.compute_energy_from_pressure(
            model.scales, layer.sigma, model.compute_gravity(layer), model.compute_pressure(layer)
        )
        return Layer(layer.sigma, layer.velocity, energy, layer.tracer)

    @property
    def _ring_power(self) -> Real:
        scales = Scales(self.parameters)
        flux = self._model.compute_flux(self._layer)[:, 0] * scales.flux
        return flux * self.grid.weights * scales.length**2

    def _interpolate_state(self, colatitude: Real) -> Real:
        values = self.state.copy()
        values[POSITIVE] = np.log(values[POSITIVE])
        parity = POLE_PARITY[:, None].astype(np.float64)
        interpolated = interpolate_fields(self.grid.colatitude, values, parity, colatitude)
        interpolated[POSITIVE] = np.exp(interpolated[POSITIVE])
        return interpolated
