"""The tables of core/kernels/legendre.h, which transforms several fields at once along latitude.

The method is that of Ishioka (2018, J. Meteor. Soc. Japan 96, 241). With x = cos θ and n = l − m,
the orthonormal harmonics obey x P_n = ε_(n+1) P_(n+1) + ε_n P_(n−1). So r_k = P_(2k+1)/x gives both
degrees of a pair: P_(2k+1) = x r_k and P_2k = ε_(2k+1) r_k + ε_2k r_(k−1). The scaled polynomials
p_k = r_k/α_k obey p_k = (a_k x² + b_k) p_(k−1) − p_(k−2). All fields share that recurrence, and a
derivative in θ is a combination of neighbouring degrees.
"""

import math

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core.numerics.native import (
    KernelVariant,
    LegendreLayout,
    allocate_aligned_zeros,
)
from spreadlayer.core.numerics.sphere import Real, Sphere

#: Near the poles, the sums omit the first degrees while their harmonics are smaller than this.
POLAR_CUTOFFS: dict[type, float] = {np.float64: 1e-10, np.float32: 1e-8}
#: The most fields in one synthesis or analysis.
MAX_CHANNELS = 10
#: As in core/kernels/legendre.h.
BLOCK_STRIPS, BLOCK_PAIRS = 3, 3


def build_legendre_layout(
    sphere: Sphere, colatitude: Real, tables: dict[str, Real], kernels: KernelVariant
) -> LegendreLayout:
    """Plan the transforms. `colatitude` and the grid's `tables` are indexed by strip and lane."""
    northern, real_type = colatitude[:, : kernels.lanes], kernels.real_type
    strip_count, m = len(northern), np.arange(sphere.m_max + 1)[:, None]
    pair_counts = (sphere.l_max + 1 - m[:, 0]) // 2 + 1 + BLOCK_PAIRS
    degree = m + np.arange(2.0 * pair_counts[0] + 2)
    epsilon = np.sqrt((degree**2 - m**2) / (4 * degree**2 - 1))
    even, odd, next_even, next_odd = (epsilon[:, n : n + 2 * pair_counts[0] : 2] for n in range(4))

    # x² r_k = coupling_k r_(k+1) + diagonal_k r_k + coupling_(k−1) r_(k−1)
    coupling, diagonal = next_even * next_odd, odd**2 + next_even**2
    alpha, slope, intercept = np.ones_like(odd), np.zeros_like(odd), np.zeros_like(odd)
    for k in range(2, pair_counts[0]):
        alpha[:, k] = alpha[:, k - 2] * coupling[:, k - 2] / coupling[:, k - 1]
    slope[:, 1:] = alpha[:, :-1] / (coupling[:, :-1] * alpha[:, 1:])
    intercept[:, 1:] = -diagonal[:, :-1] * slope[:, 1:]

    sectoral = np.cumprod(np.where(m, -np.sqrt(1 + 0.5 / np.maximum(m, 1)), 1), axis=0)
    first_values = (sectoral / odd[:, :1] / math.sqrt(4 * math.pi))[..., None]
    first_values = first_values * np.sin(northern) ** m[..., None]
    x2 = allocate_aligned_zeros(*northern.shape)
    x2[:] = np.cos(northern) ** 2
    first_pairs, initial_values = _find_first_pairs(
        first_values, x2, alpha, slope, intercept, POLAR_CUTOFFS[real_type]
    )

    def pack_pairs(first: Real, second: Real, repeats: int = 2) -> Real:
        is_used = np.arange(pair_counts[0]) < pair_counts[:, None]
        table = allocate_aligned_zeros(pair_counts.sum(), 2, repeats)  # type: ignore[arg-type]
        table[:, 0], table[:, 1] = first[is_used, None], second[is_used, None]
        return table

    l = degree[:, :-2:2]  # noqa: E741
    # An odd number of orders between channels avoids cache set conflicts.
    channel_size = 2 * kernels.strip_width * (sphere.m_max + 2 | 1)
    coefficients = allocate_aligned_zeros(strip_count, MAX_CHANNELS, channel_size, dtype=real_type)
    return LegendreLayout(
        real_type,
        l_max=sphere.l_max, m_max=sphere.m_max, strip_count=strip_count,
        channel_count=MAX_CHANNELS, channel_size=channel_size,
        fourier_coefficients=coefficients, cos_squared=x2,
        cos_t=tables["cos_t"], per_sin_t=tables["per_sin_t"], area=tables["area"],
        pair_offsets=pair_counts.cumsum() - pair_counts,
        recurrence=pack_pairs(slope, intercept, 1),
        own=pack_pairs(alpha * odd, alpha), next=pack_pairs(alpha * next_even, 0 * alpha),
        lower=pack_pairs((l - 1) * even, l * odd),
        upper=pack_pairs(-(l + 2) * odd, -(l + 3) * next_even),
        first_pairs=first_pairs, initial_values=initial_values,
    )  # fmt: skip


def _find_first_pairs(
    first_values: Real, x2: Real, alpha: Real, slope: Real, intercept: Real, cutoff: float
) -> tuple[NDArray[np.int64], Real]:
    """Return the pair at which each order's sum starts in each strip, and p of the two before it.

    That pair is a multiple of `BLOCK_PAIRS`, is the same within a block of strips, and does not
    increase toward the equator.
    """
    order_count, strip_count, lanes = first_values.shape
    pair_count = alpha.shape[1] // BLOCK_PAIRS * BLOCK_PAIRS
    first_pairs = np.full((order_count, strip_count), alpha.shape[1])
    initial_values = allocate_aligned_zeros(order_count, strip_count, 2, lanes)
    strips = np.arange(strip_count)
    block_ends = strips + (strip_count - 1 - strips) % BLOCK_STRIPS
    before, last = -first_values, 0 * first_values
    for start in range(0, pair_count, BLOCK_PAIRS):
        is_pending = first_pairs > start
        initial_values[is_pending] = np.stack([before, last], axis=2)[is_pending]
        is_significant = np.zeros_like(is_pending)
        for k in range(start, start + BLOCK_PAIRS):
            factor = slope[:, k, None, None] * x2 + intercept[:, k, None, None]
            before, last = last, factor * last - before
            is_significant |= alpha[:, k, None] * abs(last).max(axis=2) > cutoff
        first_pairs[is_pending & is_significant.cumsum(axis=1)[:, block_ends].astype(bool)] = start
    return first_pairs, initial_values
