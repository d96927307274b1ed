"""The plan of core/kernels/fourier.h, which transforms a strip of latitudes along longitude."""

import math

import numpy as np

from spreadlayer.core.numerics.native import (
    LOCAL_FIELD_COUNT,
    TILE_LONGITUDES,
    FourierLayout,
    KernelVariant,
)


def compute_radices(length: int) -> list[list[int]]:
    """The radices of each prime power in `length`, which is a multiple of 8.

    >>> compute_radices(1440)
    [[8, 4], [3, 3], [5]]
    """
    exponent = (length & -length).bit_length() - 1
    four_count = -exponent % 3
    groups = [[8] * ((exponent - 2 * four_count) // 3) + [4] * four_count]
    remainder = length >> exponent
    for prime in range(3, remainder + 1, 2):
        group = []
        while remainder % prime == 0:
            group.append(prime)
            remainder //= prime
        groups += [group] * bool(group)
    return groups


def build_fourier_layout(length: int, m_max: int, kernels: KernelVariant) -> FourierLayout:
    """Plan the transforms between `length` longitudes and the orders up to ±`m_max`.

    The orders are rows 2m for +m and 2m + 1 for −m. Higher orders are read from the next row, which
    stays zero, and are written to the row after that.
    """
    groups, indices = compute_radices(length), np.arange(length)
    input_order, output_positions = np.zeros(1, np.int64), np.zeros(length, np.int64)
    twiddles, span = [], 1
    for group in groups:
        group_length, group_span = math.prod(group), span
        reversed_digits = np.arange(group_length).reshape(group).T.reshape(-1, 1)
        input_order = (length // group_length * reversed_digits + input_order).ravel() % length
        output_positions += indices % group_length * group_span
        span *= group[0]
        for radix in group[1:]:
            turns = np.outer(np.arange(span) // group_span, np.arange(1, radix))
            twiddles.append(np.exp(2j * np.pi * turns.ravel() * group_span / (span * radix)))
            span *= radix
    # The last butterflies read their offsets consecutively.
    output_order = output_positions.argsort().reshape(groups[-1][-1], -1).T.ravel()

    m = (indices + length // 2) % length - length // 2
    input_rows, output_rows = (
        np.where(abs(m) <= m_max, 2 * abs(m) + (m < 0), 2 * m_max + extra) for extra in (2, 3)
    )
    tile, longitude = np.divmod(indices, TILE_LONGITUDES)
    layouts = (tile * LOCAL_FIELD_COUNT * TILE_LONGITUDES + longitude, indices)
    synthesis = [[input_rows[input_order], rows[output_order]] for rows in layouts]
    analysis = [[rows[input_order], output_rows[-output_order]] for rows in layouts]
    real_type = kernels.real_type
    return FourierLayout(
        real_type,
        length=length,
        radices=np.concatenate(groups),
        has_twiddles=np.concatenate([np.arange(len(group)).clip(max=1) for group in groups]),
        twiddles=np.concatenate([*twiddles, [0j]]).view(float).astype(real_type),
        roots=np.exp(2j * np.pi * np.fft.fftfreq(length)).view(float).astype(real_type),
        orders=m[input_order].astype(real_type),
        synthesis_offsets=kernels.strip_width * np.array(synthesis),
        analysis_offsets=kernels.strip_width * np.array(analysis),
    )
