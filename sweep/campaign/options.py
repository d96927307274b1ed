"""Command-line values, which have the same syntax as those in a campaign file."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.parameters import INITIAL_FILE_CONFLICT_HINT, Parameters, models
from spreadlayer.core.parameters.initial_state import InitialFile
from spreadlayer.core.parameters.parsing.derived_units import TargetLuminosity
from spreadlayer.core.parameters.parsing.keys import InvalidValueError, quote_value
from spreadlayer.core.parameters.parsing.quantity import parse_number
from spreadlayer.sweep.campaign import continuation
from spreadlayer.sweep.campaign.axes import PARAMETERS, AxisReader
from spreadlayer.sweep.campaign.draft import ANALYSIS
from spreadlayer.sweep.campaign.entries import ConfigEntry, ErrorCollector, read_keys
from spreadlayer.sweep.campaign.observers import read_observers
from spreadlayer.sweep.campaign.yaml_parser import parse_yaml

_NON_PARAMETER_HINTS = dict.fromkeys(
    (*ANALYSIS, "observers"), "is not a parameter of a run; give it when the run is analysed"
) | {"replicas": "is a key of a campaign; for one replica, use --seed"}


def parse_option_layer(
    assignments: Iterable[str], option: str, errors: ErrorCollector
) -> ConfigEntry:
    """Return `NAME=VALUE` strings as one mapping."""
    layer = ConfigEntry({}, option)
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        child = layer.create_child(name, text)
        if not equals or not name:
            errors.add_error(layer, f"{quote_value(assignment)} is not NAME=VALUE, as in mdot=1e-3")
        elif name in layer.value:
            errors.add_error(child, "is given twice; remove one")
        else:
            layer.value[name] = _parse_structured_value(child, errors)
    return layer


def _parse_structured_value(entry: ConfigEntry, errors: ErrorCollector) -> Any:
    """Parse lists and mappings as YAML. Other values stay text, so a path may contain # or :."""
    text = entry.value.strip()
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        text = text[1:-1]
    if text.startswith(("[", "{")):
        return parse_yaml(entry._replace(value=text), errors).value
    return text


def read_assignments(
    assignments: Iterable[str],
    read_initial: Callable[[Path], InitialFile] = InitialFile.from_path,
    option: str = "--set",
) -> dict[str, Any]:
    """Return the validated parameters and `model` of `NAME=VALUE` texts. Errors name `option`."""
    errors = ErrorCollector()
    layer = parse_option_layer(assignments, option, errors)
    keys = read_keys(layer, (*PARAMETERS, "model"), errors, _NON_PARAMETER_HINTS)
    values: dict[str, Any] = {}
    if "model" in keys:
        values["model"] = errors.try_parse(keys.pop("model"), models.parse_model)
    for name, axis in AxisReader(errors, [], read_initial).read_axes(keys).items():
        if len(axis.values) > 1:
            errors.add_error(axis.entry, "a run takes one value; use a campaign for several")
        elif axis.values:
            values[name] = axis.values[0]
    errors.raise_if_any()
    return values


def parse_assignments(
    assignments: Iterable[str], read_initial: Callable[[Path], InitialFile] = InitialFile.from_path
) -> Parameters:
    """Return the default parameters, overridden by `--set NAME=VALUE` options."""
    return _build_parameters({}, read_assignments(assignments, read_initial))


def build_continued_parameters(parent: Parameters, changes: Mapping[str, Any]) -> Parameters:
    """Return the parameters of a run that starts where `parent` ends, with `changes`."""
    if changes.get("initial_file") not in (None, parent.initial_file):
        raise InvalidValueError(f"--set: initial_file: {INITIAL_FILE_CONFLICT_HINT}")
    if "model" in changes:
        raise InvalidValueError("--set: model: a continued run inherits its defaults; remove it")
    values = continuation.get_inherited_values(parent)
    return _build_parameters(values | models.select_sink_defaults(values, changes), changes)


def _build_parameters(base: Mapping[str, Any], changes: Mapping[str, Any]) -> Parameters:
    values = continuation.apply_changes(base, changes)
    model = values.pop("model", None)
    has_luminosity = isinstance(values.get("mdot"), TargetLuminosity)
    try:
        values = continuation.resolve_units(values)
        values |= models.select_run_defaults(model, values, has_luminosity=has_luminosity)
        return Parameters(**values)
    except InvalidValueError as error:
        key = "luminosity" if has_luminosity else "mdot"
        raise InvalidValueError(f"--set: {key}: {error}") from None
    except ValidationError:
        errors = ErrorCollector()
        for key, message in Parameters.model_construct(**values).conflicts().items():
            errors.add_error(ConfigEntry(None, "--set", key), message)
        errors.raise_if_any()
        raise


def parse_observer(value: Any) -> Observer:
    """Return one observer, from `45` or `{colatitude: 45, relativistic: true, band: [2, 10]}`."""
    errors, entry = ErrorCollector(), ConfigEntry(value, "--observer")
    if isinstance(value, str):
        parsed = _parse_structured_value(entry._replace(key=quote_value(value)), errors)
        entry = entry._replace(value=parsed)
    observers = read_observers(entry, errors)
    if len(observers) > 1:
        errors.add_error(entry, "takes one observer; repeat the option for several")
    errors.raise_if_any()
    return observers[0]


def parse_seed(value: str) -> int:
    """Return the value of `--seed`."""
    try:
        return int(PARAMETERS["seed"].parse_value(value))
    except InvalidValueError as error:
        raise InvalidValueError(f"--seed: {error}") from None


def parse_quantity(value: Any, unit: str, key: str) -> float:
    """Return the value of the option `key` in `unit`, from text such as `3 ms`."""
    try:
        return parse_number(value, unit)
    except InvalidValueError as error:
        raise InvalidValueError(f"{key}: {error}") from None
