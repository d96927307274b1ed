"""The rows of steady.csv for one run: its steady span, and the peaks of each light curve there."""

import hashlib
import math
from typing import TYPE_CHECKING

import numpy as np

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.storage.run_file import steady_span
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS
from spreadlayer.sweep.timing import steady_peaks
from spreadlayer.sweep.timing.rows import Row, SampledLightCurve, build_peak_cells, is_measurable
from spreadlayer.sweep.timing.spectra import Floats, compute_welch_spectrum
from spreadlayer.sweep.timing.steady_peaks import AzimuthalPeak

if TYPE_CHECKING:
    from spreadlayer.core.storage.run_file.reader import Run


def build_unsteady_row(
    detection: steady_span.SteadyStateDetection, parameters: Parameters, status: str
) -> Row:
    """Return the cells of a run that is not steady, with a longer duration if one can help."""
    row: Row = {"steady": False, "detected": False, "note": detection.reason}
    if detection.suggested_span is not None and status != "failed":
        duration = parameters.start_time + detection.suggested_span
        unit = 10 ** math.floor(math.log10(duration) - 0.3)
        row["duration_to_try_s"] = float(f"{math.ceil(duration / unit - 1e-6) * unit:.6g}")
    return row


def build_steady_rows(
    curve: SampledLightCurve, span: slice, analysis: AnalysisSettings
) -> list[Row]:
    """Return a row for each peak of a simulated light curve over `span`, or one without a peak."""
    assert curve.simulation is not None
    values, interval = curve.luminosity[span], curve.sample_interval
    span_cells = curve.build_window_cells(span, analysis) | {"steady": True}
    span_cells["luminosity_err_erg_s"] = steady_span.compute_mean_error(values)
    no_peak_row = span_cells | {"detected": False, "note": "no peak detected"}
    if not is_measurable(values):
        return [no_peak_row]
    by_order = curve.simulation.by_order[span]
    # The threshold applies to whole peaks, whose components in single orders may be weaker.
    candidates = [
        AzimuthalPeak(steady_peaks.add_drift_errors(x.peak, interval), x.order)
        for x in steady_peaks.find_peaks_by_order(by_order, values.mean(), interval, analysis)
        if x.peak.rms >= analysis.steady_rms_threshold
    ]
    physical = curve.reject_artefacts(candidates, span)
    # A tilted disc couples all orders, so a harmonic can have any m.
    orders = None if curve.simulation.parameters.inclination % 180 else [x.order for x in physical]
    harmonics = steady_peaks.assign_harmonic_numbers([x.peak for x in physical], orders)
    fundamentals = [x for x, (k, _) in zip(physical, harmonics, strict=True) if k == 1]
    selected = [x.peak for x in _select_strongest_peaks(fundamentals, analysis.max_peaks)]
    rows: list[Row] = []
    for (peak, order), (k, fundamental) in zip(physical, harmonics, strict=True):
        if fundamental in selected:
            row = span_cells | build_peak_cells(peak, rank=len(rows) + 1)
            row |= {"azimuthal_m": order, "harmonic": k, "fundamental_hz": fundamental.frequency}
            rows.append(row | {"fwhm_err_hz": peak.fwhm_error, "rms_err": peak.rms_error})
    if rows:
        return rows
    if candidates:  # all are artefacts, and the strongest gives the reason
        note = curve.simulation.build_artefact_filter(span).classify_peak(*candidates[0])
        no_peak_row["note"] = note or no_peak_row["note"]
    rms_limit = steady_peaks.compute_rms_limit(values, interval, analysis)
    return [no_peak_row | {"rms_limit": max(rms_limit, analysis.steady_rms_threshold)}]


def _select_strongest_peaks(peaks: list[AzimuthalPeak], max_count: int) -> list[AzimuthalPeak]:
    """Select from `peaks`, sorted by rms, with a reduced weight for all but an order's strongest.

    This prevents the sidebands of one order from displacing the main peak of another.
    """
    strongest = {x.order: x for x in reversed(peaks)}
    weight = THRESHOLDS.secondary_branch_weight
    ranked = sorted(peaks, key=lambda x: -x.peak.rms * (1 if strongest[x.order] is x else weight))
    return ranked[:max_count]


def steady_spectrum(run: Run, observer: Observer | float = 45.0) -> tuple[Floats, Floats]:
    """Return frequency in Hz and power in (rms/mean)²/Hz over the steady span of an open run.

    `observer` is an `Observer`, or a colatitude in degrees. This is the finest of the averaged
    spectra that steady.csv is searched in, but of the whole light curve and not of one order.
    Raises `SpreadlayerError`, with the reason, if the run is not steady.

    >>> from spreadlayer.core import open_run
    >>> from spreadlayer.core.errors import SpreadlayerError
    >>> with open_run("run.h5") as run:
    ...     try:
    ...         frequency, power = steady_spectrum(run, 60)
    ...     except SpreadlayerError:
    ...         print("not steady")
    not steady
    """
    detection = steady_span.detect_run_steady_state(run, len(run.time))
    if detection.start_index is None:
        raise SpreadlayerError(f"run {run.run_id} is not steady: {detection.reason}")
    luminosity = run.lightcurve(observer)[detection.start_index : -1]
    if not luminosity.mean() > 0:
        raise SpreadlayerError(
            f"run {run.run_id}: the mean luminosity for this observer is not > 0"
        )
    return compute_mean_spectrum([luminosity], run.parameters.sample_interval)


def compute_mean_spectrum(curves: list[Floats], sample_interval: float) -> tuple[Floats, Floats]:
    """Return frequency and the mean Welch spectrum of light curves, weighted by their lengths."""
    sizes = [len(curve) for curve in curves]
    length = min(sizes) // THRESHOLDS.min_segments
    spectra = [compute_welch_spectrum(x / x.mean() - 1, sample_interval, length) for x in curves]
    power = np.average([power for _, power in spectra], axis=0, weights=sizes)
    return spectra[0][0][1:-1], power[1:-1]


def compute_solution_digest(run: Run) -> str:
    """Return a digest of the samples that every steady run has, so a prefix has the same one."""
    names = (*steady_span.STEADY_STATE_SERIES, "sigma_min", "sigma_max", "mdot")
    series = np.array([run.series(name, 0, steady_span.MIN_SAMPLE_COUNT) for name in names])
    return hashlib.sha256(series.tobytes()).hexdigest()[:16]
