"""The sections of the campaign's page: one for each declared table in the output directory."""

import base64
import io
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import pandas as pd
from markupsafe import Markup

from spreadlayer.core.storage.filesystem.access import path_exists
from spreadlayer.sweep.analysis.convergence.criteria import NOT_CONVERGED
from spreadlayer.sweep.analysis.rows import find_varying_columns, to_records
from spreadlayer.sweep.catalogue import on_demand_tables
from spreadlayer.sweep.catalogue.declaration import Table
from spreadlayer.sweep.catalogue.gathered import STEADY
from spreadlayer.sweep.catalogue.loading import load_table
from spreadlayer.sweep.io.amounts import format_percent
from spreadlayer.sweep.presentation.figures.campaign import find_colour_parameters
from spreadlayer.sweep.presentation.figures.chart import Chart, NoPlotDataError
from spreadlayer.sweep.presentation.figures.registry import CAMPAIGN_FIGURES, CampaignPlotData
from spreadlayer.sweep.presentation.report import diagnostics, svg
from spreadlayer.sweep.presentation.report.html_tables import HtmlTable, build_html_table
from spreadlayer.sweep.presentation.report.page_index import PageIndex
from spreadlayer.sweep.presentation.tables import (
    comparison,
    convergence,
    registry,
    row_selection,
    tracks,
)
from spreadlayer.sweep.presentation.tables.findings import CampaignFindings
from spreadlayer.sweep.presentation.tables.relation import TABLE as RELATION

#: The row limit of all tables except those of the points and runs, whose pages have all rows.
MAX_REPORT_ROWS = 2000
#: A figure with more markers is a PNG, which is smaller and loads faster.
_MAX_SVG_MARKERS = 4000
_PNG_DPI = 110

#: (anchor, link text, table id) of the tables for which these differ from the table's name.
_SECTION_NAMES = {
    "qpo_table": ("qpo_table", "Table", "qpo_table"),
    "relation": ("fits", "Fits", "fits"),
    "steady": ("steady", "Steady layers", "layers"),
    "convergence": ("convergence", "Convergence", "sequences"),
    "frequency_luminosity": ("relation", "Time windows", "tracks"),
}
#: These tables are omitted unless an accreting run is steady.
_STEADY_STATE_TABLES = ("qpo_table", "relation")
#: The rows of these tables belong to points, and those of the others to runs or families.
_PER_POINT_TABLES = ("qpo_table", "convergence", "decisions")
_OMITTED_FIGURES_NOTE = (
    "with this many windows, only one parameter is used for colour; `spreadlayer plot` uses each"
)
_OUTDATED_NOTE = "This table may be out of date; run `spreadlayer compare` to regenerate it."


class HtmlFigure(NamedTuple):
    """A campaign figure. If `body` is empty, `caption` gives the reason."""

    title: str
    caption: str
    body: str = ""
    warning: str = ""


@dataclass(frozen=True)
class ReportSection:
    """A table, with the counts above it and the figures below it."""

    html_table: HtmlTable
    anchor: str
    link_text: str
    table_id: str
    page_size: int = 20
    max_rows: int = MAX_REPORT_ROWS
    counts: Mapping[str, int] = field(default_factory=dict)
    figures: Sequence[HtmlFigure] = ()

    @property
    def is_per_point(self) -> bool:
        return self.html_table.table.name in _PER_POINT_TABLES


