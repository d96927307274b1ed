"""The farm under the real mpiexec of both libraries, on this machine."""

import os
import re
import signal
import sys
import time

import pytest
from studies import UNSTABLE, Study, size_run_for_cpu_time, wait_for_result

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.launch.mpi import launchers
from spreadlayer.sweep.launch.output_locks import lock_sweep

pytestmark = [pytest.mark.mpi, pytest.mark.slow]

FARM = ("spreadlayer", "farm", "campaign.yaml")


@pytest.fixture
def study(tmp_path, libraries):
    return Study(tmp_path / 'a "farm\'s" directory')


def parse_starts(printed):
    """Return the rank and run id of each start, in order."""
    return re.findall(r"rank (\d+) starts (?:.* \()?([^\s()]+)", printed)


def test_single_rank_runs_longest_first_and_parents_before_children(study):
    runs = [
        {"name": "parent", "duration": 0.002},
        {"inclination": 10, "duration": 0.004},
        {"continue_from": "parent", "duration": 0.008},
    ]
    parent, middle, child = study.write_campaign(runs=runs)
    printed = study.run_command(*FARM)
    assert [run_id for _, run_id in parse_starts(printed)] == [parent, child, middle]
    assert {study.get_status(run_id) for run_id in study.runs} == {"complete"}


def test_more_ranks_than_runs_with_a_breakdown(study):
    stable, unstable = study.write_campaign(runs=[{"mdot": 1e-4}, UNSTABLE])
    printed = study.run_command("mpiexec", "-n", "3", *FARM)
    assert len({rank for rank, _ in parse_starts(printed)}) == 2
    assert (study.get_status(stable), study.get_status(unstable)) == ("complete", "failed")
    assert not parse_starts(study.run_command("mpiexec", "-n", "2", *FARM))
    study.assert_as_if_uninterrupted(stable)


def test_idle_rank_takes_remaining_runs_and_crashes_lose_no_run(study):
    long, *short = study.write_campaign(runs=[size_run_for_cpu_time(2), {"inclination": [10, 20]}])
    with study.start_command("mpiexec", "-n", "2", *FARM, "--checkpoint-interval", "0.1") as farm:
        process = study.wait_for_simulation(long)
        process.suspend()
        wait_for_result(lambda: all(study.get_status(run_id) == "complete" for run_id in short))
        assert process.parent().cpu_percent(interval=1) < 25  # a blocking MPI call uses 100%
        process.kill()
        wait_for_result(lambda: "it will be resumed" in study.read_output())
        study.wait_for_simulation(long).parent().kill()
        printed = study.wait_for_exit(farm, status=None)
    assert sorted(rank for rank, _ in parse_starts(printed)[:3]) == ["0", "1", "1"]
    study.run_command("mpiexec", "-n", "2", *FARM)
    study.assert_as_if_uninterrupted(long)


def test_ranks_blocked_on_disk_do_not_time_out(study):
    logs = [
        study.output / f"logs/simulate/{run}.log"
        for run in study.write_campaign(grid={"mdot": [0, 1]})
    ]
    logs[0].parent.mkdir(parents=True)
    for log in logs:
        os.mkfifo(log)  # opening it blocks until there is a reader
    with study.start_command(
        "mpiexec", "-n", "2", *study.build_short_timeout_farm_command()
    ) as farm:
        wait_for_result(lambda: parse_starts(study.read_output()))
        time.sleep(8)
        readers = [os.open(log, os.O_RDONLY | os.O_NONBLOCK) for log in logs]
        assert "does not respond" not in study.wait_for_exit(farm)
    for reader in readers:
        os.close(reader)


def test_invalid_campaign_is_reported_once(study):
    (study.directory / "campaign.yaml").write_text("grid: {mdott: 1}")
    assert study.run_command("mpiexec", "-n", "3", *FARM, status=2).count("spreadlayer: ") == 1


def test_farm_is_rejected_while_a_sweep_is_running(study):
    study.write_campaign()
    with lock_sweep(study.output):
        printed = study.run_command("mpiexec", "-n", "2", *FARM, status=2)
    assert printed.count("a sweep is running") == 1
    assert not (study.output / "runs").exists()


def test_initialisation_times_out_if_a_rank_never_joins(study):
    join = (
        "from spreadlayer.sweep.launch.mpi.farm import world;"
        "world.START_TIMEOUT_S = 2; world.join_world()"
    )
    absent = ("-n", "1", "sleep", "100")
    printed = study.run_command(
        "mpiexec", "-n", "1", sys.executable, "-c", join, ":", *absent, status=None
    )
    assert "MPI initialisation timed out" in printed


@pytest.mark.parametrize("threads", [1, 2])
def test_open_mpi_binding_is_reported_or_disabled_and_a_stop_exits_with_75(
    study, libraries, threads
):
    study.prefix = libraries["Open MPI"]
    launcher = "mpiexec" if threads == 1 else launchers.add_core_options("mpiexec", threads)
    (run_id,) = study.write_campaign(fixed={"resolution": 132, "duration": 1})
    with study.start_command(*launcher.split(), "-n", "1", *FARM) as farm:
        process = study.wait_for_simulation(run_id)
        assert process.cmdline()[6:8] == ["--threads", str(threads)]
        farm.send_signal(signal.SIGUSR1)
        printed = study.wait_for_exit(farm, status=75)
    assert ("its rank is bound to one" in printed) == (threads == 1)


def test_mpiexec_of_another_library_is_rejected(libraries):
    assert launchers.choose_launcher("mpiexec") == "mpiexec"
    with pytest.raises(SpreadlayerError, match="cannot start MPICH, since it belongs to another"):
        launchers.choose_launcher("mpiexec.openmpi")
