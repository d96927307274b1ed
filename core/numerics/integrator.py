"""Time stepping: the choice of step and frame, retries, and the state between steps."""

import math
from collections.abc import Callable

import numpy as np

from spreadlayer.core.numerics.coefficients import (
    FRAME_STEP,
    build_kernel_constants,
    compute_belt_profile,
)
from spreadlayer.core.numerics.controller_state import (
    INITIAL_STEP_LEVEL,
    LEVELS_PER_HALVING,
    MAX_HALVINGS,
    ROUGHNESS_AVERAGING_STEPS,
    StepControllerState,
    compute_next_floor_level,
)
from spreadlayer.core.numerics.dissipation import (
    MEASUREMENT_STRIDE,
    Dissipation,
    DissipationMonitor,
    DissipationResult,
)
from spreadlayer.core.numerics.equations import EquationEvaluator
from spreadlayer.core.numerics.grid import SolverGrid
from spreadlayer.core.numerics.native import Total, kernels, single_precision_kernels
from spreadlayer.core.numerics.runge_kutta import CLASSICAL, LONG, ButcherTableau, RungeKutta
from spreadlayer.core.numerics.schemes import (
    FALLBACK,
    MAX_LEAK,
    SCHEMES,
    Scheme,
    allows_single_precision,
)
from spreadlayer.core.numerics.spectral_filter import MIN_FLOOR
from spreadlayer.core.numerics.sphere import Real, Spectral, Sphere
from spreadlayer.core.numerics.state import ROOT_SIGMA, TRACER, SpectralNorms, StateVector
from spreadlayer.core.numerics.step_control import StepController
from spreadlayer.core.parameters import Parameters

#: A step is chosen from the previous step's rates. It fails if it exceeds the CFL limit by this
#: factor.
MAX_CFL_RATIO = 1.3
#: A step fails if its relative error in the mass or the energy exceeds this.
STEP_TOLERANCE = 1e-4


class StepFailedError(Exception):
    """No step of a usable length can be taken."""


