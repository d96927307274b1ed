"""Campaigns on two real nodes with accounts and limits.

The first test kills a node, and the last one checks the results. The others run meanwhile, since
the dead node's locks take a minute to expire.
"""

import os
import re
import shutil
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from slurm_cluster import (
    build_simulation_command,
    create_cluster_study,
    set_poll_interval,
    suspend_after_checkpoint,
    wrap_program,
)
from studies import RELEASED_INIT, UNSTABLE, Study, size_run_for_cpu_time, wait_for_result

from spreadlayer.core.storage.run_file.status import read_stored_header
from spreadlayer.sweep.launch.slurm.commands import MARGIN_BOUNDS

pytestmark = [pytest.mark.cluster, pytest.mark.slow, pytest.mark.xdist_group("accounting")]

SWEEP = ("spreadlayer", "sweep", "campaign.yaml", "--profile")
TWO_RUNS = {"inclination": [0, 10]}
TWO_NODES = ("--set-resources", "farm:nodes=2")


@pytest.fixture(scope="module")
def workflows_after_node_failure(accounting_cluster, libraries, tmp_path_factory):
    """Three workflows, each of which had a run on node2 when that lost power."""
    routes = {
        "slurm": ("slurm", "", ()),
        "MPICH, srun": ("slurm-mpi", "", libraries["MPICH"]),
        "Open MPI, mpiexec": ("slurm-mpi", "farm_launcher: mpiexec", libraries["Open MPI"]),
    }
    workflows = {}
    with ExitStack() as stack:
        accounting_cluster.run_on_login(
            "scontrol", "update", "NodeName=node1", "State=DRAIN", "Reason=test"
        )
        for route, (profile, launcher, library) in routes.items():
            directory = tmp_path_factory.mktemp("crash")
            study = create_cluster_study(
                accounting_cluster, directory, f"account: stars\n{launcher}", library
            )
            runs = study.write_campaign(
                fixed=size_run_for_cpu_time(2), grid={} if profile == "slurm" else TWO_RUNS
            )
            workflow = stack.enter_context(
                study.start_command(*build_simulation_command(profile, *TWO_NODES))
            )
            hosts = {
                Path(f"/proc/{process.pid}/ns/uts").readlink()
                for process in suspend_after_checkpoint(study, *runs)
            }
            assert len(hosts) == len(runs)
            if profile == "slurm":
                accounting_cluster.run_on_login(
                    "scontrol", "update", "NodeName=node1", "State=RESUME"
                )
            reached = {run: read_stored_header(study.get_run_path(run)).t_reached for run in runs}
            workflows[route] = study, workflow, reached
        assert accounting_cluster.run_up_script("crash", "node2").returncode == 0
        accounting_cluster.run_on_login(
            "scontrol", "update", "NodeName=node2", "State=DOWN", "Reason=test"
        )
        assert accounting_cluster.run_up_script("boot", "node2").returncode == 0
        yield workflows


@pytest.mark.mpi
def test_node_failure_is_reported_as_a_continuation(workflows_after_node_failure):
    for study, _, _ in workflows_after_node_failure.values():
        wait_for_result(
            lambda s=study: "continues in a new job" in s.read_output() or not s.is_running()
        )
        assert re.search(r"job \d+ ended as NODE_FAIL; .* continues", study.read_output())


@pytest.mark.mpi
def test_both_profiles_checkpoint_before_the_time_limit_even_with_slow_squeue(
    accounting_cluster, tmp_path
):
    single = create_cluster_study(
        accounting_cluster, tmp_path / """Ann's "$study" 1""", "account: stars\npartition: brief"
    )
    farm = create_cluster_study(
        accounting_cluster, tmp_path / "farm", "account: stars\nlongest_job: 1 min"
    )
    wrap_program(farm, "squeue", '[ -z "$SLURM_JOB_ID" ] || sleep 35\nexec $real "$@"')
    (long,) = single.write_campaign(fixed=size_run_for_cpu_time(2))
    farmed, unstable = farm.write_campaign(runs=[size_run_for_cpu_time(2), UNSTABLE])
    with (
        single.start_command(*SWEEP, "slurm") as sweep,
        farm.start_command(*build_simulation_command("slurm-mpi")) as workflow,
    ):

        def exceed_time_limit():
            (process,) = suspend_after_checkpoint(single, long)
            (single.directory / "campaign.yaml").write_text("output: edited meanwhile")
            time.sleep(max(process.create_time() + 61 - MARGIN_BOUNDS[0] - time.time(), 0))
            process.resume()
            return single.wait_for_exit(sweep)

        with ThreadPoolExecutor() as pool:
            single_output = pool.submit(exceed_time_limit)
            (process,) = suspend_after_checkpoint(farm, farmed)
            wait_for_result(
                lambda: "time limit is near" in (farm.output / "logs/farm.log").read_text()
            )
            time.sleep(1)  # for the stop command to reach the run
            process.resume()
            printed = farm.wait_for_exit(workflow) + single_output.result()
    assert accounting_cluster.list_jobs(single, "%l %C") == ["1:00 1"] * 2
    assert len(re.findall("stopped after writing a checkpoint; .* continues", printed)) == 2
    assert "error" not in printed.lower()
    assert farm.get_status(unstable) == "failed"
    assert list(single.read_table("runs.csv").status) == ["complete"]
    single.assert_as_if_uninterrupted(long)
    farm.assert_as_if_uninterrupted(farmed)


