"""The rounds of a campaign with `converge`: which one is next, and what it simulates.

The policy sees only the runs that earlier rounds planned, each up to its planned duration. Runs
are deterministic, so replaying the rounds over the run files recovers every decision, and gives
the results of a new output directory. A point may have other stored runs, as after an edit of the
campaign. They are *reused* from the first round that would otherwise simulate or end the point.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import TypeAdapter

from spreadlayer.core.storage.filesystem.access import list_directory, remove_file
from spreadlayer.sweep.analysis.convergence.design_search import round_estimate
from spreadlayer.sweep.analysis.refinement import policy
from spreadlayer.sweep.analysis.refinement.plans import PointPlan, PointState
from spreadlayer.sweep.campaign import points
from spreadlayer.sweep.campaign.model import Campaign
from spreadlayer.sweep.campaign.points import Decision, Round, RunSpec
from spreadlayer.sweep.campaign.stored_runs import compute_point_key
from spreadlayer.sweep.io import cache
from spreadlayer.sweep.launch.completion_markers import CompletionMarkerStore, RoundMarker
from spreadlayer.sweep.launch.job_plan import JobPlan, RunTask
from spreadlayer.sweep.launch.point_states import PointStateLoader
from spreadlayer.sweep.launch.run_index import load_point_runs
from spreadlayer.sweep.presentation.decision_messages import format_decision

#: Lies beside the run files, and belongs to any copy of them.
REUSED_RUNS_FILE = "reused.json"
#: Point key → round number → the runs that the point reuses from that round on.
_REUSED_RUNS = TypeAdapter(dict[str, dict[int, tuple[RunSpec, ...]]])


def plan_next_round(plan: JobPlan, index: int, workers: int = 1) -> RoundMarker:
    """Plan the jobs that follow a sweep's first `index` rounds of jobs, and write their marker."""
    markers = CompletionMarkerStore(plan)
    earlier = [markers.read_round_marker(i) for i in range(index)]
    attempted = {(x.number, point_id) for x in earlier if x for point_id in x.point_ids}
    planner = RoundPlanner(plan.to_campaign(), workers, attempted)
    pending = planner.advance_rounds()
    planner.store_record()
    marker = RoundMarker(planner.round_number, list(pending), errors=planner.errors)
    if pending:
        planner.store_reused_runs()
        tasks = {
            task.ladder[-1].run_id: task
            for point_id, indices in pending.items()
            for task in planner.build_tasks(point_id, indices)
        }
        changes: dict[str, object] = {"tasks": tasks, "pending": tuple(tasks)}
        changes |= {"round_index": index, "round_number": planner.round_number}
        marker.plan_path = str(plan.model_copy(update=changes).save())
    markers.record_round(index, marker)
    return marker


def replay_stored_rounds(campaign: Campaign) -> None:
    """Record the decisions that the stored runs determine, without planning a simulation."""
    planner = RoundPlanner(campaign, workers=1)
    if planner.advance_rounds() and planner.is_last_round_new:
        planner.rounds.pop()
    if planner.rounds:
        planner.store_record()


