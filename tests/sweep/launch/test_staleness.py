"""A result is recomputed if and only if its inputs, its settings or its source have changed."""

import argparse
import os
import random
import re
import shutil
import subprocess
import sys
import threading
import time
from contextlib import chdir, suppress
from pathlib import Path

import pandas as pd
import pytest
from astropy.table import Table
from converge_study import run_reference_study
from studies import Study, wait_for_result

import spreadlayer
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep import load_campaign, plot
from spreadlayer.sweep.catalogue import caching
from spreadlayer.sweep.catalogue.loading import load_runs
from spreadlayer.sweep.cli import main
from spreadlayer.sweep.io import cache
from spreadlayer.sweep.launch import output_locks, session, stages, steps
from spreadlayer.sweep.launch.completion_markers import CompletionMarkerStore
from spreadlayer.sweep.launch.installed import copy_workflow
from spreadlayer.sweep.launch.job_plan import JobPlan
from spreadlayer.sweep.presentation.tables.stability_summary import write_stability

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("staleness")]

LAYER = {
    "duration": 0.06, "sigma0": 1e4, "drag_coefficient": 1e-4, "depletion_time": 0.004,
    "keep_background": True, "turn_on": 0.001, "sample_interval": 2e-4, "tracer": False,
    "equations": "complete",
}  # fmt: skip
RATES = [2e-8, 4e-8, 8e-8]
#: What a user may change between sweeps, in the file or with --set.
SETTINGS = ((), ("steady_min_hz=1500",), ("distance_kpc=3",), ("mdot=[2e-8, 8e-8]",))
#: These differ between two simulations of one run.
TIMING_COLUMNS = ["wall_s", "cpu_s", "next_step_cpu_s"]


def run_sweep(*settings, target="derived", before_step=lambda: None):
    """Run in this process the steps without a marker, as Snakemake does, up to a stage `target`."""
    plan = session.build_plan(load_campaign("campaign.yaml", settings))
    markers, executed_steps = CompletionMarkerStore(plan), []
    jobs = [(markers.get_run_marker_path(run_id), "simulate", run_id) for run_id in plan.tasks]
    jobs += [(markers.get_measure_marker_path(batch), "measure", batch) for batch in plan.batches]
    jobs += [(markers.get_stage_marker_path("gathered"), "gather", None)]
    if target == "derived":
        jobs += [(markers.get_stage_marker_path("derived"), "converge", None)]
    with session.open_sweep(plan):
        for _, step, run_id in [job for job in jobs if not job[0].exists()]:
            before_step()
            steps.STEPS[step](plan, argparse.Namespace(run_id=run_id, threads=1, supervised=False))
            executed_steps.append(step)
        return session.print_sweep_summary(plan), executed_steps


def run_command(*arguments):
    with pytest.raises(SystemExit) as exit_info:
        main(list(arguments))
    return exit_info.value.code or 0


def run_gather(*settings):
    run_command("gather", "campaign.yaml", "--no-report", *(f"--set={text}" for text in settings))


def snapshot_output():
    paths = Path("results").rglob("*")
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in paths if path.is_file()}


def check_dry_run(*settings):
    before = snapshot_output()
    plan = session.build_plan(load_campaign("campaign.yaml", settings), dry_run=True)
    with session.open_sweep(plan, dry_run=True):
        assert snapshot_output() == before


def check_second_sweep(*settings):
    before = snapshot_output()
    with pytest.raises(SpreadlayerError, match="a sweep is running"):
        run_sweep(*settings)
    # The heartbeat rewrites the claim, and a plan may record the digest of a run.
    after = snapshot_output()
    assert all(after[path] == before[path] for path in before if path.parent.suffix != ".lock")


def shift_mtimes(pattern, seconds):
    for path in Path("results").glob(pattern):
        os.utime(path, (time.time() + seconds,) * 2)


def edit_campaign(**changes):
    Study(Path.cwd()).write_campaign(**{"grid": {"mdot": RATES}, "fixed": LAYER} | changes)


