"""The report's content and its cache, without a browser."""

import gzip
import html
import math
import re

import pandas as pd
import pytest
from report_ladders import DAMAGED_POINT, POINT_NAMES, build_ladder_campaign
from report_study import (
    SPECIAL_CHARACTER_NAME,
    UNSTEADY_FIGURES,
    build_family_campaign,
    copy_gathered_campaign,
    find_run_id,
    gather_tables,
    write_campaign,
)

from spreadlayer.core import simulate
from spreadlayer.sweep.analysis.rows import to_records
from spreadlayer.sweep.campaign import load_campaign_from_mapping
from spreadlayer.sweep.campaign.points import IN_PROGRESS
from spreadlayer.sweep.catalogue import on_demand_tables
from spreadlayer.sweep.catalogue.declaration import Column, Table
from spreadlayer.sweep.catalogue.gathered import build_steady_table
from spreadlayer.sweep.catalogue.loading import ResultTables, load_runs, load_steady
from spreadlayer.sweep.io.formats import write_table
from spreadlayer.sweep.presentation.report import (
    diagnostics,
    figure_cache,
    html_tables,
    page_index,
    sections,
    write_report,
)
from spreadlayer.sweep.presentation.report.page_index import PageIndex
from spreadlayer.sweep.presentation.tables import comparison, registry
from spreadlayer.sweep.presentation.tables.writers import write_table_files, write_tables

pytestmark = pytest.mark.xdist_group("reported")


def render_report(campaign, **options):
    return write_report(campaign, **options).read_text("utf-8")


def extract_run_section(page, run_id):
    return re.search(f'<section class="run" id="{run_id}".*?</section>', page, re.S)[0]


def list_figure_names(text):
    return re.findall('data-figure="(.*?)"', text)


def stat_cache_files(campaign):
    """Return the inode and mtime of each run's cache file, which change when it is rewritten."""
    stats = {path.stem: path.stat() for path in (campaign.output / "views").iterdir()}
    return {run_id: (stat.st_ino, stat.st_mtime_ns) for run_id, stat in stats.items()}


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    return copy_gathered_campaign(tmp_path_factory)


@pytest.fixture(scope="module")
def page(campaign):
    return render_report(campaign)


def test_complete_run_has_every_figure(campaign, page):
    assert (
        list_figure_names(extract_run_section(page, find_run_id(campaign, "coarse")))
        == UNSTEADY_FIGURES
    )


def test_incomplete_runs_show_available_figures_and_explain_the_others(campaign, page):
    unfinished = extract_run_section(page, find_run_id(campaign, "unfinished"))
    assert {"lightcurves", "maps", "budgets"} <= set(list_figure_names(unfinished))
    assert "requires a complete window of 0.008 s" in unfinished
    for name in ("orphan", "damaged", "waiting"):
        assert list_figure_names(extract_run_section(page, find_run_id(campaign, name))) == []
    assert "The campaign is unfinished" in page


def test_summary_lists_each_failure_with_its_reason(campaign, page):
    failures = html.unescape(re.search('<details id="failures".*?</details>', page, re.S)[0])
    runs = load_runs(campaign.output).set_index("name")
    assert "Failures (3)" in failures
    for name in ("doomed", "orphan", "damaged"):
        assert runs.loc[name, "reason"] in failures


def test_run_values_align_with_their_headings(campaign):
    runs = load_runs(campaign.output).assign(
        cpu_s=123.0, filter_torque=0.25, viscous_fallback=1.0, thermal_limiter=0.75
    )
    html_table = html_tables.build_html_table(diagnostics.build_runs_table(), runs, PageIndex())
    headings = [field.column.heading for field in html_table.fields]
    cells = dict(zip(headings, html_table.rows[0].cells, strict=True))
    values = [cells[name] for name in ("CPU time", "filter torque", "largest limiter fraction")]
    assert values == ["123", "0.25", "0.75"]


def test_run_name_is_escaped(page):
    assert "<img src=x" not in page
    assert SPECIAL_CHARACTER_NAME in html.unescape(page)


def test_campaign_without_data_has_a_report(tmp_path):
    page = render_report(gather_tables(write_campaign(tmp_path)))
    assert "the catalogue is empty" in page and "There is no result: no run has data yet." in page
    assert page[: page.index("</main>")].count("<td>queued</td>") == 7


def test_only_stale_figures_are_rendered_again(tmp_path_factory):
    campaign = copy_gathered_campaign(tmp_path_factory)
    first_page, first = render_report(campaign), stat_cache_files(campaign)
    assert len(first) == 5
    assert render_report(gather_tables(campaign)) == first_page
    assert stat_cache_files(campaign) == first

    resumed, corrupted = find_run_id(campaign, "unfinished"), find_run_id(campaign, "coarse")
    simulate(campaign.by_id[resumed].parameters, campaign.run_path(resumed))
    cache_file = campaign.output / "views" / f"{corrupted}.cache"
    cache_file.write_bytes(cache_file.read_bytes()[:-20])
    page, second = render_report(gather_tables(campaign)), stat_cache_files(campaign)
    assert {run_id for run_id in first if first[run_id] != second[run_id]} == {resumed, corrupted}
    assert list_figure_names(extract_run_section(page, resumed)) == UNSTEADY_FIGURES
    assert extract_run_section(page, corrupted) == extract_run_section(first_page, corrupted)

    page = render_report(gather_tables(write_campaign(campaign.source.parent, window=0.012)))
    assert "in windows of 0.012 s" in extract_run_section(page, corrupted)


