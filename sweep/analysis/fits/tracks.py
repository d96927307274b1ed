"""The fit f ∝ Lᵃ along each track of peaks."""

import numpy as np
import pandas as pd

from spreadlayer.sweep.analysis.fits.regression import estimate_correlated_slope
from spreadlayer.sweep.analysis.reasons import Reason, ReasonCode
from spreadlayer.sweep.analysis.rows import VIEW_COLUMNS, Record, merge_limiter_names
from spreadlayer.sweep.analysis.views import CatalogueWindows, split_by_view
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS


def fit_tracks(catalogue: pd.DataFrame) -> list[Record]:
    """Return one row for each track, and one for each light curve without a peak.

    A row without an exponent has a `reason`.
    """
    rows = []
    for view in split_by_view(catalogue):
        labels = {"run_id": view.run_id, **dict(zip(VIEW_COLUMNS, view.key, strict=True))}
        tracks = view.windows.tracks
        rows += [{**labels, "track": n, **_summarise_track(track)} for n, track in tracks.items()]
        if not tracks:
            summary = _summarise_windows(view.windows.drop_duplicate_windows())
            rows.append(labels | summary | {"reason": Reason(ReasonCode.NO_TRACK)})
    return rows


def _prefer_trusted_windows(windows: CatalogueWindows) -> CatalogueWindows:
    return windows.select_rows(windows.trusted) if windows.trusted.any() else windows


def _summarise_windows(windows: CatalogueWindows) -> Record:
    selected, trusted_count = _prefer_trusted_windows(windows), int(windows.trusted.sum())
    return {
        "windows": trusted_count,
        "untrusted_windows": len(windows) - trusted_count,
        "trusted": trusted_count == len(windows),
        "limiter": merge_limiter_names(selected.limiters),
        "too_thick": selected.too_thick,
        "mdot": selected.mdot,
        "t_start_s": selected["t_start_s"][0],
        "t_stop_s": selected["t_stop_s"][-1],
        "luminosity_min_erg_s": selected["luminosity_erg_s"].min(),
        "luminosity_max_erg_s": selected["luminosity_erg_s"].max(),
    }


def _summarise_track(track: CatalogueWindows) -> Record:
    selected = _prefer_trusted_windows(track)
    return {
        **_summarise_windows(track),
        "azimuthal_m": selected.azimuthal_m,
        "peak_min_hz": selected["peak_hz"].min(),
        "peak_max_hz": selected["peak_hz"].max(),
        "rms": float(np.sqrt(np.mean(selected["rms"] ** 2))),
        **_fit_track(track.select_rows(track.trusted & (track["luminosity_erg_s"] > 0))),
    }


def _fit_track(track: CatalogueWindows) -> Record:
    """Fit ln f = ln f₀ + a ln(L/L₀), where f₀ and L₀ are the geometric means."""
    if len(track) < THRESHOLDS.min_windows:
        return {"reason": Reason(ReasonCode.TRACK_TOO_SHORT, {"required": THRESHOLDS.min_windows})}
    x, y = np.log(track["luminosity_erg_s"]), np.log(track["peak_hz"])
    # The range must suffice without the most extreme window.
    ordered, min_ratio = np.sort(x), THRESHOLDS.min_luminosity_ratio
    if min(ordered[-1] - ordered[1], ordered[-2] - ordered[0]) < np.log(min_ratio):
        reason = Reason(ReasonCode.LUMINOSITY_RANGE_TOO_SMALL, {"fraction": min_ratio - 1})
        return {"reason": reason}
    slope = estimate_correlated_slope(track.index, x, y)
    # The propagated peak errors are a lower bound, in case the residuals are small by chance.
    slope_weights = (x - x.mean()) / np.sum((x - x.mean()) ** 2)
    min_error = float(
        np.sqrt(np.nansum((slope_weights * track["peak_err_hz"] / track["peak_hz"]) ** 2))
    )
    return {
        "exponent": slope.value,
        "exponent_err": max(slope.error, min_error),
        "exponent_err_95": max(slope.error_95, 1.96 * min_error),
        "pivot_hz": np.exp(y.mean()),
        "pivot_erg_s": np.exp(x.mean()),
    }
