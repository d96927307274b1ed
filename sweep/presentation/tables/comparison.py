"""Declaration of comparison.csv, whose rows observations/comparison/ computes."""

import pandas as pd

from spreadlayer.sweep.analysis.convergence.criteria import (
    CONVERGED,
    NOT_CONVERGED,
    TOO_FEW_RESOLUTIONS,
)
from spreadlayer.sweep.analysis.rows import VIEW_COLUMNS
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS
from spreadlayer.sweep.catalogue.columns import STEADY_STATE_COLUMNS, select_catalogue_columns
from spreadlayer.sweep.catalogue.declaration import COUNT, Column, Table

_VERDICT_LABELS = {CONVERGED: "yes", NOT_CONVERGED: "no", TOO_FEW_RESOLUTIONS: "untested"}


def _build_hertz_column(heading: str, tex: str, meaning: str) -> Column:
    return Column(unit="Hz", heading=heading, tex=tex, digits=2, meaning=meaning)


def _select_best_per_family(frame: pd.DataFrame) -> pd.DataFrame:
    best = frame.drop_duplicates(["family", "observed"])
    return best.assign(observed=best["observed"].where(best["observed"] != "frequency"))


TABLE = Table(
    "comparison",
    "The model against observed frequencies",
    {
        "family": COUNT._replace(heading="family"),
        **select_catalogue_columns(*VIEW_COLUMNS),
        "observed": Column("str", heading="QPO", meaning="frequency, or the lower or upper twin"),
        "mode": COUNT,
        "mode_name": STEADY_STATE_COLUMNS["mode_name"],
        "azimuthal_m": COUNT,
        "points": Column("int64", heading="points", meaning="the number within the model's range"),
        "observed_points": Column("int64", heading="of", meaning="all points of this QPO"),
        "residual_hz": _build_hertz_column(
            "residual", r"$\Delta f$", "the rms of observed minus model"
        ),
        "offset_hz": Column(unit="Hz", meaning="the mean of observed minus model"),
        "model_err_hz": _build_hertz_column(
            "model error", r"$\sigma_\mathrm{model}$", "the rms of the model's error at the points"
        ),
        "chi2": Column(
            heading="χ²", tex=r"$\chi^2$", meaning="with one degree of freedom for each point"
        ),
        "p_value": Column(meaning="the probability of a larger χ², or of a larger correlated part"),
        "fits": Column(
            "bool",
            heading="fits",
            meaning=f"it covers most points, with p ≥ {THRESHOLDS.min_p_value}",
        ),
        "rms": Column(meaning="the model's median rms at the points, which is not in χ²"),
        "observed_rms": Column(meaning="the median of the observed rms at the points"),
        "verdict": Column("str", meaning="that of the mode in relation.csv"),
        "converged": Column(
            "str", heading="converged", derive=lambda frame: frame["verdict"].map(_VERDICT_LABELS)
        ),
        **select_catalogue_columns("limiter", "too_thick"),
    },
    lambda frame: frame,
    caption="Each family is given with its best observer and mode, and the best comes first. The "
    "model is interpolated between its rates, and its errors are included.",
    shown=_select_best_per_family,
)
