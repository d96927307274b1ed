import sys
from typing import Annotated

import typer

from spreadlayer.sweep.cli.commands import CampaignFile, Overrides
from spreadlayer.sweep.io.process import print_notes


def run_command(
    path: CampaignFile,
    csv: Annotated[bool, typer.Option("--csv", description="Write CSV, for scripts.")] = False,
    overrides: Overrides = None,
) -> None:
    """Show each run's state, progress and reason for failure.

    It only reads, so it is safe during a sweep.

    Example:
        spreadlayer status campaign.yaml
    """
    from spreadlayer.sweep.campaign import load_campaign
    from spreadlayer.sweep.campaign.points import describe_reused_runs, load_points
    from spreadlayer.sweep.cli.formatting.status import format_status, write_status_csv

    campaign = load_campaign(path, overrides)
    if csv:
        write_status_csv(campaign, sys.stdout)
    else:
        print(format_status(campaign), flush=True)
    print_notes(*campaign.notes, *describe_reused_runs(load_points(campaign)))