@dataclass
class RoundPlanner:
    """Points are identified by the id of their first run.

    `attempted` has the (round number, point) pairs whose jobs this sweep has run. If they are still
    unfinished, the later rounds leave that point out, so that it does not block the others.
    """

    campaign: Campaign
    workers: int
    attempted: Collection[tuple[int, str]] = ()
    #: The reason for each point that is left out because a run is unreadable.
    errors: dict[str, str] = field(default_factory=dict, init=False)
    round_number: int = field(default=0, init=False)
    is_last_round_new: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        self.rounds = points.load_rounds(self.campaign)
        self._recorded = [{x: y.model_copy() for x, y in r.items()} for r in self.rounds]
        self._first = {run.run_id: run for run in self.campaign.points}
        self._stored = load_point_runs(self.campaign)
        self._loader = PointStateLoader(self.campaign, self._stored, self.workers)
        self._reused = _REUSED_RUNS.validate_python(cache.load_cached(self._reused_path, 1) or {})
        #: The runs of the finished rounds, for each point that is not left out.
        self._runs: dict[str, dict[str, RunSpec]] = {point_id: {} for point_id in self._first}

    def advance_rounds(self) -> dict[str, list[int]]:
        """Go to the first unfinished round, and return the indices of each point's pending ladders.

        If there are none, the last of `rounds` has the outcomes.
        """
        while True:
            self.round_number += 1
            self.is_last_round_new = not self._is_round_recorded()
            if self.is_last_round_new:
                self.rounds[self.round_number - 1 :] = [self._plan_round()]
            decisions = self.rounds[self.round_number - 1]
            if not any(decision.ladders for decision in decisions.values()):
                return {}
            pending = self._find_pending_ladders(decisions)
            if new := {
                x: pending[x] for x in pending if (self.round_number, x) not in self.attempted
            }:
                return new
            self._runs = {
                point_id: self._add_runs(point_id, *decision.reused, *decision.planned_runs)
                for point_id, decision in decisions.items()
                if point_id not in pending
            }

    def _is_round_recorded(self) -> bool:
        """A round without ladders is always planned again, since the run files may have changed."""
        if len(self.rounds) < self.round_number:
            return False
        decisions = self.rounds[self.round_number - 1]
        return (
            decisions.keys() == self._runs.keys()
            and any(decision.ladders for decision in decisions.values())
            and all(self._is_stored(x, run) for x in decisions for run in decisions[x].reused)
        )

    def _plan_round(self) -> Round:
        reused = {point_id: self._get_earlier_reused_runs(point_id) for point_id in self._runs}
        while True:
            decisions = self._call_policy(reused)
            pending = self._find_pending_ladders(decisions)
            if not pending and any(decision.ladders for decision in decisions.values()):
                return decisions  # a replayed round
            unlisted = {
                point_id: runs
                for point_id, decision in decisions.items()
                if (point_id in pending or not decision.ladders)
                and (runs := self._select_unlisted_runs(point_id, decision))
            }
            if not unlisted:
                return decisions
            for point_id in unlisted:
                reused[point_id] = self._select_unlisted_runs(point_id)

    def _select_unlisted_runs(
        self, point_id: str, decision: Decision | None = None
    ) -> tuple[RunSpec, ...]:
        """Return the stored runs that neither the finished rounds nor `decision` account for."""
        listed = (*decision.reused, *decision.planned_runs) if decision else ()
        first, stored = self._first[point_id].parameters, self._stored[point_id]
        runs = self._add_runs(point_id, *listed)
        return points.select_unlisted_runs(self.campaign, first, stored, runs)

    def _get_earlier_reused_runs(self, point_id: str) -> tuple[RunSpec, ...]:
        """Return what an earlier sweep reused in this round, as far as it is still stored."""
        first = self._first[point_id].parameters
        runs = self._reused.get(compute_point_key(first), {}).get(self.round_number, ())
        stored = (run for run in runs if self._is_stored(point_id, run))
        return points.drop_redundant_runs(first, stored, self._runs[point_id])

    def _call_policy(self, reused: Mapping[str, tuple[RunSpec, ...]]) -> Round:
        campaign = self.campaign
        assert campaign.converge is not None
        runs = {point_id: self._add_runs(point_id, *reused[point_id]) for point_id in self._runs}
        self._loader.measure_runs(run for specs in runs.values() for run in specs.values())
        for point_id, specs in runs.items():
            for run in specs.values():
                outcome = self._loader.get_measurement(point_id, run).outcome
                if outcome["status"] == "unreadable":
                    self.errors[point_id] = outcome["reason"]
        states = self._loader.load_states({x: runs[x] for x in runs if x not in self.errors})
        settings = campaign.converge, campaign.analysis, campaign.replicas
        plans = policy.plan_round(self.round_number, list(states.values()), *settings)
        decisions = {}
        for (point_id, state), plan in zip(states.items(), plans, strict=True):
            decision = decisions[point_id] = _build_decision(plan, state)
            decision.reused = reused[point_id]
            if plan.is_final:
                decision.runs_digest = points.compute_runs_digest(campaign, runs[point_id].values())
        return decisions

    def _find_pending_ladders(self, decisions: Round) -> dict[str, list[int]]:
        """Also remove the runs after an invalid one from each decision whose ladders have ended."""
        self._loader.measure_runs(
            run
            for point_id, decision in decisions.items()
            for ladder in (() if decision.is_finished else decision.ladders)
            for run in ladder[:-1]
            if self._is_stored(point_id, run)
        )
        pending = {}
        for point_id, decision in decisions.items():
            ladders = decision.ladders
            if not decision.is_finished:
                ladders = tuple(self._truncate_ladder(point_id, ladder) for ladder in ladders)
            are_stored = [all(self._is_stored(point_id, run) for run in x) for x in ladders]
            if all(are_stored):
                decision.ladders, decision.is_finished = ladders, True
            else:
                pending[point_id] = [i for i, is_stored in enumerate(are_stored) if not is_stored]
        return pending

    def _truncate_ladder(self, point_id: str, ladder: tuple[RunSpec, ...]) -> tuple[RunSpec, ...]:
        for count, run in enumerate(ladder[:-1], start=1):
            if not self._is_stored(point_id, run):
                break
            measurement = self._loader.get_measurement(point_id, run)
            parameters = run.apply_to(self._first[point_id].parameters)
            if not policy.build_finished_run(parameters, measurement).is_valid:
                return ladder if measurement.outcome["status"] == "unreadable" else ladder[:count]
        return ladder

    def _is_stored(self, point_id: str, run: RunSpec) -> bool:
        info = self._stored[point_id].get(run.run_id)
        return info is not None and info.covers(run.apply_to(self._first[point_id].parameters))

    def _add_runs(self, point_id: str, *runs: RunSpec) -> dict[str, RunSpec]:
        """Return the runs of a point's finished rounds together with `runs`."""
        return points.merge_runs([*self._runs[point_id].values(), *runs])

    def build_tasks(self, point_id: str, indices: Collection[int]) -> list[RunTask]:
        """Return a task for each of a point's ladders in the current round with these `indices`."""
        decision = self.rounds[self.round_number - 1][point_id]
        earlier = self._add_runs(point_id, *decision.reused)
        return [
            RunTask.from_ladder(
                self._first[point_id], decision.ladders[i], decision.ladder_cpu_s[i], earlier
            )
            for i in indices
        ]

    def store_record(self) -> None:
        if self.rounds != self._recorded:
            points.store_rounds(self.campaign, self.rounds)

    def store_reused_runs(self) -> None:
        """Save which runs are reused, before new ones join them, and remove the other records.

        Run files do not show which sweep wrote them, so this is stored beside them.
        """
        for point_id, run in self._first.items():
            key = compute_point_key(run.parameters)
            by_round = {
                number: tuple(x for x in runs if self._is_stored(point_id, x))
                for number, runs in self._reused.get(key, {}).items()
            }
            for number, decisions in enumerate(self.rounds, start=1):
                if point_id in decisions:
                    by_round[number] = decisions[point_id].reused
            self._reused[key] = {number: runs for number, runs in by_round.items() if runs}
        if reused := {key: by_round for key, by_round in self._reused.items() if by_round}:
            cache.store_cached(self._reused_path, 1, reused)
        else:
            remove_file(self._reused_path)
        record_path = points.get_record_path(self.campaign)
        for path in list_directory(record_path.parent, "rounds-*.json"):
            if path != record_path:
                remove_file(path)

    @property
    def _reused_path(self) -> Path:
        return self.campaign.output / "runs" / REUSED_RUNS_FILE


def _build_decision(plan: PointPlan, state: PointState) -> Decision:
    """Return the stored form of `plan`, in which the reason is text."""
    decision = Decision(
        action=plan.action,
        reason=format_decision(plan),
        ladders=tuple(tuple(map(RunSpec.from_parameters, ladder)) for ladder in plan.ladders),
        ladder_cpu_s=plan.ladder_cpu_s,
        cpu_s=plan.cpu_s and round_estimate(plan.cpu_s),
    )
    if plan.is_final and (result := state.result):
        decision.luminosity = result.luminosity.verdict.value
        if not result.has_no_peak:
            decision.frequency = result.frequency.verdict.value
            decision.rms = result.rms.verdict.value
    return decision
