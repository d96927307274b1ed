"""Row selection, ordering and gap detection for a binned light curve."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.io.amounts import format_count, format_percent
from spreadlayer.sweep.observations.readers.lightcurves import sampling
from spreadlayer.sweep.observations.readers.lightcurves.columns import find_column_by_name
from spreadlayer.sweep.observations.readers.lightcurves.layout import TimedTable
from spreadlayer.sweep.observations.readers.lightcurves.photon_counts import compute_overlap

MIN_ROWS = 8

#: Largest fraction of the time span that may be interpolated across gaps.
MAX_BRIDGED_FRACTION = 0.5

#: A bin is used if its exposure is at least this fraction of the median exposure.
MIN_EXPOSURE = 0.5


@dataclass
class CurveSamples:
    """Table rows: `time` in s, `values` as (row, curve), and their row or line numbers `lines`."""

    table: TimedTable
    lines: np.ndarray
    time: np.ndarray
    values: np.ndarray
    notes: list[str]
    #: Value of the last saved digit of each time, in s.
    time_precision: np.ndarray

    @property
    def source(self) -> str:
        return self.table.source

    def keep_rows(self, rows: np.ndarray | slice) -> None:
        self.lines, self.time, self.values = self.lines[rows], self.time[rows], self.values[rows]
        self.time_precision = self.time_precision[rows]

    def format_location(self, index: int | np.integer) -> str:
        """Return the location of sample `index` in the file, such as "line 12"."""
        return f"{'row' if self.table.fits else 'line'} {self.lines[index]}"

    def find_gap_indices(self) -> np.ndarray:
        """Return the index of each sample that is followed by a gap or a break."""
        breaks = self.table.breaks or ()
        break_indices = np.flatnonzero(np.diff(np.searchsorted(breaks, self.lines)))
        return np.union1d(sampling.find_gaps(self.time), break_indices)


class CurveRowReader:
    """Reader of the columns `curves` of a table, with GTI and FRACEXP screening."""

    def __init__(self, timed_table: TimedTable, curves: Sequence[int], factors: Sequence[float]):
        self.timed_table, self.curves, self._factors = timed_table, list(curves), np.array(factors)
        fracexp = find_column_by_name(timed_table.table, "fracexp")
        self._exposure = [] if fracexp is None or fracexp in curves else [fracexp]
        # OGIP rates are corrected for the exposure of their bin, and counts are not.
        self._is_raw = np.array(curves) == find_column_by_name(timed_table.table, "counts")
        self._median_exposure: dict[str, float] = {}
        self._good_intervals, self._width = None, 0.0
        if (fits := timed_table.fits) and fits.row_count > 1:
            end_cells = [timed_table.read_times(i, i + 1)[0] for i in (0, fits.row_count - 1)]
            first_time, last_time = timed_table.to_seconds(np.sort(end_cells))
            if last_time > first_time:
                self._good_intervals = fits.get_good_times(first_time, last_time)
            steps = np.abs(np.diff(timed_table.read_first_times())) * timed_table.seconds_per_unit
            self._width = float(np.median(steps[steps > 0])) if np.any(steps > 0) else 1.0

    def read_rows(
        self, first_row: int, stop_row: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the row or line numbers, the times in s, the values, and the good-time mask."""
        timed_table = self.timed_table
        columns = [timed_table.time_column, *self.curves, *self._exposure]
        lines, cells = timed_table.read_rows(columns, first_row, stop_row)
        time = timed_table.to_seconds(cells[:, 0])
        values = cells[:, 1 : 1 + len(self.curves)] * self._factors
        is_good, fraction = np.ones(len(time), bool), None
        if timed_table.fits:
            time -= timed_table.fits.lag
            if self._good_intervals is not None:
                midpoints = time + timed_table.resolution / 2
                fraction = _compute_good_fraction(self._good_intervals, midpoints, self._width)
                is_good = self._is_exposed("GTI", fraction)
        if self._exposure:
            fraction = cells[:, -1]
            is_good &= self._is_exposed("FRACEXP", fraction)
        if fraction is not None and self._is_raw.any():
            values[:, self._is_raw] /= np.where(is_good, fraction, 1)[:, None]
        return lines, time, values, is_good

    def _is_exposed(self, criterion: str, fraction: np.ndarray) -> np.ndarray:
        if criterion not in self._median_exposure and np.any(fraction > 0.01):
            exposed_fractions = fraction[fraction > 0.01]
            self._median_exposure[criterion] = float(np.median(exposed_fractions))
        return fraction >= MIN_EXPOSURE * self._median_exposure.get(criterion, 1)

    def read_samples(self, first_row: int, stop_row: int, notes: list[str]) -> CurveSamples:
        """Return the usable rows in time order, with rounded times reconstructed."""
        timed_table = self.timed_table
        lines, time, values, is_good = self.read_rows(first_row, stop_row)
        cells = timed_table.read_times(first_row, stop_row)
        precision, has_time = np.zeros(len(time)), np.isfinite(cells)
        precision[has_time] = sampling.estimate_precision(cells[has_time])
        precision *= timed_table.seconds_per_unit
        samples = CurveSamples(timed_table, lines, time, values, notes, precision)
        is_reconstructed = _undo_rounding(samples)
        if not is_good.all():
            notes.append(format_unexposed_note(int(np.sum(~is_good))))
            samples.keep_rows(is_good)
        _drop_incomplete(samples)
        _sort_samples(samples, timed_table.table.get_label(timed_table.time_column))
        if not is_reconstructed:
            _undo_rounding(samples)
        return samples


