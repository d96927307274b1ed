"""One module per command, and their common arguments."""

from pathlib import Path
from typing import Annotated, Any

import typer


def define_option(metavar: str, description: str, *flags: str, **settings: Any) -> Any:
    """Return an option that takes a value. `flags` default to the parameter's name."""
    return typer.Option(*flags, metavar=metavar, description=description, **settings)


CampaignFile = Annotated[Path, typer.Argument(metavar="CAMPAIGN", description="The campaign file.")]
Overrides = Annotated[
    list[str] | None,
    define_option("KEY=VALUE", "Override a value of the campaign file. Repeatable.", "--set"),
]
CheckpointInterval = Annotated[
    float | None,
    define_option("SECONDS", "Wall time between checkpoints. Default: as in cluster.yaml, or 300."),
]
