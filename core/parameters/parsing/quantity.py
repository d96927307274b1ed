"""The parser of numbers with units. It imports astropy only if a unit needs conversion."""

import math
import re
import unicodedata
import warnings
from functools import lru_cache
from numbers import Real
from typing import Any, Self

from spreadlayer.core.parameters.parsing.keys import InvalidValueError, quote_value

#: Values are rounded to this many digits, so that 0.3 and 0.1 + 0.2 give the same run id.
SIGNIFICANT_DIGITS = 12

_MANTISSA = r"(?:\d+(?:_\d{3})*(?:\.\d*)?|\.\d+)"
_POWER = r"10\s*(?:\^|\*\*)\s*[({]?([+-]?\d+)[)}]?(?![\d.])"

#: 1e-3, 1d-3 or 1×10^-3, and the remaining text.
_NUMBER = re.compile(
    rf"([+-]?{_MANTISSA})(?:[eEdD]([+-]?\d+)|\s*[x×*·]\s*{_POWER})?\s*(.*)", re.ASCII | re.DOTALL
)
_BARE_POWER = re.compile(_POWER, re.ASCII)
_DENOMINATOR = re.compile(r"/\s*([1-9]\d{0,8})\s*(.*)", re.ASCII)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_SIGNS = str.maketrans({"−": "-", "–": "-", "‐": "-", "º": "°", "˚": "°"})

#: The Eddington rate and luminosity. They depend on the star, so astropy cannot convert them.
EDDINGTON = "Edd"
EDDINGTON_LUMINOSITY = "L_Edd"
#: The accepted names of each.
_EDDINGTON_ALIASES = {EDDINGTON: ("Edd", "Mdot_Edd"), EDDINGTON_LUMINOSITY: ("Edd", "L_Edd")}

#: Unit names that astropy does not accept, or accepts in one letter case only.
_UNIT_ALIASES = [
    (re.compile(pattern), unit)
    for pattern, unit in {
        r"(?i)\b(?:[mṀ]|mdot)[_ ]?edd(?:ington)?\b": "Mdot_Edd",
        r"(?i)\bl[_ ]?edd(?:ington)?\b": "L_Edd",
        r"(?i)\bedd(?:ington)?\b": "Edd",
        r"(?i)\bl_?(?:sun|sol|solar|☉|⊙)(?![a-z])": "solLum",
        r"(?i)\bergs?\b": "erg",
        r"(?i)\bm_?(?:sun|sol|solar|☉|⊙)(?![a-z])": "solMass",
        r"(?i)°|\bdeg(?:ree)?s?\b": "deg",
        r"(?i)\brad(?:ian)?s?\b": "rad",
        r"(?i)\bsec(?:ond)?s?\b": "s",
        r"(?i)\b(?:msec|milliseconds?)\b": "ms",
        r"(?i)\bmin(?:ute)?s?\b": "min",
        r"(?i)\b(?:hr|hour)s?\b": "h",
        r"(?i)\bdays?\b": "d",
        r"(?i)\b(?:yr|year)s?\b": "yr",
        r"(?i)\bhz\b": "Hz",
        r"(?i)\bkhz\b": "kHz",
        r"(?i)\bkev\b": "keV",
        r"(?i)\bμs\b": "us",
    }.items()
]

#: Units that are matched case-insensitively if the exact text is invalid. Lower-casing would turn
#: MPC into a milliparsec. MHZ is ambiguous and is rejected.
_CASE_INSENSITIVE_UNITS = {
    unit.lower(): unit
    for unit in "s ms us ns min h Myr m cm km pc kpc Mpc g kg solMass eV".split()  # noqa: SIM905
}

#: Fast path for common time units, which avoids importing astropy.
_SECONDS = {"ms": 1e-3, "min": 60.0, "h": 3600.0, "d": 86400.0}


def round_significant(value: float) -> float:
    """Round as `Parameters` does, so that range and duplicate checks use the stored value."""
    return float(f"{value:.{SIGNIFICANT_DIGITS}g}") + 0.0  # the sum turns -0.0 into 0.0


class NotANumberError(InvalidValueError):
    """A value is not a number, with or without a unit."""

    @classmethod
    def from_value(cls, value: Any, expected: str = "a value such as 1e-3") -> Self:
        return cls(f"{quote_value(value)} is not a number; use {expected}")


def parse_number(value: Any, unit: str = "") -> float:
    """Return a finite number in `unit`, from a number or from text with an optional unit."""
    if isinstance(value, Real) and not isinstance(value, bool):
        value = str(value)
    elif hasattr(value, "unit") and getattr(value, "isscalar", False):
        value = _format_astropy_quantity(value, unit)
    if not isinstance(value, str):
        raise NotANumberError.from_value(value)
    return _parse_number_text(value, unit)


