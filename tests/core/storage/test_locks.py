"""One writer per run."""

import os
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager

import pytest
from lock_holders import hold_lock, increment_under_lock
from requirements import require_program
from small_runs import (
    assert_same_run,
    build_set_options,
    join_process,
    make_small_parameters,
    start_process,
    wait_until,
)

from spreadlayer.core import simulate
from spreadlayer.core.storage.filesystem import locks
from spreadlayer.core.storage.filesystem.locks import RunLock, RunLockedError, list_claims
from spreadlayer.core.storage.run_file.status import RunState, read_run_state


@contextmanager
def start_lock_holder(path, host=None):
    process = start_process(hold_lock, path, host)
    try:
        wait_until(lambda: any(claim.read_progress() for claim in list_claims(path)))
        yield process
    finally:
        process.kill()
        join_process(process)


def backdate_claim(claim, seconds):
    mtime = time.time() - seconds
    os.utime(claim.path, (mtime, mtime))


@pytest.mark.parametrize("host", [None, "node7"])
def test_second_writer_is_rejected_and_reads_progress(path, host):
    simulate(make_small_parameters(), path, max_wall_time=0)
    before = path.read_bytes()
    with start_lock_holder(path, host) as holder:
        with pytest.raises(RunLockedError, match=f"process {holder.pid} on {host or ''}"):
            simulate(make_small_parameters(), path)
        assert read_run_state(path) == RunState("running", "", 0.001, 7.0, 0.5)
    assert path.read_bytes() == before


def test_suspended_local_writer_keeps_lock(path):
    with start_lock_holder(path) as holder:
        os.kill(holder.pid, signal.SIGSTOP)
        backdate_claim(list_claims(path)[0], 3600)
        with pytest.raises(RunLockedError):
            simulate(make_small_parameters(), path)


@pytest.mark.parametrize("is_pid_reused", [False, True])
def test_dead_local_writer_does_not_block(reference_path, path, caplog, is_pid_reused):
    with start_lock_holder(path) as holder:
        (claim,) = list_claims(path)
    if is_pid_reused:  # its pid now belongs to another process
        name = claim.path.name.replace(f"+{holder.pid}+", f"+{os.getpid()}+")
        claim.path.rename(claim.path.with_name(name))
    assert read_run_state(path).status == "queued"
    simulate(make_small_parameters(), path)
    assert "waiting" not in caplog.text
    assert_same_run(path, reference_path)


@pytest.mark.parametrize("skew", [-3600, 3600])
def test_dead_remote_claim_expires_despite_clock_skew(reference_path, path, monkeypatch, skew):
    with start_lock_holder(path, "node7"):
        (claim,) = list_claims(path)
    assert read_run_state(path).status == "running"
    backdate_claim(claim, skew)
    monkeypatch.setattr(locks, "LEASE_S", 0.5)
    expiry, reports = time.monotonic() + locks.LEASE_S, []
    simulate(make_small_parameters(), path, progress=lambda _: reports.append(time.monotonic()))
    assert reports[0] >= expiry
    assert_same_run(path, reference_path)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("skew", [-3600, 70, 3600])
def test_live_remote_writer_keeps_lock_despite_clock_skew(path, monkeypatch, skew):
    """On Lustre a file's modification time comes from the clock of the writing client."""
    read_heartbeat = locks.LockClaim.read_heartbeat_time
    with start_lock_holder(path, "node7"):
        monkeypatch.setattr(
            locks.LockClaim, "read_heartbeat_time", lambda claim: read_heartbeat(claim) - skew
        )
        before = list_claims(path)
        with pytest.raises(RunLockedError, match="on node7"):
            simulate(make_small_parameters(), path)
        assert list_claims(path) == before


def test_writer_stops_writing_after_losing_lock(path):
    def read_files():
        return {file: file.read_bytes() for file in path.parent.rglob("*") if file.is_file()}

    def revoke_lock(progress):
        shutil.rmtree(locks.get_lock_directory(path))
        before.update(read_files())

    before = {}
    with pytest.raises(RunLockedError, match="lost its lock"):
        simulate(make_small_parameters(), path, checkpoint_interval=0, progress=revoke_lock)
    assert read_files() == before


def test_contending_processes_are_mutually_exclusive(path):
    path.write_text("0")
    processes = [start_process(increment_under_lock, path, 25) for _ in range(4)]
    assert [join_process(process) for process in processes] == [0] * 4
    assert path.read_text() == "100"


def test_lock_excludes_second_writer_in_same_process(path):
    with RunLock(path), pytest.raises(RunLockedError):
        simulate(make_small_parameters(), path)


NO_FLOCK = "#include <errno.h>\nint flock(int file, int how) { errno = ENOLCK; return -1; }\n"


def test_run_resumes_where_flock_fails(reference_path, path, tmp_path):
    library = tmp_path / "no_flock.so"
    compiler = [require_program("cc"), "-shared", "-fPIC", "-xc", "-", "-o", library]
    subprocess.run(compiler, input=NO_FLOCK, text=True, check=True)
    environment = {**os.environ, "LD_PRELOAD": str(library), "HDF5_USE_FILE_LOCKING": "TRUE"}
    simulate(make_small_parameters(duration=1e-3), path)

    def run_command(*command):
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    h5py_result = run_command("python", "-c", "import h5py, sys; h5py.File(sys.argv[1])", path)
    assert "unable to lock" in h5py_result.stderr
    result = run_command("spreadlayer", "run", *build_set_options(), "-o", path)
    assert result.returncode == 0, result.stderr
    assert_same_run(path, reference_path)
