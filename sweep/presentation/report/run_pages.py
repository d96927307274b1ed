"""The page of each run."""

import shlex
from collections.abc import Iterator, Sequence

from markupsafe import Markup

from spreadlayer.core.parameters import AXES
from spreadlayer.sweep.campaign.model import Campaign
from spreadlayer.sweep.catalogue.declaration import PARAMETER_COLUMNS
from spreadlayer.sweep.io.amounts import format_percent
from spreadlayer.sweep.presentation.figures.labels import format_parameter
from spreadlayer.sweep.presentation.formatting import format_cell
from spreadlayer.sweep.presentation.report import diagnostics, figure_cache
from spreadlayer.sweep.presentation.report.page_index import (
    PageIndex,
    describe_replica,
    is_run_untrusted,
)
from spreadlayer.sweep.presentation.report.sections import ReportSection
from spreadlayer.sweep.presentation.report.templating import Subpage, load_template

#: The heading and the first sentence of a run's page give these.
_DESCRIBED_PARAMETERS = ("resolution", "seed", "parent", "start_time")


def render_run_pages(
    campaign: Campaign, pages: PageIndex, figures: Iterator[str], sections: Sequence[ReportSection]
) -> Iterator[Subpage]:
    per_run = (x for x in sections if not x.is_per_point and x.table_id != "runs")
    tables = [section.html_table.split_rows("run_id") for section in per_run]
    run_ids = [None, *pages.paged_runs, None]
    parameters = dict.fromkeys([*AXES, "duration", *campaign.varied])
    headings = {
        x: PARAMETER_COLUMNS[x].heading for x in parameters if x not in _DESCRIBED_PARAMETERS
    }
    tolerance = campaign.analysis.budget_tolerance
    for index, (run, figures_html) in enumerate(
        zip(pages.paged_runs.values(), figures, strict=True)
    ):
        run_id = run["run_id"]
        first_figure, _, other_figures = figures_html.rpartition(figure_cache.TABLES_PLACEHOLDER)
        html = load_template("run.html").render(
            run=run,
            pages=pages,
            settings=", ".join(
                f"{text} = {format_parameter(run, x)}" for x, text in headings.items()
            ),
            is_untrusted=is_run_untrusted(run),
            failed_budgets=diagnostics.find_failed_budgets(run, tolerance),
            tolerance=tolerance,
            diagnostics=diagnostics.build_diagnostics(run, tolerance),
            previous_id=run_ids[index],
            next_id=run_ids[index + 2],
            html_tables=[by_run[run_id] for by_run in tables if run_id in by_run],
            first_figure=Markup(first_figure),
            other_figures=Markup(other_figures),
            is_abridged=len(pages.runs) > figure_cache.MAX_ALL_FIGURES_RUNS,
            command=shlex.join(["spreadlayer", "plot", str(campaign.source), "--run", run_id]),
            describe_replica=describe_replica,
            format_cell=format_cell,
            format_percent=format_percent,
        )
        yield Subpage("run", run_id, run["name"], Markup(html))
