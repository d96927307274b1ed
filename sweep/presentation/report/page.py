"""Assemble the report from a campaign's tables and the figures of its runs."""

import base64
import hashlib
from collections import Counter
from functools import partial
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd
from markupsafe import Markup

from spreadlayer.core.parameters import AXES, Parameters
from spreadlayer.core.storage.filesystem.atomic import replace_file_atomically
from spreadlayer.sweep.analysis.assessment import get_assessment
from spreadlayer.sweep.analysis.diagnostics import find_numerics_warnings
from spreadlayer.sweep.analysis.main_modes import select_steady_layers
from spreadlayer.sweep.analysis.rows import Record, to_records
from spreadlayer.sweep.campaign.model import Campaign
from spreadlayer.sweep.campaign.points import IN_PROGRESS
from spreadlayer.sweep.catalogue.declaration import PARAMETER_COLUMNS
from spreadlayer.sweep.catalogue.loading import get_shared_results
from spreadlayer.sweep.presentation import model_description
from spreadlayer.sweep.presentation.figures import labels
from spreadlayer.sweep.presentation.figures.registry import CAMPAIGN_FIGURES, CampaignPlotData
from spreadlayer.sweep.presentation.formatting import format_cell, format_observer
from spreadlayer.sweep.presentation.report import (
    diagnostics,
    figure_cache,
    page_index,
    run_pages,
    sections,
)
from spreadlayer.sweep.presentation.report.page_index import ERROR_STATUSES, PageIndex
from spreadlayer.sweep.presentation.report.point_pages import PointPages
from spreadlayer.sweep.presentation.report.templating import load_template, read_asset
from spreadlayer.sweep.presentation.tables import summary
from spreadlayer.sweep.presentation.tables.findings import CampaignFindings, ResultStatement
from spreadlayer.sweep.presentation.tables.qpo import get_findings

FORMAT_VERSION = 1


def write_report(campaign: Campaign, workers: int = 1) -> Path:
    """Write report.html from the gathered tables in the campaign's output directory.

    The figures of new or changed runs are rendered by up to `workers` processes.
    """
    results = get_shared_results(campaign.output)
    data = CampaignPlotData(results, run_ids=campaign.by_id)
    frames = (results.runs, results.catalogue, results.steady)
    runs_frame, catalogue, steady = map(data.filter_runs, frames)
    # load_steady names the points of tables that have no names.
    point_names = dict(zip(steady["run_id"], steady["point_name"], strict=True))
    runs = to_records(runs_frame)
    for run in runs:
        run["point_name"] = run["point_name"] or point_names.get(run["run_id"], run["run_id"])
    has_steady_runs = not select_steady_layers(steady).empty
    point_results = get_assessment(results).points if steady["steady"].any() else {}
    warnings = list(find_numerics_warnings(runs_frame))
    pages = PageIndex(runs, page_index.collect_run_flags(warnings, catalogue, steady))
    builder = sections.SectionBuilder(data, pages, campaign.analysis.budget_tolerance)
    modes = main_figure = None
    rate_names: dict[str, str] = {}
    if has_steady_runs:
        findings = get_findings(results)
        statement, modes = findings.build_statement(), builder.build_mode_table(findings)
        rate_names = _map_rates_to_points(findings)
        build_chart = partial(CAMPAIGN_FIGURES["relation"].build, data)
        main_figure = sections.render_html_figure(build_chart, pages.resolve_point_link)
    else:
        statement = _describe_missing_relation(runs_frame, catalogue)
    table_sections = builder.build_sections(has_steady_runs)
    decisions = (x.html_table for x in table_sections if x.table_id == "decisions")
    points = PointPages(
        pages, point_results, steady, next(decisions, None) if campaign.converge else None
    )
    figures = figure_cache.generate_run_figures(
        campaign, pages, catalogue, steady, point_results, workers
    )
    script = read_asset("tables.js") + read_asset("report.js")
    chunks = load_template("report.html").generate(
        **_build_summary_context(campaign, runs, catalogue),
        star=model_description.describe_star(runs_frame),
        result=statement,
        pages=pages,
        in_progress=IN_PROGRESS,
        verdict=pages.link_point_names(statement.verdict, rate_names),
        point_counts=Counter(filter(None, map(points.get_verdict, pages.point_runs))),
        warnings=[
            (
                summary.format_numerics_warning(warning, len(runs)),
                page_index.WARNING_FLAGS.get(warning.code),
                warning.run_ids,
            )
            for warning in warnings
        ],
        main_figure=main_figure,
        modes=modes,
        sections=[points.build_section(), *table_sections],
        diagnostic_columns=diagnostics.select_diagnostic_columns().values(),
        subpages=chain(
            points.render_pages(table_sections),
            run_pages.render_run_pages(campaign, pages, figures, table_sections),
        ),
        is_compressed=figure_cache.choose_report_style(len(runs)).is_compressed,
        css=Markup(read_asset("report.css") + read_asset("charts.css")),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        format_version=FORMAT_VERSION,
        version=version("spreadlayer"),
    )
    path = campaign.output / "report.html"
    with (
        replace_file_atomically(path) as target,
        target.open("w", encoding="utf-8", errors="replace") as file,
    ):
        file.writelines(chunks)
    return path


