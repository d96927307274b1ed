"""Read light curves or photon counts, with a note for every assumption and correction."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path

import numpy as np

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.io.amounts import format_percent
from spreadlayer.sweep.observations.readers.lightcurves import (
    binned,
    concatenation,
    events,
    layout,
    sampling,
)
from spreadlayer.sweep.observations.readers.lightcurves.columns import (
    Table,
    has_names,
    resolve_luminosity_unit,
    select_curve_columns,
)
from spreadlayer.sweep.observations.readers.lightcurves.layout import TimedTable, open_timed_table
from spreadlayer.sweep.observations.readers.lightcurves.photon_counts import PhotonCounts
from spreadlayer.sweep.observations.readers.lightcurves.samples import (
    CurveRowReader,
    CurveSamples,
    format_gaps,
    report_gaps,
)
from spreadlayer.sweep.observations.readers.lightcurves.units import POWER

GAP_MODES = ("split", "bridge", "refuse")
METHODS = ("photons", "smooth")

#: Values without a unit that reach this magnitude are in erg/s; no other common unit does.
MIN_LUMINOSITY = 1e25
#: A column name as `spreadlayer lightcurve` writes it.
OBSERVER_LABEL = re.compile(r"L_([\d.]+)(_rel)?(_disc)?(?:_([\d.]+)-([\d.]+)keV)?")


@dataclass(frozen=True)
class LightCurves:
    """Light curves on one time axis, in s.

    Within each of `segments` the samples are `step` apart; between two segments lies a gap.
    A unit is "erg/s" for any power, "erg/(s cm2)" for any flux, and otherwise as the table has it.
    """

    time: np.ndarray
    step: float
    columns: dict[str, np.ndarray]
    units: dict[str, str]
    segments: tuple[slice, ...]
    notes: list[str]


@dataclass
class Observation:
    """The contents of a file: smooth light curves, photon counts, or both."""

    notes: list[str]
    curves: LightCurves | None = None
    photons: list[PhotonCounts] = field(default_factory=list)


@contextmanager
def open_observation(
    path: str | Path | Sequence[str | Path],
    *,
    time_column: str | None = None,
    columns: Sequence[str] = (),
    time_unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    gaps: str = "split",
    method: str | None = None,
    channels: tuple[int, int] | None = None,
    max_hz: float = 2000.0,
) -> Iterator[Observation]:
    """Open a light curve or an event list. Its photons can be read inside the `with` block.

    Several files of events, or of binned photon counts, form one observation.
    `method` is "photons" or "smooth"; by default the noise of each column decides. Events are
    taken from the range of `channels`, ends included, and binned finely enough for `max_hz` in Hz.

    Example:
        with open_observation("source.evt", channels=(30, 1200)) as observation:
            counts = observation.photons[0].read(0, 0, 8192)  # the first 8,192 bins
    """
    paths = concatenation.validate_paths([path] if isinstance(path, str | PathLike) else path)
    path = paths[0]
    if gaps not in GAP_MODES:
        raise SpreadlayerError(f"{path}: --gaps is {gaps!r}; use split, bridge or refuse")
    if method not in (None, *METHODS):
        raise SpreadlayerError(f"{path}: --method is {method!r}; use photons or smooth")
    if channels and channels[0] > channels[1]:
        raise SpreadlayerError(
            f"{path}: --channels is {channels[0]}-{channels[1]}; give the lower channel first"
        )
    with ExitStack() as stack:
        tables = [
            stack.enter_context(open_timed_table(file, time_column, time_unit, decimal, encoding))
            for file in paths
        ]
        is_events = [events.is_event_list(timed_table, columns) for timed_table in tables]
        concatenation.reject_incompatible_tables(tables, is_events)
        if is_events[0]:
            if method == "smooth":
                raise SpreadlayerError(
                    f"{path}: this is an event list, not a smooth curve; use --method photons"
                )
            photons = events.read_events(tables, channels, max_hz)
            observation = Observation(tables[0].notes, None, [photons])
        elif channels:
            raise SpreadlayerError(
                f"{path}: --channels is only for event lists, and this is a light curve; omit it"
            )
        else:
            parts = [_read_binned(timed_table, columns, gaps, method) for timed_table in tables]
            observation = parts[0]
            if len(parts) > 1:
                counts = [[] if part.curves else part.photons for part in parts]
                joined = concatenation.join_files(paths, counts)
                observation = Observation(concatenation.collect_notes(tables), None, joined)
        if observation.photons and not observation.curves:
            _report_good_time(observation.photons[0], str(path), gaps, observation.notes)
        yield observation


def _read_binned(
    timed_table: TimedTable, keys: Sequence[str], gaps: str, method: str | None
) -> Observation:
    table, notes = timed_table.table, timed_table.notes
    indices = select_curve_columns(table, timed_table.time_column, keys, notes)
    names = _build_curve_names(table, indices)
    factors, stated_units = zip(
        *(resolve_luminosity_unit(table, i, notes) for i in indices), strict=True
    )
    row_reader = CurveRowReader(timed_table, indices, factors)
    force_photons = method == "photons"
    if method != "smooth" and timed_table.fits and timed_table.count_rows() > layout.BLOCK_ROWS:
        streamed = binned.stream_photon_counts(row_reader, names, stated_units, force_photons)
        if streamed:
            return Observation(notes, None, streamed)
    samples = row_reader.read_samples(0, layout.ALL_ROWS, notes)
    units = [
        _infer_unit(*item, notes)
        for item in zip(names, stated_units, samples.values.T, strict=True)
    ]
    photons = []
    if method != "smooth":
        photons = binned.load_photon_counts(row_reader, samples, names, units, force_photons)
    photon_names = {item.name for item in photons}
    smooth = {name: i for i, name in enumerate(names) if name not in photon_names}
    if not smooth:
        return Observation(notes, None, photons)
    samples = replace(samples, values=samples.values[:, list(smooth.values())])
    _warn_of_rounding(samples, list(smooth))
    grid, step = _resample_uniformly(samples, gaps)
    curves = LightCurves(
        time=grid.time,
        step=step,
        columns=dict(zip(smooth, grid.values.T.copy(), strict=True)),
        units={name: units[i] for name, i in smooth.items()},
        segments=grid.segments,
        notes=notes,
    )
    return Observation(notes, curves, photons)


def _infer_unit(name: str, stated_unit: str, values: np.ndarray, notes: list[str]) -> str:
    if not stated_unit and OBSERVER_LABEL.fullmatch(name):
        return POWER
    if stated_unit or np.abs(values).max() < MIN_LUMINOSITY:
        return stated_unit
    notes.append(
        f"{name} has no unit, and is taken as erg/s from its magnitude; state the unit in the "
        "header"
    )
    return POWER


def _report_good_time(photons: PhotonCounts, source: str, gaps: str, notes: list[str]) -> None:
    if len(photons.starts) < 2:
        return
    stops = photons.starts + photons.lengths * photons.step
    good_fraction = photons.lengths.sum() * photons.step / (stops[-1] - photons.starts[0])
    gap_fraction = max(0, 1 - good_fraction)
    gap_start = min(stops[0], photons.starts[1])
    description = format_gaps(len(stops) - 1, gap_fraction, gap_start, photons.starts[1])
    if gaps == "refuse":
        raise SpreadlayerError(f"{source}: {description}; use --gaps split")
    bridge_note = "; photon counts are never bridged" if gaps == "bridge" else ""
    notes.append(f"{description}: no segment crosses a gap{bridge_note}")


def _build_curve_names(table: Table, indices: list[int]) -> list[str]:
    if not has_names(table):
        return [f"column_{index + 1}" for index in indices]
    names = [table.get_label(index) for index in indices]
    # "rate (2-10 keV)" and "rate (10-20 keV)" differ only in the part parsed as a unit.
    unique_names = [
        f"{name} ({table.units[index]})" if names.count(name) > 1 and table.units[index] else name
        for name, index in zip(names, indices, strict=True)
    ]
    for name in unique_names:
        if unique_names.count(name) > 1:
            raise SpreadlayerError(
                f"{table.source}: the column {name} is given twice; rename one, or choose by "
                "number with --column"
            )
    return unique_names


def _warn_of_rounding(samples: CurveSamples, names: list[str]) -> None:
    """Note curves saved with few digits, such as 5.93E+36, which erases weak oscillations."""
    rounded_names = []
    for name, curve in zip(names, samples.values.T, strict=True):
        is_integer = np.abs(curve).max() < 1e9 and (curve == np.round(curve)).all()
        if not is_integer and np.mean(np.diff(curve) == 0) > 0.25:
            rounded_names.append(name)
    if rounded_names:
        samples.notes.append(
            f"values often repeat in {', '.join(rounded_names)}; if they were saved with few "
            "digits, weak oscillations are lost and the rounding may look like a signal"
        )


def _resample_uniformly(samples: CurveSamples, mode: str) -> tuple[sampling.ResampledCurves, float]:
    time, values = samples.time, samples.values
    gaps = samples.find_gap_indices()
    step = sampling.compute_mean_step(time, gaps)
    if gaps.size:
        report_gaps(samples, gaps, step, mode)
        if mode == "bridge":
            time, values = sampling.interpolate_gaps(time, values, gaps, step)
            gaps = gaps[:0]
    grid = sampling.resample_segments(time, values, gaps, step)
    if grid.shift:
        samples.notes.append(
            f"uneven sampling (steps differ by up to {format_percent(grid.shift)} from their "
            f"mean): resampled to a step of {step:.6g} s with a cubic spline"
        )
    return grid, step
