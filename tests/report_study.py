"""A small simulated campaign with a run in every state, and a synthetic one with five families."""

import functools
import itertools
import json
import math
import shutil
from pathlib import Path

import pytest
from small_runs import UNSTABLE
from synthetic_layers import SyntheticLayers, compute_frequency, compute_luminosity

from spreadlayer.core import Parameters, simulate
from spreadlayer.core.observing.observer import Observer
from spreadlayer.sweep.analysis.rows import to_records
from spreadlayer.sweep.campaign import load_campaign
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.campaign.model import Campaign, PlannedRun
from spreadlayer.sweep.catalogue import gathering
from spreadlayer.sweep.catalogue.loading import load_runs
from spreadlayer.sweep.cli import main
from spreadlayer.sweep.io.formats import write_table
from spreadlayer.sweep.presentation.figures.registry import RUN_FIGURES
from spreadlayer.sweep.presentation.tables.writers import write_tables

#: Markup, a template, mathtext and shell text, which must all be displayed literally.
SPECIAL_CHARACTER_NAME = "</script><img src=x onerror=\"alert('x')\"> {{7*7}} $\\frac$ & Ṁ"

#: The figures of a run that never becomes steady.
UNSTEADY_FIGURES = [name for name in RUN_FIGURES if name not in ("steady-spectra", "peak-location")]

_FIXED = {"duration": 0.024, "snapshot_interval": 0.012, "resolution": 16}
_RUNS = [
    {"name": "coarse"},
    {"name": SPECIAL_CHARACTER_NAME, "resolution": 20},
    {"name": "doomed", **UNSTABLE, "duration": 0.05},
    {"name": "orphan", "continue_from": "doomed", "duration": 0.07},
    {"name": "unfinished", "inclination": 30},
    {"name": "damaged", "inclination": 60},
    {"name": "waiting", "inclination": 90},
]


def write_campaign(directory: Path, extra_runs=(), **analysis):
    """Write campaign.yaml and return the loaded campaign."""
    content = {
        "output": str(directory / "out"),
        "fixed": _FIXED,
        "runs": [*_RUNS, *extra_runs],
        "observers": [0, 90],
        "analysis": {"window": 0.008, **analysis},
    }
    (directory / "campaign.yaml").write_text(json.dumps(content, ensure_ascii=False), "utf-8")
    return load_campaign(directory / "campaign.yaml")


def find_run_id(campaign, name):
    return next(run.run_id for run in campaign.runs if run.name == name)


def gather_tables(campaign):
    gathering.gather_campaign(campaign)
    write_tables(campaign.output)
    return campaign


@functools.cache
def _simulate_campaign(base: Path) -> Path:
    (directory := base / "reported").mkdir()
    campaign = write_campaign(directory)
    for run in campaign.runs:
        if run.name in ("damaged", "waiting"):
            continue
        parameters = run.parameters
        if run.name == "unfinished":
            parameters = Parameters(**dict(parameters) | {"duration": 0.001})
        parent = campaign.run_path(run.parent) if run.parent else None
        simulate(parameters, campaign.run_path(run.run_id), start_from=parent)
    campaign.run_path(find_run_id(campaign, "damaged")).write_bytes(b"not a run")
    return campaign.output


def copy_gathered_campaign(tmp_path_factory, extra_runs=(), **analysis):
    """Return a gathered copy of the campaign, which is simulated once for all tests."""
    directory = tmp_path_factory.mktemp("campaign")
    shutil.copytree(_simulate_campaign(tmp_path_factory.getbasetemp()), directory / "out")
    return gather_tables(write_campaign(directory, extra_runs, **analysis))


#: The drag of each family of `build_family_campaign`, and the frequency of its m = 1 mode at 1e-8.
FAMILIES = {1e-5: 600, 3e-5: 640, 1e-4: 680, 3e-4: 720, 1e-3: 760}
#: This family was run at three resolutions at one rate, where its frequency does not converge.
TESTED_DRAG = 1e-4
#: The rates as written in Eddington units, and their values in solMass/yr.
TYPED = {"0.25 Edd": 5e-9, "0.5 Edd": 1e-8, "1 Edd": 2e-8, "2 Edd": 4e-8}


def build_family_campaign(directory: Path, sigmas=(1e4,), extra_runs=0):
    """Return a gathered campaign of synthetic steady layers, with f ∝ L^0.3 and no run files.

    The weakest drag has no peak at its lowest rate, and the strongest is too thick at its highest.
    """
    layers = SyntheticLayers()
    for (drag, hz), sigma0, rate in itertools.product(FAMILIES.items(), sigmas, TYPED.values()):
        is_tested = (drag, rate) == (TESTED_DRAG, 2e-8)
        has_peak = (drag, rate) != (1e-5, 5e-9)
        for resolution, shift in {48: 0.8, 64: 0.9, 96: 1}.items() if is_tested else [(96, 1)]:
            f = shift * compute_frequency(rate, hz)
            for observer, brightness in ((30.0, 0.6), (70.0, 1.0)):
                peaks = [(f, 1, 0.02 * brightness), (2.3 * f, 2, 0.005)]
                sphere_area = 4 * math.pi * (3.6 * 3.0857e21) ** 2
                row = {
                    "observer_deg": observer,
                    "star_share": 0.12,
                    "flux_erg_s_cm2": brightness * compute_luminosity(rate) / sphere_area,
                    "rms_limit": None if has_peak else 4e-4,
                    "too_thick": (drag, rate) == (1e-3, 4e-8),
                }
                layers.add_run(
                    rate, peaks if has_peak else [], resolution, brightness, row, sigma0=sigma0,
                    drag_coefficient=drag, mass=1.6, radius=11, spin_period=1 / 620,
                )  # fmt: skip
    directory.mkdir(exist_ok=True)
    steady = layers.write_tables(directory)
    rate_texts = {rate: text for text, rate in TYPED.items()}
    names = list(Parameters.model_fields)
    parameter_sets = [Parameters(**row) for row in to_records(load_runs(directory)[names])]
    parameter_sets += [
        Parameters(**dict(parameter_sets[0]) | {"resolution": 128 + 4 * n})
        for n in range(extra_runs)
    ]
    runs = tuple(PlannedRun(each, None, rate_texts[each.mdot]) for each in parameter_sets)
    observers = (Observer(30), Observer(70))
    campaign = Campaign(directory / "star.yaml", directory, runs, observers, AnalysisSettings())
    gathering.gather_campaign(campaign)
    run_table = load_runs(directory)
    is_complete = run_table["run_id"].isin(steady["run_id"])
    run_table.loc[is_complete, ["status", "trusted", "t_reached_s"]] = "complete", True, 0.5
    write_table(run_table, directory / "runs.csv")
    labels = run_table[["run_id", "drag_coefficient"]]
    write_table(
        labels.merge(steady.drop(columns="drag_coefficient", errors="ignore")),
        directory / "steady.csv",
    )
    write_tables(directory)
    return campaign


def run_plot_command(*arguments) -> int:
    """Call `spreadlayer plot` and return its exit status."""
    with pytest.raises(SystemExit) as exit_info:
        main(["plot", *map(str, arguments)])
    return exit_info.value.code