def read_tables(directory):
    study = Study(directory)
    plan = JobPlan.from_campaign(load_campaign("campaign.yaml"))
    names = [*stages.list_stage_files("gathered", plan), *stages.list_stage_files("derived", plan)]
    results = {name: (study.output / name).read_bytes() for name in names}
    for name in ("runs.csv", "convergence.csv", "convergence.ecsv"):
        table = pd.read_csv(study.output / name, comment="#" if name.endswith(".ecsv") else None)
        results[name] = table.drop(columns=TIMING_COLUMNS, errors="ignore").to_csv()
    return results


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("simulated"))
    study.write_campaign(grid={"mdot": RATES}, fixed=LAYER)
    study.simulate_all()
    return study.directory


@pytest.fixture(scope="module")
def reference(simulated, tmp_path_factory):
    """For each choice of settings, a directory after a single sweep, and its tables."""
    results = {}
    for settings in SETTINGS:
        directory = shutil.copytree(simulated, tmp_path_factory.mktemp("fresh") / "study")
        with chdir(directory):
            assert run_sweep(*settings)[0] == 0
            results[settings] = directory, read_tables(directory)
    assert len({files["steady.csv"] for _, files in results.values()}) == len(SETTINGS)
    return results


@pytest.fixture
def directory(reference, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(reference[()][0], tmp_path / "study"))
    return Path.cwd()


def increment_digit(path, rng):
    content = bytearray(path.read_bytes())
    if indices := [i for i, byte in enumerate(content) if byte in b"12345678"]:
        content[rng.choice(indices)] += 1
    path.write_bytes(content)


def truncate_file(path, rng):
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[: rng.randrange(4)]))


def delete_file(path, rng):
    path.unlink()


def run_sweep_beside_other_command(rng):
    """Start a random command before one of the steps of a sweep."""
    commands = [None] * rng.randrange(5) + [
        rng.choice([run_gather, check_dry_run, check_second_sweep])
    ]

    def start_next_command():
        if commands and (command := commands.pop(0)):
            command(*rng.choice(SETTINGS))

    run_sweep(*rng.choice(SETTINGS), before_step=start_next_command)


def apply_random_change(rng):
    """Run a command with random settings, shift a clock, or corrupt or delete a random file."""
    patterns = ["*.*", "*.*", "measurements/*", ".workflow/**/*", "runs/*"]
    commands = [
        lambda: run_sweep(*rng.choice(SETTINGS), target=rng.choice(["gathered", "derived"])),
        lambda: run_sweep_beside_other_command(rng),
        lambda: run_gather(*rng.choice(SETTINGS)),
        lambda: check_dry_run(*rng.choice(SETTINGS)),
        lambda: shift_mtimes(rng.choice(patterns), rng.choice([-1200, 1200])),
    ]
    kind = rng.choice([*commands, *patterns])
    if callable(kind):
        return kind()
    if paths := sorted(path for path in Path("results").glob(kind) if path.is_file()):
        rng.choice([increment_digit, truncate_file, delete_file])(rng.choice(paths), rng)


def check_accepted_tables(expected):
    """Tables that `compare` and `plot` accept are current, or report a missing or corrupt run."""
    with suppress(SpreadlayerError):
        output = stages.find_current_tables(Path("campaign.yaml"))
        if set(load_runs(output).status) == {"complete"}:
            assert (output / "steady.csv").read_bytes() == expected["steady.csv"]


@pytest.mark.parametrize("seed", range(10))
def test_sweep_after_random_changes_gives_reference_tables_or_reports_corrupt_run(
    seed, reference, directory, capsys
):
    rng = random.Random(seed)
    for _ in range(5):
        apply_random_change(rng)
        check_accepted_tables(reference[()][1])
    capsys.readouterr()
    settings = rng.choice(SETTINGS[:2])
    if run_sweep(*settings)[0] != 0:
        stderr = capsys.readouterr().err
        reported_paths = [path for path in Path("results/runs").glob("*.h5") if path.name in stderr]
        assert reported_paths
        for path in reported_paths:
            path.unlink()
        assert run_sweep(*settings)[0] == 0
    assert read_tables(directory) == reference[settings][1]


