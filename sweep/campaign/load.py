"""Loading of a validated `Campaign` from files and options."""

import re
from collections.abc import Iterable, Mapping, Sequence
from copy import copy, deepcopy
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.parameters import MAX_SEED
from spreadlayer.core.parameters.models import ModelName, parse_model
from spreadlayer.core.parameters.parsing.fields import FieldSpec
from spreadlayer.core.parameters.parsing.keys import InvalidValueError, normalise_key
from spreadlayer.core.parameters.parsing.paths import parse_path
from spreadlayer.core.storage.filesystem.access import is_file, path_exists, stat_path
from spreadlayer.core.storage.filesystem.io_retry import StorageError, is_disk_error
from spreadlayer.sweep.campaign import plausibility_checks, stored_runs
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.campaign.axes import AxisReader, ParameterAxis
from spreadlayer.sweep.campaign.converge import (
    ConvergeSettings,
    iter_steady_state_conflicts,
    read_converge,
)
from spreadlayer.sweep.campaign.draft import ANALYSIS, CampaignDraft
from spreadlayer.sweep.campaign.entries import USER_KEY, ConfigEntry, ErrorCollector
from spreadlayer.sweep.campaign.expand import RunExpander
from spreadlayer.sweep.campaign.initial_files import read_initial_file
from spreadlayer.sweep.campaign.limits import MAX_FILE_BYTES, MAX_REPLICAS
from spreadlayer.sweep.campaign.model import Campaign, PlannedRun
from spreadlayer.sweep.campaign.observers import DEFAULT_OBSERVERS, read_observers
from spreadlayer.sweep.campaign.options import parse_option_layer
from spreadlayer.sweep.campaign.points import FIRST_RESOLUTION, LONGITUDE_RATIO, expand_points
from spreadlayer.sweep.campaign.run_list import ListedRun, read_listed_runs
from spreadlayer.sweep.campaign.shipped import resolve_campaign_path
from spreadlayer.sweep.campaign.yaml_parser import parse_yaml
from spreadlayer.sweep.io.textfile import read_text

#: The default of `replicas` under `converge`. Without it, the default is 1.
CONVERGE_REPLICAS = 4
_REPLICAS = FieldSpec("replicas", int, False, "", {"ge": 1, "le": MAX_REPLICAS})


def load_campaign(
    path: str | Path, overrides: Mapping[str, Any] | Iterable[str] | None = None
) -> Campaign:
    """Read a campaign file. Raise `SpreadlayerError`, listing every error, if it is invalid.

    `overrides`, a mapping or `KEY=VALUE` strings, replace the file's values. Bare
    numbers have the units of `Parameters`, such as s and solMass/yr, and text may name others.
    If the output directory contains runs that the campaign created under other defaults, they are
    returned, and the first of `notes` names the lines that a sweep requires.

    >>> campaign = load_campaign("campaign.yaml", {"resolution": [64, 96], "duration": "80 ms"})
    >>> [(run.parameters.resolution, run.parameters.duration) for run in campaign.runs]
    [(64, 0.08), (96, 0.08)]
    """
    errors = ErrorCollector()
    return _build_campaign(read_draft(path, overrides, errors), Path(path), errors)


def read_draft(
    path: str | Path, overrides: Mapping[str, Any] | Iterable[str] | None, errors: ErrorCollector
) -> CampaignDraft:
    """Return the entries of a campaign file with `overrides`, before their values are parsed."""
    if isinstance(overrides, Mapping):
        options = ConfigEntry(overrides, "overrides")
    else:
        options = parse_option_layer(overrides or (), "--set", errors)
    return _read_files([Path(path)], options, errors)


def load_campaign_from_mapping(mapping: Mapping[str, Any], source: str | Path) -> Campaign:
    """Return the campaign that a file at `source` would give if it contained `mapping`."""
    errors, draft = ErrorCollector(), CampaignDraft()
    draft.apply_layer(ConfigEntry(mapping, Path(source)), errors)
    return _build_campaign(draft, Path(source), errors)


