"""Event lists: photon arrival times, binned on demand."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.io import progress
from spreadlayer.sweep.io.amounts import format_count
from spreadlayer.sweep.observations.readers.lightcurves import layout
from spreadlayer.sweep.observations.readers.lightcurves.columns import (
    find_column_by_name,
    has_brightness,
    is_named_time,
)
from spreadlayer.sweep.observations.readers.lightcurves.concatenation import collect_notes
from spreadlayer.sweep.observations.readers.lightcurves.fits import CCD_COLUMNS
from spreadlayer.sweep.observations.readers.lightcurves.layout import TimedTable
from spreadlayer.sweep.observations.readers.lightcurves.photon_counts import (
    PhotonCounts,
    complement_intervals,
    compute_overlap,
    intersect_intervals,
    is_in_intervals,
    merge_intervals,
)
from spreadlayer.sweep.observations.readers.lightcurves.samples import format_count_with_fraction
from spreadlayer.sweep.observations.readers.lightcurves.sampling import estimate_precision


def estimate_clock(timed_table: TimedTable) -> tuple[float, float]:
    """Return the length of a tick, which may be 0, and a time midway between two ticks, in s."""
    cells, seconds = timed_table.read_times(0, layout.BLOCK_ROWS), timed_table.seconds_per_unit
    cells = np.unique(cells[np.isfinite(cells)])
    tick = _estimate_tick(cells, timed_table.resolution / seconds) * seconds
    if not tick or not len(cells):
        return tick, 0.0
    times = cells[:200] * seconds
    rounded_times = _round_to_tick(times, tick)
    if np.abs(times - rounded_times).max() < 0.46 * tick:
        times = rounded_times  # the ticks are more precise than the saved digits
    return tick, times[0] + timed_table.time_zero - tick / 2


def _estimate_tick(times: np.ndarray, timedel: float) -> float:
    """Return the quantisation step of the sorted, distinct `times`, or else `timedel`.

    The candidates are the last saved digit, powers of two, and the shortest interarrival time
    divided by an integer.
    """
    if len(times) < 32:
        return timedel
    intervals, precision = np.diff(times), float(np.median(estimate_precision(times)))
    rounding_error = max(precision, 2 * float(np.spacing(np.abs(times).max())))
    shortest = intervals.min()
    binary_ticks = 2.0 ** (np.round(np.log2(shortest)) - np.arange(12))
    for tick in 2.0 ** (np.ceil(np.log2(precision)) + np.arange(3)) if precision else ():
        # A binary tick is detectable even if the rounding is nearly as coarse as the tick.
        max_error = min(0.51 * precision, 0.46 * tick)
        if len(times) > 200 and np.abs(times - _round_to_tick(times, tick)).max() < max_error:
            while not np.any(times % (2 * tick)):  # exact times can mimic single precision
                tick *= 2
            return float(tick)
    for tick in (*(shortest / np.arange(1, 9)), *binary_ticks):
        if tick < 8 * rounding_error:
            continue
        # Refine the tick iteratively: total length of the short intervals / their tick count.
        for max_multiple in () if tick in binary_ticks else (1, 30, 1000):
            short_intervals = intervals[intervals < (max_multiple + 0.5) * shortest]
            tick = short_intervals.sum() / np.round(short_intervals / tick).sum()
        errors = np.abs(intervals - _round_to_tick(intervals, tick))
        if np.mean(errors <= 2 * rounding_error + 0.01 * tick) > 0.97 and tick > 1.5 * timedel:
            return float(tick)
    return max(timedel, precision)


def _round_to_tick(times: np.ndarray, tick: float) -> np.ndarray:
    return np.round(times / tick) * tick


#: An interarrival time above this multiple of the mean is a gap (Poisson probability e⁻³⁰).
GAP_INTERVAL_FACTOR = 30
#: Inside stated GTIs, a gap must also exceed this fraction of the good time, so that the off-pulse
#: phases of a pulsar are kept.
MIN_GAP_FRACTION = 0.01
CHANNELS = ("pi", "pha", "channel", "chan")
#: Number of interarrival times on each side from which the local rate is estimated.
_NEIGHBOUR_COUNT = 64


class EventList:
    """The photons of a table within the range `channels`. The constructor scans the table.

    `count` photons lie in the intervals `good_intervals`. Row block i spans the times `ranges[i]`.
    """

    def __init__(self, timed_table: TimedTable, channels: tuple[int, int] | None):
        self.timed_table, self._channels = timed_table, channels
        self._notes = timed_table.notes
        self._columns = [timed_table.time_column]
        self.band: str | None = None
        if channels:
            channel = find_column_by_name(timed_table.table, *CHANNELS)
            if channel is None:
                raise SpreadlayerError(
                    f"{timed_table.source}: --channels: the events have no PI or PHA column; "
                    "omit the option"
                )
            self._columns.append(channel)
            self.band = "{} {}-{}".format(timed_table.table.get_label(channel), *channels)
        self.ranges = np.full((math.ceil(timed_table.count_rows() / layout.BLOCK_ROWS), 2), np.nan)
        self._ccd_counts: Counter[int] = Counter()
        self.count = self._event_count = self._duplicate_count = 0
        self.good_intervals = self._find_good_times(self._scan_events())
        self._exclude_bad_time()

    def read_block(self, index: int) -> np.ndarray:
        """Return the sorted photon times in s of row block `index`."""
        times, is_selected, _ = self._read_rows(index, [])
        return np.sort(times[is_selected], kind="stable")

    def _read_rows(
        self, index: int, extra_columns: list[int]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a block's times in s, its selection mask, and its cells in `extra_columns`."""
        columns, start = [*self._columns, *extra_columns], index * layout.BLOCK_ROWS
        _, cells = self.timed_table.read_rows(columns, start, start + layout.BLOCK_ROWS)
        times = self.timed_table.to_seconds(cells[:, 0])
        is_selected = np.isfinite(times)
        if self._channels:
            is_selected &= (cells[:, 1] >= self._channels[0]) & (cells[:, 1] <= self._channels[1])
        return times, is_selected, cells[:, len(self._columns) :]

    def _scan_events(self) -> np.ndarray:
        """Count the events, and return the intervals that contain no gap."""
        table, active = self.timed_table.table, []
        ccd_names = (name.lower().replace("_", "") for name in CCD_COLUMNS)
        ccd_column = find_column_by_name(table, *ccd_names)
        extra_columns = [] if ccd_column is None or not self.timed_table.fits else [ccd_column]
        for index in range(len(self.ranges)):
            progress.report_progress("reading", index / len(self.ranges))
            times, is_selected, ccd_ids = self._read_rows(index, extra_columns)
            ccd_ids = ccd_ids[is_selected]
            unique_ids, counts = np.unique(ccd_ids[np.isfinite(ccd_ids)], return_counts=True)
            self._ccd_counts.update(dict(zip(map(int, unique_ids), counts.tolist(), strict=True)))
            event_times = np.sort(times[np.isfinite(times)], kind="stable")
            self.count += int(is_selected.sum())
            self._event_count += len(event_times)
            if len(event_times):  # the previous block's last event links the two blocks
                previous_end = self.ranges[max(index - 1, 0) : index, 1]
                linked_times = np.r_[previous_end[previous_end < event_times[0]], event_times]
                active.append(_find_active_intervals(linked_times))
                self.ranges[index] = event_times[[0, -1]]
                self._duplicate_count += _count_duplicate_times(event_times)
        merged_intervals = merge_intervals(np.concatenate([np.empty((0, 2)), *active]))
        if not len(merged_intervals):
            raise SpreadlayerError(f"{table.source}: too few events; check the event filtering")
        if not self.count:
            raise SpreadlayerError(f"{table.source}: no events in {self.band}; widen --channels")
        self._report_rows()
        return merged_intervals

    def _report_rows(self) -> None:
        row_count, fits = self.timed_table.count_rows(), self.timed_table.fits
        if self._event_count < row_count:
            reason = "of clock markers" if fits and fits.has_clock_markers else "without a time"
            excluded = format_count_with_fraction(row_count - self._event_count, row_count, "row")
            self._notes.append(f"excluded {excluded} {reason}")
        if unselected_count := self._event_count - self.count:
            excluded = format_count_with_fraction(unselected_count, self._event_count, "event")
            self._notes.append(f"excluded {excluded} outside {self.band}")
        if self._duplicate_count:
            repeats = format_count_with_fraction(self._duplicate_count, self._event_count, "event")
            self._notes.append(
                f"{repeats} repeat the time of another event, far more than expected by chance; "
                "duplicates inflate the rate and the noise, so remove them"
            )

    def _find_good_times(self, active: np.ndarray) -> np.ndarray:
        fits = self.timed_table.fits
        ccd_id = max(self._ccd_counts, key=self._ccd_counts.__getitem__, default=None)
        gtis = fits.get_good_times(active[0, 0], active[-1, 1], ccd_id) if fits else None
        if gtis is None:
            self._notes.append(
                "there are no good time intervals, so the span from the first to the last event "
                f"is used, except for interarrival times above {GAP_INTERVAL_FACTOR} times the mean"
            )
            return active
        # A list extracted from a longer one may still have the original GTIs.
        gaps, active_seconds = complement_intervals(active), float(np.diff(active).sum())
        empty_seconds = compute_overlap(gtis, *gaps.T)
        is_gap = empty_seconds > GAP_INTERVAL_FACTOR * active_seconds / self._event_count
        is_long = empty_seconds > MIN_GAP_FRACTION * (active_seconds + empty_seconds[1:-1].sum())
        is_excluded = is_gap & (is_long | np.isinf(gaps).any(axis=1))
        for mask, treatment in (
            (is_excluded, "so they are excluded"),
            (
                is_gap & ~is_excluded,
                "and count as a rate of zero; if data were lost, correct the GTI",
            ),
        ):
            if mask.any():
                self._notes.append(
                    f"{empty_seconds[mask].sum():.6g} s of the {np.diff(gtis).sum():.6g} s of "
                    f"stated good time contain no events ({format_count(mask.sum(), 'interval')}), "
                    f"{treatment}"
                )
        edges = np.r_[gtis[0, 0], gaps[is_excluded].clip(*gtis.flat[[0, -1]]).flat, gtis[-1, 1]]
        return intersect_intervals(gtis, merge_intervals(edges.reshape(-1, 2)))

    def _exclude_bad_time(self) -> None:
        # An event at the stop time of an interval belongs to that interval.
        starts, stops = self.good_intervals.T
        closed_gtis = merge_intervals(np.column_stack([starts, np.nextafter(stops, np.inf)]))
        indices = np.searchsorted(closed_gtis.ravel(), self.ranges, side="right")
        edge_blocks = np.flatnonzero((indices[:, 0] != indices[:, 1]) | (indices[:, 0] % 2 == 0))
        excluded_count = sum(
            int(np.sum(~is_in_intervals(self.read_block(index), closed_gtis)))
            for index in edge_blocks.tolist()
        )
        if excluded_count == self.count:
            raise SpreadlayerError(
                f"{self.timed_table.source}: no photon lies in good time; "
                "check the GTI extension and TIMEZERO"
            )
        if excluded_count:
            excluded = format_count_with_fraction(excluded_count, self.count, "photon")
            self._notes.append(f"excluded {excluded} outside good time")
        self.count -= excluded_count


