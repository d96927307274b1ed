"""Write the files of format 1 that every later version must open and resume.

    PYTHONPATH=tests python tests/core/data/make_format1.py

It runs under commit aae9fe2 and imports that release's names. Its files must never change.
"""

import shutil
from pathlib import Path

from small_runs import kill_after_checkpoint

from spreadlayer.core import Parameters, simulate
from spreadlayer.core.storage.checkpoints import folder_of, remove_temporaries
from spreadlayer.core.storage.locks import lock_folder


def main() -> None:
    """Write a run that is complete at sample 4, and checkpoints up to sample 7."""
    path = Path(__file__).parent / "format1" / "run.h5"
    shutil.rmtree(path.parent, ignore_errors=True)
    values = {"resolution": 16, "inclination": 30, "turn_on": 0.003, "surface_degree": 2}
    simulate(Parameters(**values, duration=2e-4), path)
    kill_after_checkpoint(Parameters(**values, duration=5e-4), path, 7)
    shutil.rmtree(lock_folder(path))
    remove_temporaries(folder_of(path))


if __name__ == "__main__":
    main()
