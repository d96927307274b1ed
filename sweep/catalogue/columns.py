"""The columns of the gathered tables: the catalogue, steady.csv and runs.csv."""

import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spreadlayer.core.parameters import Parameters
from spreadlayer.core.parameters.power import compute_star_luminosity, radiates_input_power
from spreadlayer.core.quantities import BUDGETS, LIMITERS, MAX_THICKNESS, SERIES
from spreadlayer.core.storage.run_file.derived import compute_input_power
from spreadlayer.sweep.catalogue import declaration
from spreadlayer.sweep.catalogue.declaration import COUNT, FLAG, HERTZ, POWER, SECONDS, TEXT, Column
from spreadlayer.sweep.catalogue.run_conditions import compute_nominal_rate

if TYPE_CHECKING:
    from spreadlayer.core.storage.run_file.reader import Run

#: The columns of the catalogue that follow the labels and parameters.
CATALOGUE_COLUMNS = {
    "observer_deg": Column(
        unit="deg", heading="observer", tex=r"$i_\mathrm{obs}$", meaning="the observer's colatitude"
    ),
    "lightcurve": TEXT,
    "band": TEXT,
    "t_start_s": SECONDS,
    "t_stop_s": SECONDS,
    "luminosity_erg_s": Column(
        unit="erg/s", heading="L", tex="$L$", meaning="the luminosity that the observer infers"
    ),
    "luminosity_std_erg_s": POWER,
    "flux_erg_s_cm2": Column(unit="erg/(s cm2)"),
    "peak_rank": COUNT,
    "peak_hz": Column(
        unit="Hz", heading="f", tex="$f$", error="peak_err_hz", meaning="the peak's centroid"
    ),
    "peak_err_hz": HERTZ,
    "fwhm_hz": HERTZ,
    "quality": Column(
        heading="Q", tex="$Q$", digits=2, meaning="the frequency over the width", is_inverse=True
    ),
    "rms": Column(heading="rms", digits=2, percent=True, meaning="the peak's fractional rms"),
    "detected": FLAG,
    "track": COUNT,
    "azimuthal_m": Column("Int64", heading="m", tex="$m$", meaning="the azimuthal wavenumber"),
    "twin_separation_hz": HERTZ,
    "fpds_max_hz": HERTZ,
    "trusted": FLAG,
    "limiter": TEXT,
    "too_thick": Column(
        "bool", meaning=f"whether H/R exceeds {MAX_THICKNESS:g}, the limit of the thin-layer model"
    ),
}
#: A run's rows also contain these parameters. `mdot` is the mean over the row's time span.
ROW_PARAMETER_NAMES = ("mdot", "scheme")


def select_catalogue_columns(*names: str) -> dict[str, Column]:
    return {name: CATALOGUE_COLUMNS[name] for name in names}


def build_range_columns(column: Column, low: str, high: str) -> dict[str, Column]:
    """Return the bounds of a range, displayed as one column under the heading of `low`."""
    end = column._replace(error="", measure=None)
    return {low: end, high: end._replace(heading="", tex="")}


def build_interval_columns(column: Column, name: str, low: str, high: str) -> dict[str, Column]:
    """Return a value and the ends of its 95% interval, displayed as one column."""
    return {
        name: column._replace(error="", interval=(low, high)),
        low: Column(unit=column.unit, meaning=f"the lower end of the 95% interval of {name}"),
        high: Column(unit=column.unit, meaning=f"the upper end of the 95% interval of {name}"),
    }


def _compute_star_fraction(run: Run, span: slice) -> float | None:
    """The divisor is the input power, since the sink of `equations: paper` alters L."""
    if not radiates_input_power(run.parameters):
        return None
    return compute_star_luminosity(run.parameters) / float(compute_input_power(run)[span].mean())


POINT_NAME = Column("str", meaning="the values that distinguish the point, as typed")

#: The columns of steady.csv that follow the labels and parameters.
STEADY_STATE_COLUMNS = {
    "family": COUNT,
    **select_catalogue_columns("observer_deg", "lightcurve", "band"),
    "steady": FLAG,
    **select_catalogue_columns("t_start_s", "t_stop_s"),
    "luminosity_erg_s": CATALOGUE_COLUMNS["luminosity_erg_s"]._replace(
        error="luminosity_err_erg_s"
    ),
    "luminosity_err_erg_s": POWER,
    **select_catalogue_columns("luminosity_std_erg_s", "flux_erg_s_cm2"),
    "total_luminosity_erg_s": Column(
        unit="erg/s", measure=lambda run, span: float(run.series("luminosity")[span].mean())
    ),
    **select_catalogue_columns("peak_rank", "peak_hz", "peak_err_hz", "fwhm_hz"),
    "fwhm_err_hz": HERTZ,
    **select_catalogue_columns("quality"),
    "rms": CATALOGUE_COLUMNS["rms"]._replace(error="rms_err"),
    "rms_err": Column(),
    **select_catalogue_columns("detected"),
    "mode": Column("Int64", meaning="one m and branch, throughout the campaign"),
    **select_catalogue_columns("azimuthal_m"),
    "harmonic": Column("Int64", heading="harmonic", meaning="k for a peak at k times its mode's f"),
    "fundamental_hz": HERTZ,
    **select_catalogue_columns("trusted", "limiter"),
    "duration_to_try_s": SECONDS,
    "note": Column("str", heading="note"),
    "mode_name": Column("str", heading="mode", meaning="the mode, named by its m"),
    "rms_limit": Column(
        digits=2, percent=True, meaning="the upper limit on the rms, if no peak is detected"
    ),
    "star_share": Column(
        heading="starlight",
        digits=2,
        percent=True,
        meaning="the star's intrinsic luminosity over the input power of star and accretion",
        measure=_compute_star_fraction,
    ),
    **select_catalogue_columns("too_thick"),
    "point_name": POINT_NAME,
    "solution_digest": Column("str", meaning="equal for bitwise identical steady runs"),
}

