"""The input of a run's figures: the open file, the observers and the selected times."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.storage.header import compute_sample_index
from spreadlayer.core.storage.run_file.reader import Run
from spreadlayer.core.storage.run_file.trust import Trust, assess_trust
from spreadlayer.sweep.analysis.rows import VIEW_COLUMNS
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.catalogue.lightcurve_cache import LightCurveCache, load_lightcurve
from spreadlayer.sweep.catalogue.lightcurve_models import describe_models
from spreadlayer.sweep.catalogue.run_conditions import compute_mean_rate, compute_nominal_rate
from spreadlayer.sweep.presentation.figures.chart import Array, ChartAxis, NoPlotDataError
from spreadlayer.sweep.presentation.formatting import format_observer

TIME_AXIS = ChartAxis("Time", "s")
FREQUENCY_AXIS = ChartAxis("Frequency", "Hz")
#: An optional column of the steady rows. peak-location considers only the rows with its maximum.
PRIORITY_COLUMN = "location_priority"


@dataclass(frozen=True)
class TimeSelection:
    """The part of a run to plot, in seconds of simulation time.

    Averages cover `start` to `stop`; without `start`, the second half of the time up to `stop`.
    Maps show the snapshot nearest to `at`, by default the last selected one. `peak_hz` selects
    the peak of the figure peak-location, by default the strongest.
    """

    start: float | None = None
    stop: float | None = None
    at: float | None = None
    peak_hz: float | None = None


@dataclass(frozen=True)
class RunPlotData:
    """The data of one run, loaded lazily."""

    run: Run
    observers: Sequence[Observer]
    analysis: AnalysisSettings
    #: The planned end time, which sets the default window. The file may be shorter or longer.
    duration: float
    load_catalogue_rows: Callable[[], pd.DataFrame]
    load_steady_rows: Callable[[], pd.DataFrame]
    times: TimeSelection = TimeSelection()
    lightcurve_cache: LightCurveCache | None = None

    def require_steady_rows(self) -> pd.DataFrame:
        """Return the run's rows of steady.csv; raise `NoPlotDataError` if it is not steady."""
        rows = self.load_steady_rows()
        if rows.empty or not rows["steady"].any():
            reason = "".join(f": {note}" for note in rows.get("note", [])[:1])
            raise NoPlotDataError(f"the run is not steady{reason}")
        return rows

    @cached_property
    def trust(self) -> Trust:
        """The run's trust, assessed up to `duration` as in the catalogue."""
        sample_count = compute_sample_index(self.run.parameters, self.duration) + 1
        return assess_trust(self.run, self.analysis.budget_tolerance, sample_count)

    @property
    def window(self) -> float:
        """The length of the catalogue's windows, in s."""
        return self.analysis.choose_window(self.duration - self.run.parameters.start_time)

    @cached_property
    def lightcurves(self) -> dict[str, Array]:
        """The full light curves in erg/s, by observer label."""
        return {
            format_observer(observer): load_lightcurve(self.run, observer, self.lightcurve_cache)
            for observer in self.observers
        }

    @cached_property
    def catalogue_rows(self) -> dict[str, pd.DataFrame]:
        """The catalogue's rows in the selected time range, by observer label."""
        table = self.load_catalogue_rows()
        if table.empty:
            return {}
        centres = ((table["t_start_s"] + table["t_stop_s"]) / 2).to_numpy()
        groups = table[self.is_in_time_range(centres)].groupby(list(VIEW_COLUMNS), sort=False)
        return {format_observer(view): rows for view, rows in groups}

    @property
    def mean_mdot(self) -> float:
        """The mean accretion rate in the selected time range, in solMass/yr, without turn-on."""
        run, mask = self.run, self.is_in_time_range(self.run.time)
        if mask.sum() < 2:
            return compute_nominal_rate(run.parameters)
        return compute_mean_rate(run.parameters, run.time[mask], run.series("mdot")[mask])

    @property
    def spin_hz(self) -> float:
        """The star's spin frequency, or 0 if it does not rotate."""
        period = self.run.parameters.spin_period
        return 1 / period if period else 0.0

    def describe_models(self) -> str:
        """Return the caption's sentences on the observers' light-curve models."""
        return _describe_observer_models(tuple(self.observers))

    def is_in_time_range(self, time: Array) -> NDArray[np.bool_]:
        dt = self.run.parameters.sample_interval
        start = -math.inf if self.times.start is None else self.times.start - 1e-6 * dt
        stop = math.inf if self.times.stop is None else self.times.stop + 1e-6 * dt
        return (time >= start) & (time <= min(stop, self.duration + 0.999 * dt))

    def select_time_indices(self, time: Array, noun: str, min_count: int = 2) -> NDArray[np.intp]:
        """Return the indices in the selected range. `noun` names the records in the error."""
        indices = np.flatnonzero(self.is_in_time_range(time))
        if indices.size < min_count:
            message = f"requires {min_count} or more {noun}; found {indices.size}"
            if time.size >= min_count:
                message += f"; choose times from {time[0]:g} to {time[-1]:g} s"
            raise NoPlotDataError(message)
        return indices

    def select_averaging_indices(self, time: Array, noun: str) -> NDArray[np.intp]:
        indices = self.select_time_indices(time, noun, min_count=1)
        return indices if self.times.start is not None else indices[indices.size // 2 :]

    def format_trust_warning(self, end_time: float) -> str:
        """Return the warning for a figure that uses data up to `end_time`, or "" if trusted."""
        until, reason = self.trust.until, self.trust.reason
        if end_time < until:
            return ""
        return f"Untrusted: the figure uses data after t = {until:.4g} s: {reason}."


@cache
def _describe_observer_models(observers: tuple[Observer, ...]) -> str:
    models = [(observer.kind, observer.band) for observer in observers]
    return describe_models(pd.DataFrame(models, columns=["lightcurve", "band"]))


def format_time_span(time: Array) -> str:
    """Return, for example, "t = 0.25–0.5 s"."""
    return "t = " + "–".join(dict.fromkeys(f"{t:.4g}" for t in time[[0, -1]])) + " s"
