"""The directory that a deposit unpacks to, and the command that regenerates its tables."""

import os
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

from spreadlayer.core.errors import SpreadlayerError

FORMAT_VERSION = 1

#: Names the campaign file, and lists the software versions.
METADATA_FILE = "deposit.json"
INPUT_DIRECTORY = "inputs"
OUTPUT_DIRECTORY = "results"
RUN_DIRECTORY = f"{OUTPUT_DIRECTORY}/runs"


def regenerate_tables(
    directory: Path, campaign_name: str, *, with_report: bool, environment: Mapping[str, str] = {}
) -> None:
    """Run `spreadlayer gather` in `directory`. It writes only to `OUTPUT_DIRECTORY` there."""
    command = [
        *(sys.executable, "-P", "-m", "spreadlayer.sweep.cli", "gather", f"./{campaign_name}"),
        *("--set", f"output={OUTPUT_DIRECTORY}", "--report" if with_report else "--no-report"),
    ]
    result = subprocess.run(
        command,
        cwd=directory,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
    )
    if result.returncode:
        _, found, message = result.stderr.rpartition("spreadlayer: ")
        cause = message.strip() if found else f"gather exited with status {result.returncode}"
        raise SpreadlayerError(f"the deposit's tables cannot be regenerated: {cause}")
