"""The settings of a cluster, as read from cluster_profiles/cluster.yaml."""

import difflib
import re
import shlex
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters.parsing.keys import InvalidValueError
from spreadlayer.core.parameters.parsing.quantity import is_bare_number, parse_number
from spreadlayer.core.storage.filesystem.access import path_exists
from spreadlayer.sweep.launch.installed import LOCAL_PROFILES, PROFILES
from spreadlayer.sweep.launch.slurm.commands import parse_time

FORMAT_VERSION = 1
SETTINGS_FILE = LOCAL_PROFILES / "cluster.yaml"


class ClusterSettings(BaseModel):
    """The keys of cluster.yaml. Times are in s."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    account: str | None = None
    partition: str | None = None
    longest_job: float = Field(86400.0, ge=60)
    checkpoint_interval: float = Field(300.0, gt=0)
    max_queued_jobs: int | None = Field(None, ge=1)
    measure_in_queue: bool = False
    whole_cores: bool = False
    farm_ranks: int = Field(16, ge=2)
    farm_launcher: str | None = None

    @field_validator("farm_launcher")
    @classmethod
    def _validate_command(cls, text: str | None) -> str | None:
        return text if text and shlex.split(text) else None


_REQUIREMENTS = {
    "account": "must be a single name, or empty",
    "partition": "must be a single name, or empty",
    "longest_job": "must be >= 1 min, with a unit (90 min, 24 h, 2 d) or as 24:00:00",
    "checkpoint_interval": "must be > 0 s, with a unit, such as 300 s or 10 min",
    "max_queued_jobs": "must be an integer >= 1, or empty",
    "measure_in_queue": "must be true or false",
    "whole_cores": "must be true or false",
    "farm_ranks": "must be an integer >= 2",
    "farm_launcher": "must be a command that accepts -n, such as mpiexec, or empty",
}


def load_cluster(path: Path | None = None) -> ClusterSettings:
    """Read the working directory's settings, or else the installed ones."""
    if path is None:
        path = SETTINGS_FILE if path_exists(SETTINGS_FILE) else PROFILES / SETTINGS_FILE.name
    values = _read_settings(path)
    if (version := values.pop("version", str(FORMAT_VERSION))) != str(FORMAT_VERSION):
        raise SpreadlayerError(
            f"{path}: version: expected {FORMAT_VERSION}, got {version}; update spreadlayer"
        )
    time_keys = values.keys() & {"longest_job", "checkpoint_interval"}
    seconds = {key: _parse_seconds(values[key]) for key in time_keys}
    try:
        return ClusterSettings.model_validate(values | seconds)
    except ValidationError as error:
        keys = dict.fromkeys(str(detail["loc"][0]) for detail in error.errors())
        messages = "; ".join(f"{key}: {_describe_error(key, values.get(key))}" for key in keys)
        raise SpreadlayerError(f"{path}: {messages}") from None


def _read_settings(path: Path) -> dict[str, Any]:
    """Return the non-empty values, as strings: YAML would parse 24:00:00 as an integer."""
    import yaml

    from spreadlayer.sweep.io.textfile import read_text

    try:
        values = yaml.load(read_text(path), Loader=yaml.BaseLoader) or {}
    except yaml.YAMLError as error:
        raise SpreadlayerError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(values, dict):
        raise SpreadlayerError(f"{path}: expected a mapping; write one `key: value` on each line")
    return {
        key.lower().replace("-", "_"): value
        for key, value in values.items()
        if value not in ("", "~", "null")
    }


def _parse_seconds(value: object) -> float | None:
    """Return a time in s; None if it is invalid or ambiguous, such as `24` or `24:00`."""
    text = re.sub(r"(?<![a-z])m$", "min", str(value).strip().lower())  # m would be metres
    if text.count(":") == 2:
        return parse_time(text)
    try:
        return None if is_bare_number(text) else parse_number(text, "s")
    except InvalidValueError:
        return None


def _describe_error(key: str, value: object) -> str:
    if key in _REQUIREMENTS:
        return f"{_REQUIREMENTS[key]}; got {value!r}"
    suggestions = difflib.get_close_matches(key, _REQUIREMENTS, n=1)
    hint = suggestions[0] if suggestions else f"one of {', '.join(_REQUIREMENTS)}"
    return f"unknown key; use {hint}"
