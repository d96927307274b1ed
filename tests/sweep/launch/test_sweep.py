"""`spreadlayer sweep` and plain Snakemake on this machine, with real simulations."""

import os
import pty
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
from studies import UNSTABLE, Study, size_run_for_cpu_time, wait_for_result

from spreadlayer.core import simulate
from spreadlayer.sweep.launch.installed import PROFILES, SNAKEFILE, copy_workflow
from spreadlayer.sweep.launch.slurm.resources import MAX_STALLED_RETRIES

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("sweep")]

RUNS = [{"name": "first"}, UNSTABLE, {"name": "next", "continue_from": "first", "duration": 0.02}]
RESULT_FILES = (
    "runs.csv",
    "catalogue.csv",
    "frequency_luminosity.csv",
    "convergence.csv",
    "report.html",
)
#: A target that omits the report, which takes longest.
GATHERED = "results/.workflow/gathered.json"
FINISH_SIMULATIONS = ("--profile", str(PROFILES / "local"), "--until", "simulate")
CHECKOUT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A campaign swept in a directory with shell metacharacters, with no loadable MPI library."""
    directory = tmp_path_factory.mktemp("sweep") / """it's a "study" $HOME {1}"""
    study = Study(directory, prefix=["env", "MPI4PY_LIBMPI=no-such-library"])
    study.write_campaign(runs=RUNS)
    return study, study.run_sweep("--cores", "2")


@pytest.fixture
def swept(original, tmp_path):
    """A modifiable copy of that campaign."""
    shutil.copytree(original[0].directory, tmp_path / "copy")
    study = Study(tmp_path / "copy")
    study.write_campaign(runs=RUNS)
    copy_workflow(study.directory)
    return study


def list_planned_jobs(study, *options):
    """Return the rules of a dry run, with the run ids of their jobs."""
    output = study.run_command("snakemake", "--profile", "slurm", "--dry-run", *options)
    jobs = {}
    for rule, body in re.findall(r"rule (\w+):\n((?:    .*\n)*)", output):
        jobs.setdefault(rule, set()).update(re.findall(r"run_id=(\S+)", body))
    return jobs


def test_numerical_failure_is_reported_and_other_runs_complete(original):
    study, output = original
    runs = study.read_table("runs.csv").set_index("name")
    assert dict(runs.status) == {"first": "complete", "next": "complete", "doomed": "failed"}
    assert set(study.read_table("catalogue.csv").name) >= {"first", "next"}
    assert all((study.output / name).is_file() for name in RESULT_FILES)
    assert runs.run_id["doomed"] in output
    assert runs.reason["doomed"] in output
    assert "report.html" in output
    assert "\x1b" not in output


def test_only_farm_requires_mpi(original):
    output = original[0].run_command("spreadlayer", "farm", "campaign.yaml", status=2)
    assert "pip install mpich" in output


def test_second_sweep_recomputes_nothing(original):
    study, _ = original
    files = [*study.output.glob("runs/*"), *(study.output / name for name in RESULT_FILES)]
    before = [path.stat().st_mtime_ns for path in files]
    assert "0 of 3 runs to simulate" in study.run_sweep()
    assert [path.stat().st_mtime_ns for path in files] == before


def test_changed_observers_repeat_measurements_but_no_simulation(swept):
    swept.write_campaign(runs=RUNS, observers=[10])
    jobs = list_planned_jobs(swept)
    assert "simulate" not in jobs
    assert jobs["measure"] == set(swept.runs)


def test_only_new_deleted_and_extended_runs_are_simulated(swept):
    first, unstable, child = swept.runs
    swept.get_run_path(unstable).unlink()
    longer = {**RUNS[2], "duration": 0.03}
    new, *_ = swept.write_campaign(runs=[{"inclination": 30}, *RUNS[:2], longer])
    before = swept.get_modification_times()
    assert list_planned_jobs(swept)["simulate"] == {child, unstable, new}
    swept.run_command("snakemake", GATHERED, "--cores", "2")
    assert swept.get_modification_times()[first] == before[first]
    runs = swept.read_table("runs.csv").set_index("run_id")
    assert list(runs.status) == ["complete", "complete", "failed", "complete"]
    assert runs.t_reached_s[child] == pytest.approx(0.03)


def test_deleted_workflow_state_repeats_no_simulation(swept):
    shutil.rmtree(swept.output / ".workflow")
    shutil.rmtree(swept.directory / ".snakemake")
    assert not {"simulate", "farm"} & list_planned_jobs(swept, "--profile", "slurm-mpi").keys()


def test_forceall_keeps_run_files(swept):
    before = swept.get_modification_times()
    marker = f"results/.workflow/simulated/{next(iter(swept.runs))}.json"
    swept.run_command("snakemake", "--cores", "1", "--forceall", marker)
    assert swept.get_modification_times() == before


