"""The expansion of axes and listed runs into distinct runs, and the inference of `model`."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from spreadlayer.core.parameters import MAX_SEED, RECORDING, Parameters, models
from spreadlayer.core.parameters.models import MAX_REAL_MDOT, ModelName
from spreadlayer.core.parameters.parsing.derived_units import TargetLuminosity
from spreadlayer.core.parameters.parsing.fields import format_compact
from spreadlayer.core.parameters.parsing.keys import InvalidValueError
from spreadlayer.core.parameters.power import STAR_KEYS
from spreadlayer.sweep.campaign import continuation
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.campaign.automatic_rates import AutomaticRate, AutomaticRateSelector
from spreadlayer.sweep.campaign.axes import ParameterAxis, iterate_combinations
from spreadlayer.sweep.campaign.continuation import apply_changes, resolve_units
from spreadlayer.sweep.campaign.entries import ConfigEntry, ErrorCollector
from spreadlayer.sweep.campaign.limits import MAX_RUNS
from spreadlayer.sweep.campaign.lineage import build_point_names
from spreadlayer.sweep.campaign.model import PlannedRun
from spreadlayer.sweep.campaign.run_list import ListedRun

#: The keys that determine a run's rate in solMass/yr, unless a luminosity does.
_RATE_KEYS = ("mdot", "mdot_table", "radius", "opacity")

#: The other keys on which a key's conflict depends. If one is invalid, the conflict is suppressed.
_CONFLICT_DEPENDENCIES = {
    "mdot": STAR_KEYS,
    "radius": ("mass",),
    "spin_period": ("mass", "radius"),
    "sample_interval": ("duration", "max_hz"),
    "duration": ("sample_interval",),
    "window": ("duration", "sample_interval", "max_hz"),
    "initial_file": ("eos", "initial_state"),
    "mode_degree": ("resolution",),
    "depletion_time": ("mdot", "mdot_table"),
    "keep_background": ("mdot", "mdot_table", "depletion_time"),
    "flicker_min_hz": ("flicker_max_hz",),
}


class _ExpandedRun(NamedTuple):
    """A run with its replica index, and the input text of each parameter that was given."""

    run: PlannedRun
    replica_index: int
    texts: Mapping[str, str]


class RunExpander:
    """Builds the runs. Parents must precede children, whose ids depend on the parents' ends."""

    def __init__(
        self,
        shared: dict[str, ParameterAxis],
        output: Path,
        errors: ErrorCollector,
        notes: list[str],
    ):
        self._shared, self._errors, self._notes = shared, errors, notes
        self._rate_selector = AutomaticRateSelector(output, notes)
        self._points: dict[ListedRun, list[_ExpandedRun]] = {}
        self.runs: dict[str, PlannedRun] = {}
        self.model: ModelName = "paper"
        #: For each key that the model sets in any run, the distinct values that it sets.
        self.model_defaults: dict[str, tuple[Any, ...]] = {}
        self._origins: dict[str, ListedRun] = {}
        self._rejected: list[tuple[Parameters, ListedRun]] = []

    def expand_runs(
        self,
        entries: list[ListedRun],
        defaults: dict[str, Any],
        model: ModelName | None,
        replicas: int,
    ) -> None:
        """Fill `runs`. `defaults` apply to omitted keys, and a `model` of None is inferred."""
        if self._exceeds_run_limit(entries, replicas):
            return
        self.model = model or _infer_model(self._shared, entries)
        texts: dict[str, Mapping[str, str]] = {}
        for listed in entries:
            self._points[listed] = list(self._iter_planned_runs(listed, defaults, replicas))
            for run, _, run_texts in self._points[listed]:
                self._add_run(run, listed)
                texts.setdefault(run.run_id, run_texts)
        for run_id, name in build_point_names(self.runs, texts).items():
            self.runs[run_id] = replace(self.runs[run_id], point_name=name)
            vars(self.runs[run_id])["run_id"] = run_id  # saves hashing the parameters again
        self._report_merged_runs()
        if model is None:
            runs = (run.parameters for run in self.runs.values())
            self._notes += _get_inference_notes(self.model, runs)

    def check_analysis(
        self, analysis: AnalysisSettings, settings: Mapping[str, ParameterAxis]
    ) -> None:
        """Record the conflicts between `analysis`, whose entries are `settings`, and each run."""
        valid = [(run.parameters, self._origins[run_id]) for run_id, run in self.runs.items()]
        for parameters, listed in valid + self._rejected:
            if conflicts := analysis.find_conflicts(parameters):
                self._record_conflicts(listed, conflicts, settings)

    def _record_conflicts(
        self, listed: ListedRun, conflicts: Mapping[str, str], settings: Mapping[str, ParameterAxis]
    ) -> None:
        """Record conflicts at their keys, except those caused by an invalid value."""
        axes = {**settings, **self._shared, **listed.axes}
        invalid = {name for name, axis in axes.items() if not axis.values}
        for key, message in conflicts.items():
            if invalid.isdisjoint((key, *_CONFLICT_DEPENDENCIES.get(key, ()))):
                is_inherited = listed.parent and key not in listed.axes and key not in settings
                if key in axes and not is_inherited:
                    self._errors.add_error(axes[key].entry, message)
                else:
                    self._errors.add_error(listed.entry.create_child(key, None), message)

    def _exceeds_run_limit(self, entries: list[ListedRun], replicas: int) -> bool:
        counts: dict[ListedRun | None, int] = {None: replicas}
        for listed in entries:
            axes = (_select_shared_axes(self._shared, listed) | listed.axes).values()
            size = math.prod(len(axis.values) or 1 for axis in axes)
            counts[listed] = min(counts[listed.parent] * size, 10**15)
        total = sum(counts.values()) - replicas
        if total > MAX_RUNS:
            count = f"{total:,}" if total < 10**15 else "more than 1e15"
            self._errors.add_error(
                ConfigEntry(None, entries[0].entry.source, "grid"),
                f"gives {count} runs, and the limit is {MAX_RUNS:,}; "
                f"{'lower replicas, ' * (replicas > 1)}shorten an axis or split the campaign",
            )
        return total > MAX_RUNS

    def _iter_planned_runs(
        self, listed: ListedRun, defaults: dict[str, Any], replicas: int
    ) -> Iterator[_ExpandedRun]:
        combinations = list(iterate_combinations(listed.axes))
        for start, base_texts, indices in self._iter_base_values(listed, defaults, replicas):
            for changes, index in product(combinations, indices):
                values = apply_changes(start, changes)
                values |= self._select_defaults(listed, start, changes)
                if index and (listed.parent is None or "seed" in changes):
                    # A seed above the maximum has been reported already.
                    values["seed"] = min(values.get("seed", 0) + index, MAX_SEED)
                texts = _merge_texts(base_texts, listed.axes, changes)
                if listed.parent and "mdot" not in changes and changes.keys() & STAR_KEYS:
                    texts.pop("mdot", None)  # the child inherits the rate in solMass/yr, not in Edd
                try:
                    if isinstance(rate := values.get("mdot"), AutomaticRate):
                        values["mdot"] = MAX_REAL_MDOT  # any valid rate, to validate the star
                        star = _build_parameters(values)
                        if self._errors.has_errors:  # the analysis takes too long to precede them
                            continue
                        values["mdot"] = self._rate_selector.select_rate(rate, star)
                        texts["mdot"] = format_compact(values["mdot"])
                    values = resolve_units(values)
                    run = PlannedRun(_build_parameters(values), listed.name, texts.get("mdot"))
                    yield _ExpandedRun(run, index, texts)
                except InvalidValueError as error:
                    key = "mdot_table" if values.get("mdot_table") else "mdot"
                    self._record_conflicts(listed, {key: str(error)}, {})
                except ValidationError:
                    self._reject_point(listed, values)

    def _select_defaults(
        self, listed: ListedRun, start: dict[str, Any], changes: dict[str, Any]
    ) -> dict[str, Any]:
        """Return the values that the model sets for one run, and record them."""
        if listed.parent is None:
            defaults = models.select_defaults(self.model, start | changes)
        else:
            is_given = self._is_given("equations", listed)
            defaults = models.select_sink_defaults(start, changes, keep_equations=is_given)
        for name, value in defaults.items():
            if value not in (recorded := self.model_defaults.get(name, ())):
                self.model_defaults[name] = (*recorded, value)
        return defaults

    def _is_given(self, name: str, listed: ListedRun | None) -> bool:
        """Whether the campaign gives `name` for this entry or for one of its ancestors."""
        while listed is not None and name not in listed.axes:
            listed = listed.parent
        return listed is not None or name in self._shared

    def _iter_base_values(
        self, listed: ListedRun, defaults: dict[str, Any], replicas: int
    ) -> Iterator[tuple[dict[str, Any], Mapping[str, str], Iterable[int]]]:
        """Yield each set of values that an entry overrides, with its texts and replica indices."""
        if listed.parent is None:
            axes = _select_shared_axes(self._shared, listed)
            for changes in iterate_combinations(axes):
                values = apply_changes(defaults, changes)
                yield values, _merge_texts({}, axes, changes), range(replicas)
            return
        for parent, index, texts in self._points[listed.parent]:
            end = continuation.compute_end_time(self.runs[parent.run_id].parameters)
            if end == continuation.compute_end_time(parent.parameters):
                yield continuation.get_inherited_values(parent.parameters), texts, [index]
            elif listed.continue_from is not None:
                self._errors.add_error(
                    listed.continue_from,
                    f"the parent is also requested with duration {format_compact(end)} s, and can "
                    "be continued only from its end; give it one duration",
                )

    def _reject_point(self, listed: ListedRun, values: dict[str, Any]) -> None:
        """Each value was validated individually, so the validation error is a conflict."""
        parameters = Parameters.model_construct(**values)
        conflicts = parameters.conflicts()
        self._record_conflicts(listed, conflicts, {})
        if conflicts.keys().isdisjoint({"duration", "sample_interval"}):
            self._rejected.append((parameters, listed))  # still checked against the analysis

    def _add_run(self, run: PlannedRun, listed: ListedRun) -> None:
        first = self.runs.setdefault(run.run_id, run)
        self._origins.setdefault(run.run_id, listed)
        if first is run:
            return
        a, b = first.parameters, run.parameters
        merged = {"duration": max(a.duration, b.duration)}
        for name in RECORDING:
            select_finest = min if name.endswith("interval") else max
            merged[name] = select_finest(getattr(a, name), getattr(b, name))
        self.runs[run.run_id] = PlannedRun(
            a.model_copy(update=merged),
            first.name or run.name,
            first.rate_as_typed or run.rate_as_typed,
        )

    def _report_merged_runs(self) -> None:
        points = [item.run for items in self._points.values() for item in items]
        distinct = len({run.parameters for run in points}) if len(points) > len(self.runs) else 0
        if distinct and distinct < len(points):
            self._notes.append("duplicate points run once")
        if distinct > len(self.runs):
            self._notes.append(
                "points that differ only in duration or output settings are merged into one run, "
                "with the longest duration and the finest output"
            )


