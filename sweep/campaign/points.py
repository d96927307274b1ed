"""The points of a campaign with `converge`, their runs, and the record of their rounds.

The record is a cache: `launch.rounds` derives it again from the run files, without simulating.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Self

from pydantic import BaseModel, TypeAdapter

from spreadlayer.core.parameters import RECORDING, Parameters
from spreadlayer.sweep.campaign import stored_runs
from spreadlayer.sweep.campaign.model import Campaign, PlannedRun
from spreadlayer.sweep.campaign.stored_runs import BlockedCampaign, StoredRunInfo
from spreadlayer.sweep.io import cache
from spreadlayer.sweep.io.amounts import format_count

#: The default first resolution of a point, and its ratio of longitudes to latitudes.
FIRST_RESOLUTION, LONGITUDE_RATIO = 48, 1.25
#: The `action` in decisions.csv of a point without an outcome.
IN_PROGRESS = "going on"


class RunSpec(NamedTuple):
    """A run's id, and the parameters in which it may differ from the first run of its point."""

    run_id: str
    seed: int
    resolution: int
    parent: str | None
    start_time: float
    duration: float

    @classmethod
    def from_parameters(cls, run: Parameters) -> Self:
        return cls(run.run_id, run.seed, run.resolution, run.parent, run.start_time, run.duration)

    def apply_to(self, first: Parameters) -> Parameters:
        return first.model_copy(update=dict(zip(self._fields[1:], self[1:], strict=True)))


class Decision(BaseModel):
    """The plan of one point in one round. Without `ladders`, it is an outcome."""

    action: str
    reason: str
    #: The runs of each job, in order, and its estimated CPU seconds.
    ladders: tuple[tuple[RunSpec, ...], ...] = ()
    ladder_cpu_s: tuple[float, ...] = ()
    #: The estimate for all ladders, or for the step that a limit prevented.
    cpu_s: float | None = None
    #: Whether the ladders have ended, and no longer list the runs after an invalid one.
    is_finished: bool = False
    #: Stored runs that no round had planned, which count from this decision on.
    reused: tuple[RunSpec, ...] = ()
    #: For an outcome: the verdicts, and the digest of the runs that they depend on.
    luminosity: str | None = None
    frequency: str | None = None
    rms: str | None = None
    runs_digest: str | None = None

    @property
    def planned_runs(self) -> list[RunSpec]:
        return [run for ladder in self.ladders for run in ladder]

    def __str__(self) -> str:
        counts = sorted(Counter(run.resolution for run in self.planned_runs).items())
        grids = "".join(f", {format_count(count, 'run')} at {n} latitudes" for n, count in counts)
        return f"{self.action}{grids}: {self.reason}"


#: The decisions of one round, by the id of each point's first run.
type Round = dict[str, Decision]

_ROUNDS = TypeAdapter(list[dict[str, Decision]])


@dataclass(frozen=True)
class CampaignPoint:
    """A point with its decision in each round so far, and the stored runs that those omit."""

    campaign: Campaign
    first_run: PlannedRun
    rounds: tuple[Decision, ...] = ()
    unlisted_runs: tuple[RunSpec, ...] = ()

    @property
    def name(self) -> str:
        return self.first_run.point_name or self.first_run.name or self.first_run.run_id

    @cached_property
    def specs(self) -> dict[str, RunSpec]:
        """The stored and the planned runs by id, parents first."""
        listed = (run for x in self.rounds for run in (*x.reused, *x.planned_runs))
        return merge_runs([*listed, *self.unlisted_runs])

    @cached_property
    def runs(self) -> dict[str, PlannedRun]:
        """`specs` with all their parameters. A point that has not started has its first run."""
        first = self.first_run
        return {
            run_id: replace(first, parameters=spec.apply_to(first.parameters))
            for run_id, spec in self.specs.items()
        } or {first.run_id: first}

    @cached_property
    def outcome(self) -> Decision | None:
        """The last decision, unless it has ladders or the point's run files have changed."""
        if not self.rounds or self.rounds[-1].ladders or self.unlisted_runs:
            return None
        digest = compute_runs_digest(self.campaign, self.specs.values())
        return self.rounds[-1] if self.rounds[-1].runs_digest == digest else None

    @property
    def reused_runs(self) -> list[RunSpec]:
        """The stored runs that count, although a new output directory would not plan them."""
        return [*(run for x in self.rounds for run in x.reused), *self.unlisted_runs]


