"""Conversion of plain text to LaTeX that requires no package."""

import re
import unicodedata
from decimal import Decimal
from functools import lru_cache

from spreadlayer.sweep.io.ascii_text import SUPERSCRIPTS

#: TeX has a command for each of these Greek letters.
_GREEK_LETTERS = "αβγδεζηθκλμνξπρστφχψωΓΔΘΛΠΣΦΨΩ"


def _to_greek_command(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return "\\" + (name.lower() if letter.islower() else name.capitalize())


_MATH_SYMBOLS = {
    **{letter: _to_greek_command(letter) for letter in _GREEK_LETTERS},
    "\\": r"\backslash", "<": "<", ">": ">", "|": "|", "°": r"^\circ", "×": r"\times", "−": "-",
    "±": r"\pm", "∝": r"\propto", "≈": r"\approx", "≤": r"\le", "≥": r"\ge", "√": r"\surd",
    "·": r"\cdot", "☉": r"_\odot", "Ṁ": r"\dot M", "ᵃ": "^a", "ᵇ": "^b",
}  # fmt: skip
_ESCAPES = {
    **{char: f"\\{char}" for char in "#$%&_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},  # after \\ these would be read as its options
    **{char: f"${math}$" for char, math in _MATH_SYMBOLS.items()},
    "~": r"\~{}", "^": r"\^{}", '"': "''", "`": "{`}", "–": "--", "ß": r"\ss{}", "’": "'",
    "…": r"\dots{}",
}  # fmt: skip
_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0308": '"'}
_SUBSCRIPTS = "₋₀₁₂₃₄₅₆₇₈₉"
_SCRIPT_PATTERN = re.compile(f"([{SUPERSCRIPTS}]+|[{_SUBSCRIPTS}]+)")
_SCRIPT_TO_ASCII = str.maketrans(SUPERSCRIPTS + _SUBSCRIPTS, 2 * "-0123456789")

_EXPONENT_PATTERN = r"(?<![\w.])(\d+(?:\.\d+)?)e([-+]?\d+)(?!\w)"
#: Matches a single-letter symbol. "a" counts only in "a =" and "a in f".
_SYMBOL_PATTERN = r"(?<![\w\\'{^$])([bfmtFLMQ]|a(?= =| in \$?f))(?![\w'}])"


@lru_cache(maxsize=4096)
def escape_latex(text: str) -> str:
    """Escape `text` for any TeX engine. An unsupported character becomes (U+XXXX)."""
    parts = _SCRIPT_PATTERN.split(unicodedata.normalize("NFC", " ".join(text.split())))
    return "".join(
        _typeset_script(part) if index % 2 else "".join(map(_escape_character, part))
        for index, part in enumerate(parts)
    )


@lru_cache(maxsize=4096)
def typeset_text(text: str) -> str:
    """Escape built-in text, and typeset its symbols and numbers in math mode."""
    pieces = re.split(r"((?<!\\)\$.*?\$)", escape_latex(text))
    for index in range(0, len(pieces), 2):
        piece = re.sub(_EXPONENT_PATTERN, _typeset_exponent, pieces[index])
        piece = re.sub(_SYMBOL_PATTERN, r"$\1$", piece)
        pieces[index] = re.sub(r"(?<![\w{}-])-(?=[\d$])", "$-$", piece)
    return re.sub(r"\$(\w|\\\w+|\\dot M)\$\$([_^][^$]*\$)", r"$\1\2", "".join(pieces))


@lru_cache(maxsize=4096)
def typeset_number(text: str) -> str:
    """Typeset a number, a range, an upper limit, or a value with its error or interval."""
    if match := re.fullmatch(r"(\S+) \((\S+?)(?:–| to )(\S+)\)", text):
        value, low, high = map(Decimal, match.groups())
        return f"${value}^{{+{high - value}}}_{{-{value - low}}}$"
    ends = []
    for end in re.split("(–| to )", text):
        math = re.sub(_EXPONENT_PATTERN, lambda match: _typeset_exponent(match).strip("$"), end)
        math = math.replace(" ± ", r"\pm").replace("< ", "<").replace("> ", ">")
        ends.append(f"${math}$" if re.search(r"\d", end) else end.replace("–", "--"))
    return "".join(ends)


def _typeset_exponent(match: re.Match[str]) -> str:
    factor = "" if match[1] == "1" else rf"{match[1]}\times"
    return f"${factor}10^{{{int(match[2])}}}$"


def _typeset_script(digits: str) -> str:
    return f"${'^' if digits[0] in SUPERSCRIPTS else '_'}{{{digits.translate(_SCRIPT_TO_ASCII)}}}$"


def _escape_character(char: str) -> str:
    letter, *accents = list(unicodedata.normalize("NFD", char))
    if char in _ESCAPES or (char.isascii() and char.isprintable()):
        return _ESCAPES.get(char, char)
    if letter.isascii() and letter.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{letter}}}"
    return f"(U+{ord(char):04X})"