#: Only in rows from a user's file whose values are not luminosities, in the file's unit.
NATIVE_UNIT_COLUMNS = {"mean": Column(), "std": Column(), "unit": TEXT}
#: Only in rows from photon counts.
PHOTON_COLUMNS = {
    **dict.fromkeys(("rms_err", "rms_limit", "significance", "leahy_noise"), Column()),
    **dict.fromkeys(("exposure_s", "segment_s"), SECONDS),
}

#: The series whose maximum is listed in runs.csv.
MAX_VALUE_SERIES = (
    *(f"{budget}_error" for budget in BUDGETS),
    "spectral_tail",
    "dissipation_boost",
    *LIMITERS,
)
#: The cumulative series whose last value is listed in runs.csv.
COUNTER_SERIES = ("steps", "retries")
DISSIPATION_SERIES = ("numerical_heating", "resolved_dissipation", "filter_torque")


def _declare_series(name: str, reduce: Callable[[np.ndarray], Any], **fields: Any) -> Column:
    """Return a column that reduces the series `name` to a number, or None if a run lacks it."""

    def measure_cell(run: Run, samples: slice) -> Any:
        return reduce(run.series(name)[samples]).item() if name in run.series_names else None

    return Column(digits=2, meaning=SERIES[name].description, measure=measure_cell, **fields)


#: The columns of runs.csv that follow the labels and parameters.
RUN_COLUMNS = {
    "status": Column("str", heading="status"),
    "reason": TEXT,
    "t_reached_s": Column(unit="s", heading="reached", digits=4),
    "trusted": FLAG,
    "trusted_until_s": SECONDS,
    **{name: _declare_series(name, np.max) for name in MAX_VALUE_SERIES},
    **{
        name: _declare_series(name, lambda x: x[-1], heading=name.replace("_", " "))
        for name in DISSIPATION_SERIES
    },
    **{
        name: _declare_series(name, lambda x: np.int64(x[-1]), dtype="Int64")
        for name in COUNTER_SERIES
    },
    "wall_s": SECONDS,
    "cpu_s": Column(unit="s", heading="CPU time"),
    "threads": COUNT,
    "notes": TEXT,
    "rate_as_typed": TEXT,
    "tolerance": Column(meaning="the relative tolerance of the convergence verdicts"),
    "solver": Column(
        "str",
        meaning="digests of the solver's source that advanced the run",
        measure=lambda run, _: "+".join(run.solver_digests) or None,
    ),
    "radiated_share": Column(
        heading="radiated",
        percent=True,
        meaning="luminosity over input power, in the steady span or else the last third",
    ),
    "thickness": Column(
        heading="H/R",
        tex="$H/R$",
        digits=2,
        meaning="the largest H/R on the sphere, averaged over that time",
    ),
    "untrusted_reason": TEXT,
    "wave_rms": Column(
        meaning="the fractional rms of the orders m ≥ 1 in the steady span, seen from 60°"
    ),
    "rms_tolerance": Column(meaning="the relative tolerance of the verdicts on the rms and Q"),
    "point_name": POINT_NAME,
}


def apply_known_dtypes(frame: pd.DataFrame) -> pd.DataFrame:
    """Apply the dtypes of all columns that this module declares, and of labels and parameters."""
    known = declaration.LABEL_COLUMNS | declaration.PARAMETER_COLUMNS | CATALOGUE_COLUMNS
    known |= STEADY_STATE_COLUMNS | NATIVE_UNIT_COLUMNS | PHOTON_COLUMNS | RUN_COLUMNS
    return declaration.apply_dtypes(frame, known)


def build_parameter_cells(parameters: Parameters) -> dict[str, Any]:
    """Return every parameter as a cell. `mdot_table` becomes JSON, and `mdot` its mean."""
    return {
        name: json.dumps(value) if isinstance(value, tuple) else getattr(value, "label", value)
        for name, value in vars(parameters).items()
    } | {"mdot": compute_nominal_rate(parameters)}
