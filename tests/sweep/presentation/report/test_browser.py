"""The report in Chromium, with uncompressed and compressed run pages."""

import ast
import json
import shutil

import headless
import pandas as pd
import pytest
from report_ladders import (
    BIASED_POINT,
    DAMAGED_POINT,
    FLAGGED_POINT,
    POINT_NAMES,
    RESOLUTIONS,
    STOP_REASON,
    build_ladder_campaign,
    compute_limit_hz,
)
from report_study import (
    FAMILIES,
    SPECIAL_CHARACTER_NAME,
    TESTED_DRAG,
    UNSTEADY_FIGURES,
    build_family_campaign,
    copy_gathered_campaign,
    find_run_id,
)
from requirements import require_module, skip_or_fail

from spreadlayer.core import open_run
from spreadlayer.core.quantities import BUDGETS
from spreadlayer.sweep import extrapolate_limit
from spreadlayer.sweep.presentation.report import write_report

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("reported")]

#: These are never simulated. They make the campaign large.
QUEUED_RUNS = [{"mdot": [n * 1e-6 for n in range(1, 121)]}]
RUN_LINKS = "#runs-table td:nth-child(2) a"


@pytest.fixture(scope="module")
def browser():
    require_module("selenium")
    if not all(headless.find_browser_programs()):
        skip_or_fail("needs Chromium and chromedriver")
    with headless.launch_chromium() as session:
        session.implicitly_wait(30)
        yield session


@pytest.fixture(scope="module")
def tolerance(tmp_path_factory):
    """A tolerance that the run "coarse" exceeds before its end."""
    campaign = copy_gathered_campaign(tmp_path_factory)
    with open_run(campaign.run_path(find_run_id(campaign, "coarse"))) as run:
        return 0.5 * max(float(run.series(f"{name}_error").max()) for name in BUDGETS)


@pytest.fixture(scope="module")
def reports(tmp_path_factory, tolerance):
    """Each campaign, and the URL of a copy of its report in an otherwise empty directory."""
    reports = {}
    for size, extra in (("small", ()), ("large", QUEUED_RUNS)):
        campaign = copy_gathered_campaign(tmp_path_factory, extra, budget_tolerance=tolerance)
        isolated = tmp_path_factory.mktemp("isolated") / "report.html"
        shutil.copy(write_report(campaign), isolated)
        reports[size] = campaign, isolated.as_uri()
    return reports


@pytest.fixture(scope="module")
def families(tmp_path_factory):
    """A campaign of five families, with 22 synthetic runs and 20 queued ones."""
    campaign = build_family_campaign(tmp_path_factory.mktemp("families"), extra_runs=20)
    return campaign, write_report(campaign).as_uri()


@pytest.fixture(scope="module")
def ladders(tmp_path_factory):
    """Six points with 36 runs, and the same with 72 runs and `converge`."""
    campaigns = {
        size: build_ladder_campaign(tmp_path_factory.mktemp(size), replicas, size == "large")
        for size, replicas in (("small", 2), ("large", 4))
    }
    return {size: (each, write_report(each).as_uri()) for size, each in campaigns.items()}


def load_page(browser, url, width=1280, height=800):
    window = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", window)
    browser.get("about:blank")
    browser.get_log("performance")
    browser.get(url)


def find_element(browser, selector):
    return browser.find_element("css selector", selector)


def get_texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map(node => node.textContent)"
    return browser.execute_script(script, selector)


@pytest.mark.parametrize("size", ["small", "large"])
def test_run_page_has_every_figure_without_requests_or_console_errors(browser, reports, size):
    campaign, url = reports[size]
    load_page(browser, url)
    assert find_element(browser, "#failures").is_displayed()
    assert find_element(browser, "main figure .panels svg").size["width"] > 300
    assert "no frequency–luminosity relation" in find_element(browser, "#result").text
    find_element(browser, f'#runs-table a[href="#{find_run_id(campaign, "coarse")}"]').click()
    find_element(browser, ":target .expand").click()
    for name in UNSTEADY_FIGURES:
        assert find_element(browser, f':target [data-figure="{name}"] svg').size["width"] > 300
    assert not find_element(browser, "main").is_displayed()
    widths = browser.execute_async_script("""
        Promise.all([...document.querySelectorAll(":target image")].map(async (node) => {
            const picture = new Image();
            picture.src = node.getAttribute("href");
            await picture.decode();
            return picture.width;
        })).then(arguments[0], () => arguments[0]([]))""")
    assert len(widths) == 12  # two dynamic spectra, four time–latitude diagrams and six maps
    browser.back()
    assert find_element(browser, "main").is_displayed()

    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    requested = {
        event["params"]["request"]["url"]
        for event in events
        if event["method"] == "Network.requestWillBeSent"
    }
    assert {url for url in requested if not url.startswith("data:")} == {url}
    assert browser.get_log("browser") == []


