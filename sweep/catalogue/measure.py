"""Measuring one run: its row of runs.csv and its rows of the other tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.parameters import RECORDING
from spreadlayer.core.quantities import MAX_THICKNESS
from spreadlayer.core.storage.filesystem.io_retry import StorageError
from spreadlayer.core.storage.header import compute_sample_index
from spreadlayer.core.storage.run_file import derived
from spreadlayer.core.storage.run_file.steady_span import detect_run_steady_state
from spreadlayer.core.storage.run_file.trust import Trust, assess_trust
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.catalogue import columns
from spreadlayer.sweep.catalogue.declaration import measure_cells, transpose_rows
from spreadlayer.sweep.catalogue.lightcurve_cache import LightCurveCache, load_lightcurve
from spreadlayer.sweep.catalogue.run_conditions import LimiterActivity, compute_mean_rate
from spreadlayer.sweep.catalogue.steady import (
    build_steady_rows,
    build_unsteady_row,
    compute_solution_digest,
)
from spreadlayer.sweep.timing.artefacts import Artefact
from spreadlayer.sweep.timing.rows import Row, SampledLightCurve, SimulationContext, round_time
from spreadlayer.sweep.timing.spectra import Floats, split_into_windows

if TYPE_CHECKING:
    from spreadlayer.core.storage.run_file.reader import Run

#: The observer of the column `wave_rms`.
_WAVE_OBSERVER = Observer(60.0)


def _to_catalogue_columns(rows: list[Row]) -> dict[str, list[Any]]:
    return transpose_rows(rows, (*columns.ROW_PARAMETER_NAMES, *columns.CATALOGUE_COLUMNS))


@dataclass
class RunMeasurement:
    """`outcome` is the run's row of runs.csv, and `rows` its catalogue rows, by column."""

    outcome: Row
    rows: dict[str, list[Any]] = field(default_factory=lambda: _to_catalogue_columns([]))
    notes: list[str] = field(default_factory=list)
    #: The id in the run file, or None if the file is absent or unreadable.
    run_id: str | None = None
    #: The run's rows of steady.csv.
    steady: list[Row] = field(default_factory=list)
    #: The reason for each observer that has no light curve.
    observer_errors: list[str] = field(default_factory=list)


def build_unreadable_measurement(reason: str) -> RunMeasurement:
    return RunMeasurement({"status": "unreadable", "reason": reason, "trusted": False})