@dataclass(frozen=True)
class SectionBuilder:
    data: CampaignPlotData
    pages: PageIndex
    budget_tolerance: float

    @cached_property
    def _family_points(self) -> dict[int, list[str]]:
        rows = self.data.filter_runs(self.data.results.steady).drop_duplicates("point_name")
        names = defaultdict(list)
        for row in to_records(rows[["family", "run_id"]]):
            names[row["family"]].append(self.pages.get_point_name(row["run_id"]))
        return names

    def build_sections(self, has_steady_runs: bool) -> list[ReportSection]:
        """Return the relation, the steady layers, the runs, and then every other table."""
        directory = self.data.results.directory
        tables = [x for x in registry.list_all_tables() if path_exists(directory / x.files[0])]
        leading = [table for table in tables if table.name in _STEADY_STATE_TABLES]
        steady = self.data.filter_runs(self.data.results.steady)
        layers = self._build_section(row_selection.apply_display_rules(STEADY), steady)
        return [
            *(self._load_section(table) for table in leading if has_steady_runs),
            *([layers] if layers.html_table.rows else []),
            self._build_runs_section(),
            *(self._load_section(table) for table in tables if table not in leading),
        ]

    def _load_section(self, table: Table) -> ReportSection:
        directory = self.data.results.directory
        frame = self.data.results[table] if table is RELATION else load_table(table, directory)
        frame = self.data.filter_runs(frame)
        if table is tracks.TABLE:
            note = "A track is one peak followed in time. The longest come first."
            frame = frame[frame["track"].notna()]
            frame = frame.sort_values("windows", ascending=False, kind="stable")
            caption = f"{table.caption} {note}"
            return self._build_section(replace(table, caption=caption), frame)
        displayed = row_selection.apply_display_rules(table)
        if table is comparison.TABLE:
            inputs = on_demand_tables.compute_steady_digest(directory)
            if not on_demand_tables.is_table_current(table, directory, inputs):
                displayed = replace(displayed, caption=f"{displayed.caption} {_OUTDATED_NOTE}")
        section = self._build_section(displayed, frame)
        if table is not convergence.TABLE:
            return section
        # Sequences that have not converged come first, so that the row limit hides none.
        rows = section.html_table.rows
        rows.sort(key=lambda row: row.verdict != NOT_CONVERGED)
        verdicts = Counter(row.verdict for row in rows[: section.max_rows])
        return replace(section, counts=dict(verdicts.most_common()))

    def _build_section(self, table: Table, frame: pd.DataFrame) -> ReportSection:
        names = _SECTION_NAMES.get(table.name, (table.name, table.name.capitalize(), table.name))
        is_per_point = table.name in _PER_POINT_TABLES
        html_table = build_html_table(
            table, frame, self.pages, None, is_per_point, self._family_points
        )
        return ReportSection(html_table, *names, figures=self._render_figures(table))

    def _render_figures(self, table: Table) -> list[HtmlFigure]:
        """A section's first figure is repeated for each colour parameter, unless it is large."""
        builders: list[Callable[[], Chart]] = []
        notes = []
        for name, figure in CAMPAIGN_FIGURES.items():
            if figure.report_table == table.name:
                variants = list(figure.list_builders(name, self.data).values())
                if variants[1:] and len(self.data.results.catalogue) > _MAX_SVG_MARKERS:
                    variants, notes = variants[:1], [HtmlFigure("", _OMITTED_FIGURES_NOTE)]
                builders += variants[:1] if builders else variants
        is_per_point = table.name in _PER_POINT_TABLES
        link = self.pages.resolve_point_link if is_per_point else self.pages.resolve_run_link
        figures = (render_html_figure(build_chart, link) for build_chart in builders)
        return [*dict.fromkeys(figures), *notes]  # deduplicates the reasons

    def _build_runs_section(self) -> ReportSection:
        caption = (
            "Open a run for its figures. A run is untrusted, and hatched, from the time when its "
            "error in mass, angular momentum or energy exceeds "
            f"{format_percent(self.budget_tolerance, 6)}. A steady run whose luminosity differs by "
            "more than that from the input power is untrusted from its start."
        )
        runs = self.data.filter_runs(self.data.results.runs)
        seed = find_varying_columns(runs, ["seed"])
        labels = dict.fromkeys([*find_colour_parameters(runs), "mdot", "resolution", *seed])
        listed = runs[runs["run_id"].isin(self.pages.paged_runs)]
        if omitted_count := len(runs) - len(listed):
            caption += (
                f" Only {len(listed):,} runs are listed and have a page: the finest of each point, "
                "then the failed and untrusted ones, then those with the lowest seeds."
            )
        table = replace(diagnostics.build_runs_table(), caption=caption)
        html_table = build_html_table(table, listed, self.pages, labels)
        html_table = replace(html_table, omitted_row_count=omitted_count)
        return ReportSection(html_table, "runs", "Runs", "runs", page_size=50, max_rows=len(runs))

    def build_mode_table(self, findings: CampaignFindings) -> HtmlTable:
        """Return the main modes of every family, each with its full verdict."""
        verdicts = [findings.format_verdict(row) for row in to_records(findings.modes)]
        modes = row_selection.format_resolution_ranges(findings.modes).assign(note=verdicts)
        modes = modes.drop(columns=["next_step", "mdot_min", "quality_min", "star_share_min"])
        caption = RELATION.caption
        if omitted_count := len(findings.fits) - len(modes):
            caption += f" relation.csv has {omitted_count} more for this observer."
        columns = row_selection.order_display_columns(RELATION)
        table = replace(RELATION, caption=caption, columns=columns)
        labels = [*findings.labels, "resolution"]
        return build_html_table(table, modes, self.pages, labels, True, self._family_points)


def render_html_figure(
    build_chart: Callable[[], Chart], resolve_link: svg.LinkResolver
) -> HtmlFigure:
    try:
        chart = build_chart()
    except NoPlotDataError as error:
        return HtmlFigure("", str(error))
    marker_count = sum(points.x.size for panel in chart.panels for points in panel.points)
    if marker_count <= _MAX_SVG_MARKERS or chart.stack_size:
        body = svg.render_chart(chart, svg.FULL_DETAIL, resolve_link)
        return HtmlFigure(chart.title, chart.caption, body, chart.warning)
    # A slow import, which most reports do not need.
    from spreadlayer.sweep.presentation.figures.matplotlib_backend import save_chart

    buffer = io.BytesIO()
    width = round(save_chart(chart, buffer, "png", "", _PNG_DPI) * _PNG_DPI)
    image = Markup(
        '<div class="scroll" tabindex="0">'
        '<img width="{}" alt="{}" src="data:image/png;base64,{}"></div>'
    ).format(width, chart.title, base64.b64encode(buffer.getvalue()).decode())
    return HtmlFigure(chart.title, chart.caption, image)
