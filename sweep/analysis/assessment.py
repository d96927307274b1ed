"""The limits and verdicts of a whole campaign. Tables, figures, report and policy all read them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import pandas as pd

from spreadlayer.sweep.analysis import relation
from spreadlayer.sweep.analysis.convergence.criteria import Tolerances
from spreadlayer.sweep.analysis.convergence.design_search import Recommendation
from spreadlayer.sweep.analysis.convergence.ladders import FinishedRun
from spreadlayer.sweep.analysis.convergence.results import PointResult, SequenceResult
from spreadlayer.sweep.analysis.convergence.steady import (
    GridRows,
    ViewSequences,
    assess_view,
    select_published_mode,
)
from spreadlayer.sweep.analysis.main_modes import choose_primary_view, filter_by_view
from spreadlayer.sweep.analysis.reasons import Reason, ReasonCode
from spreadlayer.sweep.analysis.replicas import merge_repeats
from spreadlayer.sweep.analysis.rows import Record, get_view, to_records
from spreadlayer.sweep.catalogue.families import (
    assign_cluster_rates,
    assign_families,
    fill_point_names,
)
from spreadlayer.sweep.catalogue.loading import ResultTables
from spreadlayer.sweep.catalogue.mode_tracking import build_mode_names, find_main_modes

#: A family, and the lowest rate of a cluster of nearly equal rates.
type _PointKey = tuple[int, float]


class CampaignAssessment:
    """The results of the rows of steady.csv and runs.csv, each computed on first use.

    `tolerances` defaults to those in `runs`.
    """

    def __init__(
        self, steady: pd.DataFrame, runs: pd.DataFrame, tolerances: Tolerances | None = None
    ):
        self.steady, self.runs = fill_point_names(steady), runs
        self.tolerances = tolerances or Tolerances.from_runs(runs)

    @cached_property
    def view(self) -> tuple[Any, ...] | None:
        """The published view, as the values of `VIEW_COLUMNS`."""
        return choose_primary_view(self._merged)

    @cached_property
    def points(self) -> dict[str, PointResult]:
        """Every point by `point_name`. Points whose rates count as one share a result."""
        keys: dict[str, _PointKey] = {}
        for key, rows in self._rows.items():
            for row in rows:
                if row["point_name"] not in keys or _is_valid(row):
                    keys[row["point_name"]] = key
        return {name: self._points[key] for name, key in keys.items()}

    @property
    def sequences(self) -> Iterator[SequenceResult]:
        """The steady sequences of every point, view and mode. Only a published mode has Q."""
        for key, views in self._views.items():
            for luminosity, modes in views.values():
                yield luminosity
                for frequency, rms, quality in modes.values():
                    yield from (frequency, rms)
                    if quality is self._points[key].quality:
                        yield quality

    @cached_property
    def relations(self) -> list[Record]:
        """The numeric cells and the `RelationResult` of each row of relation.csv."""
        mode_names = build_mode_names(self.steady)
        return [
            row | {"mode_name": mode_names[row["mode"]]}
            | {"main": row["mode"] == self._main_modes[row["family"]]}
            for row in relation.assess_relations(self._merged, self._assess_peak)
        ]  # fmt: skip

    def get_recommendation(self, sequence: SequenceResult) -> Recommendation:
        """Return the next step of the point if its verdict depends on `sequence`."""
        point = self._points[self._keys[str(sequence.finest.run_id)]]
        return point.recommendation if point.is_judged(sequence) else Recommendation()

    def _assess_peak(self, peak: Record) -> relation.RateResult:
        views = self._views[self._keys[peak["run_id"]]]
        if not _is_valid(peak):
            return relation.RateResult()
        sequences = views[get_view(peak)].modes[peak["mode"]]
        return relation.assess_rate(peak, sequences, self.get_recommendation(sequences[0]))

    @cached_property
    def _merged(self) -> pd.DataFrame:
        return merge_repeats(self.steady)

    @cached_property
    def _main_modes(self) -> dict[int, int]:
        """Ranked in the published view, since a polar observer sees only m = 0."""
        peaks = relation.select_fundamentals(self._merged)
        published = filter_by_view(peaks, self.view) if self.view else peaks
        main_modes = find_main_modes(published)
        return main_modes | find_main_modes(peaks[~peaks["family"].isin(main_modes)])

    @cached_property
    def _keys(self) -> dict[str, _PointKey]:
        """By run id. The views of a run share their span, and so their rate."""
        keys = zip(self.steady["family"].tolist(), assign_cluster_rates(self.steady), strict=True)
        return dict(zip(self.steady["run_id"], keys, strict=True))

    @cached_property
    def _rows(self) -> dict[_PointKey, list[Record]]:
        return self._group_by_point(self.steady)

    def _group_by_point(self, table: pd.DataFrame) -> dict[_PointKey, list[Record]]:
        rows = defaultdict(list)
        for row in to_records(table):
            rows[self._keys[row["run_id"]]].append(row)
        return rows

    @cached_property
    def _groups(self) -> dict[str, int]:
        return assign_families(self.runs, ["resolution"])

    @cached_property
    def _views(self) -> dict[_PointKey, dict[tuple[Any, ...], ViewSequences]]:
        pooled_rows = self._group_by_point(self._merged)
        sequences = {}
        for key, rows in self._rows.items():
            views: dict[Any, dict[int, GridRows]] = defaultdict(dict)
            for row in filter(_is_valid, pooled_rows[key]):
                grids = views[get_view(row)]
                grids.setdefault(row["resolution"], GridRows([], [])).pooled.append(row)
            for row in filter(_is_valid, rows):
                if grid := views.get(get_view(row), {}).get(row["resolution"]):
                    grid.replicas.append(row)
            sequences[key] = {view: self._assess_view(key, view, x) for view, x in views.items()}
        return sequences

    def _assess_view(
        self, key: _PointKey, view: tuple[Any, ...], grids: dict[int, GridRows]
    ) -> ViewSequences:
        first, excluded = self._rows[key][0], self._list_excluded_resolutions(key, grids.keys())
        reason = Reason(ReasonCode.STEADY_RUNS_EXCLUDED, {"resolutions": excluded})
        return assess_view(
            dict(sorted(grids.items())), self.tolerances, (reason,) if excluded else (), view=view,
            group=self._groups[first["run_id"]], point_name=first["point_name"], family=key[0],
        )  # fmt: skip

    def _list_excluded_resolutions(self, key: _PointKey, valid: Iterable[int]) -> tuple[int, ...]:
        return tuple(sorted({row["resolution"] for row in self._rows[key]}.difference(valid)))

    @cached_property
    def _points(self) -> dict[_PointKey, PointResult]:
        outcomes, view = {row["run_id"]: row for row in to_records(self.runs)}, self.view or ()
        points = {}
        for key, rows in self._rows.items():
            sequences = self._views[key].get(view) or self._assess_view(key, view, {})
            point = select_published_mode(sequences, self._main_modes.get(key[0]), self.tolerances)
            rows_by_run = defaultdict(list)
            for row in rows:
                rows_by_run[row["run_id"]].append(row)
            excluded = self._list_excluded_resolutions(key, point.resolutions)
            runs = tuple(FinishedRun.from_rows(outcomes[x], rows_by_run[x]) for x in rows_by_run)
            points[key] = replace(point, runs=runs, excluded_resolutions=excluded)
        return points


@lru_cache(maxsize=1)
def get_assessment(results: ResultTables) -> CampaignAssessment:
    return CampaignAssessment(results.steady, results.runs)


def _is_valid(row: Record) -> bool:
    return bool(row["steady"] and row["trusted"] and (row["luminosity_erg_s"] or 0) > 0)
