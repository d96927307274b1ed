"""Synthetic multi-family campaigns with known frequencies, and mock observations of them."""

from itertools import islice, product

import numpy as np
import pandas as pd

from spreadlayer.core.parameters import Parameters
from spreadlayer.sweep.catalogue import columns
from spreadlayer.sweep.catalogue.gathered import build_steady_table
from spreadlayer.sweep.catalogue.loading import ResultTables
from spreadlayer.sweep.io.formats import write_table

RATES = (6e-9, 1e-8, 1.6e-8, 2.5e-8, 4e-8)
#: Luminosity over flux at 3.6 kpc, in cm².
SPHERE_AREA_CM2 = 4 * np.pi * (3.6 * 3.0856776e21) ** 2
#: Relative isotropic luminosity by observer colatitude.
OBSERVERS = {30.0: 0.6, 70.0: 1.0}
_VARIED = ("sigma0", "depletion_time", "drag_coefficient")


def compute_luminosity(mdot):
    """The luminosity in erg/s from 70°."""
    return 2e37 * (mdot / 1e-8) ** 0.8


def compute_true_frequency(family, luminosity, m=1):
    """A mode's frequency at a luminosity from 70°. Neighbouring families differ by 2%."""
    x = np.log(luminosity / 3e37)
    slope = 0.15 + 0.05 * (family % 5)
    return (1 + 1.13 * (m - 1)) * 480 * 1.02 ** (family % 25) * np.exp(slope * x + 0.02 * x**2)


class SyntheticFamilies:
    """Runs of `count` families, numbered from 1. Tests may edit `rows` before `write_tables`."""

    def __init__(self, count, resolutions=(96,), orders=(1, 2), rng=None, error=0.003):
        self.runs, self.rows = [], []
        grid = product((1e4, 3e3, 1e3, 3e4, 1e5), (0.03, 0.01, 0.1), (1e-4, 3e-5, 3e-4, 1e-3))
        for family, values in enumerate(islice(grid, count), start=1):
            for mdot, resolution in product(RATES, resolutions):
                settings = dict(zip(_VARIED, values, strict=True))
                settings |= {"model": "paper", "equations": "paper"}
                parameters = Parameters(mdot=mdot, resolution=resolution, **settings)
                run = {"run_id": parameters.run_id, "name": None, **dict(parameters)}
                self.runs.append(run | {"status": "complete", "trusted": True})
                for m in orders:
                    hz = compute_true_frequency(family, compute_luminosity(mdot), m)
                    hz *= 1 + error * (rng.normal() if rng else 0)
                    self.rows += [
                        run
                        | _build_peak_columns(hz, error, m, mdot)
                        | _build_observer_columns(mdot, angle)
                        | {"true_family": family}
                        for angle in OBSERVERS
                    ]

    def select_rows(self, **cells):
        """Return the rows that match `cells`. The key `true_family` is the family number."""
        return [row for row in self.rows if all(row.get(k) == v for k, v in cells.items())]

    def remove_peaks(self, **cells):
        """Replace the peaks of the matching runs with an upper limit on the rms."""
        for row in self.select_rows(**cells):
            if row["azimuthal_m"] == 1:
                row |= dict.fromkeys(_build_peak_columns(1, 0, 1, 1))
                row |= {"detected": False, "rms_limit": 2e-3}
            else:
                self.rows.remove(row)

    def write_tables(self, directory):
        """Write runs.csv and steady.csv in the format of `gather`."""
        runs = columns.apply_known_dtypes(pd.DataFrame(self.runs))
        leading = ["run_id", "name", "mdot", "inclination", "resolution", "scheme", *_VARIED]
        write_table(runs, directory / "runs.csv")
        write_table(build_steady_table(self.rows, leading, runs), directory / "steady.csv")
        return ResultTables(directory)


def _build_peak_columns(hz, error, m, mdot):
    rms = 0.02 * (mdot / 1e-8) ** 0.7 / max(m, 1) ** 1.5
    return {
        "peak_hz": hz, "peak_err_hz": error * hz, "fwhm_hz": 40.0, "fwhm_err_hz": 6.0,
        "quality": hz / 40, "rms": rms, "rms_err": rms / 10, "azimuthal_m": m, "harmonic": 1,
        "fundamental_hz": hz, "detected": True,
    }  # fmt: skip


def _build_observer_columns(mdot, angle):
    luminosity = OBSERVERS[angle] * compute_luminosity(mdot)
    return {
        "observer_deg": angle, "lightcurve": "newtonian", "band": "bolometric", "steady": True,
        "t_start_s": 0.1, "t_stop_s": 0.5, "luminosity_erg_s": luminosity, "trusted": True,
        "luminosity_err_erg_s": 1e-3 * luminosity, "flux_erg_s_cm2": luminosity / SPHERE_AREA_CM2,
    }  # fmt: skip


def write_mock_table(path, family, angle, rng, points=8, m=1):
    """Write mock observations of a family, with errors of 3% in flux and 3 Hz in frequency."""
    luminosity = compute_luminosity(
        np.exp(rng.uniform(np.log(1.1 * RATES[0]), np.log(RATES[-1] / 1.1), points))
    )
    flux = OBSERVERS[angle] * luminosity / SPHERE_AREA_CM2
    table = {
        "flux_erg_s_cm2": flux * (1 + 0.03 * rng.normal(size=points)), "flux_err": 0.03 * flux,
        "freq_hz": compute_true_frequency(family, luminosity, m) + 3 * rng.normal(size=points),
        "freq_err": 3.0,
    }  # fmt: skip
    pd.DataFrame(table).to_csv(path, index=False)
    return path
