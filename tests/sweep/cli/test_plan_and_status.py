"""`spreadlayer plan` and `spreadlayer status`, the latter on real run files."""

import csv
import subprocess
import sys
from pathlib import Path

import pytest
from flows import save_flow

from spreadlayer.core import simulate
from spreadlayer.core.parameters import Parameters
from spreadlayer.sweep import load_campaign
from spreadlayer.sweep.cost.estimate import estimate_cost


@pytest.fixture
def get_stdout(run_cli):
    """Run a command that must succeed, and return its stdout."""

    def run_successfully(*arguments):
        status, output, _ = run_cli(*arguments)
        assert status == 0
        return output

    return run_successfully


def test_plan_lists_each_run_and_starts_nothing(run_cli):
    Path("c.yaml").write_text("grid: {resolution: [32, 256], duration: [0.1, 0.2]}")
    status, output, errors = run_cli("plan", "c.yaml", "--set", "mass=2")
    assert status == 0
    header, coarse, fine = (line.split() for line in output.splitlines()[:3])
    assert coarse[0] == Parameters(resolution=32, mass=2).run_id
    assert [row[header.index("threads")] for row in (coarse, fine)] == ["1", "2"]
    assert "2 runs into results/c" in output
    assert "with the longest duration" in errors
    assert not Path("results").exists()


def test_plan_csv_has_every_parameter_and_escapes_formulas(get_stdout):
    Path("c.yaml").write_text("runs: [{name: '=1+1, b', mdot: 1d-4, resolution: 48}]")
    (row,) = csv.DictReader(get_stdout("plan", "c.yaml", "--csv").splitlines())
    parameters = Parameters(mdot=1e-4, resolution=48)
    assert row["name"] == "'=1+1, b"
    assert Parameters(**{name: row[name] or None for name in Parameters.model_fields}) == parameters
    assert float(row["seconds"]) == pytest.approx(estimate_cost(parameters).seconds, abs=0.05)


def test_plan_into_a_closed_pipe_prints_no_error(tmp_path):
    (tmp_path / "c.yaml").write_text("inclination: {from: 0, to: 90, count: 2000}")
    arguments = [sys.executable, "-m", "spreadlayer.sweep.cli", "plan", tmp_path / "c.yaml"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline().startswith(b"run_id")
        process.stdout.close()
        assert process.stderr.read() == b""


STATES = """
fixed: {resolution: 16, duration: 2 ms}
runs:
  - {name: complete}
  - {name: partial, inclination: 10}
  - {name: unreadable, inclination: 20}
  - {name: queued, continue_from: partial, duration: 3 ms}
"""


def test_status_distinguishes_the_states(get_stdout):
    Path("c.yaml").write_text(STATES)
    campaign = load_campaign("c.yaml")
    complete, partial, unreadable, _ = campaign.runs
    campaign.run_path(complete.run_id).parent.mkdir(parents=True)
    simulate(complete.parameters, campaign.run_path(complete.run_id))
    shorter = partial.parameters.model_copy(update={"duration": 1e-3})
    simulate(shorter, campaign.run_path(partial.run_id))
    campaign.run_path(unreadable.run_id).write_bytes(b"not HDF5")

    rows = list(csv.DictReader(get_stdout("status", "c.yaml", "--csv").splitlines()))
    assert [row["status"] for row in rows] == [run.name for run in campaign.runs]
    assert [float(row["fraction"]) for row in rows] == pytest.approx([1, 0.5, 0, 0])
    assert unreadable.run_id in rows[2]["reason"]
    assert rows[3]["reason"] == "continues partial (status: partial)"
    text = get_stdout("status", "c.yaml")
    assert "50%  0.001 of 0.002 s" in text
    assert "4 runs in results/c: 1 complete, 1 partial, 1 queued, 1 unreadable" in text


def test_status_shows_a_running_run(get_stdout):
    Path("c.yaml").write_text("fixed: {resolution: 16, duration: 2 ms}")
    campaign = load_campaign("c.yaml")
    (run,), outputs = campaign.runs, []
    campaign.run_path(run.run_id).parent.mkdir(parents=True)

    def record_status(_):
        if not outputs:
            outputs.append(get_stdout("status", "c.yaml"))

    simulate(run.parameters, campaign.run_path(run.run_id), progress=record_status)
    assert "1 run in results/c: 1 running" in outputs[0]


def test_status_shows_the_failure_reason(get_stdout):
    high_accretion = "resolution: 16, duration: 4 ms, mdot: 1, sigma0: 100, turn_on: 0"
    undamped = "courant: 4, viscosity: 0, diffusion: 0, shock_viscosity: 0"
    Path("c.yaml").write_text(f"fixed: {{{high_accretion}, {undamped}}}")
    campaign = load_campaign("c.yaml")
    (run,) = campaign.runs
    campaign.run_path(run.run_id).parent.mkdir(parents=True)
    state = simulate(run.parameters, campaign.run_path(run.run_id))
    text = get_stdout("status", "c.yaml")
    assert state.reason.startswith("broke down at")
    assert state.reason in text
    assert "1 run in results/c: 1 failed" in text


def test_plan_shows_the_initial_file(run_cli, tmp_path):
    path = save_flow(tmp_path / "flow.npz")
    (tmp_path / "c.yaml").write_text("initial_file: [flow.npz, none]")
    assert "flow.npz (" in run_cli("plan", "c.yaml")[1]
    rows = csv.DictReader(run_cli("plan", "c.yaml", "--csv")[1].splitlines())
    assert [row["initial_file"] for row in rows] == [str(path), ""]
