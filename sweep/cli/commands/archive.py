from pathlib import Path
from typing import Annotated

import typer

from spreadlayer.sweep.cli.commands import CampaignFile, Overrides, define_option


def run_command(
    path: CampaignFile,
    output: Annotated[Path, define_option("FILE.zip", "The file to write.", "--output", "-o")],
    runs: Annotated[
        bool, typer.Option(description="Include the run files. Without them, a sweep is needed.")
    ] = True,
    overrides: Overrides = None,
) -> None:
    """Pack a finished campaign for a journal or a data repository.

    The zip file has the campaign, its inputs, runs, tables, figures and report, the software
    versions and checksums. It contains no absolute path.

    Example:
        spreadlayer archive campaign.yaml -o study.zip
    """
    from spreadlayer.sweep.deposit.archive import write_deposit

    names = write_deposit(path, overrides, output, with_runs=runs)
    print(f"Wrote {output}: {len(names):,} files, {output.stat().st_size / 1e6:,.1f} MB.")
