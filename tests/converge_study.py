"""A small real campaign with `converge`, and its reference result."""

import functools
import itertools
import math
import tempfile
from contextlib import chdir
from pathlib import Path

from studies import Study

from spreadlayer.core.storage.filesystem.signals import StopRequest
from spreadlayer.sweep import load_campaign
from spreadlayer.sweep.campaign.points import load_points
from spreadlayer.sweep.launch.rounds import plan_next_round
from spreadlayer.sweep.launch.session import build_plan, open_sweep
from spreadlayer.sweep.launch.simulate import run_to_completion

#: Linear theory does not cover a tilted disc, so the point always requires three grids.
LAYER = {
    "mdot": 3e-8, "inclination": 5, "duration": 0.05, "sigma0": 1e4, "drag_coefficient": 1e-4,
    "depletion_time": 0.004, "keep_background": True, "turn_on": 0.001, "sample_interval": 2e-4,
    "tracer": False, "equations": "complete",
}  # fmt: skip
LIMITS = {"max_resolution": 32, "max_cpu": "20 s", "tolerance": "90%", "rms_tolerance": "99%"}


def write_converge_campaign(study, campaign=(), **converge):
    """Write the reference campaign with these changes, and return the id of its first run."""
    values = {"fixed": LAYER, "replicas": 1, "converge": LIMITS | converge} | dict(campaign)
    return study.write_campaign(**values)[0]


def load_point(study):
    (point,) = load_points(
        load_campaign(study.directory / "campaign.yaml", {"output": str(study.output)})
    )
    return point


def list_decisions(study):
    """Return the action, the runs and the verdicts of each round of a finished point."""
    point = load_point(study)
    assert point.outcome
    return [(x.action, x.ladders, x.reused, x.luminosity, x.frequency, x.rms) for x in point.rounds]


def converge_in_process(study, before_job=lambda plan, task_id: None):
    """Run the rounds in this process, as Snakemake does. Return the job count of each."""
    job_counts = []
    with chdir(study.directory), open_sweep(plan := build_plan(load_campaign("campaign.yaml"))):
        for index in itertools.count() if plan.pending else ():
            if (round_plan := plan_next_round(plan, index).load_plan()) is None:
                break
            for task_id in round_plan.tasks:
                before_job(round_plan, task_id)
                assert run_to_completion(round_plan, task_id, 1, math.inf, StopRequest())
            job_counts.append(len(round_plan.tasks))
    return job_counts


_directory = tempfile.TemporaryDirectory(prefix="converged")


@functools.cache
def run_reference_study():
    """Return the study after running it to completion in this process."""
    study = Study(Path(_directory.name))
    write_converge_campaign(study)
    converge_in_process(study)
    return study
