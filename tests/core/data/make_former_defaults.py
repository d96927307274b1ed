"""Write the output directories of `former-defaults` with a built release.

    git archive COMMIT | tar -x -C SOURCE
    (cd SOURCE && python setup.py build --build-lib lib)
    PYTHONPATH=SOURCE/lib python tests/core/data/make_former_defaults.py COMMIT

No campaign names `model`, `equations` or `scheme`, so each run has the release's defaults.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

SMALL = "resolution: 16\nduration: 1 ms\nsample_interval: 1e-4\nmoment_degree: 2\nobservers: [0]\n"
SPARSE = (
    "resolution: 16\nduration: 10 ms\nsample_interval: 2 ms\nmoment_degree: 2\nobservers: [0]\n"
    "profile_interval: 1\nsnapshot_interval: 1\nmax_hz: 200\n"
)
SINK = "mdot: 2e-8\nsigma0: 1e4\ndepletion_time: 30 ms\nkeep_background: true\n"
CAMPAIGNS = {
    "real": SMALL + "mdot: 1e-8\nruns: [{name: first}, {continue_from: first, duration: 2 ms}]\n",
    "sink": SMALL + SINK,
    "converge": SPARSE + SINK + "drag_coefficient: 1e-4\nconverge: {max_resolution: 24}\n",
}
FIRST_COMMIT, CONVERGE_COMMIT = "aae9fe2", "757be25"


def main(commit: str) -> None:
    """Sweep each campaign that the release supports, and keep its runs, tables and job plans."""
    with tempfile.TemporaryDirectory() as directory:
        for name, text in CAMPAIGNS.items():
            if name == "converge" and commit != CONVERGE_COMMIT:
                continue
            if commit == FIRST_COMMIT:
                text = text.replace("keep_background: true\n", "")  # the key came later
            Path(directory, f"{name}.yaml").write_text(f"output: {name}\n{text}")
            command = [sys.executable, "-m", "spreadlayer.sweep.cli", "sweep", f"{name}.yaml"]
            subprocess.run([*command, "--cores=1"], cwd=directory, check=True)
        ignore = shutil.ignore_patterns(
            ".snakemake", "logs", "report*", "views", "measurements", "*.tex", "*.ecsv", "*.parquet"
        )
        shutil.copytree(
            directory, Path(__file__).parent / "former-defaults" / commit, ignore=ignore
        )


if __name__ == "__main__":
    main(sys.argv[1])