def _find_active_intervals(times: np.ndarray) -> np.ndarray:
    """Return the gap-free intervals of the sorted `times`.

    A gap must be long for the local rate on both sides, so the persistent emission around a burst
    has no gaps.
    """
    times = times[np.r_[True, np.diff(times) > 0]]
    intervals = np.diff(times)
    if not len(intervals):
        return np.empty((0, 2))
    # The mean is trimmed, so that long gaps do not mask shorter ones.
    mean_interval = intervals[intervals <= np.quantile(intervals, 0.99)].mean()
    gaps = np.flatnonzero(intervals > GAP_INTERVAL_FACTOR * mean_interval)
    padded, offsets = (
        np.pad(intervals, _NEIGHBOUR_COUNT, "reflect"),
        np.arange(1, _NEIGHBOUR_COUNT + 1),
    )
    local_medians = [
        np.median(padded[gaps[:, None] + _NEIGHBOUR_COUNT + direction * offsets], 1)
        for direction in (-1, 1)
    ]
    gaps = gaps[intervals[gaps] > GAP_INTERVAL_FACTOR * np.maximum(*local_medians) / math.log(2)]
    return np.column_stack([times[np.r_[0, gaps + 1]], times[np.r_[gaps, -1]]])


def _count_duplicate_times(times: np.ndarray) -> int:
    """Return the number of duplicates in sorted `times`, or 0 if clock resolution explains them.

    If the tick is much shorter than the mean interarrival time, chance gives half as many zero-tick
    intervals as one-tick intervals.
    """
    intervals = np.diff(times)
    nonzero = intervals[intervals > 0]
    if len(nonzero) < _NEIGHBOUR_COUNT:
        return 0
    duplicate_count = len(intervals) - len(nonzero)
    one_tick_count = int(np.sum(nonzero < 1.5 * nonzero.min()))
    is_excess = duplicate_count > 3 * one_tick_count + 0.01 * len(nonzero)
    return duplicate_count if is_excess and one_tick_count < 0.1 * len(nonzero) else 0


