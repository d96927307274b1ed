"""Criterion for the warning that numerical dissipation may affect a run.

benchmarks/flags.py calibrates it on runs whose result did or did not change on a finer grid.
"""

from collections.abc import Mapping
from typing import Any

from spreadlayer.core.quantities import MAX_UNBRAKED_DISSIPATION
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS

_BRAKING_PARAMETERS = ("friction_time", "drag_coefficient", "depletion_time")


def has_excess_dissipation(run: Mapping[str, Any]) -> bool:
    """`run` has the parameters and three measurements, named as in runs.csv.

    These are the final `resolved_dissipation` and `numerical_heating`, and the maximum
    `cavity_fraction`. None counts as 0.
    """
    resolved, heating = run["resolved_dissipation"] or 0, abs(run["numerical_heating"] or 0)
    if (run["cavity_fraction"] or 0) > THRESHOLDS.max_cavity_fraction:
        return True
    # Without braking, the losses accumulate during the whole run.
    if not any(run[name] for name in _BRAKING_PARAMETERS):
        return bool(resolved > MAX_UNBRAKED_DISSIPATION)
    # A laminar layer has no waves to damp. Otherwise `heating` measures the turbulence.
    is_turbulent = heating > THRESHOLDS.laminar_heating
    return bool(is_turbulent and resolved > THRESHOLDS.max_dissipation_ratio * heating)
