"""`spreadlayer run` and `spreadlayer lightcurve`."""

import io
import signal
import subprocess
import sys

import numpy as np
import pytest
from flows import save_flow
from small_runs import (
    UNSTABLE,
    assert_same_run,
    build_set_options,
    make_small_parameters,
    wait_until,
)

from spreadlayer.core import open_run, simulate
from spreadlayer.core.observing.lightcurves import compute_observed_lightcurve
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.storage.run_file.status import read_run_state


def test_run_prints_its_summary(run_cli):
    status, out, err = run_cli("run", *build_set_options(), "-o", "new directory/run.h5")
    assert status == 0
    assert out.startswith("new directory/run.h5: complete at t = 0.002 s")
    with open_run("new directory/run.h5") as run:
        assert f"energy {run.series('energy_error').max():.2g}" in out
    for expected in ("yes, every budget stays within 2%", "spectral tail", "limiters"):
        assert expected in out
    assert err.splitlines()[-1] == "run.h5: 100%  t = 0.002 of 0.002 s"


def test_breakdown_exits_with_3_and_leaves_a_readable_file(run_cli):
    status, _, err = run_cli("run", *build_set_options(**UNSTABLE), "-o", "run.h5")
    assert status == 3
    assert "broke down at t = " in err
    status, out, err = run_cli("lightcurve", "run.h5")
    assert status == 0
    with open_run("run.h5") as run:
        assert len(out.splitlines()) == 1 + len(run.time) > 2
    assert "failed: broke down" in err


def test_wall_time_limit_exits_with_75(run_cli):
    status, _, err = run_cli("run", *build_set_options(), "-o", "run.h5", "--max-wall-time", "1 ms")
    assert status == 75
    assert "repeat the command to resume" in err


@pytest.mark.parametrize("stop_signal", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_repeated_signals_stop_the_run_resumably(tmp_path, stop_signal):
    path = tmp_path / "run.h5"
    command = ["spreadlayer", "run", *build_set_options(duration=10), "-o", path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            process.stderr.readline()  # the first line of progress
            wait_until(
                lambda: process.send_signal(stop_signal) or read_run_state(path).status != "running"
            )
            _, err = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 75
    assert b"Traceback" not in err
    state = read_run_state(path)
    assert (state.status, state.reason) == ("partial", f"stopped by {stop_signal.name}")
    for name in (path, tmp_path / "uninterrupted.h5"):
        simulate(make_small_parameters(duration=state.t_reached + 5e-4), name)
    assert_same_run(path, tmp_path / "uninterrupted.h5")


def test_start_from_inherits_parameters_and_tolerates_an_extended_parent(run_cli):
    run_cli("run", *build_set_options(), "-o", "on.h5")
    child = ("run", "--start-from", "on.h5", "--set", "mdot=0", "-o", "off.h5")
    status, _, err = run_cli(*child)
    assert status == 2
    assert "duration" in err
    assert run_cli(*child, "--set", "duration=3 ms")[0] == 0
    run_cli("run", *build_set_options(duration=5e-3), "-o", "on.h5")
    assert run_cli(*child, "--set", "duration=4 ms")[0] == 0
    with open_run("off.h5") as run:
        assert run.parameters == make_small_parameters(
            mdot=0, duration=4e-3, parent=make_small_parameters().run_id, start_time=2e-3
        )


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["-o", "x.h5", "--threads=0"], "threads must be between 1 and 1024, got 0"),
        (["-o", "x.h5", "--checkpoint-interval=-1"], "checkpoint interval must be >= 0 s, got -1"),
        (["-o", "x.h5", "--max-wall-time=soon"], "--max-wall-time"),
        (["-o", "x.h5", "--set=mdott=1"], "mdot"),
        (["-o", "x.h5", "--start-from=none.h5"], "none.h5: there is no such run"),
        (["-o", "."], "it is a directory"),
        (["-o", "notes/x.h5"], "cannot write notes/x.h5"),
        (["-o", "notes"], "notes is corrupt or is not a run file"),
    ],
)
def test_invalid_input_gives_one_message(run_cli, tmp_path, arguments, expected):
    (tmp_path / "notes").write_text("keep me")
    status, out, err = run_cli("run", *build_set_options(), *arguments)
    assert (status, out) == (2, "")
    assert expected in err
    assert [file.read_text() for file in tmp_path.iterdir()] == ["keep me"]


def test_run_imports_no_heavy_package_and_starts_no_blas_threads(tmp_path):
    script = (
        "import atexit, sys, threadpoolctl\n"
        "from spreadlayer.sweep.cli import main\n"
        "blas = lambda: [p for p in threadpoolctl.threadpool_info() if p['user_api'] == 'blas']\n"
        "atexit.register(lambda: print(*sys.modules, {p['num_threads'] for p in blas()}))\n"
        "main()"
    )
    command = [sys.executable, "-c", script, "run", *build_set_options(), "-o", tmp_path / "run.h5"]
    out = subprocess.run(command, env={}, capture_output=True, text=True, check=True).stdout
    *modules, threads = out.splitlines()[-1].split()
    assert "h5py" in modules
    assert not {"scipy", "pandas", "astropy", "matplotlib", "mpi4py", "snakemake"} & set(modules)
    assert threads == "{1}"


@pytest.mark.parametrize(
    ("options", "observers"),
    [
        ([], [Observer(0), Observer(45), Observer(90), Observer(180)]),
        (["--observer=12.5°", "--observer=12.5"], [Observer(12.5)]),
        (["--observer=60", "--relativistic", "--band", "2", "10"], [Observer(60, True, (2, 10))]),
        (["--observer={colatitude: 5, relativistic: true}"], [Observer(5, True)]),
    ],
)
def test_lightcurve_writes_full_precision(run_cli, options, observers):
    simulate(make_small_parameters(), "run.h5")
    status, out, err = run_cli("lightcurve", "run.h5", *options)
    assert (status, err) == (0, "")
    assert out.splitlines()[0].split(",") == ["time_s", *(observer.label for observer in observers)]
    time, *curves = np.loadtxt(io.StringIO(out), delimiter=",", skiprows=1).T
    with open_run("run.h5") as run:
        assert time == pytest.approx(run.time, rel=1e-14)
        assert np.array_equal(
            curves, [compute_observed_lightcurve(run, observer)[1] for observer in observers]
        )


@pytest.mark.parametrize(
    ("option", "expected"), [("--relativistic", "surface_degree"), ("--observer=200", "180")]
)
def test_lightcurve_rejects_invalid_options_before_any_output(run_cli, option, expected):
    simulate(make_small_parameters(surface_degree=0, duration=1e-4), "run.h5")
    status, out, err = run_cli("lightcurve", "run.h5", option)
    assert (status, out) == (2, "")
    assert expected in err


def test_run_resumes_without_its_initial_file_and_prints_plausibility_warnings(run_cli, tmp_path):
    save_flow(tmp_path / "flow.npz")
    command = ("run", "--set=initial_file=flow.npz", "--set=resolution=16", "--set=sigma0=108")
    status, _, errors = run_cli(*command, "--set=duration=0.1 MS", "-o", "a.h5")
    assert (status, "note: sigma0: 108 g/cm2 looks like 10^8" in errors) == (0, True)
    (tmp_path / "flow.npz").unlink()
    status, _, errors = run_cli(*command, "--set=duration=0.2 ms", "-o", "a.h5")
    assert (status, "flow.npz is missing" in errors) == (0, True)
    status, _, errors = run_cli(*command, "-o", "b.h5")
    assert (status, "flow.npz: no such file" in errors) == (2, True)