def test_repeated_gather_prints_the_same_summary_without_pandas(directory, capsys):
    Path("results/.workflow/summary.json").unlink()
    run_gather()
    code = "import sys; sys.modules['pandas'] = None\nimport spreadlayer.sweep.cli as c; c.main()"
    command = [sys.executable, "-c", code, "gather", "campaign.yaml", "--no-report"]
    assert subprocess.check_output(command, text=True) == capsys.readouterr().out != ""


def test_sweep_reverts_override_of_gather(reference, directory):
    run_gather(*SETTINGS[1])
    assert read_tables(directory) == reference[SETTINGS[1]][1]
    run_sweep()
    assert read_tables(directory) == reference[()][1]


@pytest.mark.parametrize("name", ["steady.csv", "relation.tex"])
def test_truncated_table_is_rebuilt(name, reference, directory):
    truncate_file(Path("results", name), random.Random(0))
    run_sweep()
    assert read_tables(directory) == reference[()][1]


def test_corrupt_measurement_is_recomputed(reference, directory):
    for path in Path("results/measurements").iterdir():
        text = path.read_text()
        assert '"luminosity_erg_s": [' in text
        path.write_text(text.replace('"luminosity_erg_s": [', '"luminosity_erg_s": [1'))
    Path("results/catalogue.csv").unlink()
    run_gather()
    assert read_tables(directory) == reference[()][1]


def test_changed_source_repeats_analysis_but_no_simulation(directory, monkeypatch):
    assert run_sweep() == (0, [])
    before = {path: path.read_bytes() for path in Path("results/measurements").iterdir()}
    monkeypatch.setattr(cache, "compute_source_digest", lambda *arguments: "edited")
    assert run_sweep() == (0, [*["measure"] * len(RATES), "gather", "converge"])
    assert all(path.read_bytes() != content for path, content in before.items())


def copy_with_reversed_mtimes(source, target):
    """Copy like `cp -r`, in the worst order: each output ends up older than its inputs."""
    shutil.copytree(source, target)
    for path in target.rglob("*"):
        mtime_ns = 2 * 10**18 - path.stat().st_mtime_ns
        os.utime(path, ns=(mtime_ns, mtime_ns))
    return target


def list_rules_after_edit(study, package, *source_files):
    """Append a comment to each source file of `package`, and return the rules of a dry run."""
    for name in source_files:
        path = package / "sweep" / name
        comment = "/* edited */" if path.suffix == ".css" else "# edited"
        path.write_text(f"{path.read_text()}{comment}\n")
    return set(re.findall(r"(?:rule|checkpoint) (\w+):", study.run_sweep("--dry-run"))) - {"all"}


@pytest.fixture
def package(tmp_path, monkeypatch):
    """An editable copy of spreadlayer, which subprocesses import."""
    copy = shutil.copytree(Path(spreadlayer.__file__).parent, tmp_path / "site" / "spreadlayer")
    monkeypatch.setenv("PYTHONPATH", str(copy.parent), prepend=os.pathsep)
    return copy


def test_copied_directory_keeps_its_measurements(reference, tmp_path, monkeypatch):
    monkeypatch.chdir(copy_with_reversed_mtimes(reference[()][0], tmp_path / "copy"))
    monkeypatch.setattr(caching, "measure_open_run", lambda *_: pytest.fail("measured again"))
    assert run_sweep() == (0, [])
    Path("results/catalogue.csv").unlink()
    run_gather()
    assert read_tables(Path.cwd()) == reference[()][1]


def test_source_edit_in_copied_directory_repeats_only_the_rules_in_its_scope(package, tmp_path):
    original = Study(shutil.copytree(run_reference_study().directory, tmp_path / "original"))
    original.run_sweep()
    study = Study(copy_with_reversed_mtimes(original.directory, tmp_path / "copy"))
    assert list_rules_after_edit(study, package, "cli/__init__.py", "launch/steps.py") == set()
    stylesheet = "presentation/report/templates/report.css"
    assert list_rules_after_edit(study, package, stylesheet) == {"report"}
    formatter = "presentation/tables/__init__.py"
    assert list_rules_after_edit(study, package, formatter) == {"derive_tables", "report"}
    assert list_rules_after_edit(study, package, "timing/__init__.py") >= {"plan_round", "gather"}


