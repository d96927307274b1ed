"""Completion markers: the small files by which Snakemake knows which jobs are done.

Snakemake deletes the outputs of a job before it starts and when it fails, so a run file cannot be
an output. Each step writes a marker instead, with the digest of its inputs (see `io.cache`). The
run files remain authoritative: `reconcile_markers` updates the markers before any job is planned.

A step computes its digest before it reads its inputs, so any later change makes it stale.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.storage.filesystem.access import (
    list_directory,
    list_files_recursively,
    path_exists,
    remove_file,
)
from spreadlayer.core.storage.filesystem.atomic import write_text
from spreadlayer.core.storage.filesystem.io_retry import is_disk_error, read_bytes
from spreadlayer.core.storage.provenance import compute_solver_digest
from spreadlayer.core.storage.run_file.status import read_run_state
from spreadlayer.sweep.campaign.points import CampaignPoint, load_points
from spreadlayer.sweep.io import cache
from spreadlayer.sweep.io.cache import Scope, compute_input_digest
from spreadlayer.sweep.launch.job_plan import JobPlan

FORMAT_VERSION = 1

#: A run with one of these statuses is not simulated again: a numerical failure would recur.
FINAL_STATUSES = ("complete", "failed")

#: The status of a run that could not be simulated, as on a full disk. The next sweep retries it.
ERROR = "error"

#: The stages that write results. Each reads the outputs of the previous one.
STAGES = ("gathered", "derived", "reported")

#: The report also reads these outputs of `compare` and `stability`.
ON_DEMAND_FILES = ("comparison.csv", "stability.csv")

#: The fields of a plan, apart from `analysis`, on which the measurements or decisions depend.
_SETTINGS = ("observers", "converge", "replicas")


@dataclass(frozen=True)
class CompletionMarker:
    """A step's outcome. `stamp` is its input digest, and `files` has the digests of its outputs.

    `causes` has a digest for each input of the gathered tables, by the description of its change.
    """

    stamp: str
    status: str = "complete"
    reason: str = ""
    format_version: int = FORMAT_VERSION
    files: dict[str, str | None] = field(default_factory=dict)
    causes: dict[str, str] = field(default_factory=dict)


@dataclass
class RoundMarker:
    """The output of the checkpoint `plan_round`. Without `plan_path`, the sweep has no more jobs.

    `point_ids` are the points with jobs. `errors` has the reason for each that cannot be measured.
    """

    number: int
    point_ids: list[str]
    plan_path: str | None = None
    errors: dict[str, str] = field(default_factory=dict)

    def load_plan(self) -> JobPlan | None:
        return JobPlan.load(Path(self.plan_path)) if self.plan_path else None


class CompletionMarkerStore:
    """The markers of one plan. Those of rounds and their ladders are valid for one sweep.

    With `read_only`, queries and `reconcile_markers` change no file.
    """

    def __init__(self, plan: JobPlan, read_only: bool = False):
        self.plan = plan
        self._read_only = read_only
        #: The markers that `reconcile_markers` found stale or missing.
        self.stale_paths: list[Path] = []
        self.tables_path = self.get_stage_marker_path("gathered")
        self._rounds_directory = plan.state_directory / "rounds"

    def get_run_marker_path(self, run_id: str, round_index: int | str | None = None) -> Path:
        """`round_index` defaults to the plan's."""
        directory = self._get_round_directory(round_index) or self.plan.state_directory
        return directory / "simulated" / f"{run_id}.json"

    def get_farm_marker_path(self, round_index: int | str | None = None) -> Path:
        return (self._get_round_directory(round_index) or self.plan.state_directory) / "farmed"

    def get_round_marker_path(self, index: int | str) -> Path:
        return self._rounds_directory / f"{index}.json"

    def _get_round_directory(self, index: int | str | None) -> Path | None:
        index = self.plan.round_index if index is None else index
        return None if index is None else self._rounds_directory / str(index)

    def get_measure_marker_path(self, batch: str) -> Path:
        return self.plan.state_directory / "measured" / f"{batch}.json"

    def get_stage_marker_path(self, stage: str) -> Path:
        return self.plan.state_directory / f"{stage}.json"

    def read_run_marker(self, run_id: str) -> CompletionMarker | None:
        return _read_marker(self.get_run_marker_path(run_id))

    def read_round_marker(self, index: int) -> RoundMarker | None:
        try:
            return RoundMarker(**json.loads(read_bytes(self.get_round_marker_path(index))))
        except FileNotFoundError:
            return None

    def record_round(self, index: int, marker: RoundMarker) -> None:
        write_text(self.get_round_marker_path(index), json.dumps(asdict(marker)))

    def record_run(self, run_id: str, status: str, reason: str = "") -> None:
        marker = self._build_run_marker(run_id, status, reason)
        _write_marker(self.get_run_marker_path(run_id), marker)

    @contextmanager
    def record_measurements(self, batches: Iterable[str]) -> Iterator[None]:
        """Record that the body has measured the runs of `batches`."""
        digests = {
            batch: self._compute_analysis_digest(
                map(self._compute_task_digest, self.plan.batches[batch])
            )
            for batch in batches
        }
        yield
        for batch, digest in digests.items():
            _write_marker(self.get_measure_marker_path(batch), CompletionMarker(digest))

    def snapshot_stage_inputs(self, stage: str) -> CompletionMarker:
        """Return the marker for `record_stage`. Call this before `stage` reads its inputs."""
        digest = self._compute_stage_digest(stage, map(self._compute_task_digest, self.plan.tasks))
        return CompletionMarker(digest, causes=self._compute_causes() if stage == STAGES[0] else {})

    def record_stage(self, stage: str, inputs: CompletionMarker, file_names: Iterable[str]) -> None:
        """Record that `stage` has written `file_names` into the output directory from `inputs`."""
        marker = replace(inputs, files=self._compute_file_digests(file_names))
        _write_marker(self.get_stage_marker_path(stage), marker)

    def is_stage_current(self, stage: str) -> bool:
        """Return whether the files of `stage` match its direct inputs, which may be stale."""
        digest = self._compute_stage_digest(stage, map(self._compute_task_digest, self.plan.tasks))
        return self._is_marker_current(self.get_stage_marker_path(stage), digest)

    def are_results_current(self, stages: Sequence[str] = STAGES) -> bool:
        """Return whether every task is finished, and each of `stages` is current."""
        if not all(path_exists(self.get_stage_marker_path(stage)) for stage in stages):
            return False  # before any run file is read
        are_finished = all(map(self.mark_if_finished, self.plan.tasks))
        return are_finished and all(map(self.is_stage_current, stages))

    def compute_results_digest(self) -> str | None:
        """Return the digest of all that a summary depends on; None if the tables are stale."""
        if not self.are_results_current(STAGES[:2]):
            return None
        output, last_stage = self.plan.output, STAGES[-1]
        inputs = (
            [_read_marker(self.get_stage_marker_path(stage)) for stage in STAGES],
            self.is_stage_current(last_stage),
            self._compute_file_digests(ON_DEMAND_FILES),
            sorted(list_directory(output / "outdated")),
        )
        return compute_input_digest(Scope.PRESENTATION, output, compute_solver_digest(), inputs)

    def describe_stale_tables(self) -> str | None:
        """Return why the gathered tables are stale, if so. Unfinished runs may have advanced."""
        marker = _read_marker(self.tables_path)
        if marker is None or not marker.causes:
            return "no sweep or gather of this version has completed them"
        for cause, digest in self._compute_causes().items():
            if marker.causes.get(cause) != digest:
                return cause
        for name, file_digest in self._compute_file_digests(marker.files).items():
            if marker.files[name] != file_digest:
                return f"{name} was modified or removed"
        return None

    def reconcile_markers(self) -> tuple[str, ...]:
        """Remove stale markers, add those of runs that were finished outside the workflow, and
        return the ids of the pending runs.
        """
        digests = {run_id: self._update_run_marker(run_id) for run_id in self.plan.tasks}
        pending = dict.fromkeys(run_id for run_id, digest in digests.items() if digest is None)
        if pending and self.plan.has_points:
            paths = list_files_recursively(self._rounds_directory)
        else:
            paths = [*map(self.get_run_marker_path, pending)]
            paths += [self.get_farm_marker_path()] if pending else []
        for path in paths:
            self._invalidate_marker(path)
        if self.plan.round_index is not None:
            return tuple(pending)
        is_stale = bool(pending)
        for batch, run_ids in self.plan.batches.items():
            path = self.get_measure_marker_path(batch)
            if pending.keys() & run_ids or not self._is_marker_current(
                path, self._compute_analysis_digest(map(digests.get, run_ids))
            ):
                is_stale = True
                self._invalidate_marker(path)
        for stage in STAGES:
            path = self.get_stage_marker_path(stage)
            if is_stale or not self._is_marker_current(
                path, self._compute_stage_digest(stage, digests.values())
            ):
                is_stale = True
                self._invalidate_marker(path)
        return tuple(pending)

    def _invalidate_marker(self, path: Path) -> None:
        self.stale_paths.append(path)
        if not self._read_only:
            remove_file(path)

    def mark_if_finished(self, run_id: str) -> bool:
        """Return whether a run has a final status, and if so ensure that it has a marker."""
        return self._update_run_marker(run_id) is not None

    def _update_run_marker(self, run_id: str) -> str | None:
        """Ensure that a finished task has a current marker and return its digest, or else None."""
        if self.plan.has_points:
            return self._compute_task_digest(run_id) if self._points[run_id].outcome else None
        marker = self.read_run_marker(run_id)
        is_final = marker and marker.status in FINAL_STATUSES
        if marker and is_final and marker.stamp == self._compute_task_digest(run_id):
            return marker.stamp
        if (outcome := self._read_final_status(run_id)) is None:
            return None
        marker = self._build_run_marker(run_id, *outcome)
        if not self._read_only:
            _write_marker(self.get_run_marker_path(run_id), marker)
        return marker.stamp

    def _read_final_status(self, run_id: str) -> tuple[str, str] | None:
        """Return the status and the reason of a finished task, or None if it is unfinished."""
        task = self.plan.tasks[run_id]
        if task.ladder:  # only its job can tell whether it has measured the runs
            return None
        try:
            state = read_run_state(self.plan.get_run_path(run_id), task.duration, verify=True)
        except SpreadlayerError as error:
            if is_disk_error(error):
                raise
            return None  # the run's job reports the error
        return (state.status, state.reason) if state.status in FINAL_STATUSES else None

    @cached_property
    def _points(self) -> dict[str, CampaignPoint]:
        return {point.first_run.run_id: point for point in load_points(self.plan.to_campaign())}

    def _build_run_marker(self, run_id: str, status: str, reason: str) -> CompletionMarker:
        digest = self._compute_task_digest(run_id) if status in FINAL_STATUSES else ""
        return CompletionMarker(digest, status, reason)

    def _compute_task_digest(self, run_id: str) -> str:
        """Return the digest of a task's runs and decisions. No source change repeats a run."""
        plan = self.plan
        point = self._points[run_id] if plan.has_points else None
        specs = point.specs.values() if point else plan.tasks[run_id].ladder
        durations = {x.run_id: x.duration for x in specs} or {run_id: plan.tasks[run_id].duration}
        runs = [
            (x, duration, self._compute_run_digest(plan.get_run_path(x)))
            for x, duration in durations.items()
        ]
        return compute_input_digest(None, runs, *(point.rounds if point else ()))

    def _compute_run_digest(self, path: Path) -> str:
        return cache.compute_run_digest(path, self.plan.output, read_only=self._read_only)

    def _compute_analysis_digest(self, task_digests: Iterable[str | None], *inputs: object) -> str:
        settings = self.plan.model_dump_json(include={"analysis", *_SETTINGS})
        return compute_input_digest(Scope.ANALYSIS, settings, list(task_digests), inputs)

    def _compute_stage_digest(self, stage: str, task_digests: Iterable[str | None]) -> str:
        if stage == "gathered":
            return self._compute_analysis_digest(task_digests, self.plan.model, self._list_runs())
        previous = _read_marker(self.get_stage_marker_path(STAGES[STAGES.index(stage) - 1]))
        inputs = previous and (previous.stamp, previous.files)
        if stage == "derived":  # it formats tables, but no figure and no page
            formatters = cache.compute_source_digest("sweep/presentation", ("figures", "report"))
            return compute_input_digest(Scope.ANALYSIS, inputs, formatters)
        on_demand_digests = self._compute_file_digests(ON_DEMAND_FILES)
        return compute_input_digest(Scope.PRESENTATION, inputs, on_demand_digests)

    def _list_runs(self) -> list[tuple[str, list[str | None], dict[str, object]]]:
        """A sweep reads its own copy of an initial file, whose content is part of the run id."""
        return [
            (run_id, [x.name, x.rate_as_typed, x.point_name], x.values | {"initial_file": None})
            for run_id, x in self.plan.tasks.items()
        ]

    def _compute_causes(self) -> dict[str, str]:
        """Return the `causes` of the gathered tables, the most specific first."""
        runs = self._list_runs()
        settings = self.plan.model_dump(mode="json", include={"model", *_SETTINGS})
        settings |= self.plan.analysis.model_dump()
        for name in Parameters.model_fields:
            settings[name] = sorted(
                {json.dumps(values.get(name), default=repr) for *_, values in runs}
            )
        inputs = {f"{key} has changed": value for key, value in settings.items()} | {
            "the list of runs has changed": runs,
            "a run has finished, or its file has changed": list(
                map(self._update_run_marker, self.plan.tasks)
            ),
            "spreadlayer's source has changed": compute_input_digest(Scope.ANALYSIS),
        }
        return {cause: compute_input_digest(None, value) for cause, value in inputs.items()}

    def _is_marker_current(self, path: Path, input_digest: str) -> bool:
        """Check the outputs too, since they may have been edited, truncated or replaced."""
        marker = _read_marker(path)
        return (
            marker is not None
            and marker.stamp == input_digest
            and marker.files == self._compute_file_digests(marker.files)
        )

    def _compute_file_digests(self, file_names: Iterable[str]) -> dict[str, str | None]:
        return {name: cache.compute_file_digest(self.plan.output / name) for name in file_names}


def _read_marker(path: Path) -> CompletionMarker | None:
    """Return the marker at `path`, or None if it is missing, corrupt or of another version."""
    try:
        marker = CompletionMarker(**json.loads(read_bytes(path)))
    except FileNotFoundError, ValueError, TypeError:
        return None
    has_mappings = isinstance(marker.files, dict) and isinstance(marker.causes, dict)
    return marker if marker.format_version == FORMAT_VERSION and has_mappings else None


def _write_marker(path: Path, marker: CompletionMarker) -> None:
    write_text(path, json.dumps(asdict(marker)))
