"""Measure the report of a large campaign: build time, size, and how fast the page responds.

    python benchmarks/report.py [--runs 1000] [--from-run run.h5]

One real run is linked under every id, and its table rows are repeated. The report still opens and
draws each of them. Without --from-run, the default model is first simulated for its 0.5 s at 32
latitudes. The figures of the page need Chromium, chromedriver and Selenium.
"""

import argparse
import os
import resource
import runpy
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import pandas as pd

from spreadlayer.core import Parameters, open_run, simulate
from spreadlayer.core.observing.observer import Observer
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.campaign.model import Campaign, PlannedRun
from spreadlayer.sweep.catalogue import gathering
from spreadlayer.sweep.catalogue.loading import load_catalogue, load_runs, load_steady
from spreadlayer.sweep.io.formats import write_table
from spreadlayer.sweep.presentation.report import write_report
from spreadlayer.sweep.presentation.tables.writers import write_tables

#: Resolves, with the milliseconds taken, once the given script has run and the page is repainted.
_TIMING_SCRIPT = """
const done = arguments[0], start = performance.now();
%s;
const wait = () => (%s) ? requestAnimationFrame(() => setTimeout(() =>
    done(performance.now() - start))) : setTimeout(wait, 1);
wait();
"""
_FILTER_SCRIPT = """const box = document.querySelector("#runs-table input");
box.value = "resolution=48"; box.dispatchEvent(new Event("input"))"""
_POINT_NAME = "mdot = {mdot:g}, inclination = {inclination:g}"


def build_large_campaign(directory: Path, run_file: Path, count: int) -> Campaign:
    """Return a gathered campaign of `count` runs that all link to `run_file`."""
    with open_run(run_file) as run:
        parameters = run.parameters
    observers = tuple(map(Observer, (0, 45, 90, 180)))
    single_run_campaign = Campaign(
        directory / "campaign.yaml",
        directory,
        (PlannedRun(parameters),),
        observers,
        AnalysisSettings(),
    )
    original = single_run_campaign.run_path(parameters.run_id)
    original.parent.mkdir()
    shutil.copy(run_file, original)
    gathering.gather_campaign(single_run_campaign)
    points = [
        {"mdot": 1e-4 * (1 + i // 20), "inclination": 15.0 * (i // 4 % 5),
         "resolution": (32, 48, 64, 96)[i % 4]}
        for i in range(count)
    ]  # fmt: skip
    runs = tuple(PlannedRun(Parameters(**dict(parameters) | point)) for point in points)
    cells = [
        point | {"run_id": run.run_id, "point_name": _POINT_NAME.format_map(point)}
        for point, run in zip(points, runs, strict=True)
    ]
    for name, table in (
        ("runs.csv", load_runs(directory)),
        ("catalogue.parquet", load_catalogue(directory)),
        ("steady.csv", load_steady(directory)),
    ):
        write_table(pd.concat([table.assign(**cell) for cell in cells]), directory / name)
    for run_id in {run.run_id for run in runs} - {parameters.run_id}:
        os.link(original, single_run_campaign.run_path(run_id))
    write_tables(directory)
    return replace(single_run_campaign, runs=runs)


def time_call(label: str, function: Callable[[], object]) -> None:
    """Print the wall and CPU time of calling `function`."""
    wall, cpu = time.perf_counter(), time.process_time()
    function()
    print(f"{label}: {time.perf_counter() - wall:.1f} s ({time.process_time() - cpu:.1f} s of CPU)")


def time_page(path: Path, run_ids: list[str]) -> None:
    """Print how long the page takes to load, to filter, to sort and to open a run."""
    headless = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "headless.py"))
    if not all(headless["find_browser_programs"]()):
        print("page: not measured, as Chromium or chromedriver is missing")
        return
    with headless["launch_chromium"]() as browser:
        browser.get(path.as_uri())
        load_ms = browser.execute_script(
            'return performance.getEntriesByType("navigation")[0].duration'
        )
        print(f"page loads: {load_ms / 1000:.2f} s")
        sort = 'document.querySelector("#runs-table th").click()'
        for label, script in (("sort", sort), ("filter", _FILTER_SCRIPT)):
            elapsed_ms = browser.execute_async_script(_TIMING_SCRIPT % (script, 1))
            print(f"{label} the runs: {elapsed_ms:.0f} ms")
        open_ms = [
            browser.execute_async_script(
                _TIMING_SCRIPT
                % (f"location.hash = '{run_id}'", "document.querySelector(':target figure')")
            )
            for run_id in run_ids[:: max(1, len(run_ids) // 10)]
        ]
        print(f"open a run: {statistics.median(open_ms):.0f} ms (median of {len(open_ms)})")


def main() -> None:
    """Build the report twice and open it."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--from-run", type=Path, help="a finished run file to use")
    parser.add_argument("--keep", type=Path, help="copy the page to this file")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        directory = Path(scratch)
        run_file = options.from_run or directory / "model.h5"
        if options.from_run is None:
            simulate(Parameters(resolution=32), run_file)
        campaign = build_large_campaign(directory, run_file, options.runs)
        print(f"{options.runs:,} runs, {len(load_catalogue(directory)):,} catalogue rows")
        time_call("first build", lambda: write_report(campaign))
        time_call("build with no run changed", lambda: write_report(campaign))
        page = directory / "report.html"
        print(f"size: {page.stat().st_size / 1e6:.1f} MB")
        print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")
        if options.keep:
            shutil.copy(page, options.keep)
        time_page(page, list(campaign.by_id))


if __name__ == "__main__":
    main()
