"""Descriptions of the star and the model for captions."""

import pandas as pd

from spreadlayer.core.parameters import RECORDING, Parameters
from spreadlayer.sweep.presentation.formatting import format_cell

_STAR_PARAMETERS = ("mass", "radius", "spin_period")
_ALWAYS_LISTED = ("sigma0", "inclination")
_NEVER_LISTED = {
    *_STAR_PARAMETERS, "mdot", "resolution", "duration", "parent", "start_time", "sample_interval",
    "equations", "keep_background",
}  # fmt: skip
_EQUATIONS = "The models follow the equations of Abolmasov, Nättilä & Poutanen (2020)"
_SETTING_DESCRIPTIONS = {
    ("equations", "paper"): f"{_EQUATIONS}.",
    ("equations", "complete"): f"{_EQUATIONS}, completed so as to conserve energy.",
    ("keep_background", True): "Without accretion they would keep a surface density of Σ₀.",
}


def describe_star(runs: pd.DataFrame) -> str:
    """Return "a neutron star of 1.6 M☉ and 11 km that spins at 620 Hz", or "" if it is unknown."""
    if runs.empty or not all(name in runs for name in _STAR_PARAMETERS):
        return ""
    spins = (1 / runs["spin_period"].astype(float)).fillna(0)
    has_several_stars = len(runs[list(_STAR_PARAMETERS)].drop_duplicates()) > 1
    stars, verb = ("neutron stars", "spin") if has_several_stars else ("a neutron star", "spins")
    motion = f"that {verb} at {_format_values(spins)} Hz" if spins.any() else "at rest"
    mass, radius = _format_values(runs["mass"]), _format_values(runs["radius"])
    return f"{stars} of {mass} M☉ and {radius} km {motion}"


def find_shared_settings(runs: pd.DataFrame) -> list[str]:
    """Return the parameters that are equal in all runs, and non-default or in `_ALWAYS_LISTED`."""
    names = []
    for name, default in Parameters():
        if name in runs and name not in {*_NEVER_LISTED, *RECORDING}:
            values = runs[name].drop_duplicates()
            if len(values) == 1 and values.notna().all():
                names += [name] * (name in _ALWAYS_LISTED or bool(values.iloc[0] != default))
    return names


def describe_shared_settings(runs: pd.DataFrame) -> list[str]:
    """Return the entries of `_SETTING_DESCRIPTIONS` that apply to all runs."""
    return [
        text for (name, value), text in _SETTING_DESCRIPTIONS.items() if set(runs[name]) == {value}
    ]


def _format_values(values: pd.Series) -> str:
    texts = list(dict.fromkeys(format_cell(float(value), 4) for value in sorted(set(values))))
    return " or ".join(texts) if len(texts) <= 2 else f"{texts[0]}–{texts[-1]}"
