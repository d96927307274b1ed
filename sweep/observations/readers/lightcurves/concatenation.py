"""Concatenation of several files into one observation."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.observations.readers.lightcurves.layout import TimedTable
from spreadlayer.sweep.observations.readers.lightcurves.photon_counts import PhotonCounts

#: All files stay open until the analysis ends.
MAX_FILES = 200


def validate_paths(paths: Sequence[str | Path]) -> list[str | Path]:
    """Return `paths` as a list; reject duplicates and more than `MAX_FILES`."""
    if not 1 <= len(paths) <= MAX_FILES:
        raise SpreadlayerError(f"expected 1 to {MAX_FILES} files, got {len(paths)}")
    resolved_paths = [Path(path).resolve() for path in paths]
    for path, resolved in zip(paths, resolved_paths, strict=True):
        if resolved_paths.count(resolved) > 1:
            raise SpreadlayerError(f"{path}: the file is given twice; give it once")
    return list(paths)


def reject_incompatible_tables(tables: Sequence[TimedTable], is_events: Sequence[bool]) -> None:
    """Reject a mix of event lists and light curves, and files with different time systems."""
    for table, is_event_list in zip(tables, is_events, strict=True):
        if is_event_list != is_events[0]:
            raise SpreadlayerError(
                f"{table.source}: cannot be combined with {tables[0].source}, because only "
                "one of them is an event list; give one kind at a time"
            )
    systems = [(table.source, table.fits.time_system) for table in tables if table.fits]
    epochs = {round(epoch, 8): file_name for file_name, (epoch, _) in systems if epoch is not None}
    positions = {position: file_name for file_name, (_, position) in systems if position}
    for key, sources in (("MJDREF", [*epochs.values()]), ("TIMEREF", [*positions.values()])):
        if len(sources) > 1:
            raise SpreadlayerError(
                f"{sources[1]}: its {key} differs from that of {sources[0]}, so their times "
                "cannot be compared; give one file at a time"
            )


def collect_notes(tables: Sequence[TimedTable]) -> list[str]:
    """Return the notes of all tables, each prefixed with its file name."""
    return [f"{table.source}: {note}" for table in tables for note in table.notes]


def join_files(
    paths: Sequence[str | Path], files: Sequence[list[PhotonCounts]]
) -> list[PhotonCounts]:
    """Return the binned counts of several files in time order. Their columns must match."""

    def get_signature(curves: list[PhotonCounts]) -> list[tuple[str, str, bool]]:
        return [(curve.name, curve.unit, curve.has_mean) for curve in curves]

    for path, curves in zip(paths, files, strict=True):
        if not curves:
            raise SpreadlayerError(
                f"{path}: only photon counts can be joined to other files, and this curve has no "
                "Poisson noise; analyse it separately"
            )
        has_same_columns = get_signature(curves) == get_signature(files[0])
        if not has_same_columns or abs(curves[0].step / files[0][0].step - 1) > 1e-6:
            raise SpreadlayerError(
                f"{path}: its columns, units or bin width differ from those of {paths[0]}; "
                "analyse it separately"
            )
    return [_concatenate_counts(paths, parts) for parts in zip(*files, strict=True)]


def _concatenate_counts(paths: Sequence[str | Path], parts: Sequence[PhotonCounts]) -> PhotonCounts:
    reference = parts[0]
    intervals = sorted(
        (start, length, file_index, local_index)
        for file_index, part in enumerate(parts)
        for local_index, (start, length) in enumerate(zip(part.starts, part.lengths, strict=True))
    )
    starts, lengths, file_indices, local_indices = map(np.array, zip(*intervals, strict=True))
    overlaps = np.flatnonzero(np.diff(starts) < (lengths[:-1] - 0.5) * reference.step)
    if overlaps.size:
        earlier_path, later_path = (paths[i] for i in file_indices[overlaps[0] :][:2])
        raise SpreadlayerError(
            f"{later_path}: its times overlap those of {earlier_path}; add the light curves with "
            "the mission's software, or give the event lists"
        )
    for path, part in zip(paths, parts, strict=True):
        if abs(part.value_per_count / reference.value_per_count - 1) > 0.05:
            raise SpreadlayerError(
                f"{path}: the value of one photon in {part.name} is {part.value_per_count:.3g} "
                f"here and {reference.value_per_count:.3g} in {paths[0]}, so the noise levels "
                "differ; analyse it separately"
            )

    def read_counts(interval_index: int, start: int, bin_count: int) -> np.ndarray:
        part = parts[file_indices[interval_index]]
        ratio = part.value_per_count / reference.value_per_count
        return part.read(local_indices[interval_index], start, bin_count) * ratio

    return replace(reference, starts=starts, lengths=lengths, read=read_counts)
