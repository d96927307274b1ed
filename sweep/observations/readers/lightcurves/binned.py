"""Photon counts from a binned light curve, loaded into memory or streamed from a FITS file."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.io import progress
from spreadlayer.sweep.observations.readers.lightcurves import layout, sampling
from spreadlayer.sweep.observations.readers.lightcurves.columns import (
    find_error_column,
    is_count_column,
)
from spreadlayer.sweep.observations.readers.lightcurves.photon_counts import PhotonCounts
from spreadlayer.sweep.observations.readers.lightcurves.samples import (
    CurveRowReader,
    CurveSamples,
    format_unexposed_note,
)

#: The white noise of counts is within this factor of the Poisson level. Dead time lowers it, and
#: background subtraction raises it.
NOISE_FACTOR = 12.0
#: Upper bound on a detector's count rate, in counts/s.
MAX_COUNT_RATE = 1e9
#: Number of values used to classify a curve.
SAMPLE_SIZE = 2**17


def estimate_count_scale(
    values: np.ndarray, step: float, errors: np.ndarray | None, is_named_counts: bool
) -> float | None:
    """Return the value of one photon, or None if the noise is not Poisson noise.

    The candidates are the quantisation step of `values` and, if `is_named_counts`, 1/`step` (a
    rate), 1 (counts) and the scale implied by `errors`. The white noise must match a candidate.
    """
    if len(values) < 32 or np.ptp(values) == 0:
        return None
    noise, mean = estimate_white_noise(values), float(values.mean())
    level = mean if values.min() >= 0 else mean - float(values.min())

    def matches_noise(variance: float) -> bool:
        return variance / NOISE_FACTOR < noise < variance * NOISE_FACTOR

    scale = estimate_quantisation_step(values)
    if scale and abs(scale * step - 1) < 1e-3:
        scale = 1 / step
    elif scale and scale != 1 and np.isclose(np.log10(scale), np.round(np.log10(scale)), atol=1e-6):
        scale = None  # decimal rounding, not photon quantisation
    # A sparse curve may have too few photons for its noise to be measured.
    if scale and (matches_noise(scale * level) or (np.median(values) == 0 and level < scale / 2)):
        return scale
    if not is_named_counts or mean > MAX_COUNT_RATE:
        return None
    if (
        errors is not None
        and np.isfinite(errors).any()
        and matches_noise(variance := float(np.nanmean(errors**2)))
    ):
        return variance / mean if mean > 0 else variance**0.5
    candidates = [scale for scale in (1 / step, 1.0) if matches_noise(scale * level)]
    return min(candidates, key=lambda scale: abs(np.log(scale * level / noise)), default=None)


def estimate_white_noise(values: np.ndarray) -> float:
    """Return the variance of the white noise, from the median power at high frequencies."""
    taper = np.hanning(len(values))
    scale = np.abs(values).max()
    power = np.abs(np.fft.rfft((values - values.mean()) / scale * taper)) ** 2
    return float(np.median(power[len(power) // 2 :]) / np.log(2) / (taper @ taper) * scale**2)


def estimate_quantisation_step(values: np.ndarray) -> float | None:
    """Return the quantisation step that fits over 95% of `values`, or None."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < 2:
        return None
    common_levels = np.sort(levels[np.argsort(-counts, kind="stable")[:8]])
    step = float(np.diff(common_levels).min())
    multiples = (values - common_levels[0]) / step
    return step if np.mean(np.abs(multiples - np.round(multiples)) < 0.05) > 0.95 else None


def has_mean(total: float, sum_of_squares: float, count: int, minimum: float) -> bool:
    """Whether the mean was not subtracted: no value is negative, or the mean is 5σ above zero."""
    return minimum >= 0 or total > 5 * max(sum_of_squares - total**2 / count, 0) ** 0.5


#: Largest relative variation of the bin spacing. Resampling counts would colour their noise.
MAX_STEP_VARIATION = 0.25
_ERROR_ROWS = 20_000


def load_photon_counts(
    row_reader: CurveRowReader,
    samples: CurveSamples,
    names: Sequence[str],
    units: Sequence[str],
    force_photons: bool,
) -> list[PhotonCounts]:
    """Return the curves of `samples` that are photon counts, or all if `force_photons`."""
    gaps = samples.find_gap_indices()
    step = _compute_bin_width(samples)
    first_rows = np.r_[0, gaps + 1]
    lengths = np.diff(np.r_[first_rows, len(samples.time)])
    starts, curves = samples.time[first_rows], []

    def read_counts(counts: np.ndarray, interval: int, first_bin: int, count: int) -> np.ndarray:
        start = first_rows[interval] + first_bin
        return counts[start : start + count]

    scales = _estimate_count_scales(row_reader, samples, step, force_photons)
    for name, unit, values, scale in zip(names, units, samples.values.T, scales, strict=True):
        if scale is not None:
            _reject_uneven_bins(samples, gaps, step)
            counts = values / scale
            read = partial(read_counts, counts)
            keeps_mean = has_mean(counts.sum(), counts @ counts, len(counts), counts.min())
            curves.append(PhotonCounts(name, step, starts, lengths, read, scale, unit, keeps_mean))
    return curves


