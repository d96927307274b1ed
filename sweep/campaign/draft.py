"""A campaign's keys by section. Later files and options override earlier ones."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from spreadlayer.core.parameters.parsing.fields import get_field_specs
from spreadlayer.core.parameters.parsing.keys import is_list, normalise_key
from spreadlayer.core.parameters.parsing.quantity import parse_number
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.campaign.axes import DERIVED, SETTABLE
from spreadlayer.sweep.campaign.converge import CONVERGE
from spreadlayer.sweep.campaign.entries import USER_KEY, ConfigEntry, ErrorCollector, read_keys
from spreadlayer.sweep.campaign.limits import FORMAT_VERSION

ANALYSIS = get_field_specs(AnalysisSettings)
SECTIONS = (
    "version", "output", "grid", "fixed", "runs", "replicas", "observers", "analysis", "converge",
)  # fmt: skip

#: Hints for valid keys in the wrong section.
MISPLACED_KEY_HINTS = {
    **dict.fromkeys((*SECTIONS, USER_KEY), "belongs at the top level; remove its indentation"),
    **dict.fromkeys(SETTABLE, "is a parameter; move it under grid or fixed"),
    **dict.fromkeys(ANALYSIS, "is a setting of the analysis; move it under analysis"),
    **{key: f"belongs under converge; move it there, or write converge.{key}" for key in CONVERGE},
    "model": "applies to the whole campaign; move it to the top level, or label a run with name",
    **dict.fromkeys(DERIVED, "is derived from continue_from; use that in an entry under runs"),
    **dict.fromkeys(("name", "continue_from"), "belongs to an entry under runs; move it there"),
    "mdot_edd": "write mdot, with the unit Edd: `mdot: 0.1 Edd`, or `mdot (Edd)` in a header",
    "band": "write min_hz and max_hz under analysis, or give an observer a band in keV",
}

#: The keys that set one `converge` setting from the command line.
_DOTTED = {f"converge.{name}": name for name in CONVERGE}

#: Setting one of these keys removes the other.
MUTUALLY_EXCLUSIVE_KEYS = {"mdot": "mdot_table", "mdot_table": "mdot"}


@dataclass
class CampaignDraft:
    """The entries of a campaign, not yet parsed.

    `varied` names the parameters that were written as axes. `forced` names those that also
    override the values of listed runs.
    """

    sections: dict[str, ConfigEntry] = field(default_factory=dict)
    parameters: dict[str, ConfigEntry] = field(default_factory=dict)
    analysis: dict[str, ConfigEntry] = field(default_factory=dict)
    varied: set[str] = field(default_factory=set)
    forced: set[str] = field(default_factory=set)
    converge: dict[str, ConfigEntry] = field(default_factory=dict)
    model: ConfigEntry | None = None

    def apply_layer(
        self, layer: ConfigEntry, errors: ErrorCollector, *, force: bool = False
    ) -> None:
        """Apply the keys of a file or an option, overriding earlier values."""
        _check_version(layer, errors)
        settable = (*SETTABLE, "model")
        known = (*SECTIONS, *settable, *ANALYSIS, *_DOTTED, USER_KEY)
        keys = read_keys(layer, known, errors, MISPLACED_KEY_HINTS)
        grid, fixed = (_read_section(keys, name, settable, errors) for name in ("grid", "fixed"))
        models = [{"model": part.pop("model")} for part in (grid, fixed, keys) if "model" in part]
        self.model = _merge_entries(errors, *models).get("model", self.model)
        for name, entry in fixed.items():
            if name != "mdot_table" and _is_axis(entry.value):
                errors.add_error(entry, "has several values; move it under grid")
        top_level = {name: entry for name, entry in keys.items() if name in SETTABLE}
        parameters = _merge_entries(errors, grid, fixed, top_level)
        replaced = {*parameters, *(MUTUALLY_EXCLUSIVE_KEYS.get(key, key) for key in parameters)}

        self.parameters = {k: v for k, v in self.parameters.items() if k not in replaced}
        self.parameters |= parameters
        self.varied = self.varied - replaced | grid.keys()
        self.varied |= {name for name, entry in top_level.items() if _is_axis(entry.value)}
        if force:
            self.forced |= replaced
        self.analysis |= _merge_entries(
            errors,
            _read_section(keys, "analysis", tuple(ANALYSIS), errors),
            {name: entry for name, entry in keys.items() if name in ANALYSIS},
        )
        self._apply_converge_keys(keys, errors)
        self.sections |= {name: entry for name, entry in keys.items() if name in SECTIONS}

    def get_forced_keys(self, *, is_continued: bool) -> set[str]:
        """A child must end after its parent, so one duration cannot be forced on both."""
        return self.forced - {"duration"} if is_continued else self.forced

    def _apply_converge_keys(self, keys: dict[str, ConfigEntry], errors: ErrorCollector) -> None:
        """A dotted key enables `converge`, and leaves the other settings unchanged."""
        dotted = {_DOTTED[name]: entry for name, entry in keys.items() if name in _DOTTED}
        nested = {}
        if "converge" in keys and isinstance(keys["converge"].value, Mapping):
            nested = read_keys(keys["converge"], CONVERGE, errors)
        self.converge |= _merge_entries(errors, nested, dotted)
        for entry in dotted.values():
            self.sections["converge"] = entry._replace(value=True, key="converge")


def _read_section(
    keys: dict[str, ConfigEntry], name: str, known: tuple[str, ...], errors: ErrorCollector
) -> dict[str, ConfigEntry]:
    return read_keys(keys[name], known, errors, MISPLACED_KEY_HINTS) if name in keys else {}


def _merge_entries(
    errors: ErrorCollector, *groups: dict[str, ConfigEntry]
) -> dict[str, ConfigEntry]:
    merged: dict[str, ConfigEntry] = {}
    for group in groups:
        for name, entry in group.items():
            if name in merged:
                errors.add_error(entry, f"is also given as {merged[name].key}; remove one")
            merged.setdefault(name, entry)
    return merged


def _is_axis(value: Any) -> bool:
    return isinstance(value, Mapping) or (is_list(value) and len(value) > 1)


def _check_version(layer: ConfigEntry, errors: ErrorCollector) -> None:
    """An unsupported version is fatal, since errors about its other keys would be misleading."""
    if not isinstance(layer.value, Mapping):
        return
    for key, value in layer.value.items():
        if normalise_key(key) == "version":
            entry = layer.create_child(key, value)
            if (version := errors.try_parse(entry, parse_number)) is None:
                errors.raise_if_any()
            elif version != FORMAT_VERSION:
                hint = "update spreadlayer" if version > FORMAT_VERSION else f"use {FORMAT_VERSION}"
                errors.raise_fatal(entry, f"expected {FORMAT_VERSION}, got {version:g}; {hint}")
