"""The `observers` of a campaign."""

from collections.abc import Mapping
from typing import Any

from spreadlayer.core.observing.observer import MISSING_COLATITUDE_MESSAGE, SETTINGS, Observer
from spreadlayer.core.parameters.parsing.quantity import parse_number
from spreadlayer.sweep.campaign.entries import ConfigEntry, ErrorCollector, read_keys
from spreadlayer.sweep.campaign.limits import MAX_OBSERVERS

DEFAULT_OBSERVERS = tuple(Observer(colatitude) for colatitude in (0, 45, 90, 180))


def read_observers(section: ConfigEntry, errors: ErrorCollector) -> tuple[Observer, ...]:
    """Return the distinct observers, in input order."""
    if not section.list_items() or (isinstance(section.value, str) and not section.value):
        errors.add_error(section, "is empty; give at least one colatitude, or remove it")
        return ()
    observers: dict[Observer, None] = {}
    for item in section.list_items():
        observers |= dict.fromkeys(filter(None, _parse_observer_item(item, errors)))
        if len(observers) > MAX_OBSERVERS:
            errors.add_error(section, f"has more than {MAX_OBSERVERS} observers; list fewer")
            break
    return tuple(observers)


def _parse_observer_item(item: ConfigEntry, errors: ErrorCollector) -> list[Observer | None]:
    keys = {"colatitude": item}
    if isinstance(item.value, Mapping):
        keys = read_keys(item, ("colatitude", *SETTINGS), errors)
    settings: dict[str, Any] = {
        field: errors.try_parse(keys[key], parse)
        for key, (field, parse) in SETTINGS.items()
        if key in keys
    }
    if "colatitude" not in keys or not keys["colatitude"].list_items():
        errors.add_error(item, MISSING_COLATITUDE_MESSAGE)
        return []
    return [
        errors.try_parse(angle, lambda value: Observer(parse_number(value, "deg"), **settings))
        for angle in keys["colatitude"].list_items()
    ]
