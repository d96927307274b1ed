"""Runs that start from another's state."""

import numpy as np
import pytest
from small_runs import UNSTABLE, assert_same_run, make_small_parameters

from spreadlayer.core import open_run, simulate
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.presentation.run_summary import summarise_run


def make_child_parameters(parent, **overrides):
    return make_small_parameters(parent=parent.run_id, start_time=parent.duration, **overrides)


@pytest.mark.parametrize("resolution", [16, 24])
def test_child_inherits_state_and_time(reference_path, path, resolution):
    parameters = make_small_parameters(mdot=0, duration=3e-3, resolution=resolution)
    assert simulate(parameters, path, start_from=reference_path).status == "complete"
    with open_run(reference_path) as parent, open_run(path) as child:
        assert child.parameters.parent == parent.run_id
        assert child.time == pytest.approx(2e-3 + 5e-5 * np.arange(21))
        assert child.series("mass_expected") == pytest.approx(parent.series("mass")[-1], rel=1e-9)
        assert parent.series("mass")[-1] > 1.001 * parent.series("mass")[0]
        assert child.lightcurve(45)[0] == pytest.approx(parent.lightcurve(45)[-1], rel=1e-2)


def test_tracer_missing_in_parent_logs_warning(tmp_path, path, caplog):
    parent = tmp_path / "parent.h5"
    simulate(make_small_parameters(duration=1e-3, tracer=False), parent)
    simulate(make_small_parameters(duration=2e-3, tracer=True), path, start_from=parent)
    assert "marks only matter accreted after t = 0.001 s" in caplog.text
    with open_run(path) as child:
        assert not child.snapshot(0)["tracer"].any()
        assert child.snapshot(-1)["tracer"][0].real > 0


def test_extending_parent_does_not_change_child(tmp_path, path):
    parent = make_small_parameters(duration=1e-3)  # not the time of a regular snapshot
    child = make_child_parameters(parent, mdot=0)
    simulate(parent, path)
    simulate(child, tmp_path / "before.h5", start_from=path)
    simulate(make_small_parameters(duration=1.5e-3), path)
    simulate(make_small_parameters(), path, max_wall_time=0)
    simulate(child, tmp_path / "after.h5", start_from=path)
    assert_same_run(tmp_path / "after.h5", tmp_path / "before.h5")
    # An existing child is recognised without `start_time`.
    state = simulate(make_small_parameters(mdot=0), tmp_path / "after.h5", start_from=path)
    assert state.status == "complete"


def test_child_resumes_without_parent_file(reference_path, tmp_path, path):
    child = make_child_parameters(make_small_parameters(), duration=3e-3)
    simulate(child, tmp_path / "expected.h5", start_from=reference_path)
    simulate(child, path, start_from=reference_path, max_wall_time=0)
    simulate(child, path, start_from=tmp_path / "removed.h5")
    assert_same_run(path, tmp_path / "expected.h5")


def test_parent_failure_propagates_to_descendants(tmp_path, path):
    parent = make_small_parameters(**UNSTABLE)
    cause = simulate(parent, tmp_path / "parent.h5").reason
    child = make_child_parameters(parent, duration=1)
    state = simulate(child, path, start_from=tmp_path / "parent.h5")
    assert (state.status, state.reason) == ("failed", f"its parent {parent.run_id} failed: {cause}")
    with open_run(path) as run:
        assert len(run.time) == len(run.lightcurve(0)) == len(run.profile("sigma")) == 0
    assert cause in summarise_run(path)
    grandchild = simulate(
        make_child_parameters(child, duration=2), tmp_path / "next.h5", start_from=path
    )
    assert grandchild.status == "failed"
    assert cause in grandchild.reason


@pytest.mark.parametrize(
    ("child", "message"),
    [
        (make_small_parameters(), "duration: the run would end at 0.002 s but starts at 0.002 s"),
        (make_child_parameters(make_small_parameters(mdot=0), duration=1), "but the parent of"),
        (
            make_child_parameters(make_small_parameters(duration=0.1), duration=1),
            "finish the parent first",
        ),
        (
            make_child_parameters(make_small_parameters(duration=1.5e-3)),
            "no snapshot at t = 0.0015 s.*nearest is at 0.0014 s",
        ),
    ],
)
def test_invalid_child_start_is_rejected(reference_path, path, child, message):
    with pytest.raises(SpreadlayerError, match=message):
        simulate(child, path, start_from=reference_path)
    assert list(path.parent.iterdir()) == []
