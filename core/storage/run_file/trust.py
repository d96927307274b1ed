"""Whether a run is trusted: it conserves its budgets, and if steady radiates its input power."""

import math
from typing import NamedTuple

import numpy as np

from spreadlayer.core.parameters.power import radiates_input_power
from spreadlayer.core.quantities import BUDGETS
from spreadlayer.core.storage.header import RunData
from spreadlayer.core.storage.run_file import derived
from spreadlayer.core.storage.run_file.steady_span import detect_run_steady_state


class Trust(NamedTuple):
    """The first untrusted time in s, and the reason. A trusted run has infinity and no reason."""

    until: float = math.inf
    reason: str | None = None
    #: Whether the equations are the cause, so that no resolution or duration can fix it.
    is_model_error: bool = False


def assess_trust(run: RunData, tolerance: float, sample_count: int | None = None) -> Trust:
    """Check the first `sample_count` samples of a run, by default all, against `tolerance`."""
    sample_count = len(run.time[:sample_count])
    budgets = _check_budgets(run, tolerance, sample_count)
    balance = _check_power_balance(run, tolerance, sample_count)
    # Any other imbalance is numerical, and the budget errors give its onset.
    return balance if balance.is_model_error or budgets.reason is None else budgets


def _check_budgets(run: RunData, tolerance: float, sample_count: int) -> Trust:
    errors = np.array([run.series(f"{name}_error")[:sample_count] for name in BUDGETS])
    exceeded = ~(errors <= tolerance)
    if not exceeded.any():
        return Trust()
    index = int(exceeded.any(axis=0).argmax())
    name = BUDGETS[exceeded[:, index].argmax()].replace("_", " ")
    reason = f"the {name} budget error exceeds {100 * tolerance:g}%"
    if index == 0 and run.parameters.parent is not None:
        hint = "continue a trusted parent, and do not lower resolution or longitude_ratio"
        reason += f" at the restart; {hint}"
    return Trust(float(run.time[index]), reason)


def _check_power_balance(run: RunData, tolerance: float, sample_count: int) -> Trust:
    """An imbalance is measured in the steady span, but its cause acts from the first sample."""
    parameters = run.parameters
    if not radiates_input_power(parameters):
        return Trust()
    if (start := detect_run_steady_state(run, sample_count).start_index) is None:
        return Trust()
    span = slice(start, sample_count)
    power = float(derived.compute_input_power(run)[span].mean())
    luminosity = float(run.series("luminosity")[span].mean())
    energy, time = derived.compute_stored_energy(run)[span], run.time[span]
    stored_power = (energy[-1] - energy[0]) / (time[-1] - time[0])
    imbalance = min(abs(luminosity - power), abs(luminosity + stored_power - power))
    # Without a sink, L follows from the layer's heat, which may take far longer than the run to
    # adjust to the input power. The imbalance then counts by the fraction of the heat it changes.
    heat = 0.0 if parameters.depletion_time else float(derived.compute_heat(run)[span].mean())
    if imbalance <= tolerance * (power + heat / time[-1]):
        return Trust()
    reason = (
        f"its steady luminosity of {luminosity:.3g} erg/s is {luminosity / power:.1%} of the "
        f"input power of {power:.3g} erg/s, outside the tolerance of {100 * tolerance:g}%; "
    )
    sink_time = parameters.depletion_time if parameters.equations == "paper" else None
    sink_power = 0.0 if sink_time is None else abs(float(energy.mean())) / sink_time
    is_model_error = sink_power > tolerance * power
    if is_model_error:
        reason += "the sink of the paper's equations causes this, so set equations: complete"
    else:
        reason += "raise resolution"
    return Trust(float(run.time[0]), reason, is_model_error)
