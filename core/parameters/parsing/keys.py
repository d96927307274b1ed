"""Key normalisation, and helpers for error messages about invalid keys and values."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any

from spreadlayer.core.errors import SpreadlayerError

#: Common synonyms of keys, which string similarity would not find. Used only for suggestions.
_SYNONYMS = {
    "accretion_rate": "mdot", "surface_density": "sigma0", "incl": "inclination",
    "i": "inclination", "tilt": "inclination", "nlat": "resolution", "n": "resolution",
    "res": "resolution", "tmax": "duration", "t_end": "duration", "time": "duration",
    "dt": "sample_interval", "spin": "spin_period", "period": "spin_period", "kappa": "opacity",
    "frequency": "spin_frequency", "nu": "spin_frequency", "spin_hz": "spin_frequency",
    "start": "from", "min": "from", "stop": "to", "max": "to", "num": "count", "scale": "spacing",
    "outdir": "output", "parameters": "fixed", "axes": "grid", "label": "name", "model": "name",
    "convergence": "converge", "tol": "tolerance", "resolution": "max_resolution", "cpu": "max_cpu",
    "max_time": "max_cpu", "disk": "disc", "l": "luminosity", "lum": "luminosity",
}  # fmt: skip

#: Alternative keys that specify a parameter through another quantity.
_ALIASES = {"spin_frequency": "spin_period", "luminosity": "mdot"}


class InvalidValueError(SpreadlayerError):
    """An invalid value. The message includes the fix, and the caller prepends the file and key."""


def is_list(value: Any) -> bool:
    """Whether `value` is a list, tuple, range or array."""
    if isinstance(value, str):
        return False
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def quote_value(value: Any) -> str:
    """Quote a value for a message, truncated and with control characters escaped."""
    if isinstance(value, Mapping):
        return "a mapping"
    if is_list(value):
        return "a list"
    text = str(value)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def normalise_key(key: Any) -> str:
    """Convert `Spin Period` or `spin-period` to `spin_period`."""
    return re.sub(r"[\s-]+", "_", unicodedata.normalize("NFKC", str(key)).strip().lower())


def resolve_alias(key: Any) -> str:
    return _ALIASES.get(normalise_key(key), normalise_key(key))


def suggest_key(word: str, known: Collection[str]) -> str:
    """Return a hint for a `word` that is not in `known`."""
    known = [*known, *(alias for alias, name in _ALIASES.items() if name in known)]
    if _SYNONYMS.get(word) in known:
        return f"did you mean {_SYNONYMS[word]}?"
    if matches := difflib.get_close_matches(word[:40], known, n=1, cutoff=0.6):
        return f"did you mean {matches[0]}?"
    if len(known) <= 12:
        return f"use one of {', '.join(known)}"
    return "remove it, or see docs/campaigns.md for the keys"
