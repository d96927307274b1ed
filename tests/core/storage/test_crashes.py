"""SIGKILL, corrupt files and full disks."""

import itertools
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from requirements import require_program, skip_or_fail
from small_runs import (
    assert_same_run,
    build_set_options,
    flip_byte,
    join_process,
    kill_after_checkpoint,
    list_run_checkpoints,
    make_small_parameters,
    simulate_until_killed,
    start_process,
    wait_until,
)

from spreadlayer.core import open_run, simulate
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.checkpoint import get_checkpoint_directory
from spreadlayer.core.storage.filesystem.locks import list_claims
from spreadlayer.core.storage.run_file import packing
from spreadlayer.core.storage.run_file.status import read_run_state


def assert_is_prefix(path, reference):
    with open_run(path) as run, open_run(reference) as expected:
        count = len(run.time)
        assert np.array_equal(run.time, expected.time[:count])
        assert np.array_equal(run.moments(), expected.moments(0, count))
        return count


def resume_to_completion(parameters, path):
    """Return the time in s at which the run was resumed."""
    reports = []
    assert simulate(parameters, path, progress=reports.append).status == "complete"
    return reports[0].time


@pytest.mark.slow
def test_resumes_after_sigkill_at_seeded_random_times(tmp_path, path):
    parameters, reference = make_small_parameters(duration=0.01), tmp_path / "reference.h5"
    simulate(parameters, reference)
    rng, sample_count, kill_count = random.Random(1), 0, 0
    while read_run_state(path).status != "complete" and kill_count < 10:
        process = start_process(simulate, parameters, path, checkpoint_interval=0.002)
        wait_until(
            lambda p=process: p.pid in [c.pid for c in list_claims(path)] or not p.is_alive()
        )
        time.sleep(rng.uniform(0, 0.15))
        process.kill()
        kill_count += join_process(process) == -signal.SIGKILL
        if read_run_state(path).status != "queued":
            sample_count, previous_count = assert_is_prefix(path, reference), sample_count
            assert sample_count >= previous_count
    assert kill_count > 0
    simulate(parameters, path)
    assert_same_run(path, reference)


@pytest.mark.slow
@pytest.mark.parametrize("extending", [False, True])
def test_resumes_after_sigkill_before_each_rename_and_removal(tmp_path, monkeypatch, extending):
    monkeypatch.setattr(packing, "_write_metadata", lambda *_: None)
    parameters = make_small_parameters(duration=1e-4)
    shorter_path, reference = tmp_path / "a.h5", tmp_path / "b.h5"
    simulate(make_small_parameters(duration=5e-5), shorter_path)
    simulate(parameters, reference)
    for operation_index in itertools.count():
        path = tmp_path / str(operation_index) / "run.h5"
        path.parent.mkdir()
        if extending:
            shutil.copy(shorter_path, path)
        exit_code = join_process(
            start_process(simulate_until_killed, parameters, path, operation_index, 0)
        )
        if exit_code == 0:
            break
        assert exit_code == -signal.SIGKILL
        if extending or read_run_state(path).status != "queued":
            assert assert_is_prefix(path, reference) > extending
        assert simulate(parameters, path).status == "complete"
        assert_same_run(path, reference)
        assert list(path.parent.iterdir()) == [path]
    assert operation_index > 12


def test_sigkill_loses_only_samples_after_last_checkpoint(reference_path, path):
    kill_after_checkpoint(make_small_parameters(), path, 20)
    state = read_run_state(path)
    assert (state.status, state.reason, state.t_reached) == ("partial", "interrupted", 1e-3)
    assert len(list_run_checkpoints(path)) == 2
    assert resume_to_completion(make_small_parameters(), path) == 1e-3
    assert_same_run(path, reference_path)


def test_run_is_readable_while_being_written(path):
    process = start_process(
        simulate, make_small_parameters(duration=10), path, checkpoint_interval=0
    )
    try:
        wait_until(lambda: read_run_state(path).t_reached > 0)
        with open_run(path) as early:
            for _ in range(30):
                assert read_run_state(path).status == "running"
                with open_run(path) as run:
                    assert len(run.time) == len(run.lightcurve(0)) == len(run.series("mass")) > 1
            process.terminate()
            assert join_process(process) == 0
            with open_run(path) as late:
                assert np.array_equal(early.moments(), late.moments(0, len(early.time)))
                assert (early.reason, late.reason) == ("still running", "stopped by SIGTERM")
    finally:
        process.kill()