def test_flipped_bit_fails_sweep_until_run_file_is_restored(reference, directory, capsys):
    path = min(Path("results/runs").glob("*.h5"))
    content, before = bytearray(path.read_bytes()), shutil.copy2(path, "before.h5")
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    shutil.copystat(before, path)
    assert run_sweep()[0] == 1
    assert "remove it and simulate again" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main(["status", "campaign.yaml"])
    assert "2 complete, 1 unreadable" in capsys.readouterr().out
    assert list(Study(directory).read_table("runs.csv").status).count("unreadable") == 1
    shutil.copy2(before, path)
    assert run_sweep() == (0, ["measure", "gather", "converge"])
    assert read_tables(directory) == reference[()][1]


def test_snakemake_is_idle_after_gather_and_rebuilds_truncated_table(
    simulated, reference, tmp_path
):
    study = Study(shutil.copytree(simulated, tmp_path / "study"))
    study.run_command("spreadlayer", "gather", "campaign.yaml")
    assert "Nothing to be done" in study.run_sweep("--dry-run")
    table = study.output / "relation.csv"
    table.write_bytes(table.read_bytes().splitlines(keepends=True)[0])
    study.run_sweep()
    assert (study.output / "relation.csv").read_bytes() == reference[()][1]["relation.csv"]
    assert "rule measure" not in (study.output / "logs/snakemake.log").read_text()


def test_snakemake_updates_named_target_despite_clock_skew_and_dry_run_changes_nothing(directory):
    study = Study(directory)
    copy_workflow(directory)
    with Path("Snakefile").open("a") as file:
        file.write(
            "\nrule copy:\n    input: 'results/qpo_table.csv'\n    output: 'copy.csv'\n"
            "    shell: 'cp {input} {output}'\n"
        )
    shutil.copy("results/qpo_table.csv", "copy.csv")
    edit_campaign(grid={"mdot": [2e-8, 8e-8]})
    shutil.rmtree("results/.workflow/simulated")
    shift_mtimes(".workflow/measured/*", 1200)
    before = snapshot_output()
    with output_locks.lock_sweep(Path("results")):
        planned = study.run_sweep("--dry-run", "--set", "window=30ms")
        assert set(re.findall(r"rule (\w+):", planned)) == {
            "measure",
            "gather",
            "derive_tables",
            "report",
            "all",
        }
        assert "a sweep is running" in study.run_command("snakemake", "-c1", status=2)
    assert snapshot_output() == before
    study.run_command("snakemake", "--profile", "cluster_profiles/local", "copy.csv")
    assert set(pd.read_csv("copy.csv").run_id) == set(load_campaign("campaign.yaml").by_id)


