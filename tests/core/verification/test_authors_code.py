"""The laminar start of the paper's main model, against the authors' own code."""

import numpy as np
from layers import make_luminosity_probe, record_time_series

# Output of SLayer (github.com/pabolmasov/SLayer, commit 8ac2859; Abolmasov, Nättilä & Poutanen
# 2020) at 128×256, with its constants set to this project's defaults. Every 0.5 ms: L_obs in
# 1e36 erg/s at colatitudes 0, 45, 90 and 180°, then the minimum and maximum Σ/Σ₀.
SLAYER = np.array(
    [
        [5.9284, 5.9449, 5.9228, 5.8795, 0.95004, 1],
        [6.0825, 6.7712, 7.1203, 6.0333, 0.94994, 1.011],
        [6.7449, 10.303, 12.098, 6.6945, 0.82905, 1.1053],
        [8.2595, 17.043, 21.537, 8.2072, 0.62592, 1.249],
        [10.697, 25.823, 33.753, 10.641, 0.45036, 1.3554],
        [13.572, 34.351, 45.590, 13.511, 0.32636, 1.4647],
        [15.953, 40.545, 54.154, 15.890, 0.25398, 1.5887],
        [17.388, 44.067, 59.092, 17.327, 0.21733, 1.7174],
        [18.606, 46.568, 62.569, 18.547, 0.1967, 1.8414],
    ]
)


def test_light_curves_and_densities_match_slayer(record_value):
    def measure_sample(solver):
        sample = solver.sample()
        luminosities = np.array(make_luminosity_probe(0, 45, 90, 180)(solver)) / 1e36
        return [*luminosities, sample["sigma_min"] / 1e8, sample["sigma_max"] / 1e8]

    _, actual = record_time_series(
        measure_sample, resolution=128, duration=0.004, sample_interval=5e-4
    )
    difference = np.abs(actual / SLAYER - 1)
    assert record_value("light curves", difference[:, :4].max()) < 0.002
    assert record_value("extremes of Σ", difference[:, 4:].max()) < 0.002