CORRUPTIONS = {
    "emptied": lambda newest: newest.write_bytes(b""),
    "truncated": lambda newest: os.truncate(newest, newest.stat().st_size // 2),
    "flipped": lambda newest: flip_byte(newest, 1000),
    "rows flipped": lambda newest: flip_byte(newest.with_name("profiles.rows"), -1),
    "rows truncated": lambda newest: os.truncate(
        rows := newest.with_name("profiles.rows"), rows.stat().st_size - 1
    ),
}


@pytest.mark.parametrize("kind", CORRUPTIONS)
def test_corrupt_checkpoint_falls_back_to_previous(reference_path, path, caplog, kind):
    kill_after_checkpoint(make_small_parameters(), path, 20)
    newest, previous = list_run_checkpoints(path)
    CORRUPTIONS[kind](newest)
    expected_files = {
        file.name: file.read_bytes() for file in (newest, *newest.parent.glob("*.rows"))
    }
    assert assert_is_prefix(path, reference_path) == 20
    caplog.clear()
    assert resume_to_completion(make_small_parameters(), path) == pytest.approx(19 * 5e-5)
    assert f"{newest} is corrupt" in caplog.text
    assert f"falling back to {previous}" in caplog.text
    assert_same_run(path, reference_path)
    quarantine = newest.parent.with_name(f"{newest.parent.name}.damaged")
    assert {file.name: file.read_bytes() for file in quarantine.iterdir()} == expected_files


def test_quarantine_does_not_overwrite_existing_file(path):
    earlier = path.with_name(f"{path.name}.damaged")
    earlier.write_text("earlier")
    kill_after_checkpoint(make_small_parameters(), path, 2)
    path.write_text("later")
    simulate(make_small_parameters(), path, max_wall_time=0)
    assert earlier.read_text() == "earlier"
    assert path.with_name(f"{path.name}.damaged-2").read_text() == "later"


def test_two_corrupt_checkpoints_fall_back_to_run_file(reference_path, path):
    simulate(make_small_parameters(duration=5e-4), path)
    kill_after_checkpoint(make_small_parameters(), path, 20)
    flip_byte(get_checkpoint_directory(path) / "moments.rows", 0)
    assert resume_to_completion(make_small_parameters(), path) == 5e-4
    assert_same_run(path, reference_path)


@pytest.mark.parametrize("removed", [False, True])
def test_lost_run_file_is_rebuilt_from_checkpoints(reference_path, path, removed):
    kill_after_checkpoint(make_small_parameters(), path, 20)
    os.truncate(path, 1000)
    if removed:
        path.unlink()
    assert resume_to_completion(make_small_parameters(), path) == 1e-3
    assert_same_run(path, reference_path)
    assert path.with_name(f"{path.name}.damaged").exists() != removed


@pytest.mark.parametrize("size_fraction", [0.01, 0.3, 0.99])
def test_file_size_limit_raises_one_error_and_loses_no_data(reference_path, path, size_fraction):
    """The limits are exceeded by the journal, the first run file and the last run file."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(
        resource.RLIMIT_FSIZE, (int(size_fraction * reference_path.stat().st_size), limits[1])
    )
    try:
        with pytest.raises(SpreadlayerError, match=r"File too large.*free disk space"):
            simulate(make_small_parameters(), path, checkpoint_interval=0)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert read_run_state(path).t_reached == (2e-3 if size_fraction > 0.9 else 0)
    simulate(make_small_parameters(), path)
    assert_same_run(path, reference_path)


SMALL_DISK_SCRIPT = """
mount -t tmpfs -o size="$1"k tmpfs disk
shift
"$@" -o disk/run.h5 && exit 1
echo "status $?"
cp -r disk/. recovered
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs tmpfs")
def test_full_disk_exits_with_status_2_and_run_resumes(reference_path, tmp_path):
    unshare = [require_program("unshare"), "--map-root-user", "--mount"]
    if subprocess.run([*unshare, "true"], capture_output=True).returncode:
        skip_or_fail("this user may not create a mount namespace")
    (tmp_path / "disk").mkdir()
    simulate(make_small_parameters(), tmp_path / "started" / "run.h5", max_wall_time=0)
    block_count = sum(f.stat().st_blocks for f in (tmp_path / "started").rglob("*") if f.is_file())
    command = ["spreadlayer", "run", *build_set_options(), "--checkpoint-interval=0"]
    result = subprocess.run(
        [*unshare, "sh", "-ec", SMALL_DISK_SCRIPT, "sh", str(block_count // 2 + 80), *command],
        cwd=tmp_path, capture_output=True, text=True,
    )  # fmt: skip
    assert result.stdout == "status 2\n", result.stderr
    assert "No space left on device" in result.stderr.splitlines()[-1]
    assert "Traceback" not in result.stderr
    path = tmp_path / "recovered" / "run.h5"
    assert 0 < resume_to_completion(make_small_parameters(), path) < 2e-3
    assert_same_run(path, reference_path)
