"""The accretion rate and the limiter activity during a span of a run.

Rates are in solMass/yr and exclude the turn-on factor, so that a constant rate is exactly `mdot`.
"""

from typing import TYPE_CHECKING

import numpy as np

from spreadlayer.core.parameters import Parameters
from spreadlayer.core.physics.accretion import build_accretion_rate
from spreadlayer.core.quantities import LIMITERS
from spreadlayer.sweep.campaign.converge import list_rate_variations
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS
from spreadlayer.sweep.timing.spectra import Floats

if TYPE_CHECKING:
    from spreadlayer.core.storage.run_file.reader import Run

#: Limiters that change the luminosity directly: an active fraction x can cause a peak of rms x.
_LUMINOSITY_LIMITERS = ("support_limiter", "heating_limiter")
_CUMULATIVE_LIMITERS = ("floor_mass", "floor_energy")
#: The tracer does not affect the flow.
_PASSIVE_LIMITERS = ("tracer_limiter",)


def compute_mean_rate(parameters: Parameters, time: Floats, series: Floats) -> float:
    """Return the mean rate over a slice of the stored series `mdot` that includes both ends."""
    if not list_rate_variations(parameters):
        return parameters.mdot
    rates = series.astype(float)
    if parameters.turn_on > 0:
        started = time > 0
        rates[started] /= -np.expm1(-time[started] / parameters.turn_on)
        rates[~started] = build_accretion_rate(parameters.model_copy(update={"turn_on": 0}))(0)
    # With a step, each interval takes its initial rate, so a step at its end counts in the next.
    has_step = parameters.mdot_step_time is not None
    return _round_rate((rates[:-1] if has_step else (rates[:-1] + rates[1:]) / 2).mean())


def compute_nominal_rate(parameters: Parameters) -> float:
    """Return `mdot`, or the mean of `mdot_table` from `start_time` to `duration`."""
    if parameters.mdot_table is None:
        return parameters.mdot
    times, rates = np.array(parameters.mdot_table).T
    start, stop = parameters.start_time, parameters.duration
    knots = np.unique(np.clip([start, *times, stop], start, stop))
    return _round_rate(np.trapezoid(np.interp(knots, times, rates), knots) / (stop - start))


def _round_rate(rate: float | Floats) -> float:
    return float(f"{rate:.6g}")


class LimiterActivity:
    """The limiter series of one run."""

    def __init__(self, run: Run):
        names = [x for x in LIMITERS if x in run.series_names and x not in _PASSIVE_LIMITERS]
        self._series = {name: run.series(name) for name in names}
        self._steps = run.series("steps")

    def find_flagged_limiters(self, samples: slice, rms: float | None) -> str | None:
        """Return the space-separated limiters that may have caused a peak of `rms`, or None.

        For a row without a peak, `rms` is None.
        """
        flagged = (
            name
            for name in self._series
            if self._compute_active_fraction(name, samples) > _compute_flag_threshold(name, rms)
        )
        return " ".join(flagged) or None

    def _compute_active_fraction(self, name: str, samples: slice) -> float:
        values = self._series[name][samples]
        if name in _CUMULATIVE_LIMITERS:
            return float(np.maximum(np.diff(values), 0).sum())
        if name == "viscosity_limiter":  # stored as a fraction of all steps so far
            steps = self._steps[samples]
            limited_steps = values[-1] * steps[-1] - values[0] * steps[0]
            return float(limited_steps / max(steps[-1] - steps[0], 1))
        return float(values.mean())


def _compute_flag_threshold(name: str, rms: float | None) -> float:
    """Return the active fraction above which the limiter `name` may have caused a peak of `rms`.

    The thermal limiter only sets how fast a cell reaches thermal equilibrium, so its threshold is
    independent of `rms`. Floors on 35% of the area have caused a spurious peak of 2–3% rms.
    """
    if name == "thermal_limiter":
        return THRESHOLDS.max_thermal_limiter_fraction
    coupling = 1.0 if name in _LUMINOSITY_LIMITERS else THRESHOLDS.flow_limiter_coupling
    return min(THRESHOLDS.max_limiter_fraction, np.inf if rms is None else rms / coupling)
