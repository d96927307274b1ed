"""Support for the run files and checkpoints of earlier releases.

Files are upgraded in memory, and rewritten in the current format only when their run is resumed.
Status queries import this module, so the physics and SHTns are imported lazily.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters import FIRST_SCHEME, SCHEME, Parameters
from spreadlayer.core.parameters.models import MODEL_DEFAULTS
from spreadlayer.core.quantities import BUDGETS
from spreadlayer.core.storage import header
from spreadlayer.core.storage.header import Floats, RunData, RunHeader

#: The solver digest of a run whose release recorded none.
UNKNOWN_DIGEST = "unknown"
FIRST_SCHEME_DEFECT = "damps resolved flow and so shifts luminosity and frequency"

#: The conserved totals of two runs are comparable only if these parameters are equal.
_TOTALS_DEPEND_ON = ("radius", "spin_period", "equations", "eos")


def parse_header(attributes: Mapping[str, Any], path: Path) -> RunHeader:
    """Parse a header of any supported format version. Version 1 lacks the parameter `scheme`."""
    if attributes.get("format") != header.FORMAT_NAME:
        raise SpreadlayerError(f"{path} is not a spreadlayer run file; specify another path")
    if attributes["format_version"] > header.FORMAT_VERSION:
        raise SpreadlayerError(
            f"{path} has format version {attributes['format_version']}, but this spreadlayer "
            f"reads up to version {header.FORMAT_VERSION}; update spreadlayer"
        )
    values = {"scheme": FIRST_SCHEME, **json.loads(attributes["parameters"])}
    try:
        parameters = Parameters.from_resolved(values)
    except ValidationError as error:
        details = error.errors()[0]
        key = ".".join(map(str, details["loc"])) or "parameters"
        raise SpreadlayerError(
            f"{path} contains an unsupported parameter ({key}: {details['msg']}); "
            "use the version that wrote it, or a later one"
        ) from error
    return RunHeader.from_attributes({"solver_digests": UNKNOWN_DIGEST, **attributes}, parameters)


def find_former_defaults(changes: dict[str, tuple[Any, Any]], *, has_sink: bool) -> list[str]:
    """Return the settings that revert `changes`, or none unless each is a changed default.

    `changes` maps a parameter name to its stored and its requested value.
    """
    former = MODEL_DEFAULTS["paper"] | {"scheme": FIRST_SCHEME}
    current = MODEL_DEFAULTS["steady"] | {"scheme": SCHEME}
    if any(key not in former or (former[key], current[key]) != changes[key] for key in changes):
        return []
    explicit_keys = [key for key in changes if key == "scheme" or (key == "equations" and has_sink)]
    model = ["model=paper"] if len(explicit_keys) < len(changes) else []
    return [*model, *(f"{key}={former[key]}" for key in explicit_keys)]


def compute_snapshot_thickness(run: RunData) -> Floats:
    """Return max H/R at each `snapshot_time`. Releases up to 0.3.0 lack the series `thickness`."""
    from spreadlayer.core.numerics.maps import compute_max_thickness
    from spreadlayer.core.numerics.sphere import Sphere

    sphere = Sphere(run.parameters.resolution)
    snapshots = map(run.snapshot, range(len(run.snapshot_time)))
    return np.array([compute_max_thickness(run.parameters, sphere, item) for item in snapshots])


def compute_restart_errors(child: RunData, parent: RunData) -> dict[str, float]:
    """Return each budget's error at the start of `child`: the parent's maximum plus truncation.

    The solver records the same, but releases up to 0.4.0 omitted the truncation error. The result
    is empty if `parent` does not contain that sample, or if the totals are not comparable.
    """
    from spreadlayer.core.physics.conservation import compute_budget_errors

    new, old = child.parameters, parent.parameters
    index = header.compute_sample_index(old, new.start_time)
    if old.run_id != new.parent or index >= len(parent.time) or not len(child.time):
        return {}
    errors = np.array([parent.series(f"{name}_error")[: index + 1].max() for name in BUDGETS])
    if new.l_max < old.l_max or new.m_max < old.m_max:
        differs = any(getattr(new, name) != getattr(old, name) for name in _TOTALS_DEPEND_ON)
        if differs or new.eos == "polytropic":  # a polytrope's energy depends on more parameters
            return {}
        errors += compute_budget_errors(_read_totals(child, 0), _read_totals(parent, index))
    return {f"{name}_error": float(error) for name, error in zip(BUDGETS, errors, strict=True)}


def _read_totals(run: RunData, index: int) -> list[float]:
    """Return the mass, the components of J/R and the energy at sample `index`, in cgs."""
    from spreadlayer.core.physics.scales import Scales

    mass, momentum, energy = (run.series(name, index, index + 1)[0] for name in BUDGETS)
    return [mass, *momentum / Scales(run.parameters).length, energy]