def _format_astropy_quantity(quantity: Any, unit: str) -> str:
    """An inconvertible unit stays in the text, so that the text parser reports it."""
    try:
        return str(float(quantity.to_value(unit)))
    except ValueError, TypeError:
        return f"{quantity.value} {quantity.unit}"


def is_bare_number(text: str) -> bool:
    """Whether the text is a number with no unit after it."""
    match = _match_number(normalise_typography(text))
    if match and (fraction := _DENOMINATOR.fullmatch(match[4])):
        return not fraction[2]
    return match is not None and not match[4]


def extract_unit(value: Any) -> str:
    """Return the unit after a number, normalised, or an empty string."""
    match = _match_number(normalise_typography(str(value)))
    return _normalise_unit(match[4]) if match else ""


def _match_number(text: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(f"1×{text}" if _BARE_POWER.match(text) else text)


@lru_cache(maxsize=4096)
def _parse_number_text(raw_text: str, unit: str) -> float:
    text = normalise_typography(raw_text)
    if re.fullmatch(r"(?i)[+-]?\.?(nan|inf|infinity|∞)\b.*", text):
        raise InvalidValueError(
            f"{quote_value(raw_text)} is not a finite number; use a finite value"
        )
    match = _match_number(text)
    if match is None:
        raise NotANumberError.from_value(raw_text)
    mantissa, exponent, power, suffix = match.groups()
    number = float(f"{mantissa}e{exponent or power or 0}")
    if number == 0 and float(mantissa) != 0:
        raise InvalidValueError(
            f"{quote_value(raw_text)} is too small for a float; check the exponent"
        )
    if fraction := _DENOMINATOR.fullmatch(suffix):
        number, suffix = number / int(fraction[1]), fraction[2]
    if "," in suffix or re.match(r"[-+.:;\d]", suffix):
        raise InvalidValueError(
            f"{quote_value(raw_text)} is not a single number; use a decimal point, no thousands "
            "separators, and [1, 2] for a list"
        )
    if suffix and suffix != unit:
        number *= _get_conversion_factor(suffix, unit)
    if not math.isfinite(number):
        raise InvalidValueError(
            f"{quote_value(raw_text)} is too large for a float; check the exponent"
        )
    return round_significant(number)


def normalise_typography(text: str) -> str:
    """Replace typeset signs, spaces and superscripts by their ASCII equivalents."""
    if text.isascii():
        return text.strip()
    text = _SUPERSCRIPT.sub(lambda match: f"^{match[0]}", text).translate(_SIGNS)
    return unicodedata.normalize("NFKC", text).translate(_SIGNS).strip()


@lru_cache(maxsize=256)
def _normalise_unit(raw_text: str) -> str:
    for pattern, word in _UNIT_ALIASES:
        raw_text = pattern.sub(word, raw_text)
    return raw_text


@lru_cache(maxsize=256)
def _get_conversion_factor(raw_text: str, unit: str) -> float:
    normalised = _normalise_unit(raw_text)
    try:
        return _compute_astropy_factor(raw_text, normalised, unit)
    except InvalidValueError:
        recased = re.sub(
            "[A-Za-z]+",
            lambda word: _CASE_INSENSITIVE_UNITS.get(word[0].lower(), word[0]),
            normalised,
        )
        if recased == normalised:
            raise
        return _compute_astropy_factor(raw_text, recased, unit)


def _compute_astropy_factor(raw_text: str, normalised: str, unit: str) -> float:
    if normalised == unit:
        return 1.0
    if normalised == "%" and not unit:
        return 0.01
    if normalised.endswith(EDDINGTON) and unit in _EDDINGTON_ALIASES:
        if normalised.removeprefix("%").strip() in _EDDINGTON_ALIASES[unit]:
            return 0.01 if normalised.startswith("%") else 1.0
        raise InvalidValueError(
            f"incompatible unit {quote_value(raw_text)}; write Edd, under mdot for the Eddington "
            "rate or under luminosity for the Eddington luminosity"
        )
    if unit == "s" and normalised in _SECONDS:
        return _SECONDS[normalised]

    from astropy import units  # slow to import

    hint = f"use {unit} or an equivalent unit" if unit else "use a dimensionless number"
    if unit == "solMass/yr" and re.search("erg|W|solLum", normalised):
        hint += ", or write luminosity instead of mdot"
    try:
        # astropy would also accept numeric factors, such as (2), and unbounded exponents.
        if len(normalised) > 40 or re.search(r"^[^a-zA-Zμ%]|\d{3}", normalised):
            raise ValueError(normalised)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", units.UnitsWarning)
            return float(units.Unit(normalised).to(unit))
    except units.UnitConversionError:
        raise InvalidValueError(f"incompatible unit {quote_value(raw_text)}; {hint}") from None
    except ValueError, TypeError, ArithmeticError:
        raise InvalidValueError(f"unknown unit {quote_value(raw_text)}; {hint}") from None