class Integrator:
    """Stores one step, from `origin` to the next state, and interpolates within it.

    Steps do not depend on the sample times. A step is a pure function of `origin` and the
    controller state, so those two are a complete checkpoint. `has_tracer=False` skips the
    transforms of a tracer that stays zero.
    """

    def __init__(
        self,
        parameters: Parameters,
        sphere: Sphere,
        source: Callable[[float], float],
        threads: int,
        has_tracer: bool = True,
    ):
        variant = single_precision_kernels if allows_single_precision(parameters) else kernels
        self.grid = SolverGrid(sphere, compute_belt_profile(parameters, sphere), threads, variant)
        self.model = build_kernel_constants(parameters)
        self.model.tracer *= has_tracer
        self.equations = EquationEvaluator(self.grid, self.model, source)
        coefficient_count = len(sphere.l)
        row_length = 2 * coefficient_count
        unused = (
            range(0) if self.model.tracer else range(TRACER * row_length, (TRACER + 1) * row_length)
        )
        self._stepper = RungeKutta(self.equations.stage.flat, unused=unused)
        self._start = StateVector(coefficient_count, self._stepper.start)
        self._slopes = [StateVector(coefficient_count, slope) for slope in self._stepper.slopes]
        self._dissipation = Dissipation(parameters, self.grid, self.model, self._start)
        self.origin, self._end = StateVector(coefficient_count), StateVector(coefficient_count)
        self._scheme = SCHEMES[parameters.scheme]
        self._step_controller = StepController(parameters)
        self._tracer_rate = self.model.tracer_rate
        self._norms, self._dissipation_monitor = SpectralNorms(sphere), DissipationMonitor(sphere)
        self._pattern_weight = sphere.m.astype(float) ** 5
        self.controller_state = StepControllerState(0, 0, 0, 0, 0, 0)
        self._next: StepControllerState | None = None
        #: The totals of a step's first stage, and each stage's accretion rate and phase.
        self._totals = np.zeros_like(self.grid.totals)
        self._source, self._forcing = source, np.zeros((len(self._slopes), 2))
        evaluations = [
            self.equations.build_tendency_calls(slope, k == 0, self._forcing[k])
            for k, slope in enumerate(self._slopes)
        ]
        evaluations[0].append(
            (kernels.copy_doubles, self._totals, self.grid.totals, len(self._totals))
        )
        self._programs = {
            method: self._stepper.compile_step(method, evaluations) for method in (CLASSICAL, LONG)
        }

    @property
    def scheme(self) -> Scheme:
        """The active scheme."""
        return FALLBACK if self.controller_state.fallback else self._scheme

    def initialise_state(self, fields: Spectral, time: float) -> None:
        """Start from `fields` at `time`, with an empty ledger and a short first step."""
        self.origin.fields[:] = fields
        floors = MIN_FLOOR * fields[2:4, 0].real / math.sqrt(4 * math.pi)
        frame = self.model.spin * self.model.tilt_cos
        self.controller_state = StepControllerState(
            time, 0.0, frame, INITIAL_STEP_LEVEL, *map(float, floors)
        )

    def get_checkpoint(self) -> dict[str, Real]:
        return {"state": self.origin.flat.copy(), "clock": np.array(self.controller_state, float)}

    def restore_checkpoint(self, checkpoint: dict[str, Real]) -> None:
        self.origin.flat[:] = checkpoint["state"]
        self.controller_state = control = StepControllerState(*map(float, checkpoint["clock"]))
        has_refilled = self.origin.ledger[[Total.FLOOR_MASS, Total.FLOOR_ENERGY]].any()
        if len(checkpoint["clock"]) <= StepControllerState._fields.index("long_steps_from") and (
            has_refilled or control.retry_count
        ):
            self.controller_state = control._replace(
                long_steps_from=math.inf
            )  # as format 1 implied
        self._next = None

    def advance_to_time(self, time: float) -> float:
        """Put the solution at `time` in `equations.stage`, and return the grid's phase then."""
        stage = self.equations.stage
        if time <= self.controller_state.time:
            stage.flat[:] = self.origin.flat
            self._load_controller_state()
            self.grid.clear_fields()
            self._next = None
            return self.controller_state.phase
        while self._next is None or self._next.time < time:
            if self._next is not None:
                self.origin, self._end = self._end, self.origin
                self.controller_state, self._next = self._next, None
            self._next = self._take_step()
        elapsed, step = time - self.controller_state.time, self._get_step_length()
        self._stepper.interpolate_solution(step, elapsed / step, stage.pointer)
        # The dissipation was applied at the start of the step; spread it evenly over the step.
        kernels.add_difference(
            stage.pointer, self.origin.pointer, self._start.pointer, len(stage.flat),
            1 - elapsed / step,
        )  # fmt: skip
        return self.controller_state.phase + self.controller_state.frame * elapsed

    def _get_step_length(self) -> float:
        return self._step_controller.compute_step_length(
            self._stepper.method, self.controller_state.step_level
        )

    def _load_controller_state(self) -> None:
        control, model = self.controller_state, self.model
        model.frame, model.q_floor, model.s_floor = control.frame, control.q_floor, control.s_floor
        model.refill = self.scheme.refill_rate * model.l_max
        self.grid.set_s_floor(control.s_floor)
        if self._step_controller.extends_steps:
            # Cap the tracer's rate, so that it does not limit the step.
            step = self._step_controller.compute_step_length(
                self._step_controller.select_method(control), control.step_level
            )
            model.tracer_rate = min(self._tracer_rate, CLASSICAL.damping_limit / step)

    def _take_step(self) -> StepControllerState:
        """Take one step from `origin`, halving it until it succeeds."""
        while True:
            self._stepper.method = method = self._step_controller.select_method(
                self.controller_state
            )
            self.model.local_weight = self._step_controller.get_local_weight(method)
            step = self._get_step_length()
            self._load_controller_state()
            kernels.copy_doubles(self._start.pointer, self.origin.pointer, len(self.origin.flat))
            with np.errstate(all="ignore"):
                self.equations.set_phase(self.controller_state.phase)
                dissipation = self._dissipation.apply_adaptive(
                    step, self.controller_state, self.scheme
                )
                self._compute_slopes(method, step)
                self._stepper.interpolate_solution(step, 1.0, self._end.pointer)
                mass_loss = self._compute_mass_loss()
                error = self._find_step_error(step, mass_loss)
            if error is None:
                return self._compute_next_controller_state(step, mass_loss, dissipation)
            if self.controller_state.step_level >= MAX_HALVINGS * LEVELS_PER_HALVING:
                raise StepFailedError(f"{error}, even at 1/{2**MAX_HALVINGS} of the maximum step")
            control = self.controller_state
            self.controller_state = control._replace(
                step_level=control.step_level + LEVELS_PER_HALVING,
                retry_count=control.retry_count + 1,
                long_steps_from=control.step_count + self.scheme.cooldown_steps,
            )

    def _compute_slopes(self, method: ButcherTableau, step: float) -> None:
        control, source = self.controller_state, self._source
        self._forcing[: len(method.nodes)] = [
            (source(control.time + node * step), control.phase + control.frame * (node * step))
            for node in method.nodes
        ]
        self._programs[method](step)

    def _compute_mass_loss(self) -> float:
        """The relative mass loss from the Runge–Kutta truncation error alone.

        The step damps patterns that cross the grid quickly, and the mass is the square of a field.
        """
        mass = self._norms.compute_mass(self._start)
        expected = self._end.ledger[Total.MASS_TENDENCY] - self._start.ledger[Total.MASS_TENDENCY]
        return float((mass + expected - self._norms.compute_mass(self._end)) / mass)

    def _find_step_error(self, step: float, mass_loss: float) -> str | None:
        """Return the error message for the step just taken, or None if it is acceptable."""
        model = self.model
        # The previous error decays with the sink; the remainder comes from this step.
        inherited_error = self._compute_energy_error(self.origin) * math.exp(
            -model.depletion * step
        )
        excess = self._compute_energy_error(self._end) - inherited_error
        if not math.isfinite(mass_loss + excess + self._end.rows[TRACER, 0]):
            return "the solution contains NaN or infinity"
        required_level = self._step_controller.compute_step_level(
            math.sqrt(self._totals[Total.RATE]), self.controller_state
        )
        if required_level - self.controller_state.step_level > LEVELS_PER_HALVING * math.log2(
            MAX_CFL_RATIO
        ):
            ratio = 2 ** ((required_level - self.controller_state.step_level) / LEVELS_PER_HALVING)
            return f"CFL limit exceeded by a factor of {ratio:.3g}"
        if abs(mass_loss) > STEP_TOLERANCE:
            return f"relative mass error per step of {abs(mass_loss):.2g} exceeds {STEP_TOLERANCE}"
        if not model.polytrope and excess > STEP_TOLERANCE * self._totals[Total.ENERGY]:
            return f"relative energy error per step exceeds {STEP_TOLERANCE}"
        return None

    def _compute_energy_error(self, state: StateVector) -> float:
        """The energy in the star's frame, E − Ω*·J, minus its expected value with the floors."""
        budget, model = (self.equations.initial_ledger + state.ledger).tolist(), self.model
        j_spin = model.tilt_cos * budget[Total.TORQUE_Z] - model.tilt_sin * budget[Total.TORQUE_X]
        expected = budget[Total.GAIN_ENERGY] + budget[Total.FLOOR_ENERGY] - model.spin * j_spin
        return (
            self._norms.compute_kinetic_energy(state)
            + self._norms.compute_thermal_energy(state)
            - expected
        )

    def _compute_next_controller_state(
        self, step: float, mass_loss: float, dissipation: DissipationResult
    ) -> StepControllerState:
        totals = self._totals.tolist()
        return self.controller_state._replace(
            **self._compute_timing_updates(step, totals, mass_loss),
            **self._compute_flow_updates(step, totals, dissipation),
            **self._compute_counter_updates(step, totals, dissipation),
        )

    def _compute_timing_updates(
        self, step: float, totals: list[float], mass_loss: float
    ) -> dict[str, float]:
        """The next step's start time, level and frame angular velocity."""
        control = self.controller_state
        # Move the frame toward the speed that minimises the maximum signal rate.
        rates = totals[Total.RATE_SLOWER : Total.RATE_FASTER + 1]
        best_index = min((1, 0, 2), key=rates.__getitem__)
        damping = totals[Total.DAMPING] if self._step_controller.extends_steps else math.inf
        stable_level = self._step_controller.compute_stable_level(
            math.sqrt(rates[best_index]), damping, control
        )
        step_level = max(
            stable_level,
            self._step_controller.compute_accurate_level(abs(mass_loss) / step, control),
        )
        if step_level > MAX_HALVINGS * LEVELS_PER_HALVING:
            raise StepFailedError(f"the required step is below 1/{2**MAX_HALVINGS} of the maximum")
        frame_direction = (
            best_index - 1 if step_level == stable_level else self._compute_pattern_drift_sign()
        )
        is_rough = self._compute_refill_rate() > self.scheme.rough_refill
        cooldown_end = control.step_count + 1 + self.scheme.cooldown_steps
        return {
            "time": control.time + step,
            "phase": math.remainder(control.phase + control.frame * step, 2 * math.pi),
            "frame": control.frame + frame_direction * FRAME_STEP,
            "step_level": step_level,
            "step_count": control.step_count + 1,
            "long_steps_from": cooldown_end if is_rough else control.long_steps_from,
            "damping": damping,
        }

    def _compute_flow_updates(
        self, step: float, totals: list[float], dissipation: DissipationResult
    ) -> dict[str, float]:
        """The flow statistics that set the next step's dissipation and floors."""
        control, model = self.controller_state, self.model
        speed = math.sqrt(min(totals[Total.RATE_SLOWER : Total.RATE_FASTER + 1])) / model.l_max
        decay = math.exp(-model.depletion * step)
        leaked_mass = control.leaked_mass * decay + step * dissipation.missed_mass_rate
        exceeds_leak = leaked_mass > MAX_LEAK * self._norms.compute_mass(self._end)
        roughness_change = (dissipation.roughness - control.roughness) / ROUGHNESS_AVERAGING_STEPS
        return {
            "q_floor": model.q_floor,
            "s_floor": model.s_floor,
            "floor_level": compute_next_floor_level(
                control.floor_level, speed, self.scheme.max_floor_level
            ),
            "flow_speed": _compute_flow_speed(totals),
            "roughness": control.roughness + roughness_change,
            "fallback": max(control.fallback, float(exceeds_leak)),
            "leaked_mass": leaked_mass,
        }

    def _compute_counter_updates(
        self, step: float, totals: list[float], dissipation: DissipationResult
    ) -> dict[str, float]:
        """The counters that are reported, and do not affect the solution."""
        control, loss, turnover = self.controller_state, 0.0, 0.0
        if control.step_count % MEASUREMENT_STRIDE == 0:
            distance = _compute_flow_speed(totals) * step
            loss, turnover = self._dissipation_monitor.measure_loss(
                self.origin, self._start, distance
            )
        decay = math.exp(-self.model.depletion * step)  # the sink removes the filter's J too
        return {
            "viscosity_limit_count": control.viscosity_limit_count
            + dissipation.viscosity_was_limited,
            "numerical_heat": control.numerical_heat + step * totals[Total.NUMERICAL_HEAT],
            "dissipated": control.dissipated + step * totals[Total.DISSIPATED],
            "resolved_loss": control.resolved_loss + loss,
            "resolved_turnover": control.resolved_turnover + turnover,
            "filter_torque_x": decay * control.filter_torque_x + step * dissipation.torque[0],
            "filter_torque_y": decay * control.filter_torque_y + step * dissipation.torque[1],
            "filter_torque_z": decay * control.filter_torque_z + step * dissipation.torque[2],
        }

    def _compute_refill_rate(self) -> float:
        """The fraction of the mass or the energy that the floors add per R/c."""
        if not self.scheme.rough_refill:  # then any nonzero floor source counts
            return float(np.abs(self._end.ledger[Total.FLOOR_MASS : Total.FLOOR_ENERGY + 1]).max())
        mass, energy = np.abs(self._totals[Total.FLOOR_MASS : Total.FLOOR_ENERGY + 1]).tolist()
        if not (mass or energy):
            return 0.0
        return max(
            mass / self._norms.compute_mass(self.origin), energy / self._totals[Total.ENERGY]
        )

    def _compute_pattern_drift_sign(self) -> float:
        """+1 if the fine structure of Σ runs ahead of the grid, −1 if behind.

        Where accuracy limits the step, the best frame co-rotates with that structure.
        """
        phase_rate = self._start.fields[ROOT_SIGMA].conj() * self._slopes[0].fields[ROOT_SIGMA]
        return -float(np.sign((self._pattern_weight * phase_rate.imag).sum()))


def _compute_flow_speed(totals: list[float]) -> float:
    slip = totals[Total.SLIP]
    return math.sqrt(totals[Total.SLIP_FOURTH] / slip) if slip > 0 else 0.0
