"""Warnings about values that are valid but probably unintended."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache

from spreadlayer.core.constants import KM
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.parameters import Parameters, power
from spreadlayer.core.parameters.initial_state import InitialFile
from spreadlayer.core.parameters.parsing.fields import format_compact
from spreadlayer.sweep.campaign.axes import LUMINOSITY_PREFIX, PARAMETERS
from spreadlayer.sweep.campaign.continuation import DEFAULT_PARAMETERS
from spreadlayer.sweep.campaign.model import PlannedRun

#: (key, message)
PlausibilityWarning = tuple[str, str]

_MAX_WARNINGS_PER_KEY = 3
#: No run or time scale of the model is this long, so a larger value is probably in ms.
_MAX_PLAUSIBLE_TIME_S = 10.0
#: 10⁴ becomes 104 when it is pasted as plain text.
_FLATTENED_POWERS = {float(f"10{exponent}"): exponent for exponent in range(2, 15)}
#: The star's fraction of the luminosity above which it dominates.
_MAX_STAR_FRACTION = 0.55
_NEUTRON_STAR_RANGES = {"mass": (0.7, 3.0, "solMass"), "radius": (7.0, 20.0, "km")}

#: Keys that only shape the initial state, which a continued run takes from its parent instead.
_INITIAL_STATE_KEYS = (
    "perturbation",
    "shear_width",
    "mode_degree",
    "mode_order",
    "flow_period",
    "flow_tilt",
)
#: Keys that take effect only for one value of another key.
_REQUIRED_VALUES = {
    "polytropic_gamma": ("eos", "polytropic"),
    "shear_width": ("initial_state", "split_sphere"),
    **dict.fromkeys(("mode_degree", "mode_order"), ("initial_state", "sound_mode")),
    **dict.fromkeys(("flow_period", "flow_tilt"), ("initial_state", "tilted_flow")),
}
#: Keys that take effect only under another condition: (keys, description, predicate).
_CONDITIONS: list[tuple[tuple[str, ...], str, Callable[[Parameters], bool]]] = [
    (
        ("perturbation",),
        "the initial state has a bump or a mode",
        lambda p: p.initial_file is None and p.initial_state != "tilted_flow",
    ),
    (
        ("flicker_min_hz", "flicker_max_hz", "flicker_seed"),
        "flicker_rms is above 0",
        lambda p: p.flicker_rms > 0,
    ),
    (
        ("mdot_step_time",),
        "it is less than duration, and mdot_step_factor is set",
        lambda p: p.mdot_step_factor != 1 and (p.mdot_step_time or 0) < p.duration,
    ),
]


def collect_plausibility_warnings(
    runs: Collection[Parameters], observers: Iterable[Observer] = ()
) -> list[str]:
    """Return a message for each implausible value, up to `_MAX_WARNINGS_PER_KEY` per key."""
    warnings = [warning for run in runs for warning in _check_run(run)]
    warnings += _check_unused_keys(runs)
    warnings += _check_star_luminosity(runs)
    for observer in observers:
        warnings += _check_angle_unit("observers", observer.colatitude_deg)
    by_key: dict[str, list[str]] = {}
    for key, message in dict.fromkeys(warnings):
        by_key.setdefault(key, []).append(f"{key}: {message}")
    notes = []
    for key, lines in by_key.items():
        notes += lines[:_MAX_WARNINGS_PER_KEY]
        if (count := len(lines) - _MAX_WARNINGS_PER_KEY) > 0:
            notes.append(f"{key}: {count:,} similar warning{'s' * (count > 1)} omitted")
    return notes


def collect_campaign_warnings(
    runs: Collection[PlannedRun], observers: Iterable[Observer]
) -> list[str]:
    """Extend `collect_plausibility_warnings` by the checks that need a run's input or parent."""
    notes = collect_plausibility_warnings([run.parameters for run in runs], observers)
    targeted = [r.parameters for r in runs if (r.rate_as_typed or "").startswith(LUMINOSITY_PREFIX)]
    if any(run.depletion_time is None for run in targeted):
        notes.append(
            "luminosity: sets the input power, which only a steady layer radiates; "
            "set depletion_time, without which no layer is steady"
        )
    if any(run.depletion_time is not None and run.equations == "paper" for run in targeted):
        notes.append(
            "luminosity: the paper's equations do not conserve energy, so the runs will be "
            "fainter than requested; use equations: complete"
        )
    by_id = {run.run_id: run.parameters for run in runs}
    pairs = [(by_id[run.parent], run.parameters) for run in runs if run.parent]
    for key in _INITIAL_STATE_KEYS:
        if any(getattr(parent, key) != getattr(child, key) for parent, child in pairs):
            notes.append(
                f"{key}: has no effect on a continued run, so children that differ only in it "
                "have the same solution; set it on the parent, or use seed for independent runs"
            )
    return notes


def _check_star_luminosity(runs: Collection[Parameters]) -> Iterator[PlausibilityWarning]:
    """Runs with mdot = 0 are skipped, since the star is their only intended source."""

    def compute_star_fraction(run: Parameters) -> float:
        return 1 / (1 + power.compute_accretion_power(run) / power.compute_star_luminosity(run))

    accreting = (run for run in runs if run.mdot > 0 and run.cooling and run.eos == "beta")
    if dominated := [run for run in accreting if compute_star_fraction(run) > _MAX_STAR_FRACTION]:
        run = max(dominated, key=compute_star_fraction)
        subject = f"{len(dominated):,} of {len(runs):,} runs" if len(runs) > 1 else "the run"
        message = (
            f"the star dominates the luminosity of {subject} ({compute_star_fraction(run):.0%} at "
            f"{format_compact(run.mdot, 3)} solMass/yr), which dilutes the rms and weakens the "
            "dependence of L on mdot; raise mdot"
        )
        cs2 = power.compute_background_for_luminosity(run, power.compute_accretion_power(run) / 9)
        if cs2 > PARAMETERS["background_cs2"].limits["ge"]:
            message += (
                f", or lower background_cs2 to {format_compact(cs2, 2)}, for a 10% contribution"
            )
        yield "mdot", message


