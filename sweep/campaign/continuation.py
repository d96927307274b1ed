"""The derivation of a run's values from its parent's values and from overrides."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from spreadlayer.core.parameters import Parameters
from spreadlayer.core.parameters.parsing import derived_units
from spreadlayer.core.parameters.power import STAR_KEYS

DEFAULT_PARAMETERS = Parameters()


def compute_end_time(parameters: Parameters) -> float:
    """Return the time of a run's last sample, in s: `duration`, rounded up to a sample."""
    return parameters.start_time + parameters.last_sample * parameters.sample_interval


def get_inherited_values(parent: Parameters) -> dict[str, Any]:
    """Return the values of a child without overrides."""
    return dict(parent) | {"parent": parent.run_id, "start_time": compute_end_time(parent)}


def apply_changes(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return `values` with `changes`. A new `mdot` drops a table; a new table sets `mdot`."""
    result = {**values, **changes}
    table = changes.get("mdot_table")
    if isinstance(table, derived_units.EddingtonScaledRate):
        result.pop("mdot", None)  # `resolve_units` sets it
    elif table is not None:  # the time average, by the trapezoidal rule
        area = math.fsum((t1 - t0) * (r0 + r1) / 2 for (t0, r0), (t1, r1) in pairwise(table))
        result["mdot"] = area / (table[-1][0] - table[0][0])
    elif "mdot" in changes:
        result.pop("mdot_table", None)
    return result


def resolve_units(values: dict[str, Any]) -> dict[str, Any]:
    """Return `values` with the rate in solMass/yr, or raise `InvalidValueError`."""
    for key in ("mdot_table", "mdot"):
        if isinstance(values.get(key), derived_units.UnresolvedRate):
            update = {name: values[name] for name in STAR_KEYS if name in values}
            star = DEFAULT_PARAMETERS.model_copy(update=update)
            return apply_changes(values, {key: derived_units.resolve_rate(values[key], star)})
    return values
