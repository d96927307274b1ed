"""The table of points, and the page of each point with the numbers that give its verdict."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd
from markupsafe import Markup

from spreadlayer.sweep.analysis.convergence.criteria import CONVERGED
from spreadlayer.sweep.analysis.convergence.results import PointResult, SequenceResult
from spreadlayer.sweep.analysis.rows import Record, to_records
from spreadlayer.sweep.catalogue.declaration import Column, Table
from spreadlayer.sweep.io.amounts import format_percent, format_seconds
from spreadlayer.sweep.presentation import formatting, messages
from spreadlayer.sweep.presentation.figures.convergence import build_point_chart
from spreadlayer.sweep.presentation.figures.verdicts import QUANTITY_STYLES, QuantityStyle
from spreadlayer.sweep.presentation.report.html_tables import (
    POINT_COLUMN,
    HtmlTable,
    assemble_html_table,
    format_run_trust,
)
from spreadlayer.sweep.presentation.report.page_index import (
    ERROR_STATUSES,
    PageIndex,
    is_run_untrusted,
)
from spreadlayer.sweep.presentation.report.sections import ReportSection, render_html_figure
from spreadlayer.sweep.presentation.report.templating import Subpage, load_template


def _define_table(name: str, title: str, caption: str = "", /, **columns: Column) -> Table:
    return Table(name, title, columns, lambda _: pd.DataFrame(), suffixes=(), caption=caption)


def _define_text_column(heading: str, unit: str = "", meaning: str = "") -> Column:
    return Column("str", unit, heading, meaning=meaning)


_HALF_WIDTH = "half the width of the 95% interval, relative to the limit"
_POINTS = _define_table(
    "points",
    "Points",
    "Open a point for its grids, replicas and verdict. A limit is the value at infinite "
    "resolution.",
    point_name=POINT_COLUMN,
    verdict=_define_text_column("verdict", meaning="with `converge`, the outcome of the sweep"),
    resolutions=_define_text_column("latitudes"),
    run_count=_define_text_column("runs"),
    problems=_define_text_column("of which"),
    mode_name=_define_text_column("mode"),
    peak_hz=_define_text_column("f", "Hz", "on the finest trusted grid, pooled over its replicas"),
    extrapolated_hz=_define_text_column("limit of f", "Hz", "with its 95% interval"),
    half_width=_define_text_column("half-width", meaning=f"of f: {_HALF_WIDTH}"),
    extrapolated_rms=_define_text_column("limit of rms", "%", "with its 95% interval"),
    rms_half_width=_define_text_column("rms half-width", meaning=f"of the rms: {_HALF_WIDTH}"),
    reason=_define_text_column("reason"),
)
_LIMITS = _define_table(
    "limits",
    "Limits",
    quantity=_define_text_column("quantity"),
    limit=_define_text_column("limit", meaning="at infinite resolution"),
    interval=_define_text_column("95% interval"),
    half_width=_define_text_column("half-width", meaning=_HALF_WIDTH),
    tolerance=_define_text_column("tolerance"),
    verdict=_define_text_column("verdict"),
)
#: These columns would repeat the reason and the cost at the top of a point's page.
_REPEATED_COLUMNS = ("note", "next_step", "conclusion", "rms_verdict", "spent_cpu_s")


@dataclass(frozen=True)
class _ScaledSequence:
    """A sequence with the style that converts its values to the displayed unit."""

    style: QuantityStyle
    sequence: SequenceResult

    @property
    def label(self) -> str:
        return f"{self.style.symbol} ({self.style.unit})" if self.style.unit else self.style.symbol

    def format_value(self, value: float | None, error: float | None) -> str:
        scaled = (None if x is None else x * self.style.scale for x in (value, error))
        return formatting.format_with_error(next(scaled), next(scaled), " ± ")

    def format_limit(self) -> tuple[str, str, str]:
        """Return the limit, its interval and its half-width, or empty strings."""
        if (limit := self.sequence.limit) is None:
            return "", "", ""
        value, low, high = self.style.round_limit(limit)
        return value, f"{low}–{high}", messages.format_half_widths([limit.half_width])


def _scale_sequences(result: PointResult | None) -> list[_ScaledSequence]:
    """Return the frequency, the rms, the quality factor and the luminosity."""
    if result is None:
        return []
    power = math.floor(math.log10(result.luminosity.finest.value or 1))
    unit = f"10{formatting.format_superscript(power)} erg/s"
    luminosity_style = QUANTITY_STYLES["luminosity_erg_s"]._replace(unit=unit, scale=10.0**-power)
    styles = QUANTITY_STYLES | {"luminosity_erg_s": luminosity_style}
    sequences = (result.frequency, result.rms, result.quality, result.luminosity)
    return [_ScaledSequence(styles[x.quantity.column], x) for x in sequences]


class PointPages:
    """`results` are by point name. `decisions` is the table of `converge`, if there is one."""

    def __init__(
        self,
        pages: PageIndex,
        results: Mapping[str, PointResult],
        steady: pd.DataFrame,
        decisions: HtmlTable | None,
    ):
        self._pages = pages
        self._results = {name: result for name, result in results.items() if result.resolutions}
        #: The last row of each point is its outcome.
        records = [row.record for row in decisions.rows] if decisions else []
        self._outcomes = {record["point_name"]: record for record in records}
        unsteady = to_records(steady.loc[~steady["steady"], ["run_id", "note"]])
        self._unsteady_notes = {row["run_id"]: row["note"] for row in unsteady}

    def get_verdict(self, name: str) -> str:
        """Return the outcome of `converge`, or else the verdict, or "" without a steady run."""
        if outcome := self._outcomes.get(name):
            return str(outcome["action"])
        return self._results[name].verdict.value if name in self._results else ""

    def format_reason(self, name: str) -> str:
        """Return the one reason for the verdict, with the cost of the next step."""
        if outcome := self._outcomes.get(name):
            return str(outcome["reason"])
        if (result := self._results.get(name)) is None:
            return ""
        reason = messages.format_point_verdict(result).removeprefix(f"{result.verdict.value}: ")
        if step := messages.format_recommendation(result.recommendation):
            cpu_s = result.recommendation.cpu_s
            cost = "" if cpu_s is None else f" (about {format_seconds(cpu_s)} of CPU time)"
            reason += f". Next, {step}{cost}"
        return reason

    def build_section(self) -> ReportSection:
        pages = self._pages
        table = assemble_html_table(_POINTS, list(map(self._build_row, pages.point_anchors)))
        if omitted_count := len(pages.point_runs) - len(table.rows):
            caption = f"{_POINTS.caption} runs.csv has {omitted_count:,} more, which have no page."
            table = replace(table, table=replace(_POINTS, caption=caption))
        return ReportSection(table, "points", "Points", "points", max_rows=len(table.rows))

    def _build_row(self, name: str) -> Record:
        runs, verdict = self._pages.point_runs[name], self.get_verdict(name)
        problems = Counter(
            failed=sum(run["status"] in ERROR_STATUSES for run in runs),
            unfinished=sum(run["status"] not in ("complete", *ERROR_STATUSES) for run in runs),
            untrusted=sum(map(is_run_untrusted, runs)),
            flagged=sum(run["run_id"] in self._pages.flags for run in runs),
        )
        row = {
            "point_name": self._pages.render_point_link(name),
            "verdict": verdict,
            "resolutions": ", ".join(dict.fromkeys(str(run["resolution"]) for run in runs)),
            "run_count": str(len(runs)),
            "problems": ", ".join(f"{count} {kind}" for kind, count in (+problems).items()),
            "reason": "" if verdict == CONVERGED else self.format_reason(name),
        }
        if (result := self._results.get(name)) is None:
            return row
        frequency, rms, *_ = _scale_sequences(result)
        finest = result.frequency.finest
        row["mode_name"] = result.mode_name or ""
        row["peak_hz"] = frequency.format_value(finest.value, finest.value_err)
        for scaled, limit_column, width_column in (
            (frequency, "extrapolated_hz", "half_width"),
            (rms, "extrapolated_rms", "rms_half_width"),
        ):
            value, interval, row[width_column] = scaled.format_limit()
            row[limit_column] = value and f"{value} ({interval})"
        return row

    def render_pages(self, sections: Sequence[ReportSection]) -> Iterator[Subpage]:
        tables = {
            section.html_table.table.name: section.html_table.split_rows(
                "point_name", _REPEATED_COLUMNS
            )
            for section in sections
            if section.is_per_point
        }
        decisions = tables.pop("decisions", {}) if self._outcomes else {}
        anchors = [None, *self._pages.point_anchors.values(), None]
        for index, (name, anchor) in enumerate(self._pages.point_anchors.items()):
            runs, result = self._pages.point_runs[name], self._results.get(name)
            sequences, figure = _scale_sequences(result), None
            if result and len(result.resolutions) > 1:
                build_chart = partial(build_point_chart, result)
                figure = render_html_figure(build_chart, self._pages.resolve_run_link)
            rounds = decisions.get(name)
            html = load_template("point.html").render(
                name=name,
                verdict=self.get_verdict(name),
                reason=self.format_reason(name),
                result=result,
                observer=result and formatting.format_observer(result.view),
                limits=result and _build_limits_table(result, sequences),
                judged=[x for x in sequences if result and result.is_judged(x.sequence)],
                figure=figure,
                grids=self._build_grids_table(runs, sequences),
                rounds=rounds and replace(rounds, rows=rounds.rows[:-1]),  # the last is the outcome
                cpu_time=format_seconds(sum(run["cpu_s"] or 0 for run in runs)),
                html_tables=[by_point[name] for by_point in tables.values() if name in by_point],
                previous_anchor=anchors[index],
                next_anchor=anchors[index + 2],
            )
            yield Subpage("point", anchor, name, Markup(html))

    def _build_grids_table(self, runs: list[Record], sequences: list[_ScaledSequence]) -> HtmlTable:
        """Return a row for each run, after one with the pooled values of a grid's replicas."""
        values: dict[str | int | None, dict[str, str]] = {}  # by run id, and pooled by resolution
        replica_counts: dict[int, int] = {}
        for scaled in sequences:
            for resolution, sample in scaled.sequence.samples.items():
                replica_counts.setdefault(resolution, sample.replica_count)
                pooled = resolution, sample.value, sample.value_err
                for key, value, error in (pooled, *sample.replicas):
                    values.setdefault(key, {})[scaled.style.symbol] = scaled.format_value(
                        value, error
                    )
        run_counts, rows = Counter(run["resolution"] for run in runs), []
        for run in runs:
            run_id, resolution = run["run_id"], run["resolution"]
            grid = {"resolution": str(resolution)}
            if run_counts.pop(resolution, 0) > 1 and resolution in values:
                label = f"{replica_counts[resolution]} pooled"
                rows.append(grid | {"replica": label, "is_pooled": True} | values[resolution])
            notes = [self._pages.flags.get(run_id)]
            if sequences and run_id not in values:
                notes.insert(0, f"not used: {self._describe_exclusion(run)}")
            elif sequences and sequences[0].sequence.samples and "f" not in values[run_id]:
                notes.insert(0, "the mode is not detected")
            elif run["status"] in ERROR_STATUSES:
                notes.insert(0, run["reason"])
            seed = f"seed {run['seed']}"
            rows.append(
                {name: run[name] for name in ("status", "trusted", "trusted_until_s")}
                | grid
                | values.get(run_id, {})
                | {
                    "replica": self._pages.render_run_link(run_id, seed),
                    "name": self._pages.get_run_title(run_id),
                    "trust": format_run_trust(run, run_id in self._pages.flags),
                    "note": "; ".join(filter(None, notes)),
                }
            )
        headings = {"resolution": "latitudes", "replica": "replica"}
        headings |= {scaled.style.symbol: scaled.label for scaled in sequences}
        headings |= {"status": "status", "trust": "trust", "name": "run", "note": "note"}
        columns = {name: _define_text_column(heading) for name, heading in headings.items()}
        table = _define_table("grids", "Grids and replicas", "", **columns)
        return assemble_html_table(table, rows)

    def _describe_exclusion(self, run: Record) -> str:
        if run["status"] in ERROR_STATUSES:
            return str(run["reason"])
        if is_run_untrusted(run):
            return run["untrusted_reason"] or "it is untrusted"
        if run["run_id"] in self._unsteady_notes:
            if run["status"] != "complete":
                return f"it is {run['status']}"
            return self._unsteady_notes[run["run_id"]] or "it is not steady"
        return "it repeats another replica, or lacks this observer"


def _build_limits_table(result: PointResult, sequences: list[_ScaledSequence]) -> HtmlTable:
    rows = []
    for scaled in sequences:
        sequence, row = scaled.sequence, {"quantity": scaled.label}
        row["limit"], row["interval"], row["half_width"] = scaled.format_limit()
        if result.is_judged(sequence):
            row["tolerance"] = format_percent(sequence.tolerance, 3)
            row["verdict"] = sequence.verdict.value
        if sequence.limit or "verdict" in row:
            rows.append(row)
    return assemble_html_table(_LIMITS, rows)
