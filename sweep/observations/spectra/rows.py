"""Catalogue rows for photon counts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from spreadlayer.sweep.campaign.analysis import MIN_CYCLES, AnalysisSettings
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS
from spreadlayer.sweep.io import progress
from spreadlayer.sweep.io.amounts import format_percent
from spreadlayer.sweep.observations.readers.lightcurves.photon_counts import PhotonCounts
from spreadlayer.sweep.observations.spectra import segments
from spreadlayer.sweep.observations.spectra.leahy import compute_leahy_spectrum
from spreadlayer.sweep.observations.spectra.search import MAX_RMS, PhotonPeak, PhotonPeakSearch
from spreadlayer.sweep.observations.spectra.segments import Window
from spreadlayer.sweep.observations.spectra.variability import (
    MeasuredWindow,
    choose_default_windows,
    confirm_twin_peaks,
    find_bursts,
    find_nonsimultaneous_pairs,
    has_drifting_peak,
)
from spreadlayer.sweep.timing.rows import Row, generate_peak_cells
from spreadlayer.sweep.timing.windowed_peaks import PeakTracker

#: A note is added if more than this fraction of the time is in no segment or window.
UNUSED_TIME_WARNING_FRACTION = 1e-3
#: A window with fewer photons than this is not searched.
MIN_PHOTONS = 10
#: The noise is non-Poisson if its Leahy power differs from 2 by this value and by this many σ.
_NON_POISSON_DEVIATION, _NON_POISSON_SIGMA = 0.2, 4.0

_TOO_FEW_PHOTONS_NOTE = (
    f"windows that are constant or have under {MIN_PHOTONS} photons are not searched"
)
_SATURATED_NOTE = (
    "the detector is saturated, and the dead-time modulation of the noise is indistinguishable "
    "from peaks; such windows are not searched, and require the cospectrum of two detectors"
)
_NOT_SIMULTANEOUS_NOTE = "some peaks of one window are not simultaneous, so they are not twins"
_HARMONICS_NOTE = "some peaks are harmonics of one pulsation, near {:.2g} Hz, so they are not twins"
_MERGED_PEAKS_NOTE = "close peaks that alternate within a window are fitted as one drifting peak"


@dataclass
class PhotonCurve:
    """Photon counts, to be transformed in segments of `length` bins.

    `generate_rows` appends assumptions and warnings to `notes`, once for each window.
    """

    photons: PhotonCounts
    length: int
    analysis: AnalysisSettings
    notes: list[str] = field(default_factory=list)
    #: Frequencies of the detections at the lower limit that the segment length sets.
    edge_frequencies: list[float] = field(default_factory=list)
    #: For each search, the noise at the lower band edge and its minimum over frequency.
    _noise: list[tuple[float, float]] = field(default_factory=list)

    def generate_rows(self) -> Iterator[Row]:
        """Yield a row for each peak, and one with an upper limit for each window without any."""
        persistent, *bursts = groups = self._measure_window_groups()
        for item in chain(*groups):
            self.notes += item.notes
        self._add_exposure_and_noise_notes(sum(len(item.window) for item in chain(*groups)))
        if self.edge_frequencies:
            self.notes.append(
                f"a peak near {min(self.edge_frequencies):.2g} Hz has under {MIN_CYCLES + 1} "
                "cycles in a segment, so it may be missing or biased; use a longer --segment"
            )
        rows = list(_generate_tracked_rows(persistent, 0))
        for burst in bursts:  # a burst oscillation is not the twin of a QPO
            last_track = max(row.get("track", 0) for row in rows)
            rows += _generate_tracked_rows(
                [item._replace(has_twins=False) for item in burst], last_track
            )
        yield from sorted(rows, key=lambda row: row["t_start_s"])

    def _measure_window_groups(self) -> list[list[MeasuredWindow]]:
        """Return the measured windows of the persistent emission, and then of each burst."""
        photons, window_seconds = self.photons, self.analysis.window
        windows = (
            [segments.list_all_segments(photons, self.length)]
            if window_seconds is None
            else segments.split_by_duration(photons, self.length, window_seconds)
        )
        groups = self._separate_bursts(list(self._measure_windows(windows)))
        for i, group in enumerate(groups):
            if window_seconds is None:
                groups[i], is_drifting = choose_default_windows(group[0], self._measure_windows)
            if is_drifting if window_seconds is None else has_drifting_peak(group):
                self.notes.append(
                    "a peak drifts within the windows, which broadens it; if it is strong "
                    "enough, track it with a shorter --window, or use shift-and-add in Stingray"
                )
        return groups

    def _separate_bursts(self, measured: list[MeasuredWindow]) -> list[list[MeasuredWindow]]:
        """Split each window into its persistent part and its bursts, and group the parts."""
        counts = np.concatenate([item.counts for item in measured])
        burst_numbers = find_bursts(counts, self.length * self.photons.step) * self.photons.has_mean
        groups: list[list[MeasuredWindow]] = [[] for _ in range(burst_numbers.max() + 1)]
        edges = np.cumsum([len(item.window) for item in measured])[:-1]
        for item, window_numbers in zip(measured, np.split(burst_numbers, edges), strict=True):
            for number in np.unique(window_numbers):
                part = item.window[window_numbers == number]
                groups[number] += (
                    [item] if np.ptp(window_numbers) == 0 else self._measure_windows([part])
                )
        for number, burst in enumerate(groups[1:], start=1):
            peak_ratio = counts[burst_numbers == number].max() / max(
                counts[burst_numbers == 0].mean(), 1
            )
            self.notes.append(
                f"a burst or flare from {burst[0].row['t_start_s']:.12g} s to "
                f"{burst[-1].row['t_stop_s']:.12g} s, at {peak_ratio:.3g} times the baseline "
                "rate, has separate rows and is excluded from the other windows"
            )
        return groups

    def _add_exposure_and_noise_notes(self, segment_count: int) -> None:
        """Add notes on unused good time and on non-Poisson noise."""
        step, good_bins = self.photons.step, int(self.photons.lengths.sum())
        unused_bins = good_bins - segment_count * self.length
        if unused_bins > UNUSED_TIME_WARNING_FRACTION * good_bins:
            self.notes.append(
                f"{unused_bins * step:.4g} s ({format_percent(unused_bins / good_bins)}) of the "
                "good time fills no segment or window and is excluded"
            )
        if not self._noise:
            return
        power_count = (
            segment_count * self.length * step * (self.analysis.max_hz - self.analysis.min_hz)
        )
        margin = max(_NON_POISSON_DEVIATION, 2 * _NON_POISSON_SIGMA / math.sqrt(power_count))
        band_edge_noise, min_noise = np.median(self._noise, axis=0)
        if band_edge_noise < 2 - margin:
            self.notes.append(
                "the noise is below the Poisson level, as with dead time, which also lowers the "
                "rms; the rms is not corrected"
            )
        elif min_noise > 2 + margin:
            self.notes.append(
                f"the noise is at least {float(f'{min_noise / 2:.2g}'):g} times the Poisson level "
                "at all frequencies; unless the source varies that fast, photons are duplicated "
                "or a background was subtracted"
            )

    def _measure_windows(self, windows: list[Window]) -> Iterator[MeasuredWindow]:
        task = f"searching {len(windows)} windows" if len(windows) > 1 else "averaging the exposure"
        for index, window in enumerate(windows):
            yield self._measure_window(window, task, index, len(windows))

    def _measure_window(self, window: Window, task: str, index: int, count: int) -> MeasuredWindow:
        """Measure a window, which is number `index` of the `count` that make up `task`."""
        photons = self.photons
        spectrum = compute_leahy_spectrum(
            photons,
            window,
            self.length,
            lambda fraction: progress.report_progress(task, (index + fraction) / count),
        )
        start, last_start = photons.starts[window[[0, -1], 0]] + window[[0, -1], 1] * photons.step
        row: Row = {
            "t_start_s": float(f"{start:.15g}") + 0.0,
            "t_stop_s": float(f"{last_start + spectrum.seconds:.15g}"),
            "mean": spectrum.mean * photons.value_per_count,
            "std": spectrum.std * photons.value_per_count,
            "exposure_s": len(window) * spectrum.seconds,
            "segment_s": spectrum.seconds,
        }
        empty = MeasuredWindow(window, row, [], spectrum.counts)
        has_mean = spectrum.has_mean
        is_faint = has_mean and spectrum.mean * len(window) * self.length < MIN_PHOTONS
        if is_faint or not spectrum.power[1:].mean() > 1e-12:
            return empty._replace(notes=(_TOO_FEW_PHOTONS_NOTE,))
        min_resolved_hz = MIN_CYCLES / spectrum.seconds
        if min_resolved_hz > self.analysis.min_hz:
            self.notes.append(
                f"segments of {spectrum.seconds:.4g} s cannot resolve peaks below "
                f"{min_resolved_hz:.3g} Hz; --segment sets their length"
            )
        if min_resolved_hz >= self.analysis.max_hz:
            return empty
        search = PhotonPeakSearch(spectrum, self.analysis)
        if search.saturated:
            return empty._replace(notes=(_SATURATED_NOTE,))
        peaks, has_twins, notes = self._find_distinct_peaks(window, search)
        if edge_hz := search.find_edge_frequency():
            self.edge_frequencies.append(edge_hz)
        if has_mean:
            row["leahy_noise"] = search.compute_median_noise()
            self._noise.append(
                (float(search.fit.evaluate_continuum(search.low)), search.compute_min_noise())
            )
        if has_mean and not peaks:
            row["rms_limit"] = search.compute_rms_limit()
            if row["rms_limit"] > MAX_RMS:
                notes.append("an rms_limit above 1.4 is no constraint; there are too few photons")
        return MeasuredWindow(window, row, peaks, spectrum.counts, has_twins, tuple(notes))

    def _find_distinct_peaks(
        self, window: Window, search: PhotonPeakSearch
    ) -> tuple[list[PhotonPeak], bool, list[str]]:
        """Return the peaks, whether the first two are twins, and notes on rejected twins."""
        notes = []
        while True:
            peaks = search.list_peaks()
            alternating_pairs = find_nonsimultaneous_pairs(self.photons, window, search, peaks)
            log_ratios = {
                (i, j): abs(math.log(peaks[i].frequency / peaks[j].frequency))
                for i, j in alternating_pairs
            }
            if min(log_ratios.values(), default=math.inf) > THRESHOLDS.max_track_step_fraction:
                notes += [_NOT_SIMULTANEOUS_NOTE] if alternating_pairs else []
                break
            search.merge_peaks(*(peaks[i] for i in min(log_ratios, key=log_ratios.__getitem__)))
            notes.append(_MERGED_PEAKS_NOTE)
        has_twins = len(peaks) > 1 and (0, 1) not in alternating_pairs
        if has_twins and (fundamental_hz := search.find_common_fundamental(*peaks[:2])):
            return peaks, False, [*notes, _HARMONICS_NOTE.format(fundamental_hz)]
        return peaks, has_twins, notes


def _generate_tracked_rows(windows: list[MeasuredWindow], track_offset: int) -> Iterator[Row]:
    """Yield the rows of these windows, with their tracks numbered from `track_offset` + 1."""
    starts = [item.row["t_start_s"] for item in windows]
    tracker = PeakTracker(float(np.median(np.diff(starts))) if len(starts) > 1 else 1.0)
    for start, item, has_twins in zip(starts, windows, confirm_twin_peaks(windows), strict=True):
        peaks = item.peaks
        tracks = tracker.assign_tracks(start, list(peaks), [None] * len(peaks))
        if not peaks:
            yield item.row | {"detected": False}
        for peak, track, cells in zip(peaks, tracks, generate_peak_cells(list(peaks)), strict=True):
            cells |= {"rms_err": peak.rms_error, "significance": peak.sigma}
            cells |= {} if has_twins else {"twin_separation_hz": None}
            yield item.row | cells | {"track": track_offset + track, "leahy_noise": peak.noise}