@pytest.mark.mpi
@pytest.mark.parametrize("profile", ["slurm", "slurm-mpi"])
def test_high_resolution_run_gets_two_cores_and_sigint_checkpoints_it(
    accounting_cluster, tmp_path, profile
):
    study = create_cluster_study(accounting_cluster, tmp_path, "account: stars")
    # Versions of srun read different variables, so this one gets neither.
    wrap_program(study, "srun", 'unset SRUN_CPUS_PER_TASK SLURM_CPUS_PER_TASK\nexec $real "$@"')
    (run_id,) = study.write_campaign(fixed={"resolution": 132, "duration": 1})
    with study.start_command(*SWEEP, profile) as sweep:
        process = study.wait_for_simulation(run_id)
        variables = process.environ()
        assert process.cmdline()[6:8] == ["--threads", "2"]
        assert (variables["SLURM_CPUS_PER_TASK"], variables["OPENBLAS_NUM_THREADS"]) == ("2", "1")
        os.killpg(sweep.pid, signal.SIGINT)
        wait_for_result(lambda: "Stopped. The same command resumes" in study.read_output())
    assert ("note: the farm starts its ranks with srun" in study.read_output()) == (
        "mpi" in profile
    )
    wait_for_result(lambda: accounting_cluster.list_jobs(study, "%T")[0] == "CANCELLED")
    assert accounting_cluster.list_jobs(study, "%C") == ["2" if profile == "slurm" else "4"]
    assert "SIGTERM" in read_stored_header(study.get_run_path(run_id)).reason


def test_submit_limit_is_retried_with_the_released_profiles(accounting_cluster, tmp_path):
    shutil.copytree(RELEASED_INIT, tmp_path, dirs_exist_ok=True)
    snakefile = tmp_path / "Snakefile"  # the upgrade step in CHANGELOG.md
    snakefile.write_text(snakefile.read_text().replace("launch.files", "launch.installed"))
    settings = tmp_path / "cluster_profiles/cluster.yaml"
    settings.write_text(settings.read_text().replace("account: ", "account: few "))
    study = Study(tmp_path, prefix=[accounting_cluster.login])
    set_poll_interval(study, 1)
    wrap_program(study, "sbatch", '$real "$@" || { echo >>rejections; exit 1; }')
    study.write_campaign(grid=TWO_RUNS)
    blocker = accounting_cluster.run_on_login(
        "sbatch", "--parsable", "--hold", "--account=few", "--wrap=true"
    ).strip()
    rejections = tmp_path / "rejections"
    with study.start_command(*build_simulation_command("cluster_profiles/slurm")) as workflow:
        wait_for_result(
            lambda: (
                not study.is_running() or (rejections.exists() and rejections.stat().st_size > 5)
            )
        )
        accounting_cluster.run_on_login("scancel", blocker)
        printed = study.wait_for_exit(workflow)
    assert printed.count("SLURM temporarily rejects jobs (AssocMaxSubmitJobLimit)") == 1
    assert "Trying to restart" not in printed
    assert accounting_cluster.list_jobs(study, "%T %a") == ["COMPLETED few"] * 2