def merge_runs(runs: Iterable[RunSpec]) -> dict[str, RunSpec]:
    """Return `runs` by id, each with its longest duration. A parent precedes its children."""
    ordered = sorted(runs, key=lambda x: (x.start_time, x.resolution, x.seed, x.run_id, x.duration))
    return {run.run_id: run for run in ordered}


def compute_runs_digest(campaign: Campaign, runs: Iterable[RunSpec]) -> str:
    """Return the digest of the files of `runs`. It writes no file, so `status` can call it."""
    digests = [
        cache.compute_run_digest(campaign.run_path(run.run_id), campaign.output, read_only=True)
        for run in runs
    ]
    return cache.compute_input_digest(None, digests)


def get_record_path(campaign: Campaign) -> Path:
    """The name has the digest of all that decisions depend on, apart from the run files."""
    points = [
        (run.run_id, [getattr(run.parameters, name) for name in ("duration", *RECORDING)])
        for run in campaign.points
    ]
    settings = campaign.observers, campaign.analysis, campaign.converge, campaign.replicas
    digest = cache.compute_input_digest(cache.Scope.ANALYSIS, settings, points)
    return campaign.output / "points" / f"rounds-{digest[:16]}.json"


def load_rounds(campaign: Campaign) -> list[Round]:
    """Return the recorded rounds; none if the record is missing, corrupt or stale."""
    path = get_record_path(campaign)
    return _ROUNDS.validate_python(cache.load_cached(path, path.stem) or [])


def store_rounds(campaign: Campaign, rounds: list[Round]) -> None:
    path = get_record_path(campaign)
    cache.store_cached(path, path.stem, _ROUNDS.dump_python(rounds, exclude_defaults=True))


def select_unlisted_runs(
    campaign: Campaign,
    first: Parameters,
    stored: Mapping[str, StoredRunInfo],
    listed: Mapping[str, RunSpec],
) -> tuple[RunSpec, ...]:
    """Return the `stored` runs of a point that count and are absent from `listed`, or longer.

    An unfinished run counts up to the time that it has reached, if a stored run continues it, or
    if it is within `max_resolution` and has simulated at least the duration of `first`.
    """
    assert campaign.converge is not None
    parent_ids, runs = {info.parameters.parent for info in stored.values()}, []
    for run_id, info in stored.items():
        run = RunSpec.from_parameters(info.parameters)
        is_usable = (
            run.resolution <= campaign.converge.max_resolution
            and run.duration - run.start_time >= first.duration
        )
        if info.is_finished or is_usable or run_id in parent_ids:
            runs.append(run)
    return drop_redundant_runs(first, runs, listed)


def drop_redundant_runs(
    first: Parameters, runs: Iterable[RunSpec], listed: Mapping[str, RunSpec]
) -> tuple[RunSpec, ...]:
    """Return those of `runs` that add samples to `listed`, and whose ancestors are in either."""
    added: dict[str, RunSpec] = {}
    for run_id, run in merge_runs(runs).items():
        if old := listed.get(run_id):
            if old.apply_to(first).last_sample < run.apply_to(first).last_sample:
                added[run_id] = run
        elif run.parent is None or run.parent in listed or run.parent in added:
            added[run_id] = run
    return tuple(added.values())


def load_points(campaign: Campaign) -> list[CampaignPoint]:
    """Return a campaign's points in their current state. Without `converge` there are none."""
    return _load_points(campaign)[0] if campaign.points else []


