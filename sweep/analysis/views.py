"""The windowed catalogue as NumPy arrays, split by run and view."""

import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from spreadlayer.sweep.analysis.rows import VIEW_COLUMNS

_NUMERIC_COLUMNS = (
    "t_start_s", "t_stop_s", "luminosity_erg_s", "peak_hz", "peak_err_hz", "rms", "track",
    "azimuthal_m", "mdot", "too_thick",
)  # fmt: skip


@dataclass(frozen=True)
class CatalogueWindows:
    """Catalogue rows in order of time. Missing values are NaN."""

    numbers: np.ndarray
    trusted: np.ndarray
    #: The catalogue's column `limiter`, with "" where it is empty.
    limiters: np.ndarray

    def __len__(self) -> int:
        return len(self.trusted)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.numbers[:, _NUMERIC_COLUMNS.index(name)]

    def select_rows(self, rows: np.ndarray) -> Self:
        return type(self)(self.numbers[rows], self.trusted[rows], self.limiters[rows])

    def drop_duplicate_windows(self) -> Self:
        """Keep the first row of each window."""
        start = self["t_start_s"]
        is_first = np.ones(len(start), dtype=bool)
        is_first[1:] = start[1:] != start[:-1]
        return self.select_rows(is_first)

    @cached_property
    def tracks(self) -> dict[int, Self]:
        track = self["track"]
        return {
            int(n): self.select_rows(track == n).drop_duplicate_windows()
            for n in np.unique(track[track >= 0])
        }

    @cached_property
    def time(self) -> np.ndarray:
        return (self["t_start_s"] + self["t_stop_s"]) / 2

    @property
    def index(self) -> np.ndarray:
        """Time in units of the window length."""
        return self.time / (self["t_stop_s"][0] - self["t_start_s"][0])

    @property
    def mdot(self) -> float:
        """The mean accretion rate to six digits, or the exact value if it is constant."""
        rates = self["mdot"]
        return float(rates[0] if np.ptp(rates) == 0 else f"{rates.mean():.6g}")

    @property
    def too_thick(self) -> bool:
        return bool((self["too_thick"] == 1).any())

    @cached_property
    def azimuthal_m(self) -> int | None:
        """The most frequent azimuthal order."""
        orders = self["azimuthal_m"]
        known = orders[np.isfinite(orders)].tolist()
        return int(statistics.mode(known)) if known else None


class LightCurveView(NamedTuple):
    """One light curve of one run. `key` holds the values of `VIEW_COLUMNS`."""

    run_id: str
    key: tuple[Any, ...]
    windows: CatalogueWindows


def split_by_view(catalogue: pd.DataFrame) -> Iterator[LightCurveView]:
    """Split the catalogue, preserving its order of runs and observers."""
    if catalogue.empty:
        return
    columns = catalogue.reindex(columns=[*_NUMERIC_COLUMNS, "trusted", "limiter"])
    windows = CatalogueWindows(
        columns[list(_NUMERIC_COLUMNS)].to_numpy(dtype=float, na_value=np.nan, copy=True),
        columns["trusted"].to_numpy(dtype=bool, na_value=False),
        columns["limiter"].to_numpy(dtype=object, na_value=""),
    )
    windows["track"][~catalogue["detected"].to_numpy(dtype=bool, na_value=False)] = np.nan
    groups: dict[Any, Any] = catalogue.groupby(["run_id", *VIEW_COLUMNS], dropna=False).indices
    for (run_id, *key), rows in sorted(groups.items(), key=lambda item: item[1][0]):
        sorted_rows = rows[np.argsort(windows["t_start_s"][rows], kind="stable")]
        yield LightCurveView(run_id, tuple(key), windows.select_rows(sorted_rows))
