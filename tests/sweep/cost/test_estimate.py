"""The cost model, and the cache of its calibration. benchmarks/estimate.py checks the times."""

import json
import os
import subprocess
import sys

import pytest
from layers import STANDARD

from spreadlayer.core import open_run, simulate
from spreadlayer.core.numerics import step_control
from spreadlayer.core.parameters import Parameters
from spreadlayer.sweep.cost import calibration
from spreadlayer.sweep.cost.estimate import choose_thread_count, estimate_cost, estimate_step_count

PRINT_TIMINGS = "from spreadlayer.sweep.cost.calibration import load_timings; print(load_timings())"


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"surface_degree": 12, "snapshot_interval": 1e-3},
        {"mdot": 0},
        {"inclination": 60, "spin_period": None},
        {"inclination": 45, "mdot": 0, "mdot_table": ((0, 2e-3), (1, 4e-3))},
        STANDARD | {"mdot": 6e-9},
    ],
    ids=str,
)
def test_steps_and_disk_are_within_a_factor_of_two_of_a_real_run(tmp_path, monkeypatch, changes):
    monkeypatch.setattr(step_control, "LONG", step_control.CLASSICAL)  # the estimate's unit of work
    parameters = Parameters(resolution=32, duration=0.03, **changes)
    simulate(parameters, tmp_path / "run.h5")
    with open_run(tmp_path / "run.h5") as run:
        assert 0.5 < estimate_step_count(parameters) / run.series("steps")[-1] < 2
    assert 0.5 < estimate_cost(parameters).disk_mb * 1e6 / (tmp_path / "run.h5").stat().st_size < 2


def test_continued_run_cost_depends_only_on_its_own_span():
    short, late = (
        estimate_cost(Parameters(parent="x", start_time=start_time, duration=start_time + 0.25))
        for start_time in (0.25, 8)
    )
    assert late == short


def test_thread_count_depends_on_the_resolution():
    assert [choose_thread_count(n) for n in (16, 128, 132, 256, 512, 1024)] == [1, 1, 2, 2, 4, 8]
    fine, coarse = Parameters(resolution=256), Parameters(resolution=64)
    assert estimate_cost(fine).seconds < estimate_cost(fine, threads=1).seconds
    assert estimate_cost(coarse, threads=8).seconds == estimate_cost(coarse).seconds


def start_calibration(tmp_path, cache_directory):
    (tmp_path / "tmp").mkdir(exist_ok=True)
    environment = os.environ | {
        "XDG_CACHE_HOME": str(cache_directory),
        "TMPDIR": str(tmp_path / "tmp"),
    }
    command = [sys.executable, "-c", PRINT_TIMINGS]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def read_output(process):
    output, _ = process.communicate()
    assert process.returncode == 0
    return output


def test_concurrent_processes_write_one_complete_calibration(tmp_path):
    outputs = [
        read_output(process)
        for process in [start_calibration(tmp_path, tmp_path) for _ in range(3)]
    ]
    assert len(list((tmp_path / "spreadlayer").iterdir())) == 1
    assert read_output(start_calibration(tmp_path, tmp_path)) in outputs


def test_unwritable_cache_falls_back_to_the_temporary_directory(tmp_path):
    (tmp_path / "file").touch()  # unlike directory permissions, this also blocks root
    first = read_output(start_calibration(tmp_path, tmp_path / "file"))
    assert read_output(start_calibration(tmp_path, tmp_path / "file")) == first


def test_corrupt_calibration_is_measured_again(tmp_path):
    path = tmp_path / "spreadlayer" / calibration.list_cache_paths()[0].name
    path.parent.mkdir()
    path.write_text('{"version": 1, "speeds": {"16": ')
    read_output(start_calibration(tmp_path, tmp_path))
    assert len(json.loads(path.read_text())["speeds"]) == len(calibration.RESOLUTIONS)