def _select_shared_axes(
    shared: Mapping[str, ParameterAxis], listed: ListedRun
) -> dict[str, ParameterAxis]:
    """Return the shared axes that apply to an entry. A child inherits them from its parent."""
    return {} if listed.parent else {k: axis for k, axis in shared.items() if k not in listed.axes}


def _merge_texts(
    base: Mapping[str, str], axes: Mapping[str, ParameterAxis], changes: Mapping[str, Any]
) -> dict[str, str]:
    """Return `base` with the input texts of `changes`. A rate and a table replace each other."""
    texts = {**base, **{name: axes[name].source_texts[value] for name, value in changes.items()}}
    if changes.get("mdot_table") is not None:
        texts.pop("mdot", None)
    elif "mdot" in changes:
        texts.pop("mdot_table", None)
    return texts


def _build_parameters(values: dict[str, Any]) -> Parameters:
    parameters = Parameters.from_resolved(values)
    if parameters.mdot_table is None:
        return parameters
    # Validation copies the table; reusing the original saves memory in a large grid.
    return parameters.model_copy(update={"mdot_table": values["mdot_table"]})


def _infer_model(shared: Mapping[str, ParameterAxis], entries: list[ListedRun]) -> ModelName:
    """Return the one model of all runs. A shared value that every entry overrides is ignored."""
    run_axes = [_select_shared_axes(shared, run) | run.axes for run in entries]

    def get_values(name: str) -> Iterator[Any]:
        return (value for axes in run_axes if name in axes for value in axes[name].values)

    return models.infer_model(
        _iter_peak_rates(shared, entries),
        has_sink=any(value is not None for value in get_values("depletion_time")),
        has_luminosity=any(
            isinstance(x, TargetLuminosity | AutomaticRate) for x in get_values("mdot")
        ),
    )


