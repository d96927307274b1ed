"""χ² of each family, view and mode against observed QPO frequencies. Nothing is fitted."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations, groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy  # submodules load lazily

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.analysis.convergence.extrapolation import Limit
from spreadlayer.sweep.analysis.curves import (
    FamilyCurves,
    ViewKey,
    build_family_curves,
    compute_distance_factor,
    get_family_view_key,
)
from spreadlayer.sweep.analysis.main_modes import find_family_labels
from spreadlayer.sweep.analysis.rows import VIEW_COLUMNS, Record, merge_limiter_names
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS
from spreadlayer.sweep.catalogue.lightcurve_models import keep_published_model
from spreadlayer.sweep.io.amounts import format_percent
from spreadlayer.sweep.observations.readers.qpos import (
    ObservedQpoTable,
    QpoSeries,
    ValuesWithErrors,
)
from spreadlayer.sweep.presentation.formatting import format_distance
from spreadlayer.sweep.presentation.tables.comparison import TABLE

#: A point within this distance in ln L of a segment counts as inside, to allow for rounding.
_LOG_RANGE_TOLERANCE = 1e-3
_NO_OVERLAP_CELLS = {"points": 0, "limiter": None, "too_thick": False}

type _CurvesByView = dict[tuple[int, ViewKey], FamilyCurves]


class ComparisonInputs(NamedTuple):
    """relation.csv, steady.csv and the observed table. Assumptions are appended to `notes`."""

    relation: pd.DataFrame
    steady: pd.DataFrame
    observed: ObservedQpoTable
    notes: list[str]


def compare_with_observations(
    relation: pd.DataFrame, steady: pd.DataFrame, observed: ObservedQpoTable, notes: list[str]
) -> pd.DataFrame:
    """Return comparison.csv: a row for each family, view, mode and observed QPO, best first.

    A family without a mode at two adjacent rates has a row with `points` = 0.
    """
    curves = _select_band(build_family_curves(relation, steady), observed, notes)
    curves = _keep_published_curves(curves, steady, notes)
    factor = compute_luminosity_factor(steady, observed, notes)
    all_series = [_fill_relative_errors(series, factor, notes) for series in observed.series]
    default_grid_error = _compute_median_grid_error(curves, notes)
    labels = ["family", *find_family_labels(steady)]
    rows: list[Record] = []
    for family in curves.values():
        segments_by_mode = {
            mode: list(_split_mode_segments(family, mode, default_grid_error))
            for mode in family.peaks
        }
        for series in all_series:
            row: Record = {"observed": series.name, "observed_points": series.brightness.value.size}
            mode_rows = [
                family.fits[mode] | row | _compare_mode(segments, series)
                for mode, segments in segments_by_mode.items()
                if segments
            ]
            rows += mode_rows or [
                {x: family.layers[0][x] for x in (*labels, *VIEW_COLUMNS)} | row | _NO_OVERLAP_CELLS
            ]
    min_points = min(2, max(series.brightness.value.size for series in all_series))
    for row in rows:
        points = row["points"]
        row["has_coverage"] = 2 * points > row["observed_points"] and points >= min_points
        row["fits"] = row["has_coverage"] and row["p_value"] >= THRESHOLDS.min_p_value
    twins = find_twin_matches(rows)

    def get_sort_key(row: Record) -> tuple[Any, ...]:
        if row["fits"]:
            return 0, get_family_view_key(row) not in twins, -row["points"], row["deviance"]
        if row["has_coverage"]:
            return 1, row["residual_hz"]
        return 2, -row["points"], row.get("residual_hz", 0)

    return TABLE.build_from_source(TABLE.build_frame(sorted(rows, key=get_sort_key), labels))


def find_twin_matches(rows: list[Record]) -> set[tuple[int, ViewKey]]:
    """Return each (family, view) in which two different modes fit the two twin QPOs."""
    matches = defaultdict(list)
    for row in rows:
        if row["fits"]:
            matches[get_family_view_key(row)].append((row["observed"], row["mode"]))
    return {
        key
        for key, pairs in matches.items()
        if any(a[0] != b[0] and a[1] != b[1] for a, b in combinations(pairs, 2))
    }


def compute_luminosity_factor(
    steady: pd.DataFrame, observed: ObservedQpoTable, notes: list[str]
) -> float:
    """Return the factor from the observed brightness to luminosity: 4πd² for a flux, else 1."""
    if not observed.is_flux:
        return 1.0
    if (factor := compute_distance_factor(steady)) is None:
        raise SpreadlayerError(
            f"{observed.source}: the campaign has no flux to compare; give luminosities"
        )
    notes.append(f"fluxes are converted at {format_distance(factor)}, the campaign's distance_kpc")
    return factor


def _select_band(
    curves: _CurvesByView, observed: ObservedQpoTable, notes: list[str]
) -> _CurvesByView:
    """Keep the views in the observed band, or else the bolometric ones, or else all."""
    band, bands = observed.band, {view[2] for _, view in curves}
    kept = {band} & bands or {"bolometric"} & bands or bands
    if bands and band not in bands:
        notes.append(
            f"the table's band is {band}, but the model's is {' or '.join(sorted(kept))}; "
            "add an observer with the table's band to the campaign"
        )
    elif kept != bands:
        notes.append(f"only the {band} band is compared; select another as in flux (2-10 keV)")
    return {key: family for key, family in curves.items() if key[1][2] in kept}


def _keep_published_curves(
    curves: _CurvesByView, steady: pd.DataFrame, notes: list[str]
) -> _CurvesByView:
    """Keep the most complete light-curve model among those in the bands of `curves`."""
    in_band = steady[steady["band"].isin({view[2] for _, view in curves})]
    kinds = set(keep_published_model(in_band)["lightcurve"])
    if omitted := sorted({view[1] for _, view in curves} - kinds):
        notes.append(
            f"only the {' and '.join(sorted(kinds))} light curves are compared, "
            f"and not the {' and '.join(omitted)} ones"
        )
    return {key: family for key, family in curves.items() if key[1][1] in kinds}


def _fill_relative_errors(series: QpoSeries, factor: float, notes: list[str]) -> QpoSeries:
    """Convert brightness to luminosity and errors to relative ones, and fill in missing errors."""

    def to_relative(name: str, measured: ValuesWithErrors, default: float) -> np.ndarray:
        errors = measured.error / measured.value
        has_error = errors > 0
        fill = errors[has_error].max() if has_error.any() else default
        if (missing_count := int((~has_error).any(axis=0).sum())) and fill:
            count = f"{missing_count} of {measured.value.size} values of the {name}"
            notes.append(f"{count} have no error, and are given one of {format_percent(fill)}")
        return np.where(has_error, errors, fill)

    name = series.name if series.name == "frequency" else f"{series.name} frequency"
    brightness_error = to_relative("brightness", series.brightness, 0)
    frequency_error = to_relative(name, series.frequency, THRESHOLDS.default_frequency_error)
    luminosity = ValuesWithErrors(factor * series.brightness.value, brightness_error)
    frequency = ValuesWithErrors(series.frequency.value, frequency_error)
    return QpoSeries(series.name, luminosity, frequency, series.rms)


def _get_limit(peak: Record, column: str) -> Limit | None:
    return sequence.limit if (sequence := peak["sequences"].get(column)) else None


def _substitute_limits(peak: Record) -> Record:
    """Take f and the rms at infinite resolution, whose grid error includes the sampling error."""
    limits = {name: x.value for name in ("peak_hz", "rms") if (x := _get_limit(peak, name))}
    return peak | limits | {"peak_err_hz": 0} if "peak_hz" in limits else peak


def _compute_grid_error(peak: Record) -> float | None:
    """Return the 1σ error of the limit of ln f, or else |Δ ln f| from the next grid, or None."""
    if limit := _get_limit(peak, "peak_hz"):
        return math.log(limit.high / limit.value) / 1.96
    return abs(math.log(peak["peak_hz"] / x[-1]["peak_hz"])) if (x := peak["other_grids"]) else None


def _compute_median_grid_error(curves: _CurvesByView, notes: list[str]) -> float:
    """Return the median grid error, for the peaks with a single resolution."""
    modes = (mode for family in curves.values() for mode in family.peaks.values())
    peaks = [peak for mode in modes for peak in mode if peak["trusted"]]
    if count := sum(_get_limit(peak, "peak_hz") is not None for peak in peaks):
        notes.append(f"{count} of {len(peaks)} peaks are compared at infinite resolution")
    changes = list(map(_compute_grid_error, peaks))
    known = [change for change in changes if change is not None]
    median = float(np.median(known)) if known else 0.0
    if changes and not known:
        notes.append("no peak has two resolutions, so the model's errors omit the grid error")
    elif len(known) < len(changes):
        percent = format_percent(median)
        notes.append(f"peaks with one resolution are given the median grid error, {percent}")
    return median


class _ModeSegment(NamedTuple):
    """A mode at adjacent rates, with x = ln L, y = ln f, and the error of y."""

    x: np.ndarray
    y: np.ndarray
    error: np.ndarray
    peaks: list[Record]


def _split_mode_segments(
    curves: FamilyCurves, mode: int, default_grid_error: float
) -> Iterator[_ModeSegment]:
    """Split a mode at each trusted run that lacks it, so that no gap is interpolated."""
    peak_by_run = {peak["run_id"]: _substitute_limits(peak) for peak in curves.peaks[mode]}
    layers = {layer["luminosity_erg_s"]: layer for layer in curves.layers if layer["trusted"]}
    sorted_peaks = [peak_by_run.get(layers[luminosity]["run_id"]) for luminosity in sorted(layers)]
    for _, members in groupby(sorted_peaks, lambda peak: peak is None):
        peaks = [peak for peak in members if peak is not None]
        if len(peaks) < 2:
            continue
        names = ("luminosity_erg_s", "luminosity_err_erg_s", "peak_hz", "peak_err_hz")
        values = np.array([[peak[name] or 0 for peak in peaks] for name in names], float)
        luminosity, luminosity_error, hz, error = values
        x, y = np.log(luminosity), np.log(hz)
        changes = map(_compute_grid_error, peaks)
        grid_error = np.array([default_grid_error if c is None else c for c in changes])
        propagated = np.gradient(y, x) * luminosity_error / luminosity
        yield _ModeSegment(x, y, np.sqrt((error / hz) ** 2 + grid_error**2 + propagated**2), peaks)


def _compare_mode(segments: list[_ModeSegment], series: QpoSeries) -> Record:
    """Return the cells of one mode against one QPO, and `deviance` = −2 ln(likelihood) / points."""
    x, hz = np.log(series.brightness.value), series.frequency.value
    unassigned = np.full(x.size, True)
    totals, parts, used_peaks = np.zeros(4), [], []
    for segment in segments:
        low, high = segment.x[0] - _LOG_RANGE_TOLERANCE, segment.x[-1] + _LOG_RANGE_TOLERANCE
        inside = unassigned & (x >= low) & (x <= high)
        if not inside.any():
            continue
        unassigned &= ~inside
        x_clipped = x[inside].clip(segment.x[0], segment.x[-1])
        unit_vectors = np.eye(segment.x.size)
        weights = np.column_stack([np.interp(x_clipped, segment.x, y) for y in unit_vectors])
        y_model = weights @ segment.y
        interval = np.searchsorted(segment.x, x_clipped).clip(1) - 1
        slope = (np.diff(segment.y) / np.diff(segment.x))[interval]
        residual = np.log(hz[inside]) - y_model
        # Of asymmetric errors, use the one on the side of the model.
        frequency_errors = series.frequency.error[:, inside]
        is_above, is_fainter = residual > 0, residual * slope < 0
        luminosity_error = np.where(is_fainter, *series.brightness.error[:, inside])
        point_error = np.hypot(np.where(is_above, *frequency_errors), slope * luminosity_error)
        # The uncorrelated interpolation error between two runs scales with their errors.
        interp_error = np.sqrt(np.sum(weights * (1 - weights) * segment.error**2, axis=1) / 2)
        # Each run's error and the curvature between rates are correlated across points.
        curvature = scipy.interpolate.PchipInterpolator(segment.x, segment.y)(x_clipped) - y_model
        shifts = np.column_stack([weights * segment.error, curvature])
        totals += _compute_correlated_chi2(residual, np.hypot(point_error, interp_error), shifts)
        rms = np.exp(weights @ np.log([peak["rms"] for peak in segment.peaks]))
        error = np.exp(y_model) * np.hypot(np.linalg.norm(shifts, axis=1), interp_error)
        parts.append([hz[inside] - np.exp(y_model), error, rms, series.rms.value[inside]])
        used_peaks += [peak for peak, w in zip(segment.peaks, weights.T, strict=True) if w.any()]
    if not parts:
        return _NO_OVERLAP_CELLS
    offsets, errors, model_rms, observed_rms = np.hstack(parts)
    chi2, log_det, correlated_chi2, dof = totals.tolist()
    p_value = scipy.special.chdtrc(offsets.size, chi2)
    if 0 < dof < offsets.size:  # with many points, χ² alone is insensitive to a common offset
        p_value = min(2 * p_value, 2 * scipy.special.chdtrc(dof, correlated_chi2), 1)
    observed_rms = observed_rms[np.isfinite(observed_rms)]
    return {
        "points": offsets.size, "chi2": chi2, "p_value": float(p_value),
        "residual_hz": math.sqrt(np.mean(offsets**2)), "offset_hz": offsets.mean(),
        "model_err_hz": math.sqrt(np.mean(errors**2)), "deviance": (chi2 + log_det) / offsets.size,
        "observed_rms": np.median(observed_rms) if observed_rms.size else None,
        "limiter": merge_limiter_names(peak["limiter"] for peak in used_peaks),
        "too_thick": any(peak["too_thick"] for peak in used_peaks), "rms": np.median(model_rms),
    }  # fmt: skip


def _compute_correlated_chi2(
    residual: np.ndarray, sigma: np.ndarray, shifts: np.ndarray
) -> np.ndarray:
    """Return χ² = rᵀC⁻¹r and ln det C for C = diag(sigma²) + shifts shiftsᵀ, without forming C.

    The last two elements are the part of χ² in the span of `shifts`, and its degrees of freedom.
    """
    scaled = residual / sigma
    basis, singular_values, _ = np.linalg.svd(shifts / sigma[:, None], full_matrices=False)
    nonzero = singular_values > 1e-9 * singular_values.max()
    parallel, variance = basis[:, nonzero].T @ scaled, 1 + singular_values[nonzero] ** 2
    orthogonal = scaled - basis[:, nonzero] @ parallel
    correlated = np.sum(parallel**2 / variance)
    log_det = 2 * np.log(sigma).sum() + np.log(variance).sum()
    return np.array([orthogonal @ orthogonal + correlated, log_det, correlated, nonzero.sum()])