@pytest.mark.parametrize("size", ["small", "large"])
def test_url_fragment_opens_run_with_escaped_name(browser, reports, size):
    campaign, url = reports[size]
    load_page(browser, f"{url}#{find_run_id(campaign, SPECIAL_CHARACTER_NAME)}")
    assert find_element(browser, ":target h2").text.startswith(SPECIAL_CHARACTER_NAME)
    assert get_texts(browser, 'img[src="x"]') == []
    find_element(browser, ':target a[rel="next"]').click()
    assert (
        "broke down"
        in find_element(browser, f'[id="{find_run_id(campaign, "doomed")}"] .warning').text
    )


def test_untrusted_rows_and_times_are_styled(browser, reports):
    campaign, url = reports["small"]
    load_page(browser, url)

    def find_row(name):
        return find_element(
            browser, f'#runs-table tr:has(a[href="#{find_run_id(campaign, name)}"])'
        )

    assert "untrusted from" in find_row("coarse").text
    for css_property in ("background-image", "font-style"):
        assert find_row("coarse").value_of_css_property(css_property) != find_row(
            "waiting"
        ).value_of_css_property(css_property)
    load_page(browser, f"{url}#{find_run_id(campaign, 'coarse')}")
    hatch = find_element(browser, ':target [data-figure="lightcurves"] svg svg .hatched')
    frame = find_element(browser, ':target [data-figure="lightcurves"] .frame')
    assert 0 < hatch.size["width"] < frame.size["width"]
    find_element(browser, ":target .expand").click()
    assert "Untrusted" in find_element(browser, ':target [data-figure="maps"] .warning').text


def test_pagination_lists_every_run_of_a_large_campaign(browser, reports):
    campaign, url = reports["large"]
    load_page(browser, url)
    script = f'return [...document.querySelectorAll("{RUN_LINKS}")].map(a => a.hash.slice(1))'
    run_ids = browser.execute_script(script)
    while (button := find_element(browser, "#runs-table .next")).get_attribute(
        "aria-disabled"
    ) == "false":
        button.click()
        run_ids += browser.execute_script(script)
    assert run_ids == list(campaign.by_id)
    browser.find_elements("css selector", RUN_LINKS)[-1].click()
    assert run_ids[-1] in find_element(browser, ":target h2").text


def test_sorting_is_numeric_and_filters_combine(browser, reports):
    load_page(browser, reports["large"][1])
    find_element(browser, "#runs-table th:nth-child(3) button").click()
    rates = [float(text) for text in get_texts(browser, "#runs-table td:nth-child(3)")]
    assert rates == pytest.approx([n * 1e-6 for n in range(1, 51)])
    for query, names in (
        ("failed", ["doomed", "orphan"]),
        ("Complete resolution=20", [SPECIAL_CHARACTER_NAME]),
        ("queued mdot=0.001", ["waiting"]),
        ("resolution=2", []),
    ):
        find_element(browser, "#runs-table input").clear()
        find_element(browser, "#runs-table input").send_keys(query)
        assert get_texts(browser, RUN_LINKS) == names


def test_small_report_works_without_javascript(browser, reports):
    campaign, url = reports["small"]
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
    try:
        load_page(browser, url)
        assert not find_element(browser, "#runs-table .controls").is_displayed()
        load_page(browser, f"{url}#{find_run_id(campaign, 'coarse')}")
        find_element(browser, ':target details:has([data-figure="maps"]) summary').click()
        assert find_element(browser, ':target [data-figure="maps"]').is_displayed()
    finally:
        browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": False})


def wait_until(browser, condition):
    """Wait for a JavaScript condition, which the driver's timeout for scripts bounds."""
    browser.execute_async_script(
        f"const poll = () => ({condition}) ? arguments[0]() : setTimeout(poll, 10); poll()"
    )


def press_key(browser, key):
    browser.switch_to.active_element.send_keys({"enter": "\ue007", "tab": "\ue004"}[key])


