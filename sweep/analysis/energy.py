"""The rms and the lag of each point's published mode against photon energy."""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.storage.filesystem.io_retry import StorageError
from spreadlayer.sweep.analysis.assessment import get_assessment
from spreadlayer.sweep.analysis.main_modes import filter_by_view, select_steady_layers
from spreadlayer.sweep.analysis.replicas import (
    drop_duplicate_runs,
    merge_repeats,
    pool_values,
    select_finest_runs,
)
from spreadlayer.sweep.analysis.rows import VIEW_COLUMNS, Record, get_view, to_records
from spreadlayer.sweep.campaign.model import get_run_path
from spreadlayer.sweep.catalogue.loading import ResultTables
from spreadlayer.sweep.io import cache
from spreadlayer.sweep.timing.band_response import BandResponse, measure_band_response

#: The edges of the bands, in keV, unless the campaign has two bands for the observer.
DEFAULT_BAND_EDGES = (2.0, 4.0, 6.0, 9.0, 13.0, 20.0)


class PublishedPeak(NamedTuple):
    """Rows of steady.csv for the published mode of a point, on its finest grid."""

    pooled: Record
    #: One for each distinct solution that has the peak.
    replicas: list[Record]


def select_published_peaks(results: ResultTables, view: Sequence[Any]) -> list[PublishedPeak]:
    """Return the peak of each point that has its published mode in `view`."""
    points = get_assessment(results).points
    finest = select_steady_layers(filter_by_view(select_finest_runs(results.steady), view))

    def group_by_point(table: pd.DataFrame) -> dict[str, list[Record]]:
        peaks = defaultdict(list)
        for row in to_records(table.sort_values(["family", "mdot"], kind="stable")):
            if row["harmonic"] == 1 and row["mode"] == points[row["point_name"]].frequency.mode:
                peaks[row["point_name"]].append(row)
        return peaks

    replicas = group_by_point(finest)
    return [
        PublishedPeak(pooled[0], drop_duplicate_runs(replicas[name]))
        for name, pooled in group_by_point(merge_repeats(finest)).items()
        if name in replicas
    ]


def choose_bands(steady: pd.DataFrame, view: Sequence[Any]) -> list[Observer]:
    """Return the observer of `view` in each energy band, by ascending energy."""
    observer = Observer.from_columns(*view)
    same_observer = steady[(steady["observer_deg"] == view[0]) & (steady["lightcurve"] == view[1])]
    requested = (Observer.from_columns(view[0], view[1], x) for x in same_observer["band"].unique())
    bands = sorted(each.band_kev for each in requested if each.band_kev)
    edges = bands if len(bands) > 1 else pairwise(DEFAULT_BAND_EDGES)
    return [replace(observer, band_kev=band) for band in edges]


def measure_energy_rows(
    directory: Path, peaks: list[PublishedPeak], bands: list[Observer]
) -> list[Record]:
    """Measure `peaks` in the run files of the output `directory`, and pool each point's runs.

    A band's rms is the published one times `rms_ratio`, so that the tables agree.
    """
    rows = []
    for pooled, replicas in peaks:
        spans = [row["t_stop_s"] - row["t_start_s"] for row in replicas]
        by_band = np.transpose(
            [_load_or_measure_run(directory, row, bands) for row in replicas]
        ).tolist()
        for observer, (ratios, ratio_errs, lags, lag_errs) in zip(bands, by_band, strict=True):
            ratio, ratio_err = pool_values(ratios, ratio_errs, spans)
            lag, lag_err = pool_values(lags, lag_errs, spans)
            energy_min, energy_max = observer.band_kev or (None, None)
            cells = {
                "replica_count": len(replicas),
                "energy_min_kev": energy_min,
                "energy_max_kev": energy_max,
                "rms": ratio * pooled["rms"],
                "rms_err": math.hypot(ratio * pooled["rms_err"], ratio_err * pooled["rms"]),
                "rms_ratio": ratio,
                "rms_ratio_err": ratio_err,
                "lag_us": 1e6 * lag,
                "lag_err_us": None if observer is bands[0] else 1e6 * lag_err,
            }
            rows.append(pooled | cells)
    return rows


def _load_or_measure_run(directory: Path, peak: Record, bands: list[Observer]) -> list[list[float]]:
    """Return the fields of a `BandResponse` as lists, for the row `peak` of steady.csv."""
    path = get_run_path(directory, peak["run_id"])
    cache_path = directory / "measurements" / f"{peak['run_id']}.energy"
    inputs = [peak[x] for x in (*VIEW_COLUMNS, "t_start_s", "t_stop_s", "peak_hz", "fwhm_hz")]
    key = cache.compute_input_digest(cache.Scope.ANALYSIS, inputs, bands)
    if (response := cache.load_cached(cache_path, key)) is None:
        response = np.array(_measure_run(path, peak, bands)).tolist()
        with suppress(StorageError):  # the output directory may not be writable
            cache.store_cached(cache_path, key, response)
    return list(response)


def _measure_run(path: Path, peak: Record, bands: list[Observer]) -> BandResponse:
    # Imported here, since these load SciPy and h5py.
    from spreadlayer.core.observing.relativity.lightcurve import compute_lightcurve
    from spreadlayer.core.storage.run_file.reader import open_run

    observer = Observer.from_columns(*get_view(peak))
    with open_run(path) as run:
        interval = run.parameters.sample_interval
        times = np.array([peak["t_start_s"], peak["t_stop_s"]]) - interval / 2
        first, end = np.searchsorted(run.time, times).tolist()
        total, *curves = (
            compute_lightcurve(
                run.parameters, each, lambda a, b: run.surface(first + a, first + b), end - first
            )
            for each in (observer, *bands)
        )
    if zero := [each.band for each, x in zip(bands, curves, strict=True) if not x.mean() > 0]:
        raise SpreadlayerError(f"{path}: the luminosity in {zero[0]} is 0; use a lower band")
    return measure_band_response(
        np.array(curves), total, interval, peak["peak_hz"], peak["fwhm_hz"]
    )
