"""Sums of sampled signals with delays that are not whole samples."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from spreadlayer.core.physics.closure import Real

#: Half-width in samples of the Kaiser-windowed sinc interpolator. Its error is below 1e-5 up to a
#: third of the sampling rate.
KERNEL_HALF_WIDTH = 12
_KAISER_BETA = 12.0


def sum_delayed_signals(
    read_signals: Callable[[int, int], Real], sample_count: int, delays: Real, block_size: int
) -> Real:
    """Return Σₖ signalₖ(j − delayₖ) for 0 ≤ j < sample_count, with delays ≥ 0 in samples.

    `read_signals(start, stop)` returns an array (signal, sample), and is called for `block_size`
    samples at a time. Leading axes are preserved. Each signal is padded at its ends by odd
    reflection, which preserves its value and slope.

    >>> ramp = np.arange(4.0)[None]
    >>> sum_delayed_signals(lambda a, b: ramp[:, a:b], 4, np.array([0.5]), 4).round(3).tolist()
    [-0.5, 0.5, 1.5, 2.5]
    """
    lags = np.arange(-KERNEL_HALF_WIDTH, KERNEL_HALF_WIDTH + math.ceil(delays.max()) + 1)
    taps = _compute_interpolation_taps(lags[:, None] - delays)
    margin = int(lags[-1])
    total = np.zeros((*read_signals(0, 1).shape[:-2], sample_count + 2 * margin + len(lags)))
    start = 0
    for values in _iter_padded_blocks(read_signals, sample_count, margin, block_size):
        count = values.shape[-1]
        for shift, part in enumerate(np.moveaxis(taps @ values, -2, 0)):
            total[..., start + shift : start + shift + count] += part
        start += count
    return total[..., margin + KERNEL_HALF_WIDTH : margin + KERNEL_HALF_WIDTH + sample_count]


def _compute_interpolation_taps(distance: Real) -> Real:
    inside = np.clip(1 - (distance / KERNEL_HALF_WIDTH) ** 2, 0, None)
    taps = np.sinc(distance) * (np.i0(_KAISER_BETA * np.sqrt(inside)) - 1)
    return np.asarray(taps / taps.sum(axis=0))


def _iter_padded_blocks(
    read_signals: Callable[[int, int], Real], sample_count: int, margin: int, block_size: int
) -> Iterator[Real]:
    """Yield the samples from −margin to sample_count + margin, in blocks."""

    def iter_blocks(start: int, stop: int) -> Iterator[Real]:
        return (read_signals(j, min(j + block_size, stop)) for j in range(start, stop, block_size))

    def pad_segment(start: int, stop: int) -> Real:
        segment = np.concatenate(list(iter_blocks(start, stop)), axis=-1)
        widths = [(0, 0)] * (segment.ndim - 1) + [(margin, margin)]
        return np.pad(segment, widths, mode="reflect", reflect_type="odd")

    edge_count = min(margin + 1, sample_count)
    yield pad_segment(0, edge_count)[..., :margin]
    yield from iter_blocks(0, sample_count)
    yield pad_segment(sample_count - edge_count, sample_count)[..., -margin:]
