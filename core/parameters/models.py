"""The named sets of defaults that the key `model` selects, and the inference of an omitted `model`.

A model is resolved when the input is read. A run stores only the resolved values.
"""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, cast

from spreadlayer.core.parameters.parsing.fields import is_none, parse_choice

type ModelName = Literal["steady", "paper"]

#: The values of `paper` are the field defaults of `Parameters`, against which run ids are hashed.
MODEL_DEFAULTS: dict[ModelName, dict[str, Any]] = {
    "steady": {
        "equations": "complete",
        "sigma0": 1e4,
        "drag_coefficient": 1e-4,
        "depletion_time": 0.03,
        "keep_background": True,
        "turn_on": 0.01,
        "duration": 0.2,
    },
    "paper": {
        "equations": "paper",
        "sigma0": 1e8,
        "drag_coefficient": 0.0,
        "depletion_time": None,
        "keep_background": False,
        "turn_on": 0.03,
        "duration": 0.5,
    },
}

#: The default accretion rate, in solMass/yr.
DEFAULT_MDOT = 1e-3
#: Accretion rates above this, in solMass/yr, are the paper's artificially enhanced rates.
MAX_REAL_MDOT = 1e-7


def parse_model(value: Any) -> ModelName:
    return cast(ModelName, parse_choice(value, tuple(MODEL_DEFAULTS)))


def infer_model(peak_rates: Iterable[float], *, has_sink: bool, has_luminosity: bool) -> ModelName:
    """Infer the model of a set of runs from the peak rate of each, in solMass/yr.

    >>> infer_model([0, 2e-8], has_sink=False, has_luminosity=False)
    'steady'
    """
    if has_sink or has_luminosity or 0 < max(peak_rates, default=0) <= MAX_REAL_MDOT:
        return "steady"
    return "paper"


def get_peak_rate(values: Mapping[str, Any]) -> float:
    """Return the maximum rate of `mdot_table`, or `mdot` if there is no table."""
    if values.get("mdot_table") is None:
        return float(values.get("mdot", DEFAULT_MDOT))
    return max(float(rate) for _, rate in values["mdot_table"])


def select_run_defaults(
    model: ModelName | None, values: Mapping[str, Any], *, has_luminosity: bool
) -> dict[str, Any]:
    """Like `select_defaults`, but infer a `model` of None from `values`, in the fields' units."""
    if model is None:
        try:
            peak_rates = [get_peak_rate(values)]
        except TypeError, ValueError, OverflowError:
            peak_rates = []  # validation reports the malformed rate
        has_sink = values.get("depletion_time") is not None
        model = infer_model(peak_rates, has_sink=has_sink, has_luminosity=has_luminosity)
    return select_defaults(model, values)


def select_defaults(model: ModelName, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values that `model` sets for a new run, for the keys that are not `given`.

    Under either model a sink selects the complete equations, because the paper's do not conserve
    energy with one. Without a sink, `keep_background` is off.

    >>> select_defaults("paper", {"depletion_time": 0.03})["equations"]
    'complete'
    """
    defaults = dict(MODEL_DEFAULTS[model])
    if given.get("depletion_time", defaults["depletion_time"]) is None:
        defaults["keep_background"] = False
    else:
        defaults["equations"] = "complete"
    return {name: value for name, value in defaults.items() if name not in given}


def select_sink_defaults(
    previous: Mapping[str, Any], changes: Mapping[str, Any], *, keep_equations: bool = False
) -> dict[str, Any]:
    """Return the dependent defaults if `changes` add a sink to `previous`, or remove it.

    `keep_equations` is true if the `previous` equations were set explicitly.
    """
    if "depletion_time" not in changes:
        return {}
    defaults: dict[str, Any] = {}
    if is_none(changes["depletion_time"]):
        defaults["keep_background"] = False
    elif previous["depletion_time"] is None and not keep_equations:
        defaults["equations"] = "complete"
    return {name: value for name, value in defaults.items() if name not in changes}
