import math
from contextlib import closing
from itertools import repeat
from typing import Annotated

import typer

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.cli.commands import CampaignFile, Overrides
from spreadlayer.sweep.io.process import print_notes


def run_command(
    path: CampaignFile,
    report: Annotated[bool, typer.Option(description="Write report.html too.")] = True,
    overrides: Overrides = None,
) -> None:
    """Build the catalogue, tables and report from existing runs.

    It simulates nothing, and is safe during a sweep.

    Example:
        spreadlayer gather campaign.yaml
    """
    from spreadlayer.core.storage.filesystem.access import path_exists
    from spreadlayer.sweep.campaign import load_campaign
    from spreadlayer.sweep.campaign.preflight import raise_if_blocked
    from spreadlayer.sweep.campaign.stored_runs import list_run_paths
    from spreadlayer.sweep.io.progress import ProgressDisplay
    from spreadlayer.sweep.launch import completion_markers, session
    from spreadlayer.sweep.launch.job_plan import JobPlan

    campaign = load_campaign(path, overrides)
    if not any(file.stem in campaign.by_id for file in list_run_paths(campaign.output)):
        raise_if_blocked(campaign)
        raise SpreadlayerError(
            f"{path}: output: there are no runs in {campaign.output.absolute()} that belong to "
            "this campaign; start them with `spreadlayer sweep`, or change to the directory "
            "from which it was run"
        )
    print_notes(*campaign.notes)
    plan, stages = JobPlan.from_campaign(campaign), completion_markers.STAGES
    markers = completion_markers.CompletionMarkerStore(plan, read_only=True)
    # Only `refresh_results` checks the tables of `compare` and `stability`.
    if any(
        path_exists(plan.output / name) for name in completion_markers.ON_DEMAND_FILES
    ) or not markers.are_results_current(stages if report else stages[:-1]):
        from spreadlayer.sweep.launch.stages import refresh_results  # loads pandas

        with closing(ProgressDisplay(log_intervals=repeat(math.inf))) as display:
            refresh_results(campaign, report, lambda x: display.update(x, f"measuring: {x:.0%}"))
    summary = session.load_or_build_summary(plan)
    print(summary.text)
    print_notes(*summary.notes)