def _load_points(campaign: Campaign) -> tuple[list[CampaignPoint], list[StoredRunInfo]]:
    """Also return the points' stored runs that the record omits. Only those files are opened."""
    rounds = load_rounds(campaign)
    points = [
        CampaignPoint(campaign, run, tuple(x[run.run_id] for x in rounds if run.run_id in x))
        for run in campaign.points
    ]
    stored = stored_runs.find_point_runs(campaign, {x for point in points for x in point.specs})
    for index, point in enumerate(points):
        if infos := stored[point.first_run.run_id]:
            runs = select_unlisted_runs(campaign, point.first_run.parameters, infos, point.specs)
            points[index] = replace(point, unlisted_runs=runs)
    return points, [info for infos in stored.values() for info in infos.values()]


def format_point_counts(points: Sequence[CampaignPoint]) -> str:
    """Return, for example, "5 points: 3 converged, 1 quiet, 1 stopped"."""
    counts = Counter(point.outcome.action if point.outcome else IN_PROGRESS for point in points)
    actions = ("converged", "quiet", "stopped", IN_PROGRESS)
    text = ", ".join(f"{counts[action]:,} {action}" for action in actions if counts[action])
    return f"{format_count(len(points), 'point')}: {text}"


def describe_reused_runs(points: Sequence[CampaignPoint]) -> list[str]:
    """Return a note if the results of `points` may differ from those in a new output directory."""
    reusing = [point for point in points if point.reused_runs]
    if not reusing:
        return []
    run_count = len({run.run_id for point in reusing for run in point.reused_runs})
    where = reusing[0].name if len(reusing) == 1 else format_count(len(reusing), "point")
    return [
        f"the results for {where} use {format_count(run_count, 'stored run')} from earlier sweeps, "
        "so a new output directory may give other values; see `reuse` in decisions.csv"
    ]


def expand_points(campaign: Campaign) -> Campaign:
    """Under `converge`, turn a campaign's runs into points, and list the runs of each."""
    if campaign.converge is None:
        return campaign
    requested = campaign.points or campaign.runs
    coarsest: dict[str, PlannedRun] = {}
    for run in sorted(requested, key=lambda run: run.parameters.resolution):
        coarsest.setdefault(stored_runs.compute_point_key(run.parameters), run)
    point_ids = {run.run_id for run in coarsest.values()}
    notes = campaign.notes
    if len(point_ids) < len(requested):
        notes += ("converge chooses the finer grids itself, so each point starts at its coarsest",)
    first_runs = tuple(run for run in requested if run.run_id in point_ids)
    campaign = replace(campaign, points=first_runs, notes=notes)
    points, unlisted = _load_points(campaign)
    campaign = replace(campaign, runs=tuple(x for point in points for x in point.runs.values()))
    finished_ids = (info.parameters.run_id for info in unlisted if info.is_finished)
    if orphan_ids := [run_id for run_id in finished_ids if run_id not in campaign.by_id]:
        runs = f"{format_count(len(orphan_ids), 'stored run')}, such as {orphan_ids[0]}"
        note = f"converge excludes {runs}, while a parent's file is missing"
        campaign = replace(campaign, notes=(*campaign.notes, note))
    if isinstance(campaign, BlockedCampaign):
        return campaign
    return _block_missing_surface(campaign, unlisted)


def _block_missing_surface(campaign: Campaign, stored: Iterable[StoredRunInfo]) -> Campaign:
    """A run keeps its recording settings, so no extension of it could be measured either."""
    observer = next((x for x in campaign.observers if x.needs_surface), None)
    run_count = sum(not info.parameters.surface_degree for info in stored)
    if observer is None or not run_count:
        return campaign
    return BlockedCampaign.from_campaign(
        campaign,
        f"observers: the {observer.kind} light curve at {observer.colatitude_deg:g} deg needs the "
        f"surface record, which is missing in {format_count(run_count, 'run')} in "
        f"{campaign.output}; name a new `output`, or use the earlier observers",
    )
