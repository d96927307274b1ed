"""The pages of a report's points and runs, the flags of each run, and the links to them."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import islice

import pandas as pd
from markupsafe import Markup, escape

from spreadlayer.sweep.analysis.diagnostics import NumericsWarning, WarningCode
from spreadlayer.sweep.analysis.rows import Record, merge_limiter_names
from spreadlayer.sweep.campaign.model import get_id_hash
from spreadlayer.sweep.presentation.report.svg import Link

ERROR_STATUSES = ("failed", "unreadable")
#: The maximum number of points with a page, and that of runs. It bounds the report's size.
MAX_PAGE_COUNT = 5000
_MAX_LISTED_LINKS = 20

#: The flag of each run of a warning. SOLVER_CHANGED has none, as it applies to all runs.
WARNING_FLAGS = {
    WarningCode.SCHEME_1: "scheme 1",
    WarningCode.TOO_THICK: "too thick",
    WarningCode.VISCOUS_FALLBACK: "viscous fallback",
    WarningCode.EXCESS_DISSIPATION: "numerical dissipation",
    WarningCode.MIXED_SOLVERS: "other solver",
}


class PageIndex:
    """Names and links the rows of runs.csv in `runs`. `flags` are from `collect_run_flags`."""

    def __init__(self, runs: Sequence[Record] = (), flags: Mapping[str, str] = {}):
        self.runs = {run["run_id"]: run for run in runs}
        self.flags = flags
        #: The runs of each point, by resolution and seed.
        self.point_runs: dict[str, list[Record]] = {run["point_name"]: [] for run in runs}
        for run in sorted(runs, key=lambda run: (run["resolution"], run["seed"])):
            self.point_runs[run["point_name"]].append(run)
        numbered = enumerate(islice(self.point_runs, MAX_PAGE_COUNT), start=1)
        self.point_anchors = {name: f"point-{number}" for number, name in numbered}
        #: The first replica of each point on its finest grid with data.
        self.main_run_ids = [
            max(members, key=lambda run: (bool(run["t_reached_s"]), run["resolution"]))["run_id"]
            for members in self.point_runs.values()
        ]
        problems = [x for x in runs if x["status"] in ERROR_STATUSES or is_run_untrusted(x)]
        finest_first = sorted(runs, key=lambda run: (run["seed"], -run["resolution"]))
        ranked = [*self.main_run_ids, *(run["run_id"] for run in [*problems, *finest_first])]
        selected = set(islice(dict.fromkeys(ranked), MAX_PAGE_COUNT))
        #: The runs that have a page, in the order of `runs`.
        self.paged_runs = {run_id: run for run_id, run in self.runs.items() if run_id in selected}

    def get_point_name(self, run_id: str) -> str:
        name: str = self.runs[run_id]["point_name"]
        return name

    def resolve_run_link(self, run_id: str) -> Link | None:
        if run_id not in self.paged_runs:
            return self.resolve_point_link(run_id)
        return Link(run_id, f"{self.get_point_name(run_id)}: {describe_replica(self.runs[run_id])}")

    def resolve_point_link(self, run_id: str) -> Link | None:
        name = self.get_point_name(run_id) if run_id in self.runs else ""
        return Link(self.point_anchors[name], name) if name in self.point_anchors else None

    def render_point_link(self, name: str, text: str = "") -> Markup:
        """Return an element of the class `point-name`, which the table filters search."""
        if name not in self.point_anchors:
            return Markup('<span class="point-name">{}</span>').format(text or name)
        template = Markup('<a class="point-name" href="#{}">{}</a>')
        return template.format(self.point_anchors[name], text or name)

    def get_run_title(self, run_id: str) -> str:
        """Return the run's name, or else the hash at the end of its id, which is unique."""
        return self.runs[run_id]["name"] or get_id_hash(run_id)

    def render_run_link(self, run_id: str, text: str = "") -> Markup:
        text = text or self.get_run_title(run_id)
        if run_id not in self.paged_runs:
            return escape(text)
        return Markup('<a href="#{}">{}</a>').format(run_id, text)

    def render_point_list(self, names: Collection[str]) -> Markup:
        return _join_links(map(self.render_point_link, names), len(names), "; ")

    def render_run_list(self, run_ids: Iterable[str]) -> Markup:
        """Return a link to each run, after one to its point."""
        groups = defaultdict(list)
        for run_id in run_ids:
            groups[self.get_point_name(run_id)].append(run_id)
        items = (
            Markup("{} ({})").format(
                self.render_point_link(name),
                _join_links(map(self.render_run_link, members), len(members), ", "),
            )
            for name, members in groups.items()
        )
        return _join_links(items, len(groups), "; ")

    def link_point_names(self, text: str, names: Mapping[str, str]) -> Markup:
        """Escape `text`, and link each key of `names` in it to the point that it names."""
        present = sorted((key for key in names if key and key in text), key=len, reverse=True)
        if not present:
            return escape(text)
        pattern = rf"(?<![\w.])({'|'.join(map(re.escape, present))})(?!\.?\w)"
        return Markup().join(
            self.render_point_link(names[part], part) if index % 2 else part
            for index, part in enumerate(re.split(pattern, text))
        )


def _join_links(links: Iterable[Markup], count: int, separator: str) -> Markup:
    omitted = f", and {count - _MAX_LISTED_LINKS:,} more" if count > _MAX_LISTED_LINKS else ""
    return Markup(separator).join(islice(links, _MAX_LISTED_LINKS)) + omitted


def describe_replica(run: Record) -> str:
    return f"{run['resolution']} latitudes, seed {run['seed']}"


def is_run_untrusted(run: Record) -> bool:
    """A run without samples is neither trusted nor untrusted."""
    return not run.get("trusted") and run.get("trusted_until_s") is not None


def collect_run_flags(
    warnings: Iterable[NumericsWarning], catalogue: pd.DataFrame, steady: pd.DataFrame
) -> dict[str, str]:
    """Return the reasons for which each run is flagged, by its id.

    The peaks are those of the steady span, or of the time windows if the run is not steady.
    """
    reasons = defaultdict(list)
    for warning in warnings:
        for run_id in warning.run_ids if warning.code in WARNING_FLAGS else ():
            reasons[run_id].append(WARNING_FLAGS[warning.code])
    windows = catalogue[~catalogue["run_id"].isin(steady.loc[steady["steady"], "run_id"])]
    for peaks in (steady, windows):
        limiters = peaks[["run_id", "limiter"]].dropna().drop_duplicates()
        for key, cells in limiters.groupby("run_id")["limiter"]:
            names = (merge_limiter_names(cells) or "").replace(" ", ", ")
            reasons[str(key)].append(f"a peak may be due to {names}")
    return {run_id: "; ".join(texts) for run_id, texts in reasons.items()}
