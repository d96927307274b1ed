"""Recording a solver's samples, checkpoints and run file. The caller owns the run's lock."""

import platform
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from spreadlayer.core.errors import NumericalBreakdownError, SpreadlayerError
from spreadlayer.core.numerics import sphere
from spreadlayer.core.numerics.solver import Solver
from spreadlayer.core.observing import surface
from spreadlayer.core.storage import checkpoint
from spreadlayer.core.storage.checkpoint import Checkpoint, JournalMark, JournalWriter
from spreadlayer.core.storage.filesystem.access import make_directory
from spreadlayer.core.storage.filesystem.atomic import replace_file
from spreadlayer.core.storage.filesystem.io_retry import retry_io
from spreadlayer.core.storage.header import Arrays, RunHeader, StoredRun, iter_blocks
from spreadlayer.core.storage.provenance import compute_solver_digest
from spreadlayer.core.storage.run_file.packing import write_run_file

# Cache the digest when the solver is imported, because its source may be edited afterwards.
compute_solver_digest()


class RunWriter:
    """Appends rows, writes checkpoints and publishes the run file.

    `guard` is called before each change to a file, and raises if the lock has been lost.
    """

    def __init__(self, path: Path, guard: Callable[[], None]):
        self._path = path
        self._directory = checkpoint.get_checkpoint_directory(path)
        self._guard = guard
        self._journals: dict[str, JournalWriter] = {}
        #: The time in s of the source's last row in `ends`, which must not be duplicated.
        self.last_end_time: float | None = None

    def open_journals(self, source: StoredRun | None) -> None:
        """Prepare to append after the last rows of `source`, or to a new run."""
        if source is not None and (ends := source.tables.get("ends")):
            self.last_end_time = float(ends.read_column("time", len(ends) - 1, len(ends))[0])
        if isinstance(source, Checkpoint):
            checkpoint.remove_temporaries(self._directory)
            for name, mark in source.marks.items():
                self._open_journal(name, mark)
            return
        checkpoint.remove_checkpoint_directory(self._directory)
        retry_io(lambda: make_directory(self._directory), self._directory)
        for name, table in source.tables.items() if source else ():
            self._open_journal(name, checkpoint.create_empty_mark(table.dtype))
            for start, stop in iter_blocks(table.dtype, 0, len(table)):
                self._journals[name].extend(table.read_rows(start, stop))

    def append_row(self, table: str, row: Mapping[str, Any]) -> None:
        """A table's first row defines its columns."""
        if table not in self._journals:
            self._open_journal(table, checkpoint.create_empty_mark(checkpoint.infer_row_dtype(row)))
        try:
            self._journals[table].append(row)
        except KeyError as error:
            raise SpreadlayerError(
                f"{self._path} records {table}/{error.args[0]}, which this spreadlayer does not "
                "compute; resume it with the version that wrote it"
            ) from error

    def write_checkpoint(self, header: RunHeader, state: Arrays) -> Path:
        """Make all rows durable. The cost depends only on the rows added since the last call."""
        marks = {name: journal.commit() for name, journal in self._journals.items()}
        return checkpoint.write_checkpoint(self._directory, header, marks, state, self._guard)

    def publish_run(self, header: RunHeader, checkpoint_path: Path | None) -> None:
        """Replace the run file by one with the rows of `checkpoint_path`, or with no rows."""
        if checkpoint_path is None:
            self._replace_run_file(header, None)
        else:
            with closing(Checkpoint(checkpoint_path)) as source:
                self._replace_run_file(header, source)
        if header.status != "partial":
            checkpoint.remove_checkpoint_directory(self._directory)

    def _open_journal(self, table: str, mark: JournalMark) -> None:
        path = checkpoint.get_journal_path(self._directory, table)
        self._journals[table] = JournalWriter(path, mark, self._guard)

    def _replace_run_file(self, header: RunHeader, source: StoredRun | None) -> None:
        write = partial(write_run_file, header, source)
        replace_file(self._path, write, self._directory, self._guard)


