"""A stopped and resumed run equals an uninterrupted run."""

import os
import re
import shutil
import signal
import threading

import h5py
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_runs import assert_same_run, kill_after_checkpoint, make_small_parameters

from spreadlayer.core import open_run, simulate
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.numerics.solver import Solver
from spreadlayer.core.storage.run_file.status import RunState, read_run_state


@settings(max_examples=5)
@given(st.lists(st.floats(5e-5, 2e-3), min_size=1, max_size=3))
def test_any_sequence_of_durations_gives_same_run(reference_path, tmp_path_factory, durations):
    path = tmp_path_factory.mktemp("durations") / "run.h5"
    for duration in [*durations, 2e-3]:
        assert simulate(make_small_parameters(duration=duration), path).status == "complete"
    assert_same_run(path, reference_path)
    assert list(path.parent.iterdir()) == [path]


def test_extension_is_exact_with_flicker_friction_and_threads(tmp_path):
    values = {"flicker_rms": 0.5, "friction_time": 0.1, "depletion_time": 0.1}
    values |= {"model": "paper", "equations": "paper"}
    simulate(make_small_parameters(**values, duration=5e-4), tmp_path / "expected.h5", threads=2)
    for duration in (2e-4, 5e-4):
        simulate(
            make_small_parameters(**values, duration=duration), tmp_path / "resumed.h5", threads=2
        )
    assert_same_run(tmp_path / "resumed.h5", tmp_path / "expected.h5")


def test_extension_computes_only_new_samples(path):
    simulate(make_small_parameters(duration=1e-3), path)
    assert read_run_state(path, 2e-3).status == "partial"
    reports = []
    simulate(make_small_parameters(), path, progress=reports.append)
    assert (reports[0].fraction, reports[-1].fraction) == (0.5, 1.0)


def test_shorter_or_equal_duration_leaves_file_unchanged(reference_path, path):
    shutil.copy(reference_path, path)
    for duration in (1e-3, 2e-3):
        assert simulate(make_small_parameters(duration=duration), path).status == "complete"
    assert path.read_bytes() == reference_path.read_bytes()


def test_shorter_duration_keeps_checkpointed_samples(reference_path, path):
    kill_after_checkpoint(make_small_parameters(), path, 30)
    assert read_run_state(path, 1e-3).status == "partial"  # only the journal has those samples
    assert simulate(make_small_parameters(duration=1e-3), path).status == "complete"
    assert read_run_state(path).t_reached == pytest.approx(1.5e-3)
    simulate(make_small_parameters(), path)
    assert_same_run(path, reference_path)


def test_partial_file_resumes_without_checkpoints(reference_path, path, tmp_path):
    assert read_run_state(path) == RunState("queued")
    state = simulate(make_small_parameters(), path, max_wall_time=0)
    assert (state.status, state.reason) == ("partial", "stopped at the wall-time limit")
    assert state.t_reached == 5e-5
    assert state.seconds_left > 0
    moved = shutil.copy(path, tmp_path / "moved.h5")
    simulate(make_small_parameters(), moved)
    assert_same_run(moved, reference_path)


@pytest.mark.parametrize("max_wall_time", [0, None])
def test_other_parameters_are_rejected(path, max_wall_time):
    simulate(make_small_parameters(), path, max_wall_time=max_wall_time)
    before = path.read_bytes()
    with pytest.raises(SpreadlayerError, match=r"mdot: stored 0\.001, requested 0\.002"):
        simulate(make_small_parameters(mdot=2e-3), path)
    assert path.read_bytes() == before


def test_incompatible_solver_state_is_rejected(reference_path, path):
    shutil.copy(reference_path, path)
    with h5py.File(path, "r+") as file:
        del file["restart/index"]
    with pytest.raises(SpreadlayerError, match="version that wrote it"):
        simulate(make_small_parameters(duration=3e-3), path)


def test_resumed_run_keeps_recording_settings(reference_path, path, caplog):
    simulate(make_small_parameters(duration=1e-3), path)
    simulate(
        make_small_parameters(
            surface_degree=0, profile_interval=1, tracer=not make_small_parameters().tracer
        ),
        path,
    )
    assert re.search("keeps its tracer = (true|false); to record with (true|false)", caplog.text)
    assert "keeps its surface_degree = 4" in caplog.text
    assert_same_run(path, reference_path)


def test_checkpoints_of_removed_run_are_discarded(reference_path, path, caplog):
    kill_after_checkpoint(make_small_parameters(mdot=2e-3), path, 10)
    path.unlink()
    simulate(make_small_parameters(), path)
    assert "belongs to a removed run" in caplog.text
    assert_same_run(path, reference_path)


def test_signal_aborts_slow_sample_without_data_loss(reference_path, path, monkeypatch):
    simulate(make_small_parameters(duration=1e-3), path)
    advance = Solver.advance_sample

    def advance_and_signal(solver):
        advance(solver)
        os.kill(os.getpid(), signal.SIGUSR1)
        pytest.fail("the sample was not aborted")

    before = signal.getsignal(signal.SIGUSR1)
    with monkeypatch.context() as patch:
        patch.setattr(Solver, "advance_sample", advance_and_signal)
        state = simulate(make_small_parameters(), path)
    assert (state.status, state.reason, state.t_reached) == ("partial", "stopped by SIGUSR1", 1e-3)
    assert signal.getsignal(signal.SIGUSR1) == before
    simulate(make_small_parameters(), path)
    assert_same_run(path, reference_path)


def test_simulates_outside_main_thread_and_through_symlink(reference_path, path, tmp_path):
    link = tmp_path / "link.h5"
    link.symlink_to(path)
    thread = threading.Thread(target=simulate, args=(make_small_parameters(), str(link)))
    thread.start()
    thread.join()
    assert link.is_symlink()
    assert_same_run(path, reference_path)


def test_cost_accumulates_across_resumes(path):
    simulate(make_small_parameters(duration=1.9e-3), path)
    with open_run(path) as run:
        first_cpu_s = run.cost["cpu_s"]
    simulate(make_small_parameters(), path)
    with open_run(path) as run:
        assert run.cost["cpu_s"] > first_cpu_s > 0
        assert len(run.versions) == 1
