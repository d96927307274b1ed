"""`spreadlayer plan` with existing runs, and its notes on likely mistakes."""

import csv
from pathlib import Path

import pytest

from spreadlayer.core import simulate
from spreadlayer.sweep import load_campaign
from spreadlayer.sweep.analysis.refinement import forecast
from spreadlayer.sweep.campaign.preflight import find_unstartable_runs, resolve_workflow_output
from spreadlayer.sweep.cost import workload


def simulate_campaign(text):
    Path("c.yaml").write_text(text)
    campaign = load_campaign("c.yaml")
    for run in campaign.runs:
        parent = campaign.run_path(run.parent) if run.parent else None
        simulate(run.parameters, campaign.run_path(run.run_id), start_from=parent)


def test_cost_covers_only_the_remaining_work(run_cli):
    simulate_campaign("{resolution: 16, duration: 1 ms}")
    assert "Nothing is left to simulate" in run_cli("plan", "c.yaml")[1]

    added = ("--set", "resolution=[16, 20]")
    both = run_cli("plan", "c.yaml", *added)[1].splitlines()
    alone = run_cli("plan", "c.yaml", "--set", "resolution=20", "--set", "output=new")[
        1
    ].splitlines()
    assert both[-4].startswith("1 run left")
    assert both[-3:] == alone[-3:]
    assert both[1].endswith("100%")

    longer = run_cli("plan", "c.yaml", *added, "--set", "duration=4 ms", "--csv")[1]
    for row, fraction in zip(csv.DictReader(longer.splitlines()), (0.75, 1), strict=True):
        assert float(row["seconds_left"]) == pytest.approx(
            fraction * float(row["seconds"]), abs=0.1
        )


FAMILY = """
fixed: {{resolution: 16, snapshot_interval: 1 ms}}
runs:
  - {{name: on, duration: {} ms}}
  - {{name: off, continue_from: on, duration: 2.7 ms, mdot: 0}}
  - {{name: again, continue_from: off, duration: 2.8 ms, mdot: 1e-3}}
"""


def test_shortened_parent_is_reported_with_a_valid_duration(run_cli):
    simulate_campaign(FAMILY.format(2.5))
    assert run_cli("plan", "c.yaml")[2] == ""

    Path("c.yaml").write_text(FAMILY.format(1.2))
    first, second = run_cli("plan", "c.yaml")[2].splitlines()
    assert "off cannot start: its parent on has already run to 0.0025 s" in first
    assert "duration to 0.001 s" in first
    assert "again cannot start: it continues off" in second
    status = run_cli("status", "c.yaml")[1]
    assert "1 complete, 2 stranded" in status
    assert "has no snapshot at 0.0012 s" in status

    for duration in (2.6, 1):
        Path("c.yaml").write_text(FAMILY.format(duration))
        assert find_unstartable_runs(load_campaign("c.yaml")) == {}
    simulate_campaign(FAMILY.format(1))


@pytest.mark.parametrize(
    ("text", "has_note"),
    [
        ("inclination: [30, 70]", True),
        ("inclination: [30, 70]\nobservers: 60", False),
        ("inclination: 0", False),
    ],
)
def test_inclination_without_observers_gives_a_note(run_cli, text, has_note):
    Path("c.yaml").write_text(text)
    assert ("write observers: [30, 70]" in run_cli("plan", "c.yaml")[2]) == has_note


def test_model_is_printed_with_its_defaults(run_cli):
    Path("c.yaml").write_text("{mdot: 1e-8, sigma0: 3e3, turn_on: 0}")
    expected = (
        "\nmodel: steady, which sets\n  equations: complete\n  drag_coefficient: 1e-4\n"
        "  depletion_time: 0.03 s\n  keep_background: true\n  duration: 0.2 s\n\n"
    )
    assert expected in run_cli("plan", "c.yaml")[1]


def test_luminosity_is_shown_with_its_rate(run_cli):
    Path("c.yaml").write_text("luminosity: 0.1 Edd")
    assert "L = 0.1 Edd" in run_cli("plan", "c.yaml")[1]