def find_overflowing_elements(browser):
    """Return the text of each cell, figure or paragraph that overflows the viewport or its box."""
    return browser.execute_script("""
        const width = document.documentElement.clientWidth;
        return [...document.querySelectorAll("body, td, th, p, li, dd, figure, .scroll")]
            .filter((node) => node.checkVisibility() && node.clientWidth)
            .filter((node) => node.getBoundingClientRect().right > width + 1
                || node.scrollWidth > node.clientWidth + 1)
            .map((node) => node.textContent.slice(0, 60))""")  # fmt: skip


def apply_filter(browser, table, query):
    """Return the number of rows that match a filter, or else the status text."""
    status = browser.execute_script("""
        const box = document.querySelector(`#${arguments[0]}-table input`);
        box.value = arguments[1];
        box.dispatchEvent(new Event("input"));
        return box.parentElement.querySelector(".count").textContent""", table, query)  # fmt: skip
    return int(status.rpartition(" ")[2]) if " of " in status else status


@pytest.mark.parametrize("width", [1280, 400])
def test_result_is_in_initial_viewport_without_overflow(browser, families, width):
    load_page(browser, families[1], width)
    result = find_element(browser, "#result")
    assert result.rect["y"] + result.rect["height"] < 800
    for expected in ("α = 1e-4", "m = 1", "a = 0.30", "has not converged at 1 Edd", "Next, "):
        assert expected in result.text
    assert find_overflowing_elements(browser) == []
    assert bool(get_texts(browser, "table.stacked")) == (width == 400)
    min_font_size = browser.execute_script("""
        return Math.min(...[...document.querySelectorAll("main svg text")]
            .filter((node) => node.checkVisibility())
            .map((node) => parseFloat(getComputedStyle(node).fontSize)
                * Math.hypot(node.getScreenCTM().a, node.getScreenCTM().b)))""")  # fmt: skip
    assert 10.5 < min_font_size < 30


@pytest.mark.parametrize(("size", "width"), [("small", 1280), ("large", 400)])
def test_failed_and_unfinished_runs_cause_no_overflow(browser, reports, size, width):
    campaign, url = reports[size]
    load_page(browser, url, width)
    assert find_overflowing_elements(browser) == []
    find_element(
        browser, f'#runs-table a[href="#{find_run_id(campaign, SPECIAL_CHARACTER_NAME)}"]'
    ).click()
    find_element(browser, ":target .expand").click()
    browser.execute_async_script("requestAnimationFrame(() => setTimeout(arguments[0]))")
    assert find_overflowing_elements(browser) == []
    find_element(browser, ':target a[rel="next"]').click()
    assert (
        "broke down"
        in find_element(browser, f'[id="{find_run_id(campaign, "doomed")}"] .warning').text
    )
    assert find_overflowing_elements(browser) == []


def test_report_lists_every_main_mode_and_verdict(browser, families):
    load_page(browser, families[1])
    assert apply_filter(browser, "modes", "m = 1") == len(FAMILIES)
    for drag in FAMILIES:
        verdict = "not converged" if drag == TESTED_DRAG else "too few resolutions"
        assert apply_filter(browser, "modes", f"m=1 drag={drag} verdict={verdict} a=0.3") == 1
    assert "None" not in browser.execute_script('return document.querySelector("main").textContent')


def test_filters_match_displayed_values(browser, families, reports):
    load_page(browser, families[1])
    for query, count in {
        "drag=1e-4": 6, "α = 0.0001": 6, "resolution = 48": 1, "latitudes<96": 2,
        "Ṁ=2e-8 latitudes = 96": 5, "colour = red": "unknown column “colour”",
        "status!=complete": 20, "trust=trusted": 22, "mdot>=2e-8": 12, "mdot=2.1e-8": "no rows",
    }.items():  # fmt: skip
        assert apply_filter(browser, "runs", query) == count, query
    assert apply_filter(browser, "qpo_table", "rate = 1 Edd") == 10
    assert apply_filter(browser, "qpo_table", "too thick") == 2
    assert apply_filter(browser, "sequences", "resolution=64 verdict=converged") > 0
    url = reports["small"][1]
    load_page(browser, url)
    untrusted = apply_filter(browser, "runs", "trust=untrusted")
    assert untrusted == len(get_texts(browser, "#runs-table tr.untrusted")) > 0
    status = "status=complete mdot=1.00e-3 largest budget error > 0"
    assert apply_filter(browser, "runs", status) == 2


@pytest.mark.parametrize("size", ["small", "large"])
def test_id_suffix_or_name_in_url_fragment_opens_run(browser, reports, size):
    campaign, url = reports[size]
    run_id = find_run_id(campaign, "coarse")
    for fragment in (run_id[-10:], "coarse"):
        load_page(browser, f"{url}#{fragment}")
        assert run_id in find_element(browser, ":target h2").text