#: A larger bin count indicates an input error, such as a wrong time unit.
MAX_BINS = 1e11


def is_event_list(timed_table: TimedTable, columns: Sequence[str]) -> bool:
    """Whether each row is one photon. An ambiguous table raises SpreadlayerError."""
    table, fits = timed_table.table, timed_table.fits
    if fits and fits.is_events and find_column_by_name(table, "rate", "counts") is None:
        if columns:
            raise SpreadlayerError(
                f"{table.source}: --column does not apply to an event list; omit it, or select "
                "photons with --channels"
            )
        return True
    has_channel = find_column_by_name(table, *CHANNELS) is not None
    if columns or timed_table.is_qdp:
        return False
    if has_brightness(table):
        return has_channel and _has_random_spacing(timed_table)
    if has_channel or (table.width == 1 and is_named_time(table, timed_table.time_column)):
        return not _has_uniform_spacing(timed_table)
    if table.width == 1:  # arrival times increase, unlike the values of a light curve
        times = timed_table.read_first_times()
        times = times[np.isfinite(times)]
        is_sorted = len(times) > 8 and times[-1] > times[0] and np.mean(np.diff(times) < 0) < 0.01
        return bool(is_sorted) and not _has_uniform_spacing(timed_table)
    if not _has_random_spacing(timed_table):
        return False
    if fits or find_column_by_name(table, "energy", "e", "kev", "energykev") is not None:
        return True
    raise SpreadlayerError(
        f"{table.source}: the times are spaced at random, like those of photons; for an event "
        "list, name the columns TIME and PI, and for a light curve, choose it with --column"
    )


