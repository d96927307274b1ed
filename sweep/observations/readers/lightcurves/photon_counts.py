"""Lazily read photon counts, and set operations on time intervals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class PhotonCounts:
    """Counts in bins of `step` seconds, within good time intervals.

    Interval i starts at `starts[i]` seconds and has `lengths[i]` bins. `read(i, first_bin, count)`
    returns `count` of them. One count equals `value_per_count` in the file's `unit`.
    """

    name: str
    step: float
    starts: np.ndarray
    lengths: np.ndarray
    read: Callable[[int, int, int], np.ndarray]
    value_per_count: float
    unit: str
    #: False if the mean was subtracted, so that the fractional rms is undefined.
    has_mean: bool = True
    #: The channels that were selected, if any.
    band: str | None = None


def merge_intervals(intervals: np.ndarray) -> np.ndarray:
    """Return sorted (start, stop) rows, with touching or overlapping intervals merged."""
    starts, stops = intervals.T
    is_nonempty = stops > starts
    intervals = intervals[is_nonempty]
    if not len(intervals):
        return intervals
    starts, stops = np.sort(intervals, axis=0).T
    is_disjoint = starts[1:] > stops[:-1]
    return np.column_stack([starts[np.r_[True, is_disjoint]], stops[np.r_[is_disjoint, True]]])


def intersect_intervals(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the intersection of two sorted interval sets."""
    edges = np.unique(np.concatenate([first, second]))
    elementary_intervals = np.column_stack([edges[:-1], edges[1:]])
    midpoints = elementary_intervals.mean(axis=1)
    return merge_intervals(
        elementary_intervals[is_in_intervals(midpoints, first) & is_in_intervals(midpoints, second)]
    )


def is_in_intervals(times: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """Return a mask of the `times` in the sorted, half-open `intervals`."""
    return np.searchsorted(intervals.ravel(), times, side="right") % 2 == 1


def compute_overlap(intervals: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Return the overlap of each range (start, stop) with the sorted `intervals`."""
    lengths = np.diff(intervals)
    cumulative_length = (np.cumsum(lengths)[:, None] - lengths * [1, 0]).ravel()
    edges = intervals.ravel()
    return np.interp(stops, edges, cumulative_length) - np.interp(starts, edges, cumulative_length)


def complement_intervals(intervals: np.ndarray) -> np.ndarray:
    """Return the complement of the sorted `intervals` on the real line."""
    return np.r_[-np.inf, intervals.ravel(), np.inf].reshape(-1, 2)
