"""Catalogue rows for a user's own light curves and photon counts."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.observing.observer import Observer
from spreadlayer.sweep.campaign.analysis import MIN_CYCLES, MIN_SAMPLES, AnalysisSettings
from spreadlayer.sweep.catalogue import columns
from spreadlayer.sweep.catalogue.declaration import transpose_rows
from spreadlayer.sweep.catalogue.single_file import adapt_analysis_to_sampling
from spreadlayer.sweep.io import progress
from spreadlayer.sweep.io.amounts import format_percent
from spreadlayer.sweep.observations.readers.lightcurves import LightCurves, Observation
from spreadlayer.sweep.observations.readers.lightcurves.photon_counts import PhotonCounts
from spreadlayer.sweep.observations.readers.lightcurves.reader import OBSERVER_LABEL
from spreadlayer.sweep.observations.readers.lightcurves.units import FLUX, POWER
from spreadlayer.sweep.observations.spectra import segments
from spreadlayer.sweep.observations.spectra.rows import UNUSED_TIME_WARNING_FRACTION, PhotonCurve
from spreadlayer.sweep.timing.rows import KILOPARSEC, Row, SampledLightCurve
from spreadlayer.sweep.timing.spectra import split_into_windows

#: A smooth curve that changes sign counts as mean-subtracted if mean/σ is below this value.
_MIN_MEAN_TO_STD = 0.25
_ZERO_MEAN_NOTE = "the mean is about zero, as after mean subtraction, so there is no fractional rms"


def analyse_observation(
    path: Path,
    observation: Observation,
    analysis: AnalysisSettings,
    notes: list[str],
    segment: float | None = None,
) -> pd.DataFrame:
    """Return the catalogue rows of a file, and append assumptions and warnings to `notes`.

    `segment` is the length in s of the segments whose spectra are averaged, for photon counts.

    Example:
        with open_observation(path) as observation:
            rows = analyse_observation(path, observation, AnalysisSettings(), observation.notes)
    """
    if segment is not None and not observation.photons:
        raise SpreadlayerError(
            f"{path}: --segment is only for photon counts, and this curve has no Poisson noise; "
            "omit it, or add --method photons"
        )
    rows: list[Row] = []
    if observation.curves:
        rows += _generate_smooth_rows(path, observation.curves, analysis, notes)
    for photons in observation.photons:
        rows += _generate_photon_rows(path, photons, analysis, segment, notes)
    notes[:] = dict.fromkeys(notes)
    names = ["run_id", "column", *columns.CATALOGUE_COLUMNS]
    names += columns.NATIVE_UNIT_COLUMNS if any("mean" in row for row in rows) else []
    names += columns.PHOTON_COLUMNS if observation.photons else []
    return columns.apply_known_dtypes(pd.DataFrame(transpose_rows(rows, names)))


def _generate_smooth_rows(
    path: Path, curves: LightCurves, analysis: AnalysisSettings, notes: list[str]
) -> Iterator[Row]:
    lengths = [len(curves.time[segment]) for segment in curves.segments]
    span = max(lengths) * curves.step
    analysis = adapt_analysis_to_sampling(path, analysis, span, curves.step, notes)
    windows = [
        slice(segment.start + part.start, segment.start + part.stop)
        for segment, length in zip(curves.segments, lengths, strict=True)
        for part in split_into_windows(length, curves.step, analysis.choose_window(span))
    ]
    unused_fraction = 1 - sum(window.stop - window.start for window in windows) / sum(lengths)
    if unused_fraction > UNUSED_TIME_WARNING_FRACTION:
        notes.append(
            f"{format_percent(unused_fraction)} of the samples fill no whole window and are not "
            "analysed"
        )
    for name, values in curves.columns.items():
        unit = curves.units.get(name, "")
        has_mean = (
            values.min() >= 0
            or values.max() <= 0
            or values.mean() > _MIN_MEAN_TO_STD * values.std()
        )
        # The search requires a positive mean. Frequencies and widths do not depend on the offset.
        offset = 0.0 if has_mean else 2 * float(np.abs(values).max())
        curve = SampledLightCurve(
            curves.time, values + offset, curves.step, notes=[] if has_mean else [_ZERO_MEAN_NOTE]
        )
        cells = _build_label_cells(path, name, unit, curve.notes)
        cells |= {} if has_mean else {"rms": None}
        for row in curve.generate_rows(windows, analysis):
            fraction_done = (row["t_start_s"] - curves.time[0]) / (curves.time[-1] - curves.time[0])
            progress.report_progress(f"searching {name}", max(fraction_done, 0))
            mean, std = row.pop("luminosity_erg_s") - offset, row.pop("luminosity_std_erg_s")
            del row["flux_erg_s_cm2"]
            yield row | cells | _build_mean_cells(mean, std, unit, analysis)
        notes += [f"column {name}: {note}" for note in curve.notes]


def _generate_photon_rows(
    path: Path,
    photons: PhotonCounts,
    analysis: AnalysisSettings,
    segment: float | None,
    notes: list[str],
) -> Iterator[Row]:
    step, max_bins = photons.step, int(photons.lengths.max(initial=0))
    if max_bins < MIN_SAMPLES:
        raise SpreadlayerError(
            f"{path}: the longest gap-free interval has {max_bins} bins of {step:.3g} s, and a "
            f"spectrum needs {MIN_SAMPLES}; keep the bins with no counts, check the GTI and "
            "FRACEXP, save the times with more digits, or for events raise --max-hz"
        )
    span = photons.starts[-1] + photons.lengths[-1] * step - photons.starts[0]
    if analysis.window is not None and analysis.window > span * (1 + 1e-6):
        notes.append(f"the good time spans only {span:.6g} s, so one shorter window is used")
    analysis = adapt_analysis_to_sampling(
        path, analysis, max(span, analysis.window or 0), step, notes
    )
    length = _resolve_segment_length(path, photons, analysis, segment)
    curve = PhotonCurve(photons, length, analysis)
    rows = list(curve.generate_rows())
    if segment is None and curve.edge_frequencies:
        edge_hz = min(curve.edge_frequencies)
        if longer_length := segments.choose_resolving_length(photons, analysis, edge_hz):
            curve = PhotonCurve(photons, longer_length, analysis)
            rows = list(curve.generate_rows())
    column_notes = [f"photon counts, so Leahy spectra of {curve.length * step:.6g} s are averaged"]
    column_notes += [] if photons.has_mean else [_ZERO_MEAN_NOTE]
    cells = _build_label_cells(path, photons.name, photons.unit, column_notes)
    cells |= {"band": photons.band} if photons.band else {}
    for row in rows:
        mean_cells = _build_mean_cells(row.pop("mean"), row.pop("std"), photons.unit, analysis)
        yield row | cells | mean_cells
    notes += [f"column {photons.name}: {note}" for note in column_notes + curve.notes]


def _resolve_segment_length(
    path: Path, photons: PhotonCounts, analysis: AnalysisSettings, segment: float | None
) -> int:
    if segment is None:
        return segments.choose_segment_length(photons, analysis)
    step = photons.step
    min_seconds = max(MIN_SAMPLES * step, 2 * MIN_CYCLES / analysis.max_hz)
    max_seconds = min(
        min(photons.lengths.max(), segments.MAX_BINS) * step, analysis.window or np.inf
    )
    if not min_seconds * (1 - 1e-6) <= segment <= max_seconds + 0.01 * step:
        raise SpreadlayerError(
            f"{path}: --segment {segment:g} s is outside the range allowed by the band, the "
            f"window and the good time; use {min_seconds:.6g} s to {max_seconds:.6g} s"
        )
    return segments.count_bins(segment, step)


def _build_mean_cells(mean: float, std: float, unit: str, analysis: AnalysisSettings) -> Row:
    """Return a window's mean and standard deviation in the columns that match `unit`."""
    if unit == POWER:
        flux = mean / (4 * np.pi * (analysis.distance_kpc * KILOPARSEC) ** 2)
        return {"luminosity_erg_s": mean, "luminosity_std_erg_s": std, "flux_erg_s_cm2": flux}
    cells: Row = {"mean": mean, "std": std, "unit": unit or None}
    return cells | ({"flux_erg_s_cm2": mean} if unit == FLUX else {})


def _build_label_cells(path: Path, name: str, unit: str, notes: list[str]) -> Row:
    if unit != POWER:
        unit_text = f"is in {unit}" if unit else "has no unit"
        notes.append(f"it {unit_text}, so there is no luminosity; its level is in the column mean")
    return {"run_id": path.stem, "column": name} | _parse_column_label(name)


def _parse_column_label(name: str) -> Row:
    match = OBSERVER_LABEL.fullmatch(name)
    if match is None:
        return {}
    from spreadlayer.sweep.catalogue.measure import build_observer_cells  # slow to load

    colatitude, relativistic, disc, low, high = match.groups()
    try:
        band = (float(low), float(high)) if low else None
        return build_observer_cells(
            Observer(float(colatitude), bool(relativistic), band, bool(disc))
        )
    except SpreadlayerError, ValueError:  # matches the pattern, but is not a valid observer
        return {}