def _check_run(run: Parameters) -> Iterator[PlausibilityWarning]:
    yield from _check_times(run)
    if run.mdot > 0.01:
        rate = format_compact(run.mdot, 5)
        ratio = format_compact(run.mdot / power.compute_eddington_rate(run.radius, run.opacity), 2)
        message = f"{rate} solMass/yr is {ratio} times the Eddington rate"
        key = "mdot" if run.mdot_table is None else "mdot_table"
        yield key, f"{message}; for Eddington units, write {rate} Edd"
    if exponent := _FLATTENED_POWERS.get(run.sigma0):
        yield "sigma0", f"{run.sigma0:g} g/cm2 looks like 10^{exponent}; if so, write 1e{exponent}"
    for key, (low, high, unit) in _NEUTRON_STAR_RANGES.items():
        if not low <= (value := getattr(run, key)) <= high:
            yield key, f"{value:g} {unit} is outside a neutron star's {low:g} to {high:g} {unit}"
    for key in ("inclination", "flow_tilt"):
        yield from _check_angle_unit(key, getattr(run, key))
    if run.initial_file is not None and run.parent is None:
        with suppress(SpreadlayerError):  # the file of a stored run may be missing
            for message in _check_initial_arrays(run, run.initial_file):
                yield "initial_file", message


def _check_times(run: Parameters) -> Iterator[PlausibilityWarning]:
    if run.spin_period is not None and run.spin_period > 1:
        text = format_compact(run.spin_period)
        yield "spin_period", f"{text} s is unusually long; did you mean {text} Hz or {text} ms?"
    if run.duration - run.start_time > _MAX_PLAUSIBLE_TIME_S:
        text = format_compact(run.duration)
        yield "duration", f"{text} s is thousands of rotations; did you mean {text} ms?"
    max_time = max(_MAX_PLAUSIBLE_TIME_S, 20 * run.duration)
    for key in ("turn_on", "friction_time", "depletion_time"):
        if (value := getattr(run, key) or 0) >= max_time:
            text = format_compact(value)
            yield key, f"{text} s is much longer than duration; did you mean {text} ms?"
    if run.mdot_table and run.mdot_table[1][0] >= max_time:
        message = f"row 2, at {format_compact(run.mdot_table[1][0])} s, is far beyond duration"
        hint = "if the times are in ms, write `time (ms)` in the header, or ms after each"
        yield "mdot_table", f"{message}; {hint}"
    elif run.mdot_table and run.mdot_table[-1][0] > 2 * run.duration:
        yield (
            "mdot_table",
            f"the run ends at {format_compact(run.duration)} s and the table at "
            f"{format_compact(run.mdot_table[-1][0])} s, so the run's mean rate may differ from "
            f"the table's mean, {format_compact(run.mdot, 3)} solMass/yr, which is its mdot",
        )


def _check_angle_unit(key: str, degrees: float) -> Iterator[PlausibilityWarning]:
    """Detect radians. Small angles are valid, so warn only within 1% of a multiple of π/12."""
    if 0 < degrees < 3.15:
        steps = math.degrees(degrees) / 15
        if abs(steps - round(steps)) < 0.01 * steps:
            yield key, f"{degrees:g} is read as degrees; did you mean {15 * round(steps)}?"


def _check_unused_keys(runs: Collection[Parameters]) -> Iterator[PlausibilityWarning]:
    """Warn about a non-default key only if it takes effect in none of the runs."""
    unmet = {
        key: f"{other_key} is {value}"
        for key, (other_key, value) in _REQUIRED_VALUES.items()
        if all(getattr(run, other_key) != value for run in runs)
    }
    for keys, description, predicate in _CONDITIONS:
        if not any(map(predicate, runs)):
            unmet |= dict.fromkeys(keys, description)
    for key, description in unmet.items():
        if any(getattr(run, key) != getattr(DEFAULT_PARAMETERS, key) for run in runs):
            yield key, f"has no effect unless {description}"


def _check_initial_arrays(run: Parameters, file: InitialFile) -> Iterator[str]:
    sigma, speed = _compute_typical_values(file)
    if not 0.01 <= sigma / run.sigma0 <= 100:
        yield (
            f"sigma in {file} is about {format_compact(sigma, 2)} g/cm2, but sigma0 is "
            f"{format_compact(run.sigma0)}; adjust sigma0, which sets the temperature of new gas "
            "and a polytrope's pressure"
        )
    spin_speed = 2 * math.pi * run.radius * KM / (run.spin_period or math.inf)
    if speed < 0.2 * spin_speed:
        yield (
            f"the maximum speed in {file} is {format_compact(speed, 2)} cm/s, but the star's "
            f"equatorial speed is {format_compact(spin_speed, 2)} cm/s; use cm/s, and add "
            "the star's rotation to v_phi"
        )
    if run.eos == "polytropic" and file.has_pressure:
        yield f"the pressure in {file} is not used, since a polytrope's follows from sigma"


@lru_cache(maxsize=1024)
def _compute_typical_values(file: InitialFile) -> tuple[float, float]:
    """Return the median surface density and the maximum speed."""
    import numpy as np

    fields = file.read_flow().fields
    speed = np.hypot(fields["v_theta"], fields["v_phi"])
    return float(np.median(fields["sigma"])), float(speed.max())
