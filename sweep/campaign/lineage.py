"""The parent-child relations of runs, and the families and point names that follow from them."""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

from spreadlayer.core.parameters import RECORDING, Parameters
from spreadlayer.core.parameters.parsing.fields import format_compact
from spreadlayer.sweep.campaign.axes import LUMINOSITY_PREFIX
from spreadlayer.sweep.campaign.model import PlannedRun

#: `run_id` and the parameters of one run. A parameter may be absent from all records.
type RunRecord = Mapping[Any, Any]

#: The parameters in which the runs of one family may differ.
NON_PHYSICS_PARAMETERS = ("duration", "parent", "seed", *RECORDING)
#: A refinement starts later than its parent, and differs from it only in these and in `seed`.
_REFINEMENT_PARAMETERS = {"resolution", "perturbation"}


class RunLineage:
    """A refinement, which continues its parent with a finer grid or another seed or perturbation,
    is classified like its parent.
    """

    def __init__(self, runs: Sequence[RunRecord]):
        present = runs[0].keys() - NON_PHYSICS_PARAMETERS if runs else set()
        self._parameters = [name for name in Parameters.model_fields if name in present]
        # With `mdot_table`, `mdot` is only its mean over the run's duration.
        self.runs: list[RunRecord] = [
            {**run, "mdot": None} if run.get("mdot_table") else run for run in runs
        ]
        self._by_id = {run["run_id"]: run for run in self.runs}
        self._siblings: dict[Hashable, list[RunRecord]] = defaultdict(list)
        for run in self.runs:
            if run.get("parent"):
                self._get_siblings(run).append(run)
        self._roots: dict[str, RunRecord] = {}

    def assign_families(self, ignored: Collection[str]) -> dict[str, int]:
        """Return run id → a number, from 1, that is equal for runs that differ only in `ignored`.

        `NON_PHYSICS_PARAMETERS` may differ too. Children of two parents are one family only if
        they continue one model: at several resolutions, or each at its parent's rate.
        """
        keys = {run["run_id"]: self._compute_family_key(run, set(ignored)) for run in self.runs}
        # Parents of several resolutions that are continued at one resolution give one family each.
        resolutions = defaultdict(set)
        for run in self.runs:
            if (parent := self.get_parent(run)) and self.find_unrefined_ancestor(run) is run:
                resolutions[keys[run["run_id"]], *map(run.get, ignored)].add(parent["resolution"])
        ambiguous_keys = {key for (key, *_), values in resolutions.items() if len(values) > 1}
        numbers: dict[Hashable, int] = {}
        families = {}
        for run in self.runs:
            key, parent = keys[run["run_id"]], self.get_parent(self.find_unrefined_ancestor(run))
            resolution = parent["resolution"] if parent and key in ambiguous_keys else None
            families[run["run_id"]] = numbers.setdefault((key, resolution), len(numbers) + 1)
        return families

    def get_parent(self, run: RunRecord) -> RunRecord | None:
        return self._by_id.get(run.get("parent"))

    def find_unrefined_ancestor(self, run: RunRecord) -> RunRecord:
        """Return the nearest ancestor, or `run` itself, that is not a refinement."""
        root = run
        while (parent := self.get_parent(root)) and self._is_refinement(root, parent):
            root = self._roots.get(parent["run_id"], parent)
        self._roots[run["run_id"]] = root
        return root

    def _compute_family_key(self, run: RunRecord, ignored: set[str]) -> Hashable:
        """Return the run's origin and the values of its parameters, except those in `ignored`."""
        root = self.find_unrefined_ancestor(run)
        origin = root.get("parent")
        if parent := self.get_parent(root):
            is_same_rate = all(x["mdot"] == parent["mdot"] for x in self._get_siblings(root))
            origin = self._compute_family_key(
                parent, ignored if is_same_rate else ignored - {"mdot"}
            )
        values = {**root, "resolution": run.get("resolution")}
        return (origin, *(values[name] for name in self._parameters if name not in ignored))

    def _get_siblings(self, run: RunRecord) -> list[RunRecord]:
        """Return the children of the run's parent that differ from it only in `mdot` or `seed`."""
        return self._siblings[run["parent"], *(run[x] for x in self._parameters if x != "mdot")]

    def _is_refinement(self, run: RunRecord, parent: RunRecord) -> bool:
        """A run with siblings at other rates is grouped with those instead."""
        changed = {name for name in self._parameters if run[name] != parent[name]} - {"start_time"}
        siblings = self._get_siblings(run)
        return (
            changed <= _REFINEMENT_PARAMETERS
            and (bool(changed) or any(x.get("seed") != parent.get("seed") for x in siblings))
            and run["resolution"] >= parent["resolution"]
            and all(x["mdot"] == run["mdot"] for x in siblings)
        )


def build_point_names(
    runs: Mapping[str, PlannedRun], texts: Mapping[str, Mapping[str, str]]
) -> dict[str, str]:
    """Return run id → the unique name of its point: one family and rate, at any grid and seed.

    Parents precede their children in `runs`, and `texts` has for each run the input text of each
    given parameter. A name lists those that differ between points, or else the rate. A continued
    run with an earlier point's name adds its origin.
    """
    lineage = RunLineage([vars(run.parameters) | {"run_id": key} for key, run in runs.items()])
    point_numbers = lineage.assign_families(["resolution"])
    points: dict[int, RunRecord] = {}
    for run in lineage.runs:
        points.setdefault(point_numbers[run["run_id"]], run)
    point_texts = [texts[run["run_id"]] for run in points.values()]
    given_keys = set().union(*point_texts) - {"resolution", *NON_PHYSICS_PARAMETERS}
    varied_keys = [
        key
        for key in Parameters.model_fields
        if key in given_keys
        and len({run[key] for run in points.values()}) > 1
        and (key != "mdot" or len({text.get(key) for text in point_texts}) > 1)
    ]
    names: dict[int, str] = {}
    counts: Counter[str] = Counter()
    for (number, run), text in zip(points.items(), point_texts, strict=True):
        rate = text.get("mdot_table") if run["mdot"] is None else None
        rate = rate or format_rate_label(text.get("mdot") or format_compact(run["mdot"], 4))
        labels = [rate if key == "mdot" else text[key] for key in varied_keys if key in text]
        name = ", ".join(labels) or rate
        if counts[name] and (parent := lineage.get_parent(run)):
            origin = runs[parent["run_id"]].name or names[point_numbers[parent["run_id"]]]
            name += f", continued from {origin}"
        counts[name] += 1
        names[number] = name if counts[name] == 1 else f"{name} ({counts[name]})"
    return {run_id: names[number] for run_id, number in point_numbers.items()}


def format_rate_label(rate_text: str) -> str:
    """Return "mdot = 2e-8" for "2e-8", and a luminosity such as "L = 0.2 Edd" unchanged."""
    return rate_text if rate_text.startswith(LUMINOSITY_PREFIX) else f"mdot = {rate_text}"