def test_clicking_the_marker_of_a_window_opens_its_run(browser, reports):
    campaign, url = reports["small"]
    load_page(browser, url)
    marker = browser.find_elements("css selector", "#relation ~ figure svg a")[-1]
    run_id = marker.get_dom_attribute("href")[1:]
    marker.click()
    assert run_id in campaign.by_id and run_id in find_element(browser, ":target h2").text


def test_run_page_starts_with_light_curve_and_marks_failed_budget(browser, reports):
    campaign, url = reports["small"]
    load_page(browser, f"{url}#{find_run_id(campaign, 'coarse')}")
    curve = find_element(browser, ':target [data-figure="lightcurves"] svg').rect
    assert curve["y"] + curve["height"] < 800
    assert find_element(browser, ":target").rect["height"] < 3000
    with open_run(campaign.run_path(find_run_id(campaign, "coarse"))) as run:
        errors = {name.replace("_", " "): run.series(f"{name}_error").max() for name in BUDGETS}
    failed = [name for name, error in errors.items() if error > campaign.analysis.budget_tolerance]
    assert get_texts(browser, ":target .stats .failed dt") == [
        f"{name} error, above the tolerance" for name in failed
    ]
    assert f"The error in {failed[0]} reached" in find_element(browser, ":target .warning").text
    find_element(browser, ':target a[href="#definitions"]').click()
    assert "smallest scales" in find_element(browser, "#definitions").text


@pytest.mark.parametrize(("size", "width"), [("small", 400), ("large", 1280)])
def test_keyboard_focus_is_restored_and_visible(browser, reports, size, width):
    campaign, url = reports[size]
    first, second = list(campaign.by_id)[:2]
    is_visible_script = """const box = arguments[0].getClientRects()[0];
        return arguments[0].contains(document.elementFromPoint(box.left + 3, box.top + 3))"""
    load_page(browser, f"{url}#runs", width)
    assert browser.execute_script(is_visible_script, find_element(browser, "#runs"))
    link = find_element(browser, f'#runs-table a[href="#{first}"]')
    browser.execute_script("arguments[0].focus()", link)
    press_key(browser, "enter")
    wait_until(browser, 'document.activeElement.matches(":target h2")')
    browser.execute_script('document.querySelector(":target [rel=next]").focus()')
    press_key(browser, "enter")
    wait_until(browser, f'document.activeElement.matches(`[id="{second}"] [rel=next]`)')
    browser.back()
    wait_until(browser, f'document.activeElement.matches(`[id="{first}"] [rel=next]`)')
    browser.back()
    wait_until(browser, 'document.activeElement.matches("#runs-table a")')
    assert browser.switch_to.active_element == link and browser.execute_script(
        is_visible_script, link
    )
    press_key(browser, "tab")  # to the next row's point
    press_key(browser, "tab")
    assert browser.switch_to.active_element.get_dom_attribute("href") == f"#{second}"


def get_table_rows(browser, selector):
    """Return each row of a table as {heading: text}."""
    return browser.execute_script("""
        const table = document.querySelector(`${arguments[0]} table`);
        const headings = [...table.tHead.rows[0].cells].map((cell) => cell.textContent);
        return [...table.tBodies[0].rows].map((row) =>
            Object.fromEntries(headings.map((name, i) => [name, row.cells[i].textContent])))""",
        selector)  # fmt: skip


def get_counts(browser, selector):
    labels, counts = (get_texts(browser, f"{selector} {tag}") for tag in ("dt", "dd"))
    return dict(zip(labels, counts, strict=True))


def open_point(browser, url, name, width=1280):
    """Open the page of a point by its name. The report is loaded only if necessary."""
    if (
        not browser.current_url.startswith(url)
        or browser.execute_script("return innerWidth") != width
    ):
        load_page(browser, url, width)
    browser.execute_script("location.hash = arguments[0]", name)
    wait_until(browser, f'document.querySelector(":target h2")?.textContent === {json.dumps(name)}')


