"""How often `spreadlayer compare` finds the family and the observer that made mock data.

    python benchmarks/comparison_recovery.py

Neighbouring families differ by 2% in frequency, and their runs scatter by 0.3%. Each mock table
has eight points, with errors of 3% in flux and 3 Hz.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from synthetic_families import OBSERVERS, SyntheticFamilies, write_mock_table

from spreadlayer.sweep.observations.comparison import statistics
from spreadlayer.sweep.observations.readers.qpos import read_qpo_table
from spreadlayer.sweep.presentation.tables import relation

#: The runs' scatter is redrawn after this many tables.
_TABLES_PER_CAMPAIGN = 10


class Recovery(NamedTuple):
    """Fractions of the trials, and the mean χ² per point of the true row, which should be 1."""

    family: float
    family_and_observer: float
    accepted: float
    chi2_per_point: float


def measure_recovery(family_count: int, trial_count: int, seed: int = 0) -> Recovery:
    """Compare mock tables, each from a random family and observer, with all the families."""
    rng, outcomes = np.random.default_rng(seed), []
    with TemporaryDirectory() as directory:
        for trial in range(trial_count):
            if trial % _TABLES_PER_CAMPAIGN == 0:
                results = SyntheticFamilies(family_count, rng=rng).write_tables(Path(directory))
            family, angle = rng.integers(family_count) + 1, rng.choice(list(OBSERVERS))
            observed = read_qpo_table(
                write_mock_table(Path(directory) / "mock.csv", family, angle, rng)
            )
            rows = statistics.compare_with_observations(
                results[relation.TABLE], results.steady, observed, []
            )
            in_family = rows["family"] == family
            is_true = in_family & (rows["observer_deg"] == angle) & (rows["azimuthal_m"] == 1)
            true_row = rows[is_true].iloc[0]
            outcomes.append(
                [in_family[0], is_true[0], true_row["fits"], true_row["chi2"] / true_row["points"]]
            )
    return Recovery(*np.mean(outcomes, axis=0).tolist())


if __name__ == "__main__":
    print(f"24 families, 100 tables: {measure_recovery(24, 100)}")
