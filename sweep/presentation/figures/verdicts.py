"""The markers and legend entries for limits and verdicts, shared by the figures of a campaign."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spreadlayer.sweep.analysis.convergence.criteria import CONVERGED
from spreadlayer.sweep.analysis.convergence.extrapolation import Limit
from spreadlayer.sweep.analysis.convergence.results import SequenceResult
from spreadlayer.sweep.io.amounts import format_percent
from spreadlayer.sweep.presentation.figures.chart import (
    Array,
    Fill,
    LegendEntry,
    MarkerStyle,
    PointSeries,
)
from spreadlayer.sweep.presentation.formatting import round_interval


class QuantityStyle(NamedTuple):
    """A plotted value in `unit` is `scale` times that of the tables."""

    name: str
    symbol: str
    unit: str
    scale: float = 1.0

    def round_limit(self, limit: Limit) -> tuple[str, str, str]:
        """Return the value of `limit` and the ends of its interval in `unit`, as text."""
        return round_interval(*(self.scale * x for x in (limit.value, limit.low, limit.high)))


#: By column of steady.csv.
QUANTITY_STYLES = {
    "peak_hz": QuantityStyle("Frequency", "f", "Hz"),
    "rms": QuantityStyle("rms", "rms", "%", 100),
    "quality": QuantityStyle("Q", "Q", ""),
    "luminosity_erg_s": QuantityStyle("Luminosity", "L", "erg s⁻¹"),
}


def get_marker_fill(sequence: SequenceResult | None) -> Fill:
    """Return full if converged, white if not, and pale without an interval."""
    if sequence is None or sequence.limit is None:
        return "pale"
    return "full" if sequence.verdict == CONVERGED else "white"


def build_limit_points(
    x: Array, sequences: Sequence[SequenceResult], marker: MarkerStyle
) -> PointSeries:
    """Return the limits of `sequences`, all of which have one, with their 95% intervals."""
    scale = QUANTITY_STYLES[sequences[0].quantity.column].scale
    limits = [(s.limit.value, s.limit.low, s.limit.high) for s in sequences if s.limit]
    values = scale * np.array(limits).T
    return PointSeries(x, values[0], marker, y_interval=values[1:])


def build_verdict_legend(
    sequences: Sequence[SequenceResult | None], marker: MarkerStyle
) -> Iterator[LegendEntry]:
    """Yield an entry for the intervals, and one for each fill that `sequences` have."""
    tolerances = {
        QUANTITY_STYLES[x.quantity.column].symbol: format_percent(x.tolerance, 6)
        for x in sequences
        if x and x.limit
    }
    first = next(iter(tolerances.values()), "")
    others = {symbol: text for symbol, text in tolerances.items() if text != first}
    # The rms and Q have one tolerance.
    tolerance = first + (f" ({', '.join(others)}: {max(others.values())})" if others else "")
    fills = set(map(get_marker_fill, sequences))
    labels: dict[Fill, str] = {
        "full": f"converged to {tolerance}",
        "white": "not converged" + ("" if "full" in fills else f" to {tolerance}"),
        "pale": "not extrapolated",
    }
    if tolerances:
        yield LegendEntry("extrapolated, 95%", is_interval=True)
    for fill, label in labels.items():
        if fill in fills:
            yield LegendEntry(label, replace(marker, fill=fill))