@pytest.mark.parametrize(("size", "width"), [("small", 400), ("large", 1280)])
def test_point_page_reproduces_its_verdict(browser, ladders, size, width):
    campaign, url = ladders[size]
    table = pd.read_csv(campaign.output / "qpo_table.csv").query("azimuthal_m == 1")
    for name, verdict in ((POINT_NAMES[0], "converged"), (BIASED_POINT, "not converged")):
        open_point(browser, url, name, width)
        frequency, rms, *_ = get_table_rows(browser, ":target .limits")
        assert (frequency["verdict"], rms["verdict"]) == (verdict, "converged")
        assert (frequency["tolerance"], rms["tolerance"]) == ("5%", "20%")
        assert (float(frequency["half-width"].rstrip("%")) <= 5) == (verdict == "converged")
        low, high = map(float, frequency["95% interval"].split("–"))
        assert low < compute_limit_hz(name) < high or name == BIASED_POINT

        arguments = ast.literal_eval(get_texts(browser, ":target .call")[0].partition("limit")[2])
        limit, (row,) = extrapolate_limit(*arguments), table[table["point_name"] == name].iloc
        expected = row["extrapolated_low_hz"], row["extrapolated_high_hz"]
        assert (limit.low, limit.high) == pytest.approx(expected, rel=1e-4)
        assert (low, high) == pytest.approx(expected, rel=0.01)

        rows = get_table_rows(browser, ":target .grids")
        assert len(rows) == len(RESOLUTIONS) * (1 + campaign.replicas)
        pooled = [float(x["f (Hz)"].split()[0]) for x in rows if "pooled" in x["replica"]]
        assert pooled == pytest.approx(arguments[1], abs=0.5)
        assert find_element(browser, ":target figure .interval").size["height"] > 0
        assert find_overflowing_elements(browser) == []
    links = browser.find_elements("css selector", ":target .grids a")
    run_ids = [link.get_dom_attribute("href")[1:] for link in links]
    assert sorted(run_ids) == sorted(x.run_id for x in campaign.runs if x.point_name == name)
    links[-1].click()
    find_element(browser, f'[id="{run_ids[-1]}"] h2 a').click()
    assert find_element(browser, ".point:target h2").text == name


def test_point_page_says_why_a_run_is_not_used(browser, ladders):
    open_point(browser, ladders["large"][1], DAMAGED_POINT, 400)
    rows = get_table_rows(browser, ":target .grids")
    assert [row["replica"] for row in rows if "pooled" in row["replica"]] == ["3 pooled"] * 3
    assert [(x["status"], x["f (Hz)"], x["note"]) for x in rows if x["replica"] == "seed 3"] == [
        ("failed", "", "not used: the solution broke down"),
        ("complete", "", "not used: it is untrusted"),
        ("queued", "", "not used: it is queued"),
    ]
    assert find_overflowing_elements(browser) == []


def test_stopped_point_has_one_reason_and_one_cost(browser, ladders):
    load_page(browser, ladders["large"][1])
    rows = get_table_rows(browser, "#points-table")
    assert [(x["point"], x["reason"]) for x in rows if x["reason"]] == [(BIASED_POINT, STOP_REASON)]
    assert find_element(browser, "#result").text.count("CPU time") <= 2  # with the time spent
    open_point(browser, ladders["large"][1], BIASED_POINT)
    assert find_element(browser, ":target .verdict").text == f"Stopped: {STOP_REASON}."
    (text,) = get_texts(browser, ":target")
    assert text.count("about") == text.count("too wide") == 1
    assert [row["action"] for row in get_table_rows(browser, ":target .rounds")] == [
        "start",
        "refine",
    ]


def test_point_name_finds_its_rows_in_every_filter(browser, ladders):
    load_page(browser, ladders["large"][1])
    row_counts = {"points": 1, "runs": 12, "layers": 24, "decisions": 3}
    for table in (*row_counts, "modes", "qpo_table", "fits", "sequences"):
        count = apply_filter(browser, table, POINT_NAMES[0])
        assert count == row_counts.get(table, count) > 0, table
        rows = get_texts(browser, f"#{table}-table tbody tr")
        assert all(POINT_NAMES[0] in row for row in rows)
    for query, count in {
        "mdot = 0.2 Edd": 24, "mdot=0.2": 24, "inclination=20, MDOT = 1 edd": 12,
        f"{POINT_NAMES[0]} latitudes > 48 seed=1": 2,
    }.items():  # fmt: skip
        assert apply_filter(browser, "runs", query) == count, query


def test_verdict_filters_find_their_own_points(browser, ladders):
    load_page(browser, ladders["large"][1])
    converged = [name for name in POINT_NAMES if name != BIASED_POINT]
    for table in ("decisions", "points"):
        for query, names in (("converged", converged), ("not converged", [BIASED_POINT])):
            apply_filter(browser, table, query)
            assert get_texts(browser, f"#{table}-table .point-name") == names, (table, query)