def test_blocked_jobs_are_distinguished_from_pending_ones(accounting_cluster, tmp_path):
    common = ("sbatch", "--parsable", "--account=stars", "--job-name=waiting", "--wrap=true")
    options = ("--partition=elite", "--qos=large", "--begin=now+1hour")
    jobs = [accounting_cluster.run_on_login(*common, option).strip() for option in options]
    code = (
        "from spreadlayer.sweep.launch.slurm.commands import query_job_states\n"
        "for job, state in query_job_states('waiting').items():\n"
        "    print(job, state.is_blocked, state.reason)"
    )

    def read_final_reasons():
        printed = Study(tmp_path, prefix=[accounting_cluster.login]).run_command(
            sys.executable, "-c", code
        )
        # SLURM gives these two reasons until its scheduler has evaluated a job's limits.
        return not re.search("None|Priority", printed) and printed

    printed = wait_for_result(read_final_reasons)
    accounting_cluster.run_on_login("scancel", *jobs)
    assert f"{jobs[0]} True Job's QOS not permitted to use this partition" in printed
    assert f"{jobs[1]} True QOSMinCpuNotSatisfied" in printed
    assert f"{jobs[2]} False BeginTime" in printed


def test_max_queued_jobs_and_measure_in_queue_are_applied(accounting_cluster, tmp_path):
    study = create_cluster_study(
        accounting_cluster, tmp_path, "account: few\nmax_queued_jobs: 1\nmeasure_in_queue: true"
    )
    study.write_campaign(grid=TWO_RUNS)
    printed = study.run_command("snakemake", "--profile", "slurm", "--until", "measure")
    assert "temporarily rejects jobs" not in printed
    jobs = sorted(
        re.sub("_wildcards_.*", "", job) for job in accounting_cluster.list_jobs(study, "%T %k")
    )
    assert jobs == ["COMPLETED rule_measure"] * 2 + ["COMPLETED rule_simulate"] * 2


def test_results_after_a_crashing_run_are_written_in_the_queue_on_whole_cores(
    accounting_cluster, tmp_path
):
    settings = "account: stars\nmeasure_in_queue: true\nwhole_cores: true"
    study = create_cluster_study(accounting_cluster, tmp_path, settings)
    crashing, completing = study.write_campaign(runs=[{"resolution": 132}, {"inclination": 10}])
    (tmp_path / "sitecustomize.py").write_text(
        f"import os, sys\nif sys.orig_argv[4:6] == ['simulate', '{crashing}']: os._exit(9)\n"
        "def record_writer(event, arguments):\n"
        "    if event == 'os.rename' and str(arguments[1]).endswith(('.csv', '.html')):\n"
        "        with open('writers', 'a') as file: print(os.uname().nodename, file=file)\n"
        "sys.addaudithook(record_writer)"
    )
    study.prefix += ["env", f"PYTHONPATH={tmp_path}"]
    assert "1 of 2 runs could not be finished" in study.run_command(*SWEEP, "slurm", status=1)
    assert set((tmp_path / "writers").read_text().split()) <= {"node1", "node2"}
    assert set(study.read_table("catalogue.csv").run_id) == {completing}
    assert (study.output / "report.html").is_file()
    assert set(accounting_cluster.list_jobs(study, "%a, %J per core")) == {"stars, 1 per core"}


def test_login_node_uses_at_most_local_cores(accounting_cluster, tmp_path):
    study = create_cluster_study(accounting_cluster, tmp_path)
    study.write_campaign(grid=TWO_RUNS)
    study.simulate_all()
    observed_steps = []

    def record_steps():
        descendants = psutil.Process(workflow.pid).children(recursive=True)
        observed_steps.append(
            [arguments[4:] for arguments in map(get_cmdline, descendants) if "-m" in arguments[2:3]]
        )
        return any(step[0] == "report" for step in observed_steps[-1]) or not study.is_running()

    with study.start_command("snakemake", "--profile", "slurm", "--local-cores", "1") as workflow:
        wait_for_result(record_steps)
    assert max(len({tuple(step) for step in steps}) for steps in observed_steps) == 1
    assert observed_steps[-1] == [["report", "--threads", "1"]]


def get_cmdline(process):
    try:
        return process.cmdline()
    except psutil.Error:
        return []


@pytest.mark.mpi
def test_node_failure_keeps_checkpoints_and_bitwise_results(
    workflows_after_node_failure, accounting_cluster
):
    for study, workflow, reached in workflows_after_node_failure.values():
        assert "error" not in study.wait_for_exit(workflow).lower()
        assert accounting_cluster.list_jobs(study, "%T") == ["NODE_FAIL", "COMPLETED"]
        for run_id, checkpoint in reached.items():
            study.assert_as_if_uninterrupted(run_id)
            log = Path(study.output, "logs/simulate", f"{run_id}.log").read_text()
            times = [float(time) for time in re.findall(r"% +t = (\S+)", log)]
            assert times.count(0) == 1
            assert times[-1] > checkpoint
