"""The parameters of one run: names, units, defaults, ranges, cross-field checks and the run id."""

import hashlib
import json
import math
import os
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from spreadlayer.core.constants import KM, M_SUN, C, G
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters import models
from spreadlayer.core.parameters.initial_state import InitialFile
from spreadlayer.core.parameters.parsing import derived_units
from spreadlayer.core.parameters.parsing.fields import FieldSpec, get_field_specs, is_none
from spreadlayer.core.parameters.parsing.keys import (
    InvalidValueError,
    is_list,
    normalise_key,
    resolve_alias,
)
from spreadlayer.core.parameters.parsing.paths import parse_path
from spreadlayer.core.parameters.parsing.quantity import round_significant
from spreadlayer.core.parameters.power import STAR_KEYS

MIN_RESOLUTION = 16
MAX_RESOLUTION = 1024
MIN_LATITUDES = 32
MIN_LONGITUDES = 16
MAX_SAMPLES = 10_000_000
MAX_SEED = 10**9

#: The common axes of a campaign, whose values appear in every run id.
AXES = ("mdot", "sigma0", "inclination", "resolution")
#: The output settings. They do not alter the solution and are not part of the run id.
RECORDING = ("profile_interval", "snapshot_interval", "moment_degree", "surface_degree", "tracer")

#: The numerical scheme of new runs, and that of run files without the key `scheme`.
SCHEME = 2
FIRST_SCHEME = 1

INITIAL_FILE_CONFLICT_HINT = (
    "a continued run starts from its parent's state, not from a file; remove initial_file"
)

_PRIMITIVE_TYPES = {float, int, bool, type(None)}


def quantity_field(default: Any, unit: str, description: str, **limits: Any) -> Any:
    """Return a pydantic field with a `unit` in astropy's notation."""
    return Field(default, description=description, json_schema_extra={"unit": unit}, **limits)