def load_campaign_from_snakemake(
    configfiles: Sequence[str | Path], entries: Sequence[str] | None, default: str | Path
) -> Campaign:
    """Return the campaign of Snakemake's `--configfile` files and raw `--config` entries.

    The files are read again here, because Snakemake's `config` drops duplicate keys and parses
    064 as octal. `--config campaign=FILE` also names a file, and `default` is used if none is
    named.
    """
    errors = ErrorCollector()
    paths = _list_snakemake_files(configfiles, entries, default)
    skipped_keys = {"campaign", USER_KEY}
    assignments = [e for e in entries or () if normalise_key(e.split("=")[0]) not in skipped_keys]
    draft = _read_files(paths, parse_option_layer(assignments, "--config", errors), errors)
    return _build_campaign(draft, paths[0], errors)


def load_user_config(
    configfiles: Sequence[str | Path], entries: Sequence[str] | None, default: str | Path
) -> dict[str, Any]:
    """Return `{"user": value}` from a campaign file that Snakemake does not read itself, or `{}`.

    The arguments are those of `load_campaign_from_snakemake`. Scalars have YAML's own types.
    """
    path = _list_snakemake_files(configfiles, entries, default)[0]
    if path in map(Path, configfiles):
        return {}
    text = read_text(resolve_campaign_path(path), max_bytes=MAX_FILE_BYTES)
    if USER_KEY not in parse_yaml(ConfigEntry(text, path), ErrorCollector()).value:
        return {}
    # As in `parse_yaml`, a no-break space may indent a key or follow its colon.
    text = re.sub(r"(?m)^\s+|:\s", lambda match: match[0].replace("\xa0", " "), text)
    try:
        return {USER_KEY: next(filter(None, yaml.full_load_all(text)))[USER_KEY]}
    except (yaml.YAMLError, ValueError) as error:
        reason = getattr(error, "problem", error)
        raise SpreadlayerError(f"{path}: user: {reason}; use plain YAML values") from None


def _list_snakemake_files(
    configfiles: Sequence[str | Path], entries: Sequence[str] | None, default: str | Path
) -> list[Path]:
    paths = [Path(path) for path in configfiles]
    for key, _, value in (entry.partition("=") for entry in entries or ()):
        if normalise_key(key) == "campaign":
            try:
                paths.insert(0, parse_path(value))
            except InvalidValueError as error:
                raise InvalidValueError(f"--config: {key}: {error}") from None
    return paths or [Path(default)]


def _read_files(paths: list[Path], options: ConfigEntry, errors: ErrorCollector) -> CampaignDraft:
    draft = CampaignDraft()
    for path in paths:
        text = read_text(resolve_campaign_path(path), max_bytes=MAX_FILE_BYTES)
        layer = parse_yaml(ConfigEntry(text, path), errors)
        if not isinstance(layer.value, dict) or not layer.value:
            errors.raise_fatal(layer, "is not a campaign; add keys such as `grid:` and `fixed:`")
        draft.apply_layer(layer, errors)
    draft.apply_layer(options, errors, force=True)
    return draft


def _build_campaign(draft: CampaignDraft, source: Path, errors: ErrorCollector) -> Campaign:
    """Expand the campaign, under the defaults of its stored runs if those differ."""
    output = Path("results", source.stem)
    entry = draft.sections.get("output", ConfigEntry(None, source, "output"))
    if "output" in draft.sections:
        output = errors.try_parse(entry, parse_path) or output
    if errors.try_parse(entry._replace(value=output), _check_output_directory) is None:
        output = Path("results", source.stem)

    def expand_with(settings: stored_runs.Settings) -> Campaign:
        draft_copy = CampaignDraft(**{name: copy(value) for name, value in vars(draft).items()})
        errors_copy = deepcopy(errors)
        draft_copy.apply_layer(ConfigEntry(settings, source), errors_copy)
        return _expand_draft(draft_copy, source, output, errors_copy)

    given_keys = draft.parameters.keys() | ({"model"} if draft.model else set())
    try:
        campaign = expand_with({})
    except SpreadlayerError as error:
        if is_disk_error(error) or not (
            stored := stored_runs.match_stored_defaults(None, output, given_keys, expand_with)
        ):
            raise
        return expand_points(stored)
    if stored := stored_runs.match_stored_defaults(campaign, output, given_keys, expand_with):
        campaign = stored
    elif "scheme" in given_keys:
        campaign = stored_runs.block_other_scheme(campaign)
    return expand_points(campaign)