def test_run_resumes_after_repeated_sigterm_and_sigkill(tmp_path):
    study = Study(tmp_path)
    (run_id,) = study.write_campaign(fixed=size_run_for_cpu_time(3))
    command = ("spreadlayer", "sweep", "campaign.yaml", "--checkpoint-interval", "0.1")

    with study.start_command(*command) as sweep:
        for _ in range(MAX_STALLED_RETRIES + 2):
            process = study.wait_for_simulation(run_id, beyond=study.get_time_reached(run_id))
            process.terminate()
            process.wait()
        study.wait_for_simulation(run_id, beyond=study.get_time_reached(run_id))
        sweep.terminate()
        assert "resumes" in study.wait_for_exit(sweep, status=75)
    assert study.get_status(run_id) == "partial"
    with study.start_command(*command) as sweep:
        study.wait_for_simulation(run_id, beyond=study.get_time_reached(run_id))
        os.killpg(sweep.pid, signal.SIGKILL)
    wait_for_result(lambda: study.get_status(run_id) == "partial")
    study.run_command("snakemake", "--snakefile", str(SNAKEFILE), *FINISH_SIMULATIONS)
    study.assert_as_if_uninterrupted(run_id)


def test_sweep_resumes_after_killed_run_is_completed_externally(tmp_path):
    # Without a profile, Snakemake leaves a lock as well as the flag of an incomplete job.
    command = ("snakemake", GATHERED, "--cores", "2", "--rerun-incomplete")
    study = Study(tmp_path)
    copy_workflow(tmp_path)
    (first,) = study.write_campaign(runs=[size_run_for_cpu_time(1.5)])
    with study.start_command(*command) as sweep:
        study.wait_for_simulation(first)
        os.killpg(sweep.pid, signal.SIGKILL)
    wait_for_result(lambda: study.get_status(first) == "partial")
    simulate(study.runs[first], study.get_run_path(first))
    study.write_campaign(runs=[size_run_for_cpu_time(1.5), {"inclination": 30}])
    study.run_command(*command)
    assert list(study.read_table("runs.csv").status) == ["complete"] * 2


def test_corrupt_and_crashing_runs_are_reported_and_others_catalogued(swept, monkeypatch):
    new, _, corrupt, _ = swept.write_campaign(runs=[{"inclination": 30}, *RUNS])
    swept.get_run_path(corrupt).write_bytes(b"not HDF5")
    (swept.output / "catalogue.csv").unlink()
    crash = f"import os, sys\nif sys.orig_argv[4:6] == ['simulate', '{new}']: os._exit(9)"
    (swept.directory / "sitecustomize.py").write_text(crash)
    monkeypatch.setenv("PYTHONPATH", str(swept.directory), prepend=os.pathsep)
    output = swept.run_sweep(status=1)
    assert re.search(f"2 of 4 runs could not be finished:\n  {new}.*\n.*{corrupt}.h5", output)
    assert swept.get_run_path(corrupt).read_bytes() == b"not HDF5"
    assert set(swept.read_table("catalogue.csv").name) == {"first", "next"}


def test_terminal_shows_progress_and_time_left(tmp_path):
    study = Study(tmp_path)
    study.write_campaign(fixed=size_run_for_cpu_time(60))
    controller, terminal = pty.openpty()
    command = ["env", "TERM=xterm", "COLUMNS=120", "spreadlayer", "sweep", "campaign.yaml"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=terminal, start_new_session=True) as sweep:
        os.close(terminal)
        output = b""
        while not re.search(rb"%.*1 running, about [\d.]+ \w+ left", output):
            output += os.read(controller, 4096)
        os.killpg(sweep.pid, signal.SIGINT)
    os.close(controller)
    assert sweep.returncode == 75
    assert study.get_status(*study.runs) == "partial"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("fixed: {mdot: 1e-3, mdot: 1e-4}", "mdot"),
        ("output: 'a{b}'", "braces"),
        ("output: 'results/<name>'", "<name>"),
    ],
)
def test_invalid_campaign_gives_one_error_message_through_snakemake(tmp_path, text, expected):
    copy_workflow(tmp_path)
    (tmp_path / "bad.yaml").write_text(text)
    output = Study(tmp_path).run_command("snakemake", "-c1", "--configfile", "bad.yaml", status=2)
    assert output.startswith("spreadlayer: ")
    assert "bad.yaml" in output
    assert expected in output


def test_clone_defaults_to_demo_and_configfile_replaces_it(tmp_path):
    for name in ("Snakefile", "workflows", "slurm"):
        (tmp_path / name).symlink_to(CHECKOUT / name)
    study = Study(tmp_path)
    assert len(list_planned_jobs(study)["simulate"]) == 8
    (run_id,) = study.write_campaign()
    (tmp_path / "campaign.yaml").rename(tmp_path / "other.yaml")
    assert list_planned_jobs(study, "--configfile", "other.yaml")["simulate"] == {run_id}
    assert not (tmp_path / "results").exists()
