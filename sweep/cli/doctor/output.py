"""Checks that the output directory is writable and has enough free space."""

import os
import shutil
import tempfile
from pathlib import Path

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.access import is_file, path_exists
from spreadlayer.core.storage.filesystem.atomic import write_text
from spreadlayer.core.storage.filesystem.io_retry import StorageError
from spreadlayer.sweep.cli.doctor.results import CheckResult

DEFAULT_CAMPAIGN = Path("campaign.yaml")
DEFAULT_DIRECTORY = Path("results")

#: The size of one run at the paper's resolution. Required if no campaign gives an estimate.
MIN_FREE_SPACE_MB = 200.0

OUTPUT_HINT = "or set `output` in the campaign to another directory"


def check_output(target: Path | None, with_estimate: bool = True) -> CheckResult:
    """Check the directory `target`, or the output of the campaign file `target`."""
    target = target or _get_default_target()
    if not _is_campaign(target):
        return check_directory(target, MIN_FREE_SPACE_MB)

    from spreadlayer.sweep.campaign import load_campaign
    from spreadlayer.sweep.cost.estimate import estimate_cost

    try:
        campaign = load_campaign(target)
    except SpreadlayerError as error:
        return CheckResult("error", "campaign", str(error))
    if not with_estimate:
        return check_directory(campaign.output, MIN_FREE_SPACE_MB)
    new_runs = [run for run in campaign.runs if not path_exists(campaign.run_path(run.run_id))]
    required_mb = sum(estimate_cost(run.parameters).disk_mb for run in new_runs)
    return check_directory(campaign.output, required_mb)


def resolve_output_directory(target: Path | None) -> Path:
    from spreadlayer.sweep.campaign import load_campaign

    target = target or _get_default_target()
    return load_campaign(target).output if _is_campaign(target) else target


def _get_default_target() -> Path:
    return DEFAULT_CAMPAIGN if is_file(DEFAULT_CAMPAIGN) else DEFAULT_DIRECTORY


def _is_campaign(target: Path) -> bool:
    return is_file(target) or target.suffix.lower() in {".yaml", ".yml"}


def check_directory(directory: Path, required_mb: float) -> CheckResult:
    """Check `directory`, or its nearest existing ancestor."""
    directory = directory.absolute()
    nearest = next(path for path in (directory, *directory.parents) if os.path.lexists(path))
    try:
        with tempfile.TemporaryDirectory(dir=nearest, prefix=".doctor-") as scratch:
            write_text(Path(scratch, "probe"), " " * 4096)  # with fsync and rename, as a run does
    except (OSError, StorageError) as error:
        text = f"cannot write in {nearest}: {getattr(error.__cause__ or error, 'strerror', error)}"
        return CheckResult("error", "output", text, f"make it a writable directory, {OUTPUT_HINT}")
    free_mb = shutil.disk_usage(nearest).free / 1e6
    if free_mb < required_mb:
        text = f"{directory} has {free_mb:,.0f} MB free, but requires about {required_mb:,.0f} MB"
        return CheckResult("error", "output", text, f"free some space, {OUTPUT_HINT}")
    return CheckResult("ok", "output", f"{directory} is writable; {free_mb:,.0f} MB free")