def _get_software_versions() -> dict[str, str]:
    return {
        "spreadlayer": _get_version("spreadlayer"),
        "python": platform.python_version(),
        "numpy": np.__version__,
        "h5py": h5py.__version__,
        "hdf5": h5py.version.hdf5_version,
        "shtns": _get_version("shtns"),
        "shtns_build": sphere.get_build_info(),
    }


def _get_version(distribution: str) -> str:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "unknown"


class Recorder:
    """Passes a solver's samples to `writer`, and updates the run's header."""

    def __init__(self, writer: RunWriter, header: RunHeader, threads: int):
        versions = _get_software_versions()
        if versions not in header.versions:
            header = replace(header, versions=(*header.versions, versions))
        self._writer = writer
        self._initial_header = header
        self._solver_digests = header.solver_digests
        self._threads = threads
        self._start_wall_s, self._start_cpu_s = time.monotonic(), time.process_time()
        self.parameters = header.parameters
        self._profile_stride = self._compute_stride(self.parameters.profile_interval)
        self._snapshot_stride = self._compute_stride(self.parameters.snapshot_interval)

    def record_sample(self, solver: Solver) -> None:
        self._append_solver_digest()
        append_row = self._writer.append_row
        append_row("series", {"time": solver.time, **solver.sample()})
        append_row("moments", {"flux": solver.compute_moments()})
        if degree := self.parameters.surface_degree:
            coefficients = surface.encode_surface(solver.sphere, solver.compute_surface(), degree)
            append_row("surface", {"coefficients": coefficients})
        if solver.index % self._profile_stride == 0:
            append_row("profiles", {"time": solver.time, **solver.compute_profiles()})
        if solver.index % self._snapshot_stride == 0:
            append_row("snapshots", {"time": solver.time, **solver.compute_snapshot()})

    def write_checkpoint(self, solver: Solver) -> Path:
        header = self._build_header(solver.index)
        return self._writer.write_checkpoint(header, solver.get_checkpoint())

    def publish_run(
        self, solver: Solver, reason: str = "", breakdown: NumericalBreakdownError | None = None
    ) -> None:
        """Write a checkpoint, and then the run file. `reason` says why the run stops early."""
        if breakdown is not None:
            self._append_solver_digest()
        has_ended = breakdown is not None or solver.index == self.parameters.last_sample
        if has_ended and solver.time != self._writer.last_end_time:
            # A separate table keeps `snapshots` identical to that of an uninterrupted run.
            self._writer.append_row("ends", {"time": solver.time, **solver.compute_snapshot()})
        header = self._build_header(solver.index, reason, breakdown)
        self._writer.publish_run(header, self.write_checkpoint(solver))

    def publish_empty_run(self, error: SpreadlayerError) -> None:
        """Write the file of a run that failed with `error` before its first sample."""
        self._append_solver_digest()
        breakdown = error if isinstance(error, NumericalBreakdownError) else None
        header = self._build_header(-1, str(error), breakdown)
        self._writer.publish_run(replace(header, failed=True), None)

    def _append_solver_digest(self) -> None:
        if compute_solver_digest() not in self._solver_digests:
            self._solver_digests += (compute_solver_digest(),)

    def _build_header(
        self, index: int, reason: str = "", breakdown: NumericalBreakdownError | None = None
    ) -> RunHeader:
        initial = self._initial_header
        cost = {
            "wall_s": initial.cost.get("wall_s", 0) + time.monotonic() - self._start_wall_s,
            "cpu_s": initial.cost.get("cpu_s", 0) + time.process_time() - self._start_cpu_s,
            "threads": self._threads,
        }
        failed, digests = breakdown is not None, self._solver_digests
        return RunHeader(
            self.parameters, index, cost, initial.versions, reason, failed, breakdown, digests
        )

    def _compute_stride(self, interval: float) -> int:
        """Round `interval`, in s, to a positive number of samples."""
        return max(1, round(min(interval / self.parameters.sample_interval, 1e18)))
