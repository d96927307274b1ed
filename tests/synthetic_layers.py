"""Steady layers whose modes, exponents and limits are known."""

import pandas as pd

from spreadlayer.core.parameters import Parameters
from spreadlayer.sweep.analysis.rows import find_varied_parameters
from spreadlayer.sweep.catalogue import columns
from spreadlayer.sweep.catalogue.gathered import build_steady_table
from spreadlayer.sweep.io.formats import write_table

RATES = (4e-9, 8e-9, 1.6e-8, 3.2e-8, 6.4e-8)


def compute_luminosity(mdot):
    """Return the luminosity in erg/s."""
    return 2e37 * (mdot / 1e-8) ** 0.8


def compute_frequency(mdot, pivot=400, exponent=0.3):
    return pivot * (compute_luminosity(mdot) / 2e37) ** exponent


class SyntheticLayers:
    """Collects steady runs and their peaks, and writes them as `gather` would."""

    def __init__(self):
        self._runs, self._rows = {}, []

    def add_run(self, mdot, peaks, resolution=96, brighter=1.0, row=(), **values):
        """Add a light curve and return its run id. A peak is its frequency, its m and its rms."""
        values = {"model": "paper", "equations": "paper", "depletion_time": 0.03} | values
        parameters = Parameters(mdot=mdot, resolution=resolution, **values)
        run = {"run_id": parameters.run_id, "name": None, **dict(parameters)}
        self._runs[parameters.run_id] = run | {"status": "complete", "trusted": True}
        luminosity = compute_luminosity(mdot)
        shared = run | {
            "observer_deg": 60.0, "lightcurve": "newtonian", "band": "bolometric", "steady": True,
            "t_start_s": 0.1, "t_stop_s": 0.5, "luminosity_erg_s": brighter * luminosity,
            "luminosity_err_erg_s": 1e-3 * luminosity, "trusted": True, "detected": bool(peaks),
        }  # fmt: skip
        cells = [
            {
                "peak_hz": hz, "peak_err_hz": 0.003 * hz, "fwhm_hz": 40.0, "fwhm_err_hz": 4.0,
                "quality": hz / 40, "rms": rms, "rms_err": rms / 100, "azimuthal_m": m,
                "harmonic": 1, "fundamental_hz": hz,
            }
            for hz, m, rms in peaks
        ]  # fmt: skip
        self._rows += [shared | peak | dict(row) for peak in cells or [{}]]
        return parameters.run_id

    def write_tables(self, directory):
        """Write runs.csv and steady.csv, and return the steady table."""
        runs = columns.apply_known_dtypes(pd.DataFrame(list(self._runs.values())))
        leading = ["run_id", "name", "mdot", "sigma0", "inclination", "resolution", "scheme"]
        leading += [name for name in find_varied_parameters(runs) if name not in leading]
        steady = build_steady_table(self._rows, leading, runs)
        write_table(runs, directory / "runs.csv")
        write_table(steady, directory / "steady.csv")
        return steady