def _expand_draft(
    draft: CampaignDraft, source: Path, output: Path, errors: ErrorCollector
) -> Campaign:
    sections = draft.sections
    notes: list[str] = []
    observers = DEFAULT_OBSERVERS
    if "observers" in sections:
        observers = read_observers(sections["observers"], errors)
    settings = {key: _read_setting(key, entry, errors) for key, entry in draft.analysis.items()}
    analysis = _build_analysis(settings, errors)

    reader = AxisReader(errors, notes, lambda path: read_initial_file(path, output, notes))
    shared = reader.read_axes(draft.parameters)
    expander = RunExpander(shared, output, errors, notes)
    whole_grid = [ListedRun(ConfigEntry(None, source), {})]
    entries = read_listed_runs(draft, reader) if "runs" in sections else whole_grid
    defaults = _get_recording_defaults(observers)
    converge = None
    if "converge" in sections:
        converge = read_converge(sections["converge"], draft.converge, errors, notes)
    if converge is not None:
        given_keys = {*draft.parameters, *(key for entry in entries for key in entry.axes)}
        if given_keys.isdisjoint({"resolution", "scheme"}):
            defaults["longitude_ratio"] = LONGITUDE_RATIO
        defaults["resolution"] = min(FIRST_RESOLUTION, converge.max_resolution)
    replicas = CONVERGE_REPLICAS if converge else 1
    if "replicas" in sections:
        replicas = errors.try_parse(sections["replicas"], _REPLICAS.parse_value) or 1
    _check_seed_range([shared, *(entry.axes for entry in entries)], replicas, errors)
    model = _read_campaign_model(draft, errors)
    expander.expand_runs(entries, defaults, model, 1 if converge else replicas)
    expander.check_analysis(analysis, settings)
    runs = tuple(expander.runs.values())
    errors.raise_if_any()  # the checks below would treat an invalid value as omitted
    if converge is not None:
        _check_converge(converge, draft, runs, errors)
    _check_steady_starts(draft, runs, source, errors)
    notes += plausibility_checks.collect_campaign_warnings(runs, observers)
    return Campaign(
        source,
        output,
        runs,
        observers,
        analysis,
        tuple(notes),
        converge,
        model=expander.model,
        model_defaults=expander.model_defaults,
        replicas=replicas,
    )


def _check_seed_range(
    axis_sets: list[dict[str, ParameterAxis]], replicas: int, errors: ErrorCollector
) -> None:
    for axis in (axes["seed"] for axes in axis_sets if "seed" in axes):
        if max(axis.values, default=0) > (limit := MAX_SEED - replicas + 1):
            message = f"{replicas} replicas would exceed the largest seed, {MAX_SEED}"
            errors.add_error(axis.entry, f"{message}; use at most {limit}")


def _read_campaign_model(draft: CampaignDraft, errors: ErrorCollector) -> ModelName | None:
    if draft.model is None:
        return None
    items = draft.model.list_items()
    if len(items) != 1:
        errors.add_error(draft.model, "a campaign has one model; write steady or paper")
        return None
    return errors.try_parse(items[0], parse_model)


