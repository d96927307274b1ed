import sys
from typing import Annotated

import typer

from spreadlayer.sweep.cli.commands import CampaignFile, Overrides, define_option
from spreadlayer.sweep.io.process import print_notes


def run_command(
    path: CampaignFile,
    cores: Annotated[
        int | None, define_option("N", "Cores to plan for. Default: all.", "--cores", "-c", ge=1)
    ] = None,
    csv: Annotated[
        bool, typer.Option("--csv", description="Write CSV, with every parameter of every run.")
    ] = False,
    overrides: Overrides = None,
) -> None:
    """Check a campaign and list its runs with their estimated cost.

    No run is started. The table gives the time, memory and disk space of complete runs on this
    machine. It is followed by the campaign's model with the defaults that it sets, and by the
    total cost of the remaining work: CPU time, wall time on N cores, busy cores and disk. Under
    `converge` these are a forecast of all rounds, with the expected intervals.

    Example:
        spreadlayer plan campaign.yaml --cores 128
        spreadlayer plan campaign.yaml --set resolution=256 --csv > plan.csv
    """
    from spreadlayer.sweep.campaign import load_campaign
    from spreadlayer.sweep.campaign.preflight import raise_if_blocked, resolve_workflow_output

    campaign = load_campaign(path, overrides)  # first: invalid input fails before NumPy loads
    raise_if_blocked(campaign)
    resolve_workflow_output(campaign)

    from spreadlayer.sweep.cli.formatting import costs
    from spreadlayer.sweep.io.cpu_count import get_allowed_cores

    if csv:
        costs.write_plan_csv(campaign, sys.stdout)
    else:
        print(costs.format_plan(campaign, cores or len(get_allowed_cores())), flush=True)
    print_notes(*costs.collect_plan_notes(campaign))
