"""A synthetic campaign of six points, each with replicas on three grids, and no run files."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from spreadlayer.sweep.analysis.rows import to_records
from spreadlayer.sweep.campaign import load_campaign_from_mapping
from spreadlayer.sweep.campaign.converge import ConvergeSettings
from spreadlayer.sweep.catalogue import gathering
from spreadlayer.sweep.catalogue.decisions import DECISIONS
from spreadlayer.sweep.catalogue.gathered import build_steady_table
from spreadlayer.sweep.catalogue.loading import load_runs
from spreadlayer.sweep.io.formats import write_table
from spreadlayer.sweep.presentation.tables.writers import write_tables

RESOLUTIONS = (48, 96, 192)
POINT_NAMES = [f"mdot = {x} Edd, inclination = {i}" for x in (0.2, 0.25, 1) for i in (0, 20)]
#: The frequency of the first has a large bias. The others have none.
BIASED_POINT = POINT_NAMES[2]
#: Its last replica has failed at 48 latitudes, is untrusted at 96, and is queued at 192.
DAMAGED_POINT = POINT_NAMES[1]
#: On its finest grid, each replica has excess dissipation, and the first has a flagged peak.
FLAGGED_POINT = POINT_NAMES[5]
STOP_REASON = "the interval is too wide; 256 latitudes would take about 42 s of CPU time"


def compute_limit_hz(point_name):
    return 500 + 10 * POINT_NAMES.index(point_name)


def build_ladder_campaign(directory: Path, replicas: int, has_converge: bool):
    """Return the gathered campaign. `has_converge` adds decisions.csv."""
    content = {
        "output": str(directory / "out"),
        "grid": {"mdot": ["0.2 Edd", "0.25 Edd", "1 Edd"], "inclination": [0, 20]},
        "replicas": replicas,
        "observers": [0, 60],
    }
    content["grid"]["resolution"] = list(RESOLUTIONS)
    campaign = load_campaign_from_mapping(content, directory / "star.yaml")
    campaign.output.mkdir()
    gathering.gather_campaign(campaign)
    runs, random = load_runs(campaign.output), np.random.default_rng(1)
    runs = runs.assign(status="complete", trusted=True, t_reached_s=0.5, trusted_until_s=0.5)
    is_last = (runs["point_name"] == DAMAGED_POINT) & (runs["seed"] == replicas - 1)
    failed, untrusted, queued = (
        runs.index[is_last & (runs["resolution"] == n)] for n in RESOLUTIONS
    )
    runs.loc[failed, ["status", "reason"]] = "failed", "the solution broke down"
    runs.loc[untrusted, ["trusted", "trusted_until_s"]] = False, 0.1
    runs.loc[queued, ["status", "trusted"]] = "queued", False
    runs.loc[queued, ["t_reached_s", "trusted_until_s"]] = math.nan
    runs.loc[(runs["point_name"] == FLAGGED_POINT), "cavity_fraction"] = 0.5
    rows = [row for run in to_records(runs) for row in _build_steady_rows(run, random)]
    leading = ["run_id", "name", "mdot", "sigma0", "inclination", "resolution", "scheme", "seed"]
    write_table(runs, campaign.output / "runs.csv")
    write_table(build_steady_table(rows, leading, runs), campaign.output / "steady.csv")
    write_tables(campaign.output)
    if not has_converge:
        return campaign
    decisions = []
    for run in to_records(runs.drop_duplicates("point_name")):
        outcome = {"action": "converged", "reason": "the intervals are within the tolerances"}
        if run["point_name"] == BIASED_POINT:
            outcome = {"action": "stopped", "reason": STOP_REASON}
        decisions += [
            run | {"round": 1, "action": "start", "reason": "a pilot"},
            run | {"round": 2, "action": "refine", "reason": "the frequency has not converged"},
            run | outcome | {"rms_verdict": "not converged"},
        ]
    write_table(DECISIONS.build_frame(decisions, leading[:5]), campaign.output / "decisions.csv")
    return replace(campaign, converge=ConvergeSettings())


def _build_steady_rows(run, random):
    if run["status"] != "complete":
        return [run | dict.fromkeys(("steady", "detected", "trusted", "too_thick"), False)]
    name, resolution = run["point_name"], run["resolution"]
    bias = 0.08 * math.log(192 / resolution) if name == BIASED_POINT else 0
    hz, rms = compute_limit_hz(name) * (1 - bias) + random.normal(), 0.05 + random.normal(0, 2e-4)
    is_flagged = (name, resolution, run["seed"]) == (FLAGGED_POINT, 192, 0)
    shared = run | {
        "lightcurve": "newtonian", "band": "bolometric", "steady": True, "detected": True,
        "t_start_s": 0.1, "t_stop_s": 0.5, "too_thick": False, "harmonic": 1,
        "luminosity_erg_s": 2e45 * run["mdot"] * random.normal(1, 1e-3),
        "luminosity_err_erg_s": 2e42 * run["mdot"], "fwhm_hz": 40.0, "fwhm_err_hz": 4.0,
        "peak_err_hz": 1.0, "rms_err": 2e-4,
    }  # fmt: skip
    peaks = [(60.0, hz, 1, rms), (0.0, 73 + random.normal(), 0, 0.004)]
    return [
        shared
        | {"observer_deg": observer, "peak_hz": f, "fundamental_hz": f, "quality": f / 40}
        | {"azimuthal_m": m, "rms": x, "limiter": "support_limiter" if is_flagged and m else None}
        for observer, f, m, x in peaks
    ]