def _get_inference_notes(model: ModelName, runs: Iterable[Parameters]) -> list[str]:
    """Return a note if the inferred `model` leaves a run with a `sigma0` unsuited to its rate."""
    sigma0 = models.MODEL_DEFAULTS[model]["sigma0"]
    rates = {models.get_peak_rate(vars(run)) for run in runs if run.sigma0 == sigma0}
    limit = f"{format_compact(MAX_REAL_MDOT)} solMass/yr"
    if model == "paper" and any(0 < rate <= MAX_REAL_MDOT for rate in rates):
        return [
            f"model: paper was inferred from the rates above {limit}. With its sigma0, the lower "
            "rates form no layer, and their peaks come from the initial perturbation; move them to "
            "a separate campaign"
        ]
    if model == "steady" and (max_rate := max(rates, default=0)) > MAX_REAL_MDOT:
        return [
            f"model: steady was inferred, and its defaults suit rates up to {limit}, but mdot "
            f"reaches {format_compact(max_rate, 3)}; lower mdot, or write model: paper"
        ]
    return []


def _iter_peak_rates(
    shared: Mapping[str, ParameterAxis], entries: list[ListedRun]
) -> Iterator[float]:
    """Yield the runs' peak rates in solMass/yr. `entries` has parents before their children."""
    points: dict[ListedRun, list[dict[str, Any]]] = {}
    for listed in entries:
        if listed.parent is None:
            starts = _combine_rate_axes(_select_shared_axes(shared, listed))
            starts = [apply_changes({}, start) for start in starts]
        else:
            starts = points[listed.parent]
        points[listed] = []
        for changes, start in product(_combine_rate_axes(listed.axes), starts):
            with suppress(InvalidValueError):  # the expansion reports an out-of-range rate
                points[listed].append(resolve_units(apply_changes(start, changes)))
        yield from map(models.get_peak_rate, points[listed])


def _combine_rate_axes(axes: Mapping[str, ParameterAxis]) -> list[dict[str, Any]]:
    return list(iterate_combinations({k: axis for k, axis in axes.items() if k in _RATE_KEYS}))
