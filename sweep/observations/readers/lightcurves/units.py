"""Unit conversion for the time and brightness columns."""

import re

from spreadlayer.core.parameters.parsing.keys import InvalidValueError
from spreadlayer.core.parameters.parsing.quantity import is_bare_number, parse_number

POWER, FLUX = "erg/s", "erg/(s cm2)"

#: Lower-case words that state a time unit in a column name.
TIME_UNIT_WORD = re.compile(
    r"[mµμunk]?s|[muk]?sec|secs|(milli|micro|nano)?seconds?|min(utes?)?|hr?|hours?|d(ays?)?"
    r"|[mbh]?jd"
)
#: Those that `parse_number` does not accept.
_TIME_UNIT_ALIASES = {"usec": "us", "microseconds": "us", "nanoseconds": "ns", "ksec": "ks"}
_TIME_UNIT_ALIASES |= dict.fromkeys(("mjd", "jd", "bjd", "hjd"), "d")


def get_seconds_per_unit(unit: str) -> float | None:
    """Return the length of `unit` in s, or None if it is not a time unit."""
    word = unit.strip().lower()
    if TIME_UNIT_WORD.fullmatch(word) and unit.strip() != "Ms":
        unit = _TIME_UNIT_ALIASES.get(word, word)
    return get_conversion_factor(unit, "s")


def get_conversion_factor(unit: str, target: str) -> float | None:
    """Return the factor from `unit`, such as "10^37 erg/s", to `target`; None if incompatible."""
    unit = re.sub(r"^10(?=[+-]\d)", "1e", unit.strip())  # CDS notation: 10-11W/m2
    unit = re.sub(r"^1? ?/ ?([a-z]+)$", r"\1^-1", unit)
    if target and is_bare_number(unit):  # `parse_number` would assume the unit `target`
        return None
    try:
        return parse_number(unit if re.match(r"\.?\d", unit) else f"1e0 {unit}", target)
    except InvalidValueError:
        return None