@pytest.mark.parametrize("output", ["results/<name>", "<logs>", "a{b}", "a}"])
def test_output_with_snakemake_syntax_is_rejected(run_cli, output):
    Path("c.yaml").write_text("resolution: 16")
    status, _, errors = run_cli("plan", "c.yaml", "--set", f"output={output}")
    assert status == 2
    assert "c.yaml: output: Snakemake reads" in errors


def test_other_special_characters_in_output_are_accepted(tmp_path, monkeypatch):
    (tmp_path / "<above>").mkdir()
    monkeypatch.chdir(tmp_path / "<above>")
    Path("c.yaml").write_text("resolution: 16")
    for output in ("L<0.1>Edd", Path("inside").absolute()):
        resolved = resolve_workflow_output(load_campaign("c.yaml", {"output": output}))
        assert resolved == Path(Path(output).name)


def test_converge_lists_the_points_and_their_forecast(run_cli):
    Path("c.yaml").write_text("{mdot: [1e-8, 2e-8], converge: {tolerance: 1%, max_resolution: 64}}")
    output = run_cli("plan", "c.yaml", "--set", "resolution=[32, 64]", "--cores", "128")[1]
    assert (output.count("_n32_"), output.count("_n64_")) == (2, 0)
    assert "2 points into" in output and "on 128 cores" in output
    assert "Expected 95% intervals" in output and "2 stopped by max_resolution" in output
    assert (
        "No interval is expected" in run_cli("plan", "c.yaml", "--set", "converge.max_cpu=1 s")[1]
    )
    assert run_cli("plan", "c.yaml", "--cores", "0")[0] == 2


def forecast_text(text):
    Path("c.yaml").write_text(text)
    campaign = load_campaign("c.yaml")
    return forecast.forecast_campaign(campaign, [point.parameters for point in campaign.points])


def test_forecast_follows_the_tolerance_and_the_replicas():
    text = "mdot: 2e-8\nreplicas: {}\nconverge: {{tolerance: {}, rms_tolerance: 90%}}"
    cases = (2, 0.15), (2, 0.04), (32, 0.04)
    loose, tight, parallel = (forecast_text(text.format(*case)) for case in cases)
    assert tight.half_widths[0][0] < loose.half_widths[0][0] <= 0.15
    assert tight.workload.cpu_s > 2 * loose.workload.cpu_s
    assert tight.workload.disk_mb > loose.workload.disk_mb
    assert parallel.workload.estimate_wall_time(128) < tight.workload.estimate_wall_time(128) / 2


def test_forecast_of_many_points_respects_max_total_cpu():
    rates = "{from: 1e-8, to: 3e-8, count: 100}"
    result = forecast_text(f"{{mdot: {rates}, converge: {{max_total_cpu: 10 h}}}}")
    assert result.point_counts == {"max_total_cpu": 100}
    assert 0.3 < (result.workload.cpu_s - result.workload.overhead_s) / 36000 < 1.7


def test_wall_time_is_bounded_by_the_cores_and_by_the_longest_job_of_each_round():
    def build_job(wall_s, threads, count):
        return workload.Job(wall_s - workload.JOB_START_S, threads, 0, count)

    load = workload.Workload([[build_job(100, 1, 8)], [build_job(50, 4, 1)]], 0, 0, 0)
    times = [load.estimate_wall_time(cores) - load.driver_s for cores in (1, 4, 8, 999)]
    assert times == [1000, 250, 150, 150]


def test_analysis_of_relativistic_bands_is_in_the_cpu_time(run_cli):
    def get_total(observers):
        Path("c.yaml").write_text(f"{{resolution: 16, duration: 2, observers: {observers}}}")
        return run_cli("plan", "c.yaml")[1].splitlines()[-3].partition("of which ")[2].split()[:2]

    bands = ", ".join(f"{{colatitude: 60, relativistic: true, band: [{n}, 30]}}" for n in (2, 5, 9))
    assert (get_total("60")[1], get_total(f"[{bands}]")[1]) == ("s", "min")