def stream_photon_counts(
    row_reader: CurveRowReader, names: Sequence[str], units: Sequence[str], force_photons: bool
) -> list[PhotonCounts]:
    """Return lazily read curves of a long table.

    The list is empty unless all curves are photon counts with increasing, uniform times.
    """
    row_count, block_rows = row_reader.timed_table.count_rows(), layout.BLOCK_ROWS
    sample = _read_first_samples(row_reader)
    if sample is None:
        return []
    step = _compute_bin_width(sample)
    count_scales = _estimate_count_scales(row_reader, sample, step, force_photons)
    if None in count_scales:
        return []
    first_rows, starts, stops = [], [], []
    totals, sums_of_squares, minima = np.zeros((3, len(names)))
    used_count, last_line, last_time = 0, -2, -np.inf
    for first_row in range(0, row_count, block_rows):
        progress.report_progress("reading", first_row / row_count)
        lines, time, values, is_good = row_reader.read_rows(first_row, first_row + block_rows)
        is_good &= np.isfinite(time) & np.isfinite(values).all(axis=1)
        if not is_good.all():
            lines, time, values = lines[is_good], time[is_good], values[is_good]
        if not len(time):
            continue
        steps = np.diff(time, prepend=last_time) / step
        is_start = (steps > sampling.GAP_FACTOR) | (np.diff(lines, prepend=last_line) != 1)
        if np.any(steps <= 0) or np.any(np.abs(steps[~is_start] - 1) > MAX_STEP_VARIATION):
            return []
        first_rows.append(lines[is_start] - 1)
        starts.append(time[is_start])
        stops.append(used_count + np.flatnonzero(is_start))
        totals += values.sum(axis=0)
        sums_of_squares += (values**2).sum(axis=0)
        minima = np.minimum(minima, values.min(axis=0))
        used_count += len(time)
        last_line, last_time = lines[-1], time[-1]
    if used_count < row_count:
        row_reader.timed_table.notes.append(format_unexposed_note(row_count - used_count))
    lengths = np.diff(np.r_[np.concatenate(stops), used_count])
    interval_rows = np.concatenate(first_rows)

    def read_counts(i: int, interval: int, first_bin: int, count: int) -> np.ndarray:
        start = interval_rows[interval] + first_bin
        return row_reader.read_rows(start, start + count)[2][:, i] / count_scales[i]

    return [
        PhotonCounts(
            names[i], step, np.concatenate(starts), lengths, partial(read_counts, i), scale or 1,
            units[i], has_mean(totals[i], sums_of_squares[i], used_count, minima[i]),
        )
        for i, scale in enumerate(count_scales)
    ]  # fmt: skip


def _read_first_samples(row_reader: CurveRowReader) -> CurveSamples | None:
    """Return the first block with over 1% of its rows in good time, or None."""
    block_rows = layout.BLOCK_ROWS
    for first_row in range(0, row_reader.timed_table.count_rows(), block_rows):
        with suppress(SpreadlayerError):  # reading the whole table will report it
            samples = row_reader.read_samples(first_row, first_row + block_rows, [])
            if len(samples.time) > block_rows / 100:
                return samples
    return None


def _compute_bin_width(samples: CurveSamples) -> float:
    """Return the bin width in s. TIMEDEL is more precise, so it is used if it fits the times."""
    time, gaps = samples.time, samples.find_gap_indices()
    step, timedel = sampling.compute_mean_step(time, gaps), samples.table.resolution
    rounding_error = 2 * np.spacing(np.abs(time).max()) * (1 + len(gaps)) / len(time)
    return timedel if abs(timedel - step) <= rounding_error + 1e-9 * step else step


def _estimate_count_scales(
    row_reader: CurveRowReader, samples: CurveSamples, step: float, force_photons: bool
) -> list[float | None]:
    timed_table, count_scales = row_reader.timed_table, []
    assume_counts = timed_table.is_qdp or force_photons
    for column, curve in zip(row_reader.curves, samples.values.T, strict=True):
        first_row = max(0, int(np.argmax(curve != curve[0])) - 64)
        values = curve[first_row : first_row + SAMPLE_SIZE]
        error_index = find_error_column(timed_table.table, column)
        is_named_counts = assume_counts or is_count_column(timed_table.table, column)
        errors = None
        if error_index is not None and is_named_counts:
            with suppress(SpreadlayerError):  # errors are optional, so ignore invalid ones
                locations = samples.lines[first_row : first_row + _ERROR_ROWS]
                errors = timed_table.read_cells_at(error_index, locations)
        scale = estimate_count_scale(values, step, errors, is_named_counts)
        if scale is None and force_photons:
            noise, mean = estimate_white_noise(values) if np.ptp(values) else 0, values.mean()
            scale = (noise / mean if mean > 0 else noise**0.5) or 1.0
        count_scales.append(scale)
    return count_scales


def _reject_uneven_bins(samples: CurveSamples, gaps: np.ndarray, step: float) -> None:
    uneven = np.abs(np.diff(samples.time) / step - 1) > MAX_STEP_VARIATION
    uneven[gaps] = False
    if uneven.any():
        raise SpreadlayerError(
            f"{samples.source}: {samples.format_location(uneven.argmax() + 1)}: the "
            "counts are in uneven bins, or their times are rounded; save the times with more "
            "digits, bin the photons evenly, or resample with --method smooth"
        )
