"""Classification of the columns of an observer's table by their headings.

A column is used only if every word of its heading is recognised, so that `spin_freq` or
`freq_width` is never read as the frequency.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters.parsing.quantity import normalise_typography

FLUX, LUMINOSITY, FREQUENCY, RMS = "flux", "luminosity", "frequency", "rms"
LOWER, UPPER = "lower", "upper"
UNITS = {FLUX: "erg/(s cm2)", LUMINOSITY: "erg/s", FREQUENCY: "Hz", RMS: ""}


def _build_word_lookup(**words: str) -> dict[str, str]:
    return {word: meaning for meaning, listed in words.items() for word in listed.split()}


_KINDS = _build_word_lookup(
    flux="flux fluxes fx fbol",
    luminosity="luminosity luminosities lum lumin lx lbol",
    frequency="frequency frequencies freq nu centroid fqpo",
    rms="rms amplitude amp",
)
#: Either one of twin QPOs or the side of an error.
_BRANCHES = _build_word_lookup(lower="lower low lo l", upper="upper up high hi u")
_SIDES = _build_word_lookup(lower="minus neg negative down", upper="plus pos positive")
_OTHERS = _build_word_lookup(
    error="err errs error errors e unc uncertainty sigma sig sd std stdev",
    unit="hz khz erg ergs s cm cm2 cgs pct percent",
    filler="qpo peak central x xray ray bol bolometric unabs unabsorbed obs observed mean of in "
    "on the total persistent frac fractional",
)
_SYMBOLS = {"ν": " nu ", "σ": " sigma ", "±": " err ", "+/-": " err ", "%": " pct ", "ℓ": " l "}
_POWER = re.compile(
    r"(?:[x×*/]\s*)?(?:(?<![\d.])1[ed]|(?<![\d.])10\s*(?:\^|\*\*)\s*)([+-]?\d+)", re.I
)
_BAND = re.compile(r"(\d+(?:\.\d+)?) ?[-_] ?(\d+(?:\.\d+)?)[ _]?kev", re.I)
_JOINED_ERROR_SUFFIX = re.compile(r"(flux|freq|lum|nu|rms|f|l)(err|error|pos|neg)\b")
#: The letter of an error's side, as in err_p, errm or nerr.
_SIDE_LETTER = re.compile(r"\berr(?:or)? ?([pmn])\b|\b([pmn]) ?err(?:or)?\b")
_PER_EDDINGTON = re.compile(r" ?/ ?L[_ ]*Edd$", re.I)


@dataclass(frozen=True)
class ColumnHeading:
    """A parsed column heading."""

    column: int
    text: str
    kind: str | None
    is_error: bool
    #: The lower/upper words in order, and the side from a word that only applies to errors.
    branches: tuple[str, ...]
    side: str | None
    unit: str
    #: A power of ten that multiplies the unit.
    scale: float | None
    band_kev: tuple[float, float] | None
    is_recognised: bool


@dataclass
class QuantityColumns:
    """A value column and its error columns by side; the key "" is a symmetric error."""

    value: ColumnHeading
    errors: dict[str, ColumnHeading] = field(default_factory=dict)


def parse_heading(column: int, name: str, unit: str) -> ColumnHeading:
    """Parse a heading. `unit` is the text in its brackets or in the unit row."""
    text = f"{name} ({unit})" if unit else name
    name, unit = strip_markup(name), strip_markup(unit)
    if not unit and _PER_EDDINGTON.search(name):
        name, unit = _PER_EDDINGTON.sub("", name), "Edd"
    band = _BAND.search(f"{name} {unit}")
    name, unit = _BAND.sub(" ", name), _BAND.sub(" ", unit).strip(" ,;")
    if unit.lower() in _BRANCHES or unit in ("+", "-") or _OTHERS.get(unit.lower()) == "filler":
        name, unit = f"{name} {unit}", ""
    # The bracket was part of the name, as in "flux (2-10 keV) (cgs)".
    unit = unit.rpartition(") (")[2] if ") (" in f" {unit}" else unit
    power = _POWER.search(f"{name} {unit}")
    name, unit = _POWER.sub(" ", name), _POWER.sub(" ", unit).strip(" *×")
    scale = 10.0 ** max(min(int(power[1]), 99), -99) if power else None
    if scaled_luminosity := re.fullmatch(r"L_?(3\d)", name.strip()):
        name, scale = "L", 10.0 ** int(scaled_luminosity[1])
    words = _split_words(name)
    unit = normalise_unit(unit or _extract_unit(words))
    kinds = {_KINDS[word] for word in words if word in _KINDS}
    if not kinds:
        kinds, words = _infer_kind_from_letter(name, words, unit)
    sides = [_SIDES[word] for word in words if word in _SIDES]
    is_error = bool(sides) or any(_OTHERS.get(word) == "error" for word in words)
    branches = tuple(_BRANCHES[word] for word in words if word in _BRANCHES)
    if not kinds and not is_error and (branches or "qpo" in words or "peak" in words):
        kinds = {FREQUENCY}
    all_words_known = all(word in _KINDS | _BRANCHES | _SIDES | _OTHERS for word in words)
    return ColumnHeading(
        column, text, min(kinds, default=None), is_error, branches, next(iter(sides), None), unit,
        scale, (float(band[1]), float(band[2])) if band else None,
        all_words_known and len(kinds) <= 1 and len(sides) <= 1 and (bool(kinds) or is_error),
    )  # fmt: skip


def strip_markup(text: str) -> str:
    """Replace TeX markup and typographic characters with plain text."""
    text = normalise_typography(text)
    text = text.replace(r"\times", "×").replace(r"\pm", "±").replace(r"\%", "%")
    text = re.sub(r"\\_", "_", text.replace(r"\odot", "☉"))
    text = re.sub(r"\\(?:mathrm|rm|text)\b|[${}]", "", text)
    return " ".join(re.sub(r"\\[,; ]?|~", " ", text).split())


def _split_words(name: str) -> list[str]:
    name = re.sub(r"(?i)khz[ _-]?(?=qpo)", "", name)  # "kHz QPO" names a QPO type, not a unit
    name = re.sub(r"(?i)(k?hz)", lambda match: f" {match[0].lower()} ", name)
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    for symbol, word in _SYMBOLS.items():
        name = name.replace(symbol, word)
    name = re.sub(r"(?<![a-z\d])-|-(?![a-z\d])", " minus ", name).replace("+", " plus ")
    name = _JOINED_ERROR_SUFFIX.sub(r"\1 \2", name.replace("_", " "))
    name = _SIDE_LETTER.sub(lambda match: "plus" if "p" in match.groups() else "minus", name)
    for digit, branch in (("1", LOWER), ("2", UPPER)):
        name = re.sub(rf"\b(nu|f|freq|frequency|qpo|rms) *{digit}\b", rf"\1 {branch}", name)
    return re.findall(r"[^\W_]+", re.sub(r"\b(s|cm)[ ^-]*(minus )?[12]\b", r"\1", name))


def _extract_unit(words: list[str]) -> str:
    """Return the unit with which a name such as flux_erg_s_cm2 ends."""
    if {"erg", "ergs"} & set(words):
        return UNITS[FLUX if {"cm", "cm2"} & set(words) else LUMINOSITY]
    aliases = {"hz": "Hz", "khz": "kHz", "pct": "%", "percent": "%", "cgs": "cgs"}
    return next((aliases[word] for word in words if word in aliases), "")


def normalise_unit(unit: str) -> str:
    aliases = {"hz": "Hz", "khz": "kHz", "fraction": "1", "per cent": "%", "pct": "%", "% rms": "%"}
    return aliases.get(unit.lower(), unit)


def _infer_kind_from_letter(name: str, words: list[str], unit: str) -> tuple[set[str], list[str]]:
    """Read L as luminosity, and f or F by its unit, or else by its case."""
    rest = [word for word in words if _OTHERS.get(word) != "error"]
    if rest[:1] not in (["f"], ["l"]) or (rest[0] == "l" and "L" not in name and not unit):
        return set(), words
    kind = LUMINOSITY
    if rest[0] == "f":
        is_flux = "F" in name or bool({"x", "bol"} & set(words))
        kind = FREQUENCY if "Hz" in unit or not (is_flux or unit) else FLUX
    words = list(words)
    words.remove(rest[0])
    return {kind}, words


def group_quantity_columns(
    headings: Sequence[ColumnHeading], source: str
) -> dict[tuple[str, str], QuantityColumns]:
    """Return the quantities, keyed by (kind, branch); the branch is lower, upper or ""."""
    quantities: dict[tuple[str, str], QuantityColumns] = {}
    value_headings = [other for other in headings if other.is_recognised and not other.is_error]
    for heading in value_headings:
        assert heading.kind is not None
        key = (heading.kind, "".join(heading.branches))
        has_unbranched = any(
            other.kind == heading.kind and not other.branches for other in value_headings
        )
        if key[1] and (has_unbranched or key[0] in (FLUX, LUMINOSITY) or len(heading.branches) > 1):
            raise SpreadlayerError(
                f"{source}: column {heading.text} may be an error, a bound or a second QPO; name "
                "errors as in freq_err_minus and freq_err_plus, and twins freq_lower and "
                "freq_upper"
            )
        if key in quantities:
            raise _build_duplicate_error(source, quantities[key].value, heading)
        quantities[key] = QuantityColumns(heading)
    preceding_key: tuple[str, str] | None = None
    for heading in _assign_vizier_sides(headings):
        if not heading.is_error:
            preceding_key = next(
                (key for key, quantity in quantities.items() if quantity.value is heading), None
            )
        elif heading.is_recognised and (
            owner := _find_error_owner(heading, preceding_key, quantities, source)
        ):
            errors, side = quantities[owner[0]].errors, owner[1]
            for other_side in errors:
                if "" in (side, other_side) or side == other_side:
                    raise _build_duplicate_error(source, errors[other_side], heading)
            errors[side] = heading
    for quantity in quantities.values():
        if len(quantity.errors) == 1 and "" not in quantity.errors:
            (one_sided,) = quantity.errors.values()
            raise SpreadlayerError(
                f"{source}: column {one_sided.text} is the error on one side only; add the other "
                "side, or name it as in freq_err"
            )
    twin_errors = [
        quantities[key].errors
        for key in ((FREQUENCY, LOWER), (FREQUENCY, UPPER))
        if key in quantities
    ]
    unnamed_errors = [
        other
        for errors in twin_errors
        for other in errors.values()
        if not (other.kind or other.branches)
    ]
    if unnamed_errors and not all(twin_errors):
        raise SpreadlayerError(
            f"{source}: column {unnamed_errors[0].column + 1} ({unnamed_errors[0].text}) may be "
            "the error of either twin; name it freq_lower_err or freq_upper_err"
        )
    return quantities


def _assign_vizier_sides(headings: Sequence[ColumnHeading]) -> list[ColumnHeading]:
    """Apply the VizieR convention: given both, e_Freq is the lower error and E_Freq the upper."""
    texts = {heading.text for heading in headings}
    return [
        replace(other, side=LOWER if other.text[0] == "e" else UPPER)
        if other.is_error and {f"e_{other.text[2:]}", f"E_{other.text[2:]}"} <= texts
        else other
        for other in headings
    ]


def _find_error_owner(
    error: ColumnHeading,
    preceding_key: tuple[str, str] | None,
    quantities: dict[tuple[str, str], QuantityColumns],
    source: str,
) -> tuple[tuple[str, str], str] | None:
    """Return an error column's quantity key and side. An unnamed one takes `preceding_key`."""
    kind, branches = error.kind or (preceding_key[0] if preceding_key else ""), list(error.branches)
    if (
        not error.kind
        and branches
        and (FREQUENCY, branches[0]) in quantities
        and (kind, "") in quantities
    ):
        raise SpreadlayerError(
            f"{source}: column {error.text} may be the error of the {kind} or of the "
            f"{branches[0]} frequency; name it as in flux_err_minus or freq_lower_err"
        )
    if branches and (kind, branches[0]) in quantities:
        key = (kind, branches.pop(0))
    elif preceding_key and preceding_key[0] == kind:
        key = preceding_key
    else:
        key = (kind, "")
    sides = [*branches, *filter(None, [error.side])]
    return (key, "".join(sides)) if key in quantities and len(sides) <= 1 else None


def _build_duplicate_error(
    source: str, first: ColumnHeading, second: ColumnHeading
) -> SpreadlayerError:
    return SpreadlayerError(
        f"{source}: columns {first.column + 1} ({first.text}) and {second.column + 1} "
        f"({second.text}) describe the same quantity; delete or rename one of them"
    )
