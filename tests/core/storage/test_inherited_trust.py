"""A child run inherits its parent's budget errors."""

import numpy as np
import pytest
from small_runs import assert_same_run, make_small_parameters

from spreadlayer.core import open_run, simulate
from spreadlayer.core.numerics.solver import Solver
from spreadlayer.core.numerics.sphere import Sphere
from spreadlayer.core.quantities import BUDGETS
from spreadlayer.sweep.presentation.run_summary import summarise_run


def test_child_of_untrusted_run_is_untrusted_from_start(tmp_path):
    parent, child = tmp_path / "parent.h5", tmp_path / "child.h5"
    simulate(make_small_parameters(duration=0.004), parent)
    for duration in (0.0042, 0.0044):  # the second call resumes
        simulate(make_small_parameters(duration=duration, mdot=0), child, start_from=parent)
    with open_run(parent) as first, open_run(child) as second:
        max_error = first.series("angular_momentum_error").max()
        assert np.all(second.series("angular_momentum_error") >= max_error)
        assert second.trusted_until(max_error / 2) == second.time[0]
        assert second.series("mass")[0] == second.series("mass_expected")[0]


#: A narrow belt and a large perturbation put much of the mass into high degrees and orders.
ROUGH = {
    "equations": "paper", "resolution": 48, "inclination": 0, "mdot": 1e-1, "turn_on": 0,
    "belt_width": 0.08, "perturbation": 0.9, "duration": 2e-4, "sample_interval": 5e-5,
}  # fmt: skip


@pytest.fixture(scope="module")
def parent_path(tmp_path_factory):
    parameters = make_small_parameters(**ROUGH)
    path = tmp_path_factory.mktemp("runs") / f"{parameters.run_id}.h5"
    simulate(parameters, path)
    return path


def continue_run(parent_path, path, **overrides):
    """Simulate a child, and return its parameters and the budget errors at its first sample."""
    simulate(
        make_small_parameters(**ROUGH | {"duration": 3e-4} | overrides),
        path,
        start_from=parent_path,
    )
    with open_run(path) as run:
        return run.parameters, read_errors(run)[:, 0]


def read_errors(run):
    return np.array([run.series(f"{name}_error") for name in BUDGETS])


@pytest.mark.parametrize("overrides", [{"resolution": 16}, {"longitude_ratio": 0.25}])
def test_restart_truncation_counts_in_every_budget(parent_path, tmp_path, overrides):
    parameters, errors = continue_run(parent_path, tmp_path / "child.h5", **overrides)
    with open_run(parent_path) as parent, open_run(tmp_path / "child.h5") as child:
        losses = errors - read_errors(parent).max(axis=1)
        # Parseval's theorem gives the mass in each coefficient of √Σ.
        sphere = Sphere(48)
        masses = np.abs(parent.snapshot(-1)["sqrt_sigma"]) ** 2 * np.where(sphere.m > 0, 2, 1)
        is_kept = (sphere.l <= parameters.l_max) & (sphere.m <= parameters.m_max)
        assert losses[0] == pytest.approx(masses[~is_kept].sum() / masses[is_kept].sum(), rel=1e-6)
        assert losses[0] > 1e-5
        for name, loss in zip(BUDGETS, losses, strict=True):
            before, after = parent.series(name)[-1], child.series(name)[0]
            expected = np.linalg.norm(after - before) / np.linalg.norm(after)
            assert loss == pytest.approx(expected, rel=0.01)


def test_large_truncation_is_untrusted_and_leaves_solution_unchanged(parent_path, tmp_path):
    path, resumed_path = tmp_path / "child.h5", tmp_path / "resumed.h5"
    continue_run(parent_path, path, resolution=16)
    for duration in (2.5e-4, 3e-4):
        continue_run(parent_path, resumed_path, resolution=16, duration=duration)
    assert_same_run(resumed_path, path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Solver, "_measure_truncation", lambda *arguments: 0)
        continue_run(parent_path, tmp_path / "uncounted.h5", resolution=16)
    with open_run(parent_path) as parent, open_run(path) as child:
        assert (parent.trusted_until(), child.trusted_until()) == (np.inf, child.time[0])
        with open_run(tmp_path / "uncounted.h5") as uncounted:
            assert uncounted.trusted_until() == np.inf
            assert np.array_equal(uncounted.moments(), child.moments())
    assert "at the restart" in summarise_run(path)


@pytest.mark.parametrize("overrides", [{}, {"resolution": 64}, {"inclination": 40}])
def test_restart_without_truncation_adds_no_error(parent_path, tmp_path, overrides):
    errors = continue_run(parent_path, tmp_path / "child.h5", **overrides)[1]
    with open_run(parent_path) as parent:
        assert np.array_equal(errors, read_errors(parent).max(axis=1))


def test_truncation_error_of_old_child_is_computed_from_parent(parent_path, tmp_path, monkeypatch):
    expected = continue_run(parent_path, tmp_path / "child.h5", resolution=16)[1]
    monkeypatch.setattr(Solver, "_measure_truncation", lambda *arguments: 0)  # as release 0.4.0
    errors = continue_run(parent_path, parent_path.with_name("old.h5"), resolution=16)[1]
    assert errors == pytest.approx(expected, rel=1e-3)
