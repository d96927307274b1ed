"""Replacement of mathematical symbols, for terminals and ASCII formats."""

import re

SUPERSCRIPTS = "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"
_ASCII_REPLACEMENTS = {
    " g cm⁻²": " g/cm2", "M☉": "Msun", "Ṁ": "mdot", "Σ₀": "sigma0", "α": "alpha", "±": "+/-",
    "–": "-", "−": "-", "°": " deg", "∝": "~", "ᵃ": "^a", "ᵇ": "^b", "≈": "~", "×": "x",
    "ρ": "rho", "Σ": "Sigma", "γ": "gamma", "Π": "Pi", "π": "pi",
}  # fmt: skip


def to_ascii(text: str) -> str:
    """Replace the symbols in `_ASCII_REPLACEMENTS` and superscripts with ASCII."""
    for symbol, replacement in _ASCII_REPLACEMENTS.items():
        text = text.replace(symbol, replacement)
    to_digits = str.maketrans(SUPERSCRIPTS, "-0123456789")
    return re.sub(f"[{SUPERSCRIPTS}]+", lambda match: "^" + match[0].translate(to_digits), text)