def test_convergence_counts_and_units_match_their_table(browser, ladders, families):
    for url in (families[1], ladders["large"][1]):
        load_page(browser, url)
        counts = get_counts(browser, "#convergence + p + .stats")
        assert sum(map(int, counts.values())) == apply_filter(browser, "sequences", "")
        for verdict in ("converged", "not converged"):
            assert apply_filter(browser, "sequences", verdict) == int(counts[verdict])
    assert apply_filter(browser, "sequences", "rms % m=1 value>4.9 value<5.1") == len(POINT_NAMES)


def test_flagged_runs_are_marked_with_their_reason_and_linked_from_the_warning(browser, ladders):
    campaign, url = ladders["large"]
    load_page(browser, url)
    finest = [x for x in campaign.runs if x.parameters.resolution == 192]
    expected = [f"#{run.run_id}" for run in finest if run.point_name == FLAGGED_POINT]
    links = browser.find_elements("css selector", "main > p.warning a[href^='#mdot']")
    assert [link.get_dom_attribute("href") for link in links] == expected
    assert get_counts(browser, "#counts")["flagged"] == "4"
    assert apply_filter(browser, "runs", "numerical dissipation") == 4
    assert apply_filter(browser, "runs", "flagged") == 4
    first, second, *_ = get_table_rows(browser, "#runs-table")
    assert (second["trust"], second["flagged"]) == ("trusted, flagged", "numerical dissipation")
    assert first["flagged"] == "numerical dissipation; a peak may be due to support_limiter"
    links[0].click()
    assert first["flagged"] in find_element(browser, ".run:target .warning").text


@pytest.mark.parametrize("width", [400, 1280])
def test_result_and_counts_come_first_and_link_to_points(browser, ladders, width):
    load_page(browser, ladders["large"][1], width, 700)
    box = find_element(browser, "#counts").rect
    assert find_element(browser, ".headline").rect["y"] < box["y"] < 700 - box["height"]
    expected = {"points": "6", "converged": "5", "stopped": "1", "runs": "72", "failed": "1"}
    assert get_counts(browser, "#counts").items() >= expected.items()
    assert find_overflowing_elements(browser) == []
    assert set(get_texts(browser, "#modes-table a")) == set(POINT_NAMES)
    link = find_element(browser, "#result .point-name")
    rate = link.text
    link.click()
    assert find_element(browser, ".point:target h2").text.startswith(f"mdot = {rate},")


def test_every_marker_of_the_main_figure_opens_its_own_point(browser, ladders):
    load_page(browser, ladders["large"][1], height=4000)
    links = browser.execute_script("""
        return [...document.querySelector("main figure").querySelectorAll("svg a")].map((link) => {
            const shape = link.lastChild, [x, y] = ["cx", "cy"].map((n) => +shape.getAttribute(n));
            const centre = new DOMPoint(x, y).matrixTransform(shape.getScreenCTM());
            const target = document.elementFromPoint(centre.x, centre.y).closest("a");
            return [link.textContent, document.querySelector(target.href.baseVal).dataset.name];
        })""")  # fmt: skip
    assert {name for name, _ in links} == set(POINT_NAMES)
    assert [link for link in links if link[0] != link[1]] == []


def test_point_of_unsteady_runs_has_a_page(browser, reports):
    campaign, url = reports["small"]
    open_point(browser, url, campaign.runs[0].point_name, 400)
    assert "No run of this point is steady" in find_element(browser, ":target .verdict").text
    rows = get_table_rows(browser, ":target .grids")
    assert [row["run"] for row in rows] == ["coarse", SPECIAL_CHARACTER_NAME]
    assert get_texts(browser, 'img[src="x"]') == find_overflowing_elements(browser) == []


def test_narrow_page_loads_with_few_layouts_for_each_table(browser, reports):
    """Layouts take most of the load time, and a stacked table needs four."""
    load_page(browser, reports["small"][1], 400)
    table_count = len(get_texts(browser, "main table"))
    browser.execute_cdp_cmd("Performance.enable", {})
    browser.refresh()
    browser.execute_async_script("requestAnimationFrame(() => setTimeout(arguments[0]))")
    metrics = browser.execute_cdp_cmd("Performance.getMetrics", {})["metrics"]
    browser.execute_cdp_cmd("Performance.disable", {})
    layout_count = next(x["value"] for x in metrics if x["name"] == "LayoutCount")
    assert table_count <= layout_count <= 8 * table_count
