"""The template of a campaign directory, which `spreadlayer init` copies."""

from pathlib import Path

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.launch.installed import copy_if_absent, copy_workflow

CAMPAIGN = Path(__file__).with_name("campaign.yaml")


def create_campaign_directory(directory: Path, template: Path = CAMPAIGN) -> list[Path]:
    """Create whichever of the campaign, Snakefile and profiles are missing; return their paths."""
    campaign = directory / CAMPAIGN.name
    try:
        directory.mkdir(parents=True, exist_ok=True)
        created_paths = [campaign] if copy_if_absent(template, campaign) else []
        return created_paths + copy_workflow(directory)
    except (FileExistsError, NotADirectoryError) as error:
        raise SpreadlayerError(
            f"{error.filename}: exists and is not a directory; move it or choose another directory"
        ) from error
    except OSError as error:
        raise SpreadlayerError(
            f"{error.filename or directory}: {error.strerror}; choose a writable directory"
        ) from error