def test_worker_processes_render_an_identical_report(campaign, page, monkeypatch):
    monkeypatch.setattr(figure_cache, "_RUNS_PER_WORKER", 1)
    for cache_file in (campaign.output / "views").iterdir():
        cache_file.unlink()
    assert render_report(campaign, workers=2) == page


def test_run_file_deleted_after_gathering_is_reported(tmp_path_factory):
    campaign = copy_gathered_campaign(tmp_path_factory)
    campaign.run_path(run_id := find_run_id(campaign, "coarse")).unlink()
    assert "there is no such run" in extract_run_section(render_report(campaign), run_id)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_unusual_models_and_observers_have_every_figure(tmp_path):
    runs = [
        {"name": "rest", "spin_period": None, "mdot": 0, "perturbation": 0},
        {"initial_state": "split_sphere", "spin_period": 0.03, "mdot": 0, "eos": "polytropic",
         "heating": False, "cooling": False},
        {"mdot_table": [[0, 1e-4], [0.004, 1e-3]]},
        {"continue_from": "rest", "mdot": 1e-3, "duration": 0.008},
    ]  # fmt: skip
    content = {
        "output": str(tmp_path / "out"),
        "fixed": {"resolution": 16, "duration": 0.004},
        "runs": runs,
        "observers": [45, {"colatitude": 45, "relativistic": True, "band": [2, 10]}],
    }
    campaign = load_campaign_from_mapping(content, tmp_path / "campaign.yaml")
    for run in campaign.runs:
        parent = campaign.run_path(run.parent) if run.parent else None
        simulate(run.parameters, campaign.run_path(run.run_id), start_from=parent)
    page = render_report(gather_tables(campaign))
    for run in campaign.runs:
        text = extract_run_section(page, run.run_id)
        assert list_figure_names(text) == UNSTEADY_FIGURES
        assert "45°, relativistic, 2-10 keV" in text
        assert not re.search(r"\b(nan|inf)\b", re.sub('href=".*?"', "", text))


def test_corrupt_cache_with_valid_gzip_is_detected(campaign, page):
    cache_file = campaign.output / "views" / f"{find_run_id(campaign, 'coarse')}.cache"
    header = cache_file.read_bytes().partition(b"\n")[0]
    cache_file.write_bytes(header + b"\n" + gzip.compress(b"<p>corrupted</p>"))
    assert render_report(campaign) == page


def test_declared_table_and_column_appear_with_descriptions(campaign, monkeypatch):
    column = Column(unit="km", heading="circumference", meaning="the equatorial circumference")
    table = Table(
        "circumferences",
        "Circumferences of the stars",
        {"circumference_km": column._replace(derive=lambda rows: 2 * math.pi * rows["radius"])},
        lambda results: results.runs[["run_id", "radius"]],
    )
    monkeypatch.setattr(registry, "DERIVED_TABLES", (*registry.DERIVED_TABLES, table))
    results = ResultTables(campaign.output)
    write_table_files(table, results[table], results)
    page = render_report(campaign)
    section = page[page.index('<h2 id="circumferences">') : page.index('<h2 id="settings">')]
    assert section.count("<td>78.5</td>") == len(campaign.runs)
    assert "<dt>circumference</dt><dd>the equatorial circumference" in section
    assert "<td>78.5</td>" in extract_run_section(page, find_run_id(campaign, "coarse"))
    assert "$78.5$" in (campaign.output / "circumferences.tex").read_text()


def test_run_columns_have_descriptions(page):
    for heading in ("top-degree power", "filter torque", "largest limiter fraction"):
        assert re.search(f"<dt>{heading}</dt><dd>[^<]{{60}}", page)


def test_stale_comparison_table_has_a_note(tmp_path):
    campaign = build_family_campaign(tmp_path)
    row = {"family": 2, "observed": "frequency", "points": 3, "chi2": 1.25, "too_thick": True}
    write_table(comparison.TABLE.build_frame([row]), tmp_path / "comparison.csv")
    inputs = on_demand_tables.compute_steady_digest(tmp_path)
    on_demand_tables.record_input_digest(comparison.TABLE, tmp_path, inputs)
    assert "may be out of date" not in render_report(campaign)
    steady = tmp_path / "steady.csv"
    steady.write_text("".join(steady.read_text("utf-8").splitlines(True)[:-1]), "utf-8")
    page = render_report(campaign)
    section = page[page.index('<h2 id="comparison">') : page.index('<h2 id="settings">')]
    assert (
        "may be out of date" in section
        and "<td>1.25</td>" in section
        and ">too thick</td>" in section
    )


