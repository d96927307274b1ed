import shlex
from pathlib import Path
from typing import Annotated

import typer

from spreadlayer.sweep.cli.commands import define_option


def run_command(
    directory: Annotated[Path, typer.Argument(description="The directory; created if missing.")],
    campaign: Annotated[
        str | None, define_option("NAME", "Copy this shipped campaign, such as relation.")
    ] = None,
) -> None:
    """Create a directory with an example campaign.

    It also contains the Snakefile and the cluster profiles. Existing files are never overwritten.

    Example:
        spreadlayer init study && cd study
        spreadlayer sweep campaign.yaml
    """
    from spreadlayer.sweep.campaign.shipped import find_shipped_campaign
    from spreadlayer.sweep.launch.starter import CAMPAIGN, create_campaign_directory

    template = CAMPAIGN if campaign is None else find_shipped_campaign(campaign)
    created_paths = create_campaign_directory(directory, template)
    for path in created_paths:
        print(f"created  {path}")
    for name in (CAMPAIGN.name, "Snakefile"):
        if directory / name not in created_paths:
            print(f"kept     {directory / name}")
    print("\nNext:")
    if not directory.samefile("."):
        print(f"    cd {shlex.quote(str(directory.absolute()))}")
    for name in ("plan", "stability", "sweep"):
        print(f"    spreadlayer {name} {CAMPAIGN.name}")