def measure_open_run(
    run: Run,
    observers: Sequence[Observer],
    analysis: AnalysisSettings,
    duration: float | None = None,
    lightcurve_cache: LightCurveCache | None = None,
) -> RunMeasurement:
    """Measure an open run up to `duration` in s, by default its own.

    The windows are those of the whole duration, so the rows of an unfinished run are a prefix of
    its final rows. An observer whose surface record is missing is skipped with a note.
    """
    parameters, interval = run.parameters, run.parameters.sample_interval
    end = parameters.duration if duration is None else duration
    time = run.time[: compute_sample_index(parameters, end) + 1]
    trust = assess_trust(run, analysis.budget_tolerance, len(time))
    # The budgets of a window are evaluated at the sample after its last, which must exist.
    window = analysis.choose_window(end - parameters.start_time)
    windows = split_into_windows(len(time) - 1, interval, window)
    thickness = _interpolate_thickness(run)
    limiters, rates = LimiterActivity(run), run.series("mdot")

    def annotate_row(observer: Observer, row: Row) -> Row:
        elapsed = np.array([row["t_start_s"], row["t_stop_s"]]) - parameters.start_time
        first, last = np.rint(elapsed / interval).astype(int)
        samples = slice(first, last + 1)
        return {
            "mdot": compute_mean_rate(parameters, run.time[samples], rates[samples]),
            "scheme": parameters.scheme,
            **build_observer_cells(observer),
            **row,
            **measure_cells(columns.CATALOGUE_COLUMNS, run, slice(first, last)),
            "limiter": limiters.find_flagged_limiters(samples, row.get("rms")),
            "too_thick": bool(thickness[samples].mean() > MAX_THICKNESS),
        }

    detection = detect_run_steady_state(run, len(time))
    compute_by_order = cache(run.lightcurve_by_order)
    rows: list[Row] = []
    steady: list[Row] = []
    notes, observer_errors = [], []
    for observer in observers if windows else ():
        try:
            luminosity = load_lightcurve(run, observer, lightcurve_cache)
        except SpreadlayerError as error:
            if isinstance(error, StorageError) or not observer.needs_surface:
                raise
            observer_errors.append(str(error))
            notes.append(f"skipped: {error}")
            continue
        # A polar observer sees only m = 0, which saves the cost of five relativistic light curves.
        is_polar = observer.colatitude_deg % 180 == 0
        by_order = luminosity[:, None] if is_polar else compute_by_order(observer)
        simulation = SimulationContext(parameters, by_order, trust.until, run.series("steps"))
        curve = SampledLightCurve(time, luminosity, interval, simulation)
        rows += [annotate_row(observer, row) for row in curve.generate_rows(windows, analysis)]
        if detection.start_index is not None:
            span = slice(detection.start_index, len(time) - 1)
            span_cells = measure_cells(columns.STEADY_STATE_COLUMNS, run, span)
            for row in build_steady_rows(curve, span, analysis):
                steady.append(annotate_row(observer, row) | span_cells)
        notes += [note for note in curve.notes if note not in notes]
    outcome = _summarise_run(run, len(time), trust)
    if len(time):
        start = 2 * len(time) // 3 if detection.start_index is None else detection.start_index
        final_span = slice(start, len(time))
        outcome["radiated_share"] = derived.compute_mean_radiated_fraction(run, final_span)
        outcome["thickness"] = float(thickness[final_span].mean())
    if detection.start_index is None:
        row = build_unsteady_row(detection, parameters, run.status)
        row["trusted"] = outcome["trusted"]
        row["too_thick"] = outcome.get("thickness", 0) > MAX_THICKNESS
        steady = [build_observer_cells(observer) | row for observer in observers]
    else:
        digest = compute_solution_digest(run)
        steady = [row | {"solution_digest": digest} for row in steady]
        orders = compute_by_order(_WAVE_OBSERVER)[detection.start_index : len(time) - 1]
        mean = float(orders.sum(axis=1).mean())
        outcome["wave_rms"] = float(orders[:, 1:].sum(axis=1).std()) / mean if mean > 0 else 0.0
    # For `converge`; not a column of runs.csv.
    outcome["has_aliases"] = any(row.get("note") is Artefact.ALIAS for row in steady)
    return RunMeasurement(
        outcome, _to_catalogue_columns(rows), notes, run.run_id, steady, observer_errors
    )


def build_observer_cells(observer: Observer) -> Row:
    return {
        "observer_deg": observer.colatitude_deg,
        "lightcurve": observer.kind,
        "band": observer.band,
    }


def _interpolate_thickness(run: Run) -> Floats:
    """Return the maximum H/R on the sphere at each sample; NaN for an old run without snapshots.

    Only time averages are reported, since a single hot cell can briefly triple it.
    """
    times, values = derived.compute_thickness_series(run) if len(run.time) else (run.time, run.time)
    return np.interp(run.time, times, values) if len(times) else np.full(len(run.time), np.nan)


def _summarise_run(run: Run, sample_count: int, trust: Trust) -> Row:
    """Return the status, budgets and cost of a run, from its first `sample_count` samples."""
    outcome = {"status": run.status, "reason": run.reason or None, "trusted": False, **run.cost}
    outcome |= {name: getattr(run.parameters, name) for name in RECORDING}
    if sample_count == 0:
        return outcome | {"t_reached_s": run.t_reached}
    last_time = float(run.time[sample_count - 1])
    return outcome | {
        "t_reached_s": round_time(last_time),
        "trusted": last_time < trust.until,
        "trusted_until_s": round_time(min(last_time, trust.until)),
        "untrusted_reason": trust.reason,
        "is_model_error": trust.is_model_error,  # for `converge`; not a column of runs.csv
        **measure_cells(columns.RUN_COLUMNS, run, slice(0, sample_count)),
    }
