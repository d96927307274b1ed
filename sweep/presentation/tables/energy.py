"""Declaration of energy.csv, whose rows analysis/energy.py computes."""

from spreadlayer.sweep.analysis.rows import VIEW_COLUMNS
from spreadlayer.sweep.catalogue.columns import STEADY_STATE_COLUMNS
from spreadlayer.sweep.catalogue.declaration import COUNT, PARAMETER_COLUMNS, Column, Table

_PEAK_COLUMNS = ("mode", "mode_name", "peak_hz", "peak_err_hz", "trusted", "limiter", "too_thick")

TABLE: Table = Table(
    "energy",
    "The main mode's rms and lag against photon energy",
    {
        "point_name": STEADY_STATE_COLUMNS["point_name"]._replace(heading="point"),
        "family": STEADY_STATE_COLUMNS["family"],
        **{name: PARAMETER_COLUMNS[name] for name in ("mdot", "resolution")},
        "replica_count": COUNT._replace(meaning="the number of independent runs that are pooled"),
        **{name: STEADY_STATE_COLUMNS[name] for name in (*VIEW_COLUMNS, *_PEAK_COLUMNS)},
        "energy_min_kev": Column(
            unit="keV", heading="E", tex="$E$", meaning="the band of photon energy at the observer"
        ),
        "energy_max_kev": Column(unit="keV", meaning="the upper edge of that band"),
        "rms": STEADY_STATE_COLUMNS["rms"]._replace(
            meaning="the mode's fractional rms in the band"
        ),
        "rms_err": Column(meaning="its standard error, most of which a point's bands share"),
        "rms_ratio": Column(
            heading="ratio",
            error="rms_ratio_err",
            meaning="that rms over the rms in the light curve in which the mode was found",
        ),
        "rms_ratio_err": Column(meaning="the standard error of rms_ratio"),
        "lag_us": Column(
            unit="us",
            heading="lag",
            error="lag_err_us",
            meaning="the time lag, positive if the band follows the lowest band",
        ),
        "lag_err_us": Column(
            unit="us", meaning="the standard error of lag_us; empty for the lowest band"
        ),
    },
    lambda rows: TABLE.build_frame(rows),
    caption="Each point is taken at its finest trusted resolution, within one FWHM of its "
    "frequency. Errors are statistical, at 68%, and include the scatter of the replicas. The bands "
    "assume blackbody emission, without spectral hardening.",
    shown=lambda frame: frame.drop(columns="mdot"),
)