class Parameters(BaseModel):
    """Everything that defines one run. Instances are immutable and validated.

    A plain number is in its field's unit, which `get_parameter_unit` returns: `mdot` in solMass/yr,
    `sigma0` in g/cm², angles in degrees, times in s, `mass` in solMass and `radius` in km. An
    astropy quantity, or a string as in a campaign, may use another unit. `spin_frequency` may
    replace `spin_period`, and `luminosity` may replace `mdot`. `initial_file` takes a path, and the
    file is validated immediately. docs/campaigns.md lists all the fields. An invalid value raises
    pydantic's `ValidationError`.

    `model`, "steady" or "paper", selects the defaults of the keys that are not given. Without it,
    the model is steady for a `depletion_time`, a `luminosity`, or a rate above 0 and up to 1e-7
    solMass/yr. The field defaults are those of "paper". Only the resolved values are stored.

    >>> parameters = Parameters(mdot="0.3 Edd", spin_frequency=400, duration="5 ms")
    >>> print(f"{parameters.mdot:.2g}", parameters.spin_period, parameters.duration)
    6.6e-09 0.0025 0.005
    >>> parameters.depletion_time, Parameters(mdot="0.3 Edd", model="paper").depletion_time
    (0.03, None)
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, validate_default=True
    )

    mdot: float = quantity_field(models.DEFAULT_MDOT, "solMass/yr", "accretion rate", ge=0, le=1)
    sigma0: float = quantity_field(1e8, "g/cm2", "initial surface density", ge=1e2, le=1e14)
    inclination: float = quantity_field(0.0, "deg", "disc tilt from the spin axis", ge=0, le=180)
    resolution: int = quantity_field(
        128, "", "latitudes, a multiple of 4", ge=MIN_RESOLUTION, le=MAX_RESOLUTION, multiple_of=4
    )
    duration: float = quantity_field(0.5, "s", "simulation time at the end", gt=0)
    sample_interval: float = quantity_field(5e-5, "s", "spacing of light curves and budgets", gt=0)

    mass: float = quantity_field(1.4, "solMass", "mass of the star", ge=0.1, le=5)
    radius: float = quantity_field(12.5, "km", "radius of the star", ge=3, le=100)
    spin_period: float | None = quantity_field(
        0.003, "s", "spin period; none for no rotation", gt=0
    )
    opacity: float = quantity_field(0.34, "cm2/g", "opacity", ge=1e-3, le=1e3)
    background_cs2: float = quantity_field(
        1e-6, "", "c0²/c², which sets the initial pressure and the star's flux", ge=1e-10, le=1e-3
    )
    friction_time: float | None = quantity_field(None, "s", "friction time scale", gt=0)
    depletion_time: float | None = quantity_field(
        None, "s", "time scale of settling into the star", gt=0
    )
    drag_coefficient: float = quantity_field(
        0.0, "", "α of the turbulent stress α ρ u² between layer and star", ge=0, le=1
    )
    keep_background: bool = quantity_field(False, "", "whether a source Σ₀/t_depl relaxes Σ to Σ₀")

    turn_on: float = quantity_field(0.03, "s", "rise time of accretion; 0 is a step", ge=0)
    belt_width: float = quantity_field(
        0.1, "", "Gaussian width of the source in cos α", ge=0.005, le=10
    )
    kepler_fraction: float = quantity_field(0.9, "", "inflow speed / Keplerian speed", ge=0, le=1)
    mdot_table: tuple[tuple[float, float], ...] | None = quantity_field(
        None, "", "rows of time in s and accretion rate in solMass/yr, used instead of mdot"
    )
    mdot_step_time: float | None = quantity_field(None, "s", "time of the step in the rate", ge=0)
    mdot_step_factor: float = quantity_field(1.0, "", "rate factor after the step", ge=0, le=1e6)
    flicker_rms: float = quantity_field(0.0, "", "standard deviation of ln(rate)", ge=0, le=3)
    flicker_min_hz: float = quantity_field(1.0, "Hz", "lowest frequency of the flicker", gt=0)
    flicker_max_hz: float = quantity_field(100.0, "Hz", "highest frequency of the flicker", gt=0)
    flicker_seed: int = quantity_field(0, "", "seed of the flicker", ge=0)

    equations: Literal["paper", "complete"] = quantity_field(
        "paper", "", "the paper's equations, or the energy-conserving ones"
    )
    heating: bool = quantity_field(True, "", "whether dissipated kinetic energy heats the layer")
    cooling: bool = quantity_field(True, "", "whether the layer radiates and is heated by the star")
    eos: Literal["beta", "polytropic"] = quantity_field(
        "beta", "", "gas plus radiation with an energy equation, or a fixed Π ∝ Σ^γ"
    )
    polytropic_gamma: float = quantity_field(4 / 3, "", "γ of the polytropic equation", gt=1, le=3)

    initial_state: Literal["corotating", "steady", "split_sphere", "sound_mode", "tilted_flow"] = (
        quantity_field("corotating", "", "the flow at time zero")
    )
    initial_file: InitialFile | None = quantity_field(
        None, "", "an .npz file with the flow at time zero, used instead of initial_state"
    )
    perturbation: float = quantity_field(
        -0.05, "", "relative amplitude of the initial bump or mode", gt=-0.9, le=9
    )
    seed: int = quantity_field(
        0, "", "seed of the noise in the first state; 0 adds none", ge=0, le=MAX_SEED
    )
    shear_width: float = quantity_field(0.1, "rad", "split_sphere's shear half-width", gt=0, le=1)
    mode_degree: int = quantity_field(2, "", "spherical-harmonic degree of sound_mode", ge=1)
    mode_order: int = quantity_field(0, "", "azimuthal number of sound_mode", ge=0)
    flow_period: float = quantity_field(0.03, "s", "rotation period of tilted_flow", gt=0)
    flow_tilt: float = quantity_field(45.0, "deg", "colatitude of tilted_flow's axis", ge=0, le=180)
    parent: str | None = quantity_field(None, "", "id of the run whose state this one starts from")
    start_time: float = quantity_field(0.0, "s", "time of the parent's state", ge=0)

    scheme: int = quantity_field(SCHEME, "", "numerical scheme", ge=FIRST_SCHEME, le=SCHEME)
    longitude_ratio: float = quantity_field(
        2.0, "", "longitude count / latitude count of the solver's grid", gt=0, le=2
    )
    viscosity: float = quantity_field(1.0, "", "factor on the hyperviscosity", ge=0, le=16)
    diffusion: float = quantity_field(1.0, "", "factor on the spectral filter", ge=0, le=16)
    hyperdiffusion: float = quantity_field(
        0.0,
        "1/s",
        "the paper's filter: adds this × n(n − 1) to the damping, n = l(l+1)",
        ge=0,
        le=1,
    )
    shock_viscosity: float = quantity_field(1.0, "", "factor on the shock viscosity", ge=0, le=16)
    support: float = quantity_field(1.0, "", "factor on a cold belt's minimum width", ge=0, le=4)
    courant: float = quantity_field(1.0, "", "factor on the default time step", ge=0.01, le=4)

    profile_interval: float = quantity_field(1e-3, "s", "spacing of zonal-mean profiles", gt=0)
    snapshot_interval: float = quantity_field(1e-2, "s", "spacing of spectral snapshots", gt=0)
    moment_degree: int = quantity_field(24, "", "maximum flux-moment degree", ge=2, le=128)
    surface_degree: int = quantity_field(
        0, "", "maximum degree of the relativistic surface record; 0 is none", ge=0, le=256
    )
    tracer: bool = quantity_field(
        True, "", "whether to track the fraction of accreted matter, at 12% more CPU time"
    )

    @model_validator(mode="before")
    @classmethod
    def _parse_inputs(cls, inputs: Any) -> Any:
        """Convert to the fields' names and units, and add the defaults of the model.

        Primitive values and unknown keys are left to pydantic.
        """
        if not isinstance(inputs, dict):
            return inputs
        fields = get_field_specs(cls)
        model = None
        values: dict[str, Any] = {}
        unresolved, errors = {}, {}
        for key, value in inputs.items():
            name = key if key in fields or resolve_alias(key) not in fields else resolve_alias(key)
            try:
                if key == "model":
                    model = None if value is None else models.parse_model(value)
                    continue
                if name in values:
                    errors[key] = f"is given twice: another key also sets {name}; remove one"
                elif name in fields and (name != key or type(value) not in _PRIMITIVE_TYPES):
                    value = _parse_value(fields[name], normalise_key(key), value)
                    if isinstance(value, derived_units.UnresolvedRate):
                        unresolved[key] = name
            except InvalidValueError as error:
                errors[key] = str(error)
            values[name] = value
        has_luminosity = isinstance(values.get("mdot"), derived_units.TargetLuminosity)
        if unresolved and not errors:
            star = cls(**{k: v for k, v in values.items() if k in STAR_KEYS})
            for key, name in unresolved.items():
                try:
                    values[name] = derived_units.resolve_rate(values[name], star)
                except InvalidValueError as error:
                    errors[key] = str(error)
        if errors:
            raise ValidationError.from_exception_data(
                cls.__name__,
                [
                    {"type": "value_error", "loc": (k,), "input": inputs[k], "ctx": {"error": text}}
                    for k, text in errors.items()
                ],
            )
        defaults = models.select_run_defaults(model, values, has_luminosity=has_luminosity)
        # Field defaults stay out of `model_fields_set`.
        return {k: v for k, v in defaults.items() if v != cls.model_fields[k].default} | values

    @field_validator("*")
    @classmethod
    def _round_value(cls, value: Any) -> Any:
        return round_significant(value) if isinstance(value, float) else value

    @field_validator("initial_file", mode="before")
    @classmethod
    def _read_initial_file(cls, value: Any) -> Any:
        if isinstance(value, InitialFile) or not isinstance(value, str | os.PathLike):
            return value
        try:
            return InitialFile.from_path(parse_path(value) if isinstance(value, str) else value)
        except SpreadlayerError as error:
            raise ValueError(str(error)) from None

    @model_validator(mode="after")
    def _check_conflicts(self) -> Self:
        if conflicts := self.conflicts():
            raise ValueError("; ".join(f"{key}: {message}" for key, message in conflicts.items()))
        return self

    @classmethod
    def from_resolved(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild stored parameters. A missing key has its field default, and no model is inferred.

        >>> Parameters.from_resolved({"mdot": 1e-8, "depletion_time": 0.03}).equations
        'paper'
        """
        return cls.model_validate({**models.MODEL_DEFAULTS["paper"], **values})

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with `changes`, which take the constructor's formats.

        A new rate or luminosity drops `mdot_table`. A rate that is not changed keeps its value in
        solMass/yr, also for another star. No model is inferred again. A new sink selects the
        complete equations unless `equations` was given, and removing the sink turns
        `keep_background` off.

        >>> Parameters().replace(duration="1 s").run_id == Parameters().run_id
        True
        """
        by_field = {resolve_alias(key): value for key, value in changes.items()}
        replaced = set(by_field)
        if "mdot" in replaced:
            replaced.add("mdot_table")
        if "model" in replaced:
            raise ValueError("model: sets only the defaults of new Parameters; remove it here")
        keep_equations = "equations" in self.model_fields_set
        values = dict(self)
        values |= models.select_sink_defaults(values, by_field, keep_equations=keep_equations)
        copy = type(self)(**{k: v for k, v in values.items() if k not in replaced}, **changes)
        if not keep_equations and "equations" not in replaced:
            copy.model_fields_set.discard("equations")  # still a default for a later `replace`
        return copy

    def conflicts(self) -> dict[str, str]:
        """Return key → message for each individually valid value that conflicts with another.

        >>> list(Parameters.model_construct(spin_period=1e-4).conflicts())
        ['spin_period']
        """
        return dict(_iter_conflicts(self))

    @property
    def l_max(self) -> int:
        """Highest spherical-harmonic degree, by the two-thirds rule."""
        return 2 * self.resolution // 3

    @property
    def n_latitudes(self) -> int:
        """Latitudes of the grid. A resolution below SHTns's smallest grid only lowers l_max."""
        return max(self.resolution, MIN_LATITUDES)

    @property
    def n_longitudes(self) -> int:
        """Longitudes of the solver's grid, a multiple of 8. Maps have twice the latitudes."""
        block_count = math.ceil(self.longitude_ratio * self.n_latitudes / 8 - 1e-6)
        return max(8 * block_count, MIN_LONGITUDES)

    @property
    def m_max(self) -> int:
        """Highest azimuthal order, by the two-thirds rule."""
        return min(self.n_longitudes // 3, self.l_max)

    @property
    def kepler_period(self) -> float:
        """Orbital period at the surface, in s."""
        return 2 * math.pi * math.sqrt((self.radius * KM) ** 3 / (G * self.mass * M_SUN))

    @property
    def last_sample(self) -> int:
        """Index of the first sample at or after `duration`. Sample 0 is at `start_time`."""
        return math.ceil((self.duration - self.start_time) / self.sample_interval - 1e-6)

    def identity(self) -> dict[str, Any]:
        """Return the values that define the solution: all but `duration` and `RECORDING`.

        >>> Parameters(duration=1).identity() == Parameters(duration=2).identity()
        True
        """
        return {k: v for k, v in self if k != "duration" and k not in RECORDING}

    @property
    def run_id(self) -> str:
        """A readable name that depends only on `identity`, and is the same in every version."""
        # Only non-default values are hashed, so that adding a parameter changes no id.
        defaults = _get_run_id_defaults()
        changed = {k: v for k, v in self.identity().items() if v != defaults[k]}
        if self.initial_file is not None:
            changed["initial_file"] = self.initial_file.digest
        digest = hashlib.sha256(json.dumps(changed, sort_keys=True).encode()).hexdigest()[:10]
        return (
            f"mdot{_format_scientific(self.mdot)}_sigma{_format_scientific(self.sigma0)}"
            f"_i{self.inclination:.4g}_n{self.resolution}_{digest}"
        )


def get_parameter_unit(name: str) -> str:
    """Return a parameter's unit in astropy's notation, or an empty string."""
    return get_field_specs(Parameters)[name].unit


@cache
def _get_run_id_defaults() -> dict[str, Any]:
    defaults = {name: field.default for name, field in Parameters.model_fields.items()}
    defaults["scheme"] = FIRST_SCHEME  # the ids of scheme 1 predate the key
    return {k: round_significant(v) if isinstance(v, float) else v for k, v in defaults.items()}


def _format_scientific(value: float) -> str:
    mantissa, exponent = f"{value:.2e}".split("e")
    return f"{float(mantissa):g}e{int(exponent)}" if value else "0"


def _parse_value(field: FieldSpec, key: str, value: Any) -> Any:
    if field.name in ("initial_file", "mdot_table") and is_none(value):
        return None
    if field.name == "mdot_table":
        if isinstance(value, str | os.PathLike):
            raise InvalidValueError("only a campaign accepts a path; give rows of (time, rate)")
        is_table = is_list(value) and all(is_list(row) and len(row) == 2 for row in value)
        if is_table and any(_needs_parsing(cell) for row in value for cell in row):
            return derived_units.parse_rate_rows(value)
        return value
    if field.name == "initial_file" or (key == field.name and not _needs_parsing(value)):
        return value
    field, convert = derived_units.select_field_parser(field, key, [value])
    return convert(field.parse_value(value))


def _needs_parsing(value: Any) -> bool:
    return not value.isdigit() if isinstance(value, str) else hasattr(value, "unit")


def _iter_conflicts(run: Parameters) -> Iterator[tuple[str, str]]:
    photon_sphere_km = 1.5 * (2 * G * run.mass * M_SUN / C**2 / KM)
    if run.radius <= photon_sphere_km:
        message = f"{run.radius:g} km is inside the photon sphere of {run.mass:g} solMass"
        yield "radius", f"{message}; use more than {photon_sphere_km:.3g} km"
    if run.spin_period is not None and run.spin_period <= run.kepler_period:
        hint = f"use more than {run.kepler_period:.3g} s, or under {1 / run.kepler_period:.0f} Hz"
        yield "spin_period", f"{run.spin_period:g} s is below the break-up period; {hint}"
    if run.duration - run.start_time < run.sample_interval * (1 - 1e-9):
        message = f"the run would end at {run.duration:g} s but starts at {run.start_time:g} s"
        yield "duration", f"{message}; use at least {run.start_time + run.sample_interval:g} s"
    elif (run.duration - run.start_time) / run.sample_interval > MAX_SAMPLES:
        message = f"{run.sample_interval:g} s gives more than {MAX_SAMPLES:,} samples"
        yield "sample_interval", f"{message}; raise it or shorten duration"
    if run.parent is None and run.start_time > 0:
        yield "start_time", f"{run.start_time:g} s is valid only for a continued run; remove it"
    if run.initial_state == "sound_mode" and not (run.mode_order <= run.mode_degree <= run.l_max):
        yield "mode_degree", f"use mode_order ≤ mode_degree ≤ {run.l_max}"
    elif run.initial_state == "sound_mode" and run.mode_order > run.m_max:
        yield "mode_order", f"use at most {run.m_max}, or raise longitude_ratio"
    if run.scheme == FIRST_SCHEME and run.longitude_ratio != 2:
        yield "longitude_ratio", "must be 2 with scheme 1; remove longitude_ratio or scheme"
    if run.initial_state == "split_sphere" and run.spin_period is None:
        yield "spin_period", "initial_state split_sphere requires a rotating star; give a period"
    if run.initial_state == "tilted_flow" and run.spin_period is not None:
        yield "spin_period", "initial_state tilted_flow requires a non-rotating star; use none"
    if run.initial_state == "steady" and run.parent is None:
        alternative = "or use initial_state corotating"
        if run.depletion_time is None:
            yield "depletion_time", f"is required by initial_state steady; set it, {alternative}"
        if run.inclination not in (0, 180):
            yield "inclination", f"initial_state steady is axisymmetric; use 0, {alternative}"
    if file := run.initial_file:
        if run.initial_state != "corotating":
            yield "initial_file", f"conflicts with initial_state {run.initial_state}; remove one"
        elif run.eos != "polytropic" and run.parent is None and not file.has_pressure:
            hint = "add it, in erg/cm², or set eos to polytropic"
            yield "initial_file", f"{file} has no array named pressure; {hint}"
    if run.keep_background and run.depletion_time is None:
        yield "keep_background", "requires a sink; set depletion_time"
    if run.flicker_min_hz >= run.flicker_max_hz:
        yield "flicker_min_hz", f"use less than flicker_max_hz = {run.flicker_max_hz:g}"
    if run.mdot_step_time is None and run.mdot_step_factor != 1:
        yield (
            "mdot_step_time",
            f"is required by mdot_step_factor = {run.mdot_step_factor:g}; set it",
        )
    if (rows := run.mdot_table) is not None:
        times = [time for time, _ in rows]
        if len(rows) < 2 or times != sorted(set(times)) or not all(0 <= r <= 1 for _, r in rows):
            yield "mdot_table", "give at least 2 rows, with increasing times and rates from 0 to 1"
