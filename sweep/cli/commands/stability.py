from typing import Annotated

import typer

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.cli.commands import CampaignFile, Overrides, define_option
from spreadlayer.sweep.io.process import print_notes


def run_command(
    path: CampaignFile,
    cores: Annotated[int | None, define_option("N", "Cores to use. Default: all.", ge=1)] = None,
    onset: Annotated[
        bool, typer.Option(description="Find each family's mdot at the onset of instability.")
    ] = True,
    overrides: Overrides = None,
) -> None:
    """Predict which stars oscillate, by linear stability analysis.

    It computes the steady layer and its eigenmodes, in seconds per star and without simulating,
    and writes stability.csv.

    Example:
        spreadlayer stability campaign.yaml
    """
    from spreadlayer.sweep.campaign import load_campaign

    campaign = load_campaign(path, overrides)
    if all(run.parameters.depletion_time is None for run in campaign.runs):
        raise SpreadlayerError(
            f"{path}: no steady state exists without a mass sink, so there is none to analyse; "
            "set depletion_time, or use model: steady"
        )

    from spreadlayer.sweep.io import progress
    from spreadlayer.sweep.presentation.tables.stability_summary import (
        collect_stability_notes,
        format_stability_summary,
        write_stability,
    )

    print_notes(*campaign.notes, *collect_stability_notes(campaign))
    with progress.display_progress():
        frame = write_stability(campaign, cores, onset)
    print(format_stability_summary(frame))
    print(f"\nAll azimuthal orders are in {campaign.output / 'stability.csv'}.")