def _compute_good_fraction(gtis: np.ndarray, midpoints: np.ndarray, width: float) -> np.ndarray:
    """Return the fraction of each bin that lies in good time; 1 for a bin without a time."""
    # Bins are shifted by 0.1% of their width, so that a time stamp that is actually the start of
    # its bin is kept.
    starts, stops = midpoints - 0.499 * width, midpoints + 0.501 * width
    fraction = compute_overlap(gtis, starts, stops) / (stops - starts)
    return np.where(fraction < 0.99, fraction, 1.0)


def format_unexposed_note(count: int) -> str:
    return f"excluded {format_count(count, 'row')} outside good time or with too little exposure"


def _undo_rounding(samples: CurveSamples) -> bool:
    if len(samples.time) < MIN_ROWS or not np.isfinite(samples.time).all():
        return False
    uniform_time = sampling.reconstruct_uniform_times(samples.time, samples.time_precision)
    if uniform_time is not None:
        samples.time = uniform_time
        samples.notes.append(
            f"the times are rounded to {np.median(samples.time_precision):.3g} s and uniform "
            f"within that precision; using a step of {np.median(np.diff(uniform_time)):.6g} s"
        )
    return uniform_time is not None


def format_count_with_fraction(number: int, total: int, noun: str) -> str:
    """Return a text such as "1,200 rows (3.5%)"."""
    return f"{format_count(number, noun)} ({100 * number / total:.3g}%)"


def _drop_incomplete(samples: CurveSamples) -> None:
    complete = np.isfinite(samples.time) & np.isfinite(samples.values).all(axis=1)
    if not complete.all():
        samples.notes.append(
            f"excluded {format_count(int(np.sum(~complete)), 'row')} with an empty or NaN cell, "
            f"the first on {samples.format_location(complete.argmin())}"
        )
        samples.keep_rows(complete)


def _sort_samples(samples: CurveSamples, label: str) -> None:
    """Reverse a descending table and drop duplicate rows. Reject other non-increasing times."""
    is_duplicate = (np.diff(samples.time) == 0) & (np.diff(samples.values, axis=0) == 0).all(axis=1)
    if is_duplicate.any():
        samples.notes.append(
            f"excluded {format_count(is_duplicate.sum(), 'row')} equal to the row before, the "
            f"first on {samples.format_location(is_duplicate.argmax() + 1)}"
        )
        samples.keep_rows(np.r_[True, ~is_duplicate])
    if len(samples.time) < MIN_ROWS:
        raise SpreadlayerError(
            f"{samples.source}: only {format_count(len(samples.time), 'complete row')}; a light "
            f"curve needs at least {MIN_ROWS}, each with a time and a value in every column used"
        )
    if (np.diff(samples.time) < 0).all():
        samples.notes.append("the rows were in descending time order and were reversed")
        samples.keep_rows(slice(None, None, -1))
    invalid_indices = np.flatnonzero(np.diff(samples.time) <= 0)
    if invalid_indices.size:
        before, after = samples.time[invalid_indices[0] : invalid_indices[0] + 2]
        problem = (
            f"repeats {after:.12g} s with different values; save the times with more digits, or "
            "keep one row for each time"
            if before == after
            else (
                f"decreases from {before:.12g} s to {after:.12g} s; sort the rows by time, remove "
                "the overlap of a restarted run, or choose another --time-column"
            )
        )
        location = samples.format_location(invalid_indices[0] + 1)
        raise SpreadlayerError(f"{samples.source}: {location}: {label} {problem}")


def format_gaps(gap_count: int, fraction: float, start: float, stop: float) -> str:
    """Describe gaps that cover `fraction` of the span, the first from `start` to `stop` in s."""
    return (
        f"{format_count(gap_count, 'gap')} in time ({format_percent(fraction)} of the span), the "
        f"first from {start:.12g} s to {stop:.12g} s"
    )


def report_gaps(samples: CurveSamples, gaps: np.ndarray, step: float, mode: str) -> None:
    time = samples.time
    gap_seconds = float(np.sum(time[gaps + 1] - time[gaps] - step))
    fraction = gap_seconds / (time[-1] - time[0])
    description = format_gaps(gaps.size, fraction, time[gaps[0]], time[gaps[0] + 1])
    description += f" at {samples.format_location(gaps[0] + 1)}"
    precision = float(np.median(samples.time_precision))
    short_gap_count = np.sum(time[gaps + 1] - time[gaps] < step + 1.5 * precision)
    if precision > step / 2 and short_gap_count > len(time) / 20:
        description += (
            f" (they may come from rounding the times to {precision:g} s; if so, save more digits)"
        )
    if mode == "refuse":
        raise SpreadlayerError(
            f"{samples.source}: {description}; use --gaps split or --gaps bridge"
        )
    if mode == "bridge" and fraction > MAX_BRIDGED_FRACTION:
        raise SpreadlayerError(
            f"{samples.source}: {description}; --gaps bridge fills at most "
            f"{MAX_BRIDGED_FRACTION:.0%} of the span, so use --gaps split"
        )
    samples.notes.append(
        f"{description}: bridged by linear interpolation, which lowers the power there"
        if mode == "bridge"
        else f"{description}: no window crosses a gap (--gaps bridge fills them instead)"
    )
