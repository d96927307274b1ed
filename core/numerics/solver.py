"""One run in memory: it advances sample by sample and reports in physical units."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core.constants import C
from spreadlayer.core.errors import NumericalBreakdownError
from spreadlayer.core.numerics.budgets import ConservationBudget
from spreadlayer.core.numerics.equations import FLUX, HEATING, RATE_SQUARED
from spreadlayer.core.numerics.frame import FrameTransform
from spreadlayer.core.numerics.grid import build_channel
from spreadlayer.core.numerics.initial_conditions import build_initial_snapshot
from spreadlayer.core.numerics.integrator import Integrator, StepFailedError
from spreadlayer.core.numerics.maps import compute_fluid_maps, compute_velocity
from spreadlayer.core.numerics.native import Field, allocate_aligned_zeros
from spreadlayer.core.numerics.schemes import choose_longitude_count
from spreadlayer.core.numerics.sphere import Real, Spectral, SpectralRotation, Sphere, get_l_max
from spreadlayer.core.numerics.state import CONSERVED, TRACER, StateVector
from spreadlayer.core.observing.moments import get_max_degree
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.physics.accretion import build_accretion_rate
from spreadlayer.core.physics.conservation import compute_budget_errors
from spreadlayer.core.physics.scales import Scales

#: Coefficients below this fraction of the state's largest are rounding errors of its rotations.
_ROUNDING_ERROR = 1e-12


class Solver:
    """The layer at sample `index`. Reading its values does not affect later samples.

    `start` is a snapshot, of any resolution, that replaces the initial state. Its
    `errors`, if any, are the parent's budget errors, below which this run's are never reported.
    The errors from truncating the snapshot to this run's grid are added to them.
    `has_tracer` forces the tracer to be evolved even without accretion.
    """

    def __init__(
        self,
        parameters: Parameters,
        threads: int = 1,
        start: dict[str, NDArray[Any]] | None = None,
        *,
        has_tracer: bool = False,
    ):
        self.parameters = parameters
        self.sphere = sphere = Sphere(parameters.resolution)
        #: The time loop's own grid, about the disc's axis. All output is on `sphere`.
        self._solver_sphere = solver_sphere = Sphere(
            parameters.resolution,
            longitudes=choose_longitude_count(parameters),
            m_max=parameters.m_max,
        )
        self.index = 0
        self._scales = scales = Scales(parameters)
        self._frame = FrameTransform(scales, sphere)
        self._mdot = mdot = build_accretion_rate(parameters)
        time_unit, rate_unit = scales.time, scales.solar_mass_per_year
        has_tracer |= bool(
            parameters.mdot or parameters.mdot_table or (start and start["tracer"].any())
        )
        self.integrator = Integrator(
            parameters,
            solver_sphere,
            lambda time: rate_unit * mdot(time * time_unit),
            threads,
            has_tracer,
        )
        self._budget = ConservationBudget(
            scales, solver_sphere, self._frame, self.integrator.equations.initial_ledger[:5]
        )

        self._grid = grid = self.integrator.grid
        self._flux_spectral = allocate_aligned_zeros(2 * len(sphere.l)).view(complex)
        self._analyse_flux = grid.build_pass(
            outputs=[build_channel(self._flux_spectral.view(float), FLUX)]
        )
        max_degree = get_max_degree(parameters)
        self._low_degree_indices = np.flatnonzero(sphere.l <= max_degree)
        self._low_order = sphere.m[self._low_degree_indices]
        self._stored_indices = np.flatnonzero(
            (sphere.l[self._low_degree_indices] == 1)
            | (sphere.l[self._low_degree_indices] % 2 == 0)
        )
        self._tilt_low = SpectralRotation(max_degree, self._frame.tilt)

        if start and "errors" in start:
            self._budget.inherited[:] = start["errors"]
        fields = self._frame.to_solver_fields(start or _build_initial_state(parameters, sphere))
        # A parent that was run without a tracer stores NaN in its place.
        fields[TRACER] = np.nan_to_num(fields[TRACER]) * parameters.tracer
        self.integrator.initialise_state(fields[:, : len(solver_sphere.l)], self.time / time_unit)
        self._evaluate_sample(0)
        self._budget.initial_totals[:] = grid.totals[CONSERVED]
        if start:  # not through `opening`, which the integrator reads
            self._budget.inherited += self._measure_truncation(start, fields[:TRACER], threads)

    @classmethod
    def from_checkpoint(
        cls, parameters: Parameters, checkpoint: dict[str, NDArray[Any]], threads: int = 1
    ) -> Self:
        """Reconstruct the solver that wrote `checkpoint`, bit for bit."""
        # The checkpoint replaces the initial state, whose file may be gone by now.
        placeholder = parameters.model_copy(update={"initial_file": None})
        if parameters.initial_state == "steady":  # it takes seconds to solve for; no turn-on
            placeholder = placeholder.model_copy(
                update={"initial_state": "corotating", "turn_on": 0.0}
            )
        n_coefficients = sum(parameters.l_max + 1 - m for m in range(parameters.m_max + 1))
        state = StateVector(n_coefficients, np.array(checkpoint["state"], float))
        solver = cls(placeholder, threads, has_tracer=bool(state.rows[TRACER].any()))
        solver.parameters = parameters
        solver._budget.initial_totals[:] = checkpoint["opening"]
        solver._budget.inherited[:] = checkpoint["inherited"]
        solver._roll_back_to(checkpoint, int(checkpoint["index"]))
        return solver

    def get_checkpoint(self) -> dict[str, NDArray[Any]]:
        return self.integrator.get_checkpoint() | {
            "index": np.array(self.index),
            "opening": self._budget.initial_totals.copy(),
            "inherited": self._budget.inherited.copy(),
        }

    @property
    def time(self) -> float:
        """Time of the current sample, in s."""
        return self._get_sample_time(self.index)

    def advance_sample(self) -> None:
        """Advance to the next sample, or raise `NumericalBreakdownError` and stay at this one."""
        checkpoint = self.integrator.get_checkpoint()
        try:
            self._evaluate_sample(self.index + 1)
        except StepFailedError as failure:
            breakdown = self._locate_breakdown(str(failure))
            self._roll_back_to(checkpoint, self.index)
            raise breakdown from None

    def sample(self) -> dict[str, float | Real]:
        """The values of `quantities.SERIES`."""
        root_sigma = self._grid.get_points(Field.STORED_Q)
        min_root, max_root = float(root_sigma.min()), float(root_sigma.max())
        return self._budget.compute_series(self.integrator) | {
            "mdot": self._mdot(self.time),
            "sigma_min": max(min_root, 0.0) ** 2 * self._scales.sigma,
            "sigma_max": max_root**2 * self._scales.sigma,
        }

    def compute_moments(self) -> Spectral:
        """The moments of Q⁻, in erg/s/cm², that `list_moment_indices` lists."""
        low_degrees = self._compute_flux_coefficients()[self._low_degree_indices] * np.exp(
            -1j * self._phase * self._low_order
        )
        return self._tilt_low(low_degrees)[self._stored_indices] * self._scales.flux

    def compute_snapshot(self) -> dict[str, Spectral]:
        """The fields of `quantities.SNAPSHOT`."""
        root_flux = np.sqrt(np.maximum(self._grid.read_field(FLUX), 0) * self._scales.flux)
        snapshot = self._compute_state_snapshot() | {"sqrt_flux": self._to_star_frame(root_flux)}
        if self.parameters.eos == "polytropic":  # its E is not advanced, but follows from Σ
            energy = compute_fluid_maps(self.parameters, self.sphere, snapshot)["energy"]
            snapshot["sqrt_energy"] = self.sphere.analyse_scalar(np.sqrt(energy))
        return snapshot

    def compute_surface(self) -> dict[str, Real]:
        """Q⁻ and the velocity on the grid about the star's axis, in cgs."""
        flux = (
            self._frame.to_star_frame(self._compute_flux_coefficients(), self._phase)
            * self._scales.flux
        )
        v_theta, v_phi = compute_velocity(self.sphere, self._compute_state_snapshot())
        return {"flux": self.sphere.synthesise_scalar(flux), "v_theta": v_theta, "v_phi": v_phi}

    def compute_profiles(self) -> dict[str, Real]:
        """The longitude averages of `quantities.PROFILES`."""
        maps = compute_fluid_maps(self.parameters, self.sphere, self._compute_state_snapshot())
        del maps["energy"]
        sigma, v_theta, v_phi = maps["sigma"], maps["v_theta"], maps["v_phi"]
        maps["v_theta_v_phi"] = v_theta * v_phi
        maps["momentum_theta"], maps["momentum_phi"] = sigma * v_theta, sigma * v_phi
        maps["momentum_flux"] = sigma * maps["v_theta_v_phi"]
        rms_profiles = {}
        for name, field in (("flux", FLUX), ("heating", HEATING)):
            maps[name] = self._grid.read_field(field) * self._scales.flux
            if self._frame.tilt:
                maps[name] = self.sphere.synthesise_scalar(self._to_star_frame(maps[name]))
            rms_profiles[f"{name}_rms"] = maps[name].std(axis=1)
        return {name: values.mean(axis=1) for name, values in maps.items()} | rms_profiles

    def _measure_truncation(
        self, start: dict[str, NDArray[Any]], fields: Spectral, threads: int
    ) -> list[float]:
        """The budget errors against the totals of `start` on a grid that resolves all its
        coefficients.
        """
        l_max = get_l_max(start["sqrt_sigma"])
        dropped = np.abs(fields[:, len(self._solver_sphere.l) :]).max(initial=0)
        if l_max <= self.sphere.l_max and dropped <= _ROUNDING_ERROR * np.abs(fields).max():
            return [0.0, 0.0, 0.0]
        resolution = max(self.parameters.resolution, 8 * math.ceil(3 * l_max / 16))
        full_grid = {"resolution": resolution, "longitude_ratio": 2.0}
        untruncated = Solver(self.parameters.model_copy(update=full_grid), threads, start)
        return compute_budget_errors(
            self._budget.initial_totals.tolist(), untruncated._budget.initial_totals.tolist()
        )

    def _get_sample_time(self, index: int) -> float:
        return self.parameters.start_time + index * self.parameters.sample_interval

    def _evaluate_sample(self, index: int) -> None:
        time = self._get_sample_time(index) / self._scales.time
        self._phase = self.integrator.advance_to_time(time)
        self.integrator.equations.compute_diagnostics(time, self._phase)
        self.index = index

    def _roll_back_to(self, checkpoint: dict[str, NDArray[Any]], index: int) -> None:
        self.integrator.restore_checkpoint(checkpoint)
        self._evaluate_sample(index)

    def _locate_breakdown(self, cause: str) -> NumericalBreakdownError:
        """Return the error, located at the point with the highest signal rate in the last valid
        state.
        """
        integrator, sphere = self.integrator, self._solver_sphere
        time = integrator.controller_state.time
        phase = integrator.advance_to_time(time)
        integrator.equations.compute_diagnostics(time, phase)
        rate_squared = self._grid.read_field(RATE_SQUARED)
        i, j = np.unravel_index(np.argmax(rate_squared), rate_squared.shape)
        location = self._frame.compute_star_coordinates(
            sphere.colatitude[i], sphere.longitude[j] + phase
        )
        sigma = self._grid.read_field(Field.STORED_Q)[i, j] ** 2 * self._scales.sigma
        speed = math.sqrt(rate_squared[i, j]) / sphere.l_max * C
        detail = f"{cause} (local Σ = {sigma:.3g} g/cm², signal speed {speed:.3g} cm/s)"
        return NumericalBreakdownError(time * self._scales.time, *location, detail)

    def _compute_flux_coefficients(self) -> Spectral:
        self._analyse_flux()
        return self._flux_spectral

    def _compute_state_snapshot(self) -> dict[str, Spectral]:
        snapshot = self._frame.to_snapshot(self.integrator.equations.stage.fields, self._phase)
        if not self.parameters.tracer:
            snapshot["tracer"][:] = np.nan
        return snapshot

    def _to_star_frame(self, values: Real) -> Spectral:
        return self._frame.to_star_frame(self._solver_sphere.analyse_scalar(values), self._phase)


def _build_initial_state(parameters: Parameters, sphere: Sphere) -> dict[str, Spectral]:
    if parameters.initial_state != "steady":
        return build_initial_snapshot(parameters, sphere)
    from spreadlayer.core.stability.steady_state import solve_steady_layer  # loads SciPy

    return build_initial_snapshot(
        parameters, sphere, solve_steady_layer(parameters).interpolate_flow
    )
