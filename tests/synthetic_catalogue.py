"""Synthetic catalogues with known exponents, convergence orders and limits."""

import numpy as np
import pandas as pd

from spreadlayer.core.parameters import Parameters

WINDOW = 0.025
TIME = WINDOW * (np.arange(20) + 0.5)
#: Rises by a factor of ten and saturates, as in the default model.
LUMINOSITY = 1e38 * (1.02 - np.exp(-TIME / 0.15))
FREQUENCY = 700 * (LUMINOSITY / 1e38) ** (1 / 3)


def generate_red_noise(rng, size, correlation):
    """A stationary first-order autoregression of unit variance."""
    noise = rng.normal(size=size)
    for i in range(1, size):
        noise[i] = correlation * noise[i - 1] + np.sqrt(1 - correlation**2) * noise[i]
    return noise


class SyntheticCatalogue:
    """Builder of runs.csv and the catalogue, in the format of `gather`."""

    def __init__(self):
        self._runs, self._peaks = {}, []

    def add_run(self, name=None, **values):
        parameters = Parameters(**values)
        self._runs[parameters.run_id] = {
            "run_id": parameters.run_id,
            "name": name,
            "status": "complete",
            **dict(parameters),
        }
        return parameters.run_id

    def add_track(
        self, run_id, frequency=FREQUENCY, luminosity=LUMINOSITY, window=WINDOW, **columns
    ):
        """Add a peak to each window. A frequency of NaN is a window without a peak."""
        start = window * np.arange(len(luminosity))
        rows = pd.DataFrame(
            {
                "run_id": run_id, "observer_deg": 0.0, "lightcurve": "newtonian",
                "band": "bolometric", "t_start_s": start, "t_stop_s": start + window,
                "luminosity_erg_s": luminosity, "peak_hz": frequency, "peak_err_hz": 1e-6,
                "rms": 1e-4, "track": 1, "azimuthal_m": 0, "trusted": True, **columns,
            }
        ).astype({"track": "Int64", "azimuthal_m": "Int64"})  # fmt: skip
        rows["detected"] = rows["peak_hz"].notna()
        rows.loc[~rows["detected"], ["track", "azimuthal_m"]] = pd.NA
        self._peaks.append(rows)

    @property
    def tables(self):
        """The catalogue and the runs."""
        catalogue = pd.concat(self._peaks, ignore_index=True) if self._peaks else pd.DataFrame()
        return catalogue, pd.DataFrame(list(self._runs.values()))