def _map_rates_to_points(findings: CampaignFindings) -> dict[str, str]:
    """Return the point that each rate in the verdict of the result stands for, by its text."""
    family = findings.best_mode and findings.best_mode["family"]
    return {
        text: row["point_name"]
        for row in to_records(findings.points)
        for text in (row["rate_as_typed"], format_cell(row["mdot"], 3))
        if row["family"] == family
    }


def _describe_missing_relation(runs: pd.DataFrame, catalogue: pd.DataFrame) -> ResultStatement:
    """State why there is no relation, and what the time windows show instead."""
    if not (runs["t_reached_s"] > 0).any():
        all_failed = runs["status"].isin(ERROR_STATUSES).all()
        reason = "every run has failed" if all_failed else "no run has data yet"
        return ResultStatement(f"There is no result: {reason}.")
    finding = "No accreting run has become steady, so there is no frequency–luminosity relation."
    peaks = catalogue.loc[catalogue["detected"] & catalogue["trusted"], "peak_hz"]
    if peaks.empty:
        return ResultStatement(finding, others="No trusted time window has a peak.")
    span = "–".join(dict.fromkeys(format_cell(float(x), 3) for x in (peaks.min(), peaks.max())))
    return ResultStatement(
        finding,
        others=f"The trusted time windows have peaks at {span} Hz. Their tracks are fitted within "
        "each run, which does not show that luminosity sets the frequency.",
    )


def _build_summary_context(
    campaign: Campaign, runs: list[Record], catalogue: pd.DataFrame
) -> dict[str, Any]:
    def format_values(name: str) -> str:
        texts = list(dict.fromkeys(labels.format_parameter_value(run[name]) for run in runs))
        text = ", ".join(texts if len(texts) <= 12 else [*texts[:10], f"… {len(texts)} values"])
        return labels.append_parameter_unit(name, text)

    cpu_s = sum(run["cpu_s"] or 0 for run in runs)
    defaults = Parameters()
    parameters = campaign.runs[0].parameters if campaign.runs else defaults
    non_default = [name for name, value in parameters if value != getattr(defaults, name)]
    names = dict.fromkeys([*AXES, "scheme", "duration", *campaign.varied, *non_default])
    return {
        "campaign": campaign,
        "run_count": len(runs),
        "status_counts": Counter(run["status"] for run in runs),
        "untrusted_count": sum(map(page_index.is_run_untrusted, runs)),
        "failures": [run for run in runs if run["status"] in ERROR_STATUSES],
        "detection_count": int(catalogue["detected"].sum()),
        "cpu_time": f"{cpu_s / 3600:,.1f} h" if cpu_s >= 3600 else f"{cpu_s / 60:.1f} min",
        "settings": {name: format_values(name) for name in names if name != "parent"},
        "parameter_columns": PARAMETER_COLUMNS,
        "observers": list(map(format_observer, campaign.observers)),
    }
