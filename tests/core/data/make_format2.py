"""Write the campaign directory of format 2 that every later version must open and resume.

    PYTHONPATH=tests python tests/core/data/make_format2.py

It runs under commit 024c979 and imports that release's names. Its files must never change.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

from small_runs import kill_after_checkpoint

from spreadlayer.core import Parameters, open_run
from spreadlayer.core.storage.checkpoints import folder_of, remove_temporaries
from spreadlayer.core.storage.locks import lock_folder

CAMPAIGN = """\
output: out
resolution: 16
inclination: 30
turn_on: 0.003
surface_degree: 2
duration: 2.0e-4
mdot: [1.0e-3, 2.0e-3]
"""


def main() -> None:
    """Sweep two runs up to sample 4, and kill the first at sample 7 of an extension to 10."""
    with tempfile.TemporaryDirectory() as scratch:
        study = Path(scratch) / "study"
        subprocess.run(["spreadlayer", "init", study], check=True)
        (study / "campaign.yaml").write_text(CAMPAIGN)
        subprocess.run(["spreadlayer", "sweep", "campaign.yaml"], cwd=study, check=True)
        (path,) = study.glob("out/runs/mdot1e-3*.h5")
        with open_run(path) as run:
            extended = Parameters(**{**dict(run.parameters), "duration": 5e-4})
        kill_after_checkpoint(extended, path, 7)
        shutil.rmtree(lock_folder(path))
        remove_temporaries(folder_of(path))
        ignore = shutil.ignore_patterns(".snakemake", "logs", "report*", "views", "slurm*")
        target = Path(__file__).parent / "format2-campaign"
        shutil.copytree(study, target, ignore=ignore)
        shutil.copytree(study / "cluster_profiles", target / "cluster_profiles", dirs_exist_ok=True)


if __name__ == "__main__":
    main()