def test_second_sweep_is_refused_until_the_first_is_killed(directory, capsys):
    code = (
        "import pathlib, sys; from spreadlayer.sweep.launch.output_locks import lock_sweep\n"
        "with lock_sweep(pathlib.Path('results')): print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as first:
        first.stdout.readline()
        assert run_command("sweep", "campaign.yaml", "--set", "distance_kpc=3") == 2
        assert f"a sweep is running (process {first.pid} " in capsys.readouterr().err
        first.kill()
    assert run_sweep() == (0, [])


def test_stage_restores_tables_that_a_concurrent_gather_replaced(reference, directory):
    Path("results/relation.csv").unlink()
    assert run_sweep(before_step=lambda: run_gather(*SETTINGS[2])) == (0, ["converge"])
    assert read_tables(directory) == reference[()][1]


def test_gather_waits_for_the_stage_that_is_writing(reference, directory, capsys):
    gather = threading.Thread(target=run_gather, args=SETTINGS[2])
    with output_locks.lock_tables(Path("results")):
        gather.start()
        wait_for_result(lambda: "waiting for process" in capsys.readouterr().err)
        assert read_tables(directory) == reference[()][1]
    gather.join()
    assert read_tables(directory) == reference[SETTINGS[2]][1]


def test_run_that_changes_during_a_stage_leaves_it_stale(directory, monkeypatch):
    write_tables = stages.gathering.write_gathered_tables
    path = min(Path("results/runs").glob("*.h5"))
    path.rename("run.h5")

    def write_tables_and_restore_run(measured):
        write_tables(measured)
        Path("run.h5").rename(path)

    with monkeypatch.context() as patch:
        patch.setattr(stages.gathering, "write_gathered_tables", write_tables_and_restore_run)
        stages.run_stage("gathered", session.build_plan(load_campaign("campaign.yaml")))
    assert run_sweep() == (0, ["gather", "converge"])


@pytest.mark.parametrize(
    ("changes", "cause", "command"),
    [
        ({"analysis": {"distance_kpc": 5}}, "distance_kpc has changed", "gather"),
        ({"observers": [80]}, "observers has changed", "gather"),
        ({"grid": {"mdot": [2e-8, 5e-8]}}, "mdot has changed", "sweep"),
    ],
)
def test_compare_and_plot_refuse_stale_tables(changes, cause, command, directory, capsys):
    Path("qpos.csv").write_text("luminosity_erg_s,freq_hz\n6e37,500\n7e37,520\n")
    edit_campaign(**changes)
    expected = f"since {cause}; run `spreadlayer {command} campaign.yaml`"
    assert run_command("compare", "campaign.yaml", "qpos.csv") == 2
    assert expected in capsys.readouterr().err
    for source in ("campaign.yaml", load_campaign("campaign.yaml")):
        with pytest.raises(SpreadlayerError, match=expected):
            plot(source)
    assert run_command("compare", "results", "qpos.csv") == 0
    run_gather()
    assert stages.find_current_tables(Path("campaign.yaml")).samefile("results")


def test_every_ecsv_file_records_the_settings(directory):
    run_gather("rms_floor=2e-4")
    paths = list(Path("results").glob("*.ecsv"))
    assert {"catalogue", "steady", "qpo_table"} <= {path.stem for path in paths}
    for metadata in (Table.read(path).meta for path in paths):
        assert metadata["analysis"]["rms_floor"] == 2e-4
        assert [observer["colatitude_deg"] for observer in metadata["observers"]] == [45]


def test_report_is_listed_and_accepts_comparison_only_while_current(directory, capsys):
    Path("qpos.csv").write_text("luminosity_erg_s,freq_hz\n6e37,500\n7e37,520\n")
    edit_campaign(grid={"mdot": RATES[:1]})
    run_gather()
    assert run_command("compare", "campaign.yaml", "qpos.csv") == 0
    assert run_command("gather", "campaign.yaml") == 0
    assert "report.html" in capsys.readouterr().out
    page = Path("results/report.html").read_text()
    assert "comparison.csv" in page
    assert "out of date" not in page
    run_gather()
    assert "report.html" in capsys.readouterr().out
    run_gather("distance_kpc=3")
    assert "report.html" not in capsys.readouterr().out


def test_stale_on_demand_tables_are_moved_to_outdated(directory, capsys):
    Path("qpos.csv").write_text("luminosity_erg_s,freq_hz\n6e37,500\n7e37,520\n")
    one_star = "mdot=2e-8"
    run_gather()
    with pytest.raises(SystemExit):
        main(["compare", "campaign.yaml", "qpos.csv"])
    compared = Path("results/comparison.csv").read_bytes()
    run_gather()
    assert Path("results/comparison.csv").read_bytes() == compared
    run_gather(one_star)
    assert not Path("results/comparison.csv").exists()
    assert Path("results/outdated/comparison.csv").read_bytes() == compared
    assert "comparison.csv is out of date" in capsys.readouterr().err

    tilted = (one_star, "inclination=10")  # quick, since a tilted layer has no stability analysis
    write_stability(load_campaign("campaign.yaml", tilted))
    run_gather(*tilted)
    assert Path("results/stability.csv").exists()
    with pytest.raises(SpreadlayerError, match=r"run `spreadlayer stability campaign\.yaml`"):
        plot("campaign.yaml", "wave")
    run_sweep()
    assert not Path("results/stability.csv").exists()
