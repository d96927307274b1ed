"""Formatting of parameter values and sizes, and CSV output."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TextIO

from spreadlayer.core.parameters.initial_state import InitialFile
from spreadlayer.core.parameters.parsing.fields import format_compact
from spreadlayer.sweep.io.amounts import format_approximate, format_count


def format_value(value: Any) -> str:
    """Format a parameter value in campaign syntax, to 5 significant digits."""
    if isinstance(value, float):
        return format_compact(value, 5)
    if isinstance(value, tuple):
        return format_count(len(value), "row")
    return value.label if isinstance(value, InitialFile) else str(value).lower()


def format_megabytes(megabytes: float) -> str:
    for unit, size in (("TB", 1e6), ("GB", 1e3)):
        if megabytes >= size:
            return f"{format_approximate(megabytes / size)} {unit}"
    return f"{format_approximate(megabytes)} MB"


def format_completion(fraction: float) -> str:
    """Round down, so that only a complete run shows 100%."""
    return f"{math.floor(100 * fraction + 1e-9)}%"


def write_csv(rows: Sequence[Mapping[str, Any]], stream: TextIO) -> None:
    import pandas as pd  # slow to import, and needed only for CSV

    from spreadlayer.sweep.io.formats import iter_csv_chunks

    stream.writelines(iter_csv_chunks(pd.DataFrame(rows)))