def _check_converge(
    converge: ConvergeSettings,
    draft: CampaignDraft,
    runs: tuple[PlannedRun, ...],
    errors: ErrorCollector,
) -> None:
    section = draft.sections["converge"]
    for run in runs:
        for message in iter_steady_state_conflicts(run.parameters):
            errors.add_error(section, message)
    seeds = {run.point_name: run.parameters.seed for run in runs}
    if any(run.parameters.seed != seeds[run.point_name] for run in runs):
        errors.add_error(
            draft.parameters.get("seed", section),
            "under converge, a point takes only its first seed; give one seed, and set replicas",
        )
    if (coarsest := min(run.parameters.resolution for run in runs)) > converge.max_resolution:
        errors.add_error(
            draft.converge.get("max_resolution", section),
            f"allows {converge.max_resolution} latitudes, but the runs start with {coarsest}; "
            "raise max_resolution, or lower resolution",
        )
    errors.raise_if_any()


def _check_steady_starts(
    draft: CampaignDraft, runs: tuple[PlannedRun, ...], source: Path, errors: ErrorCollector
) -> None:
    """Solve for `initial_state: steady` of layers that do not radiate, which often have none."""
    for run in runs:
        parameters = run.parameters
        key = "eos" if parameters.eos == "polytropic" else "cooling"
        is_radiating = parameters.cooling and key != "eos"
        if parameters.initial_state != "steady" or run.parent or is_radiating:
            continue
        from spreadlayer.core.stability import steady_state  # loads SciPy

        try:
            steady_state.solve_steady_layer(parameters)
        except steady_state.NoSteadyLayerError:
            errors.raise_fatal(
                draft.parameters.get("initial_state", ConfigEntry(None, source, "initial_state")),
                f"no steady layer was found at mdot = {parameters.mdot:g} solMass/yr with "
                f"`{key}: {str(getattr(parameters, key)).lower()}`, which disables radiation; "
                f"remove {key}, or use initial_state corotating",
            )


def _check_output_directory(output: Path) -> Path:
    """Return `output`. Raise if a file or a dangling link prevents the creation of run files."""
    try:
        for path in (*reversed(output.parents), output, output / "runs"):
            if is_file(path):
                raise InvalidValueError(f"{path} is a file; specify a directory")
            if not path_exists(path) and stat_path(path, follow_links=False):
                raise InvalidValueError(
                    f"{path} is a symbolic link to {path.resolve()}, which does not exist; "
                    "create that directory, or remove the link"
                )
    except StorageError as error:
        if is_disk_error(error) or not isinstance(cause := error.__cause__, OSError):
            raise
        raise InvalidValueError(f"is inaccessible ({cause.strerror}); use another path") from None
    return output


def _read_setting(name: str, entry: ConfigEntry, errors: ErrorCollector) -> ParameterAxis:
    values = errors.try_parse(entry, lambda value: (ANALYSIS[name].parse_value(value),))
    return ParameterAxis(entry, values or ())


def _build_analysis(settings: dict[str, ParameterAxis], errors: ErrorCollector) -> AnalysisSettings:
    """Rejected `settings` are emptied, and take their defaults."""
    values = {name: axis.values[0] for name, axis in settings.items() if axis.values}
    try:
        return AnalysisSettings(**values)
    except ValidationError as error:
        detail, band = error.errors()[0], AnalysisSettings.model_construct(**values)
        if detail["loc"]:
            name, message = str(detail["loc"][0]), detail["msg"]
        elif "min_hz" in values:  # the band is the only check of several fields
            name, message = "min_hz", f"use less than max_hz = {band.max_hz:g}"
        else:
            name, message = "max_hz", f"use more than min_hz = {band.min_hz:g}"
        errors.add_error(settings[name].entry, message)
        settings[name] = settings[name]._replace(values=())
        return _build_analysis(settings, errors)


def _get_recording_defaults(observers: tuple[Observer, ...]) -> dict[str, Any]:
    if not any(observer.needs_surface for observer in observers):
        return {}
    from spreadlayer.core.observing.surface import DEFAULT_DEGREE  # loads NumPy

    return {"surface_degree": DEFAULT_DEGREE}
