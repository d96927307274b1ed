"""An I/O error is retried, then reported as an I/O error, and loses no data."""

import errno
import os
import shutil
import subprocess

import pytest
from flaky_disk import inject_each_error, run_with_flaky_disk
from requirements import require_program, skip_or_fail
from small_runs import (
    assert_same_run,
    build_set_options,
    kill_after_checkpoint,
    make_small_parameters,
    read_datasets,
)

from spreadlayer.core import open_run, simulate
from spreadlayer.core.storage.checkpoint import get_checkpoint_directory
from spreadlayer.core.storage.filesystem import atomic, io_retry
from spreadlayer.core.storage.filesystem.access import RetryingReader, StaleFileError
from spreadlayer.core.storage.run_file import packing
from spreadlayer.core.storage.run_file.status import read_run_state

STARTS = ("killed", "extended", "new")
SHORT = make_small_parameters(duration=1.5e-4)
WRITE_OPERATIONS = {
    "open",
    "write",
    "sync",
    "close",
    "rename",
    "unlink",
    "mkdir",
    "rmdir",
    "truncate",
}
READ_OPERATIONS = {"read", "stat", "fstat", "opendir", "readdir"}


def simulate_with_errors(directory, start):
    packing._write_metadata = lambda *_: None  # halves the run time, and omits no operation
    template = directory / "template"
    initial_time = read_run_state(template / "run.h5").t_reached
    reference, reports = read_datasets(directory / "reference.h5"), []

    def run_simulation(copy):
        reports.clear()
        simulate(SHORT, copy / "run.h5", checkpoint_interval=0, progress=reports.append)

    def check_run(copy, finished):
        assert not reports or reports[0].time == initial_time
        assert read_run_state(copy / "run.h5").t_reached >= initial_time
        if not finished:
            simulate(SHORT, copy / "run.h5")
        assert read_datasets(copy / "run.h5") == reference

    shard = (STARTS.index(start.name), len(STARTS))
    assert (
        inject_each_error(template, run_simulation, check_run, shard=shard)
        == WRITE_OPERATIONS | READ_OPERATIONS
    )


@pytest.mark.slow
@pytest.mark.parametrize("start", STARTS)
def test_run_survives_each_error_at_each_operation(tmp_path, start):
    path = tmp_path / "template" / "run.h5"
    path.parent.mkdir()
    simulate(SHORT, tmp_path / "reference.h5")
    if start == "killed":
        kill_after_checkpoint(SHORT, path, 2)
    elif start == "extended":
        simulate(make_small_parameters(duration=1e-4), path)
    run_with_flaky_disk(simulate_with_errors, tmp_path, start)


@pytest.mark.slow
def test_two_injected_read_errors_lose_no_checkpoint(reference_path, path, tmp_path):
    strace = [require_program("strace"), "-f", "--seccomp-bpf", "-o", tmp_path / "trace"]
    if subprocess.run([*strace, "true"], capture_output=True).returncode:
        skip_or_fail("strace may not trace here")
    kill_after_checkpoint(make_small_parameters(), path, 20)
    strace += ["-P", get_checkpoint_directory(path) / "series.rows", "-e", "trace=pread64"]
    strace += ["-e", "inject=pread64:error=EIO:when=1..2"]
    command = ["spreadlayer", "run", *build_set_options(), "--max-wall-time=0", "-o", path]
    result = subprocess.run([*strace, *command], capture_output=True, text=True)
    assert result.stderr.count("Input/output error; retrying") == 2, result.stderr
    assert read_run_state(path).t_reached == pytest.approx(21 * 5e-5)
    simulate(make_small_parameters(), path)
    assert_same_run(path, reference_path)


@pytest.fixture
def pending_errnos(monkeypatch):
    """A queue of errno values with which the next reads fail."""
    errors, pread = [], os.pread

    def failing_pread(*arguments):
        if errors:
            raise OSError(errors[0], os.strerror(errors.pop(0)))
        return pread(*arguments)

    monkeypatch.setattr(os, "pread", failing_pread)
    monkeypatch.setattr(io_retry, "RETRY_DELAYS_S", (0, 0))
    return errors


def test_open_run_reports_persistent_error_and_stays_readable(reference_path, pending_errnos):
    with open_run(reference_path) as run:
        assert len(run.time) == 41
        pending_errnos += [errno.ESTALE] * 3
        with pytest.raises(io_retry.StorageError, match=r"Stale file handle.*nothing was removed"):
            run.series("mass")
        assert len(run.series("mass")) == 41


def test_reader_detects_replaced_file(path, pending_errnos):
    path.write_bytes(b"old bytes")
    with RetryingReader(path) as file:
        assert file.read(3) == b"old"
        atomic.write_text(path, "newer text")
        pending_errnos.append(errno.ESTALE)
        with pytest.raises(StaleFileError):
            file.read(3)


@pytest.mark.parametrize("writer", ["run", "table", "block", "text"])
def test_atomic_write_syncs_file_before_and_directory_after_rename(
    reference_path, tmp_path, monkeypatch, writer
):
    import pandas as pd

    from spreadlayer.sweep.io import formats

    events, fsync, replace = [], os.fsync, os.replace

    def record_sync(descriptor):
        events.append(("sync", os.fstat(descriptor).st_ino))
        fsync(descriptor)

    def record_replace(source, target):
        events.append(("replace", source.stat().st_ino, target.parent.stat().st_ino))
        replace(source, target)

    monkeypatch.setattr(os, "fsync", record_sync)
    monkeypatch.setattr(os, "replace", record_replace)
    if writer == "run":
        simulate(make_small_parameters(duration=2.1e-3), shutil.copy(reference_path, tmp_path))
    elif writer == "table":
        formats.write_table(pd.DataFrame({"a": [1]}), tmp_path / "table.csv")
    elif writer == "block":
        with atomic.replace_file_atomically(tmp_path / "page.html") as temporary:
            temporary.write_text("page")
    else:
        atomic.write_text(tmp_path / "marker.json", "{}")
    replace_indices = [i for i, event in enumerate(events) if event[0] == "replace"]
    assert replace_indices
    for i in replace_indices:
        assert [events[i - 1], events[i + 1]] == [("sync", inode) for inode in events[i][1:]]
