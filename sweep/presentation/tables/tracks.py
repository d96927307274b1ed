"""frequency_luminosity.csv: the fit f ∝ Lᵃ along each track of peaks."""

import pandas as pd

from spreadlayer.sweep.analysis.fits.tracks import fit_tracks
from spreadlayer.sweep.analysis.rows import VIEW_COLUMNS, add_parameter_columns
from spreadlayer.sweep.catalogue.columns import (
    CATALOGUE_COLUMNS,
    build_range_columns,
    select_catalogue_columns,
)
from spreadlayer.sweep.catalogue.declaration import (
    HERTZ,
    PARAMETER_COLUMNS,
    POWER,
    TEXT,
    Column,
    Table,
)
from spreadlayer.sweep.presentation.messages import format_reasons

_COLUMNS = {
    "run_id": TEXT,
    "mdot": PARAMETER_COLUMNS["mdot"],
    **select_catalogue_columns(*VIEW_COLUMNS),
    "track": Column("Int64", heading="track"),
    **select_catalogue_columns("azimuthal_m"),
    "windows": Column("int64", heading="windows"),
    "untrusted_windows": Column("int64"),
    **select_catalogue_columns("trusted", "limiter", "t_start_s", "t_stop_s"),
    **build_range_columns(CATALOGUE_COLUMNS["peak_hz"], "peak_min_hz", "peak_max_hz"),
    **build_range_columns(
        CATALOGUE_COLUMNS["luminosity_erg_s"], "luminosity_min_erg_s", "luminosity_max_erg_s"
    ),
    **select_catalogue_columns("rms"),
    "exponent": Column(heading="a", tex="$a$", error="exponent_err", meaning="a in f ∝ Lᵃ"),
    "exponent_err": Column(),
    "exponent_err_95": Column(),
    "pivot_hz": HERTZ,
    "pivot_erg_s": POWER,
    "note": Column("str", heading="note"),
    **select_catalogue_columns("too_thick"),
}

TABLE = Table(
    "frequency_luminosity",
    "Tracks within runs",
    _COLUMNS,
    lambda results: build_track_fit_table(results.catalogue, results.runs),
    caption="Each track of peaks within one run is fitted as f ∝ Lᵃ. Errors are 68% intervals, "
    "and omit the grid's bias.",
)


def build_track_fit_table(catalogue: pd.DataFrame, runs: pd.DataFrame) -> pd.DataFrame:
    rows = (x | {"note": format_reasons([x.get("reason")]) or None} for x in fit_tracks(catalogue))
    return add_parameter_columns(TABLE.build_frame(rows), runs)