def test_run_page_links_its_point_and_its_parent(campaign, page):
    child, parent = (campaign.by_id[find_run_id(campaign, x)] for x in ("orphan", "doomed"))
    section = html.unescape(extract_run_section(page, child.run_id))
    anchor = re.search(f'<h2.*?href="#(.*?)">{re.escape(child.point_name)}</a>', section)[1]
    assert f'id="{anchor}" data-name="{child.point_name}"' in html.unescape(page)
    assert re.search(f'It continues .*href="#{parent.run_id}"', section)


def test_inclination_is_always_that_of_the_disc(page):
    text = re.sub("<(script|style|code).*?</\\1>|<.*?>", " ", page, flags=re.S)
    assert "disc inclination = 30 deg" in text and not re.search(
        "tilt(?! from the spin axis)", text
    )
    # Only the name of a point, which is as typed, has the bare key.
    assert not re.search(r"(?<!disc )inclination(?! = \d+\b(?! deg))", text)


def test_run_page_locates_the_published_peak_and_not_the_strongest(tmp_path_factory):
    campaign = copy_gathered_campaign(tmp_path_factory)
    runs = load_runs(campaign.output)
    shared = {
        "lightcurve": "newtonian", "band": "bolometric", "steady": True, "detected": True,
        "trusted": True, "too_thick": False, "t_start_s": 0.0, "t_stop_s": 0.024, "harmonic": 1,
        "luminosity_erg_s": 1e37, "azimuthal_m": 0, "fwhm_hz": 200.0, "quality": 2.5,
    }  # fmt: skip
    # The pole sees a stronger peak in one run, and the equator sees one in both.
    coarse, fine = to_records(runs[:2])
    peaks = [(coarse, 90.0, 512.0, 0.02), (coarse, 0.0, 73.0, 0.03), (fine, 90.0, 515.0, 0.05)]
    rows = [
        run | shared | {"observer_deg": deg, "peak_hz": hz, "fundamental_hz": hz, "rms": rms}
        for run, deg, hz, rms in peaks
    ]
    leading = list(load_steady(campaign.output).loc[:, :"scheme"])
    write_table(build_steady_table(rows, leading, runs), campaign.output / "steady.csv")
    write_tables(campaign.output)
    assert list(pd.read_csv(campaign.output / "qpo_table.csv")["peak_hz"]) == [515]
    section = extract_run_section(render_report(campaign), coarse["run_id"])
    assert re.findall(r">Peak at (\d+) Hz, m = 0, seen from (\d+)°<", section) == [("512", "90")]


@pytest.mark.parametrize("max_page_count", [4, 8])
def test_pages_beyond_the_limit_are_omitted_with_a_note(tmp_path, monkeypatch, max_page_count):
    monkeypatch.setattr(page_index, "MAX_PAGE_COUNT", max_page_count)
    campaign = build_ladder_campaign(tmp_path, replicas=2, has_converge=False)
    page = render_report(campaign)
    assert f"{36 - max_page_count} more rows are in runs.csv" in page
    assert ("runs.csv has 2 more, which have no page" in page) == (max_page_count == 4)
    assert set(re.findall('href="#(.*?)"', page)) <= set(re.findall(' id="(.*?)"', page))
    runs = [campaign.by_id[x] for x in re.findall('<section class="run" id="(.*?)"', page)]
    finest = {(name, 192, 0) for name in POINT_NAMES[:max_page_count]}
    problems = {(DAMAGED_POINT, 48, 1), (DAMAGED_POINT, 96, 1)} if max_page_count == 8 else set()
    assert {
        (x.point_name, x.parameters.resolution, x.parameters.seed) for x in runs
    } == finest | problems


def test_large_catalogue_is_drawn_in_one_colouring_with_a_note(campaign, monkeypatch):
    target = "spreadlayer.sweep.presentation.figures.campaign.find_colour_parameters"
    monkeypatch.setattr(target, lambda runs: ["resolution", "mdot"])
    row_count = len(ResultTables(campaign.output).catalogue)
    for max_markers, figure_count in ((row_count, 2), (row_count - 1, 1)):
        monkeypatch.setattr(sections, "_MAX_SVG_MARKERS", max_markers)
        page = render_report(campaign)
        assert page.count("<h3>Peak frequency against luminosity") == figure_count
        assert ("only one parameter is used for colour" in page) == (figure_count == 1)


def test_campaign_with_complete_runs_is_unfinished_while_a_point_is_in_progress(tmp_path):
    campaign = build_ladder_campaign(tmp_path, replicas=1, has_converge=True)
    runs, decisions = (campaign.output / name for name in ("runs.csv", "decisions.csv"))
    runs.write_text(runs.read_text().replace("queued", "complete"))
    assert "The campaign is unfinished" not in render_report(campaign)
    decisions.write_text(decisions.read_text().replace("stopped", IN_PROGRESS))
    assert "The campaign is unfinished" in render_report(campaign)