def _compute_interarrival_times(timed_table: TimedTable) -> np.ndarray:
    times = timed_table.read_first_times()
    return np.diff(np.sort(times[np.isfinite(times)]))


def _has_random_spacing(timed_table: TimedTable) -> bool:
    """Whether over 15% of the intervals lie far below the median, and over 15% far above."""
    intervals = _compute_interarrival_times(timed_table)
    if len(intervals) < 50:
        return False
    median = np.median(intervals)
    return bool(min(np.mean(intervals > 1.75 * median), np.mean(intervals < 0.6 * median)) > 0.15)


def _has_uniform_spacing(timed_table: TimedTable) -> bool:
    """Whether over 95% of the intervals have one length, or the two that rounding produces."""
    intervals = _compute_interarrival_times(timed_table)
    if len(intervals) < 8 or intervals.min() == 0:
        return False
    counts = np.unique(np.round(intervals / np.median(intervals), 2), return_counts=True)[1]
    return bool(np.sort(counts)[-2:].sum() > 0.95 * len(intervals))


def read_events(
    tables: Sequence[TimedTable], channels: tuple[int, int] | None, max_hz: float
) -> PhotonCounts:
    """Return the events of one or more lists, binned at 4 or more bins per cycle of `max_hz`."""
    event_lists = [EventList(table, channels) for table in tables]
    good_intervals = merge_intervals(np.concatenate([item.good_intervals for item in event_lists]))
    good_seconds = np.diff(good_intervals).sum()
    step, starts = _choose_bins(tables, good_intervals[:, 0], max_hz)
    if good_seconds / step > MAX_BINS:
        raise SpreadlayerError(
            f"{tables[0].source}: {good_seconds:.3g} s in bins of {step:.3g} s "
            f"exceeds the limit of {MAX_BINS:g} bins; lower --max-hz, or check --time-unit"
        )

    @lru_cache(maxsize=2 * min(len(event_lists), 4))
    def read_block(event_list: EventList, index: int) -> np.ndarray:
        times = event_list.read_block(index)
        if len(event_lists) == 1:
            return times
        return times[is_in_intervals(times, event_list.good_intervals)]

    def read_counts(gti_index: int, first_bin: int, bin_count: int) -> np.ndarray:
        low, high = starts[gti_index] + step * np.array([first_bin - 1, first_bin + bin_count + 1])
        counts = np.zeros(bin_count)
        for event_list in event_lists:
            first_times, last_times = event_list.ranges.T
            for index in np.flatnonzero((last_times >= low) & (first_times <= high)):
                times = read_block(event_list, int(index))
                times = times[slice(*np.searchsorted(times, [low, high]))]
                bins = np.floor((times - starts[gti_index]) / step).astype(int) - first_bin
                bins = bins[(bins >= 0) & (bins < bin_count)]
                if len(bins):
                    counts[bins[0] : bins[-1] + 1] += np.bincount(bins - bins[0])
        return counts

    notes = tables[0].notes
    if len(tables) > 1:
        notes[:] = collect_notes(tables)
    overlap_seconds = sum(np.diff(item.good_intervals).sum() for item in event_lists) - good_seconds
    if overlap_seconds > step:
        notes.append(
            f"the files overlap by {overlap_seconds:.6g} s, where their photons are added; that "
            "is valid only if they come from different detectors"
        )
    photon_count = sum(item.count for item in event_lists)
    description = "an event list" if len(event_lists) == 1 else f"{len(event_lists)} event lists"
    notes.append(f"{description}: {photon_count:,} photons, in bins of {step:.6g} s")
    lengths = np.floor((good_intervals[:, 1] - good_intervals[:, 0]) / step + 0.02).astype(int)
    return PhotonCounts(
        "events", step, starts, lengths, read_counts, 1 / step, "count/s", band=event_lists[0].band
    )


def _choose_bins(
    tables: Sequence[TimedTable], starts: np.ndarray, max_hz: float
) -> tuple[float, np.ndarray]:
    """Return the bin width and the start of each interval's first bin, in s.

    With a coarse clock, the width is a whole number of ticks.
    """
    step = 2.0 ** -math.ceil(math.log2(4 * max_hz))
    clocks = [estimate_clock(timed_table) for timed_table in tables]
    tick, origin = max(clocks)
    if tick < step / 1000:
        return step, starts
    step = tick * max(1, math.floor(step / tick + 0.01))
    for timed_table, (file_tick, _) in zip(tables, clocks, strict=True):
        if file_tick < step / 1000:
            continue
        if abs(step / file_tick - round(step / file_tick)) > 1e-4 * step / file_tick:
            raise SpreadlayerError(
                f"{timed_table.source}: its clock tick of {file_tick:.6g} s is incommensurate "
                f"with another file's tick of {tick:.6g} s; analyse one file at a time"
            )
    return step, origin + tick * np.round((starts - origin) / tick - 0.01)
