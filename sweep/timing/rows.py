"""Catalogue rows for one light curve."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from spreadlayer.core.parameters import Parameters
from spreadlayer.sweep.campaign.analysis import KILOPARSEC, MIN_SAMPLES, AnalysisSettings
from spreadlayer.sweep.timing import windowed_peaks
from spreadlayer.sweep.timing.artefacts import ArtefactFilter, estimate_step_phase
from spreadlayer.sweep.timing.spectra import (
    Floats,
    Peak,
    compute_raw_spectrum,
    find_fpds_maximum,
    subtract_linear_trend,
)

Row = dict[str, Any]


@dataclass(frozen=True)
class SimulationContext:
    """The data of a run that accompany its light curve."""

    parameters: Parameters
    #: The light curve's components by azimuthal number, with shape (time, m).
    by_order: Floats
    trusted_until: float
    #: The series `steps`, which locates the lines of the time-step rate.
    step_counts: Floats | None = None

    def build_artefact_filter(self, span: slice) -> ArtefactFilter:
        step_phase = None if self._step_phase is None else self._step_phase[span]
        return ArtefactFilter(self.by_order[span], step_phase, self.parameters)

    @cached_property
    def _step_phase(self) -> Floats | None:
        return None if self.step_counts is None else estimate_step_phase(self.step_counts)


@dataclass
class SampledLightCurve:
    """A light curve in erg/s, evenly sampled within each window. Measurements append to `notes`."""

    time: Floats
    luminosity: Floats
    sample_interval: float
    simulation: SimulationContext | None = None
    notes: list[str] = field(default_factory=list)

    def generate_rows(self, windows: list[slice], analysis: AnalysisSettings) -> Iterator[Row]:
        """Yield a row for each peak, and one for each window without any. Empty cells are absent.

        `windows` have equal lengths and are in order of time.
        """
        if not windows:
            return
        tracker = windowed_peaks.PeakTracker(len(self.time[windows[0]]) * self.sample_interval)
        for window in windows:
            window_cells = self.build_window_cells(window, analysis)
            pairs = self._find_window_peaks(window, analysis)
            peaks, orders = [peak for peak, _ in pairs], [order for _, order in pairs]
            tracks = tracker.assign_tracks(window_cells["t_start_s"], peaks, orders)
            if not peaks:
                yield window_cells | {"detected": False}
            for i, cells in enumerate(generate_peak_cells(peaks)):
                yield window_cells | cells | {"track": tracks[i], "azimuthal_m": orders[i]}

    def build_window_cells(self, window: slice, analysis: AnalysisSettings) -> Row:
        """Return the cells that are common to all peaks of `window`."""
        values = self.luminosity[window]
        start = float(self.time[window.start])
        stop = start + len(values) * self.sample_interval
        mean = float(values.mean())
        row: Row = {
            "t_start_s": round_time(start),
            "t_stop_s": round_time(stop),
            "luminosity_erg_s": mean,
            "luminosity_std_erg_s": float(values.std()),
            "flux_erg_s_cm2": mean / (4 * math.pi * (analysis.distance_kpc * KILOPARSEC) ** 2),
        }
        if is_measurable(values):
            row["fpds_max_hz"] = self._find_fpds_maximum(window, analysis)
        if self.simulation is not None:
            row["trusted"] = stop + self.sample_interval / 2 < self.simulation.trusted_until
        return row

    def reject_artefacts[T: tuple[Peak, int | None]](self, pairs: list[T], span: slice) -> list[T]:
        """Return the physical (peak, order) `pairs` of `span`, and add notes for the others."""
        assert self.simulation is not None
        artefact_filter = self.simulation.build_artefact_filter(span)
        peaks = [pair[0] for pair in pairs]
        reasons = [artefact_filter.classify_peak(pair[0], pair[1], peaks) for pair in pairs]
        for reason in filter(None, reasons):
            self._add_note(reason.value)
        return [pair for pair, reason in zip(pairs, reasons, strict=True) if reason is None]

    def _find_window_peaks(
        self, window: slice, analysis: AnalysisSettings
    ) -> list[tuple[Peak, int | None]]:
        values, interval = self.luminosity[window], self.sample_interval
        if len(values) < MIN_SAMPLES:
            self._add_note(f"windows of under {MIN_SAMPLES} samples are not searched for peaks")
            return []
        if not is_measurable(values):
            self._add_note("windows whose mean is not positive have no rms and are not searched")
            return []
        if self.simulation is None:
            return [(peak, None) for peak in windowed_peaks.find_peaks(values, interval, analysis)]
        by_order = self.simulation.by_order[window]

        def find_physical_peaks(max_peaks: int) -> tuple[list[tuple[Peak, int | None]], int]:
            settings = analysis.model_copy(update={"max_peaks": max_peaks})
            peaks = windowed_peaks.find_all_peaks(values, interval, settings, reject_aliases=False)
            orders = windowed_peaks.assign_azimuthal_numbers(peaks, by_order, interval)
            return self.reject_artefacts(list(zip(peaks, orders, strict=True)), window), len(peaks)

        physical, total_count = find_physical_peaks(analysis.max_peaks)
        if len(physical) < analysis.max_peaks < total_count:
            # Artefacts may have displaced weaker physical peaks from the candidates.
            physical, _ = find_physical_peaks(analysis.max_peaks + total_count - len(physical))
        return physical[: analysis.max_peaks]

    def _find_fpds_maximum(self, window: slice, analysis: AnalysisSettings) -> float:
        """Return the paper's estimator, or NaN if its bin contains an artefact."""
        values, interval = self.luminosity[window], self.sample_interval
        maximum_hz = find_fpds_maximum(values, interval, analysis.min_hz, analysis.max_hz)
        if self.simulation is None or math.isnan(maximum_hz) or len(values) < MIN_SAMPLES:
            return maximum_hz
        frequency, power = compute_raw_spectrum(subtract_linear_trend(values), interval)
        rms = math.sqrt(np.interp(maximum_hz, frequency, power) * frequency[0])
        # The line lies within half a bin, which is taken as three standard errors.
        peak = Peak(maximum_hz, error=frequency[0] / 6, fwhm=0.0, rms=rms)
        return maximum_hz if self.reject_artefacts([(peak, None)], window) else math.nan

    def _add_note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def build_peak_cells(peak: Peak, rank: int) -> Row:
    return {
        "peak_rank": rank,
        "peak_hz": peak.frequency,
        "peak_err_hz": peak.error,
        "fwhm_hz": peak.fwhm,
        "quality": peak.frequency / peak.fwhm,
        "rms": peak.rms,
        "detected": True,
    }


def generate_peak_cells(peaks: list[Peak]) -> Iterator[Row]:
    """Yield the cells of each of a window's `peaks`, which are sorted by descending rms."""
    twin_hz = abs(peaks[0].frequency - peaks[1].frequency) if len(peaks) > 1 else None
    for rank, peak in enumerate(peaks, start=1):
        yield build_peak_cells(peak, rank) | {"twin_separation_hz": twin_hz if rank <= 2 else None}


def is_measurable(values: Floats) -> bool:
    return bool(np.isfinite(values).all() and values.mean() > 0)


def round_time(time: float) -> float:
    """Round to 15 digits, so that equal times of different runs compare equal."""
    return float(f"{time:.15g}")
