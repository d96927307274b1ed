"""Campaigns on two real nodes without accounting, where jobs are preempted and purged."""

import re
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from slurm_cluster import (
    build_simulation_command,
    create_cluster_study,
    suspend_after_checkpoint,
    wrap_program,
)
from studies import Study, size_run_for_cpu_time, wait_for_result

pytestmark = [pytest.mark.cluster, pytest.mark.slow, pytest.mark.xdist_group("preemption")]

FARM = ("spreadlayer", "farm", "campaign.yaml")


@pytest.mark.mpi
def test_preempted_and_purged_jobs_resume_without_data_loss(preempting_cluster, tmp_path):
    studies = {
        name: create_cluster_study(preempting_cluster, tmp_path / name)
        for name in ("slurm", "slurm-mpi")
    }
    failure_flag = tmp_path / "squeue-fails"  # the jobs end and are purged while it exists
    for study in studies.values():
        wrap_program(study, "squeue", f'[ ! -e {failure_flag} ] && exec $real "$@"')
        (run_id,) = study.write_campaign(fixed=size_run_for_cpu_time(2))

    with ExitStack() as stack, ThreadPoolExecutor() as pool:
        workflows = [
            stack.enter_context(s.start_command(*build_simulation_command(p)))
            for p, s in studies.items()
        ]
        list(pool.map(suspend_after_checkpoint, studies.values(), [run_id] * 2))
        preempting_cluster.run_on_login(
            "srun", "--partition=urgent", "--nodes=2", "--ntasks=12", "true"
        )
        wait_for_result(
            lambda: all(s.read_output().count("been submitted") == 2 for s in studies.values())
        )
        failure_flag.touch()
        wait_for_result(
            lambda: not any(preempting_cluster.list_jobs(study, "%i") for study in studies.values())
        )
        failure_flag.unlink()
        for study, workflow in zip(studies.values(), workflows, strict=True):
            printed = study.wait_for_exit(workflow)
            assert re.search("(ended as PREEMPTED|has left the queue); .* continues", printed)
            assert printed.count("been submitted") == 2
            assert "by SIGTERM" in (study.output / f"logs/simulate/{run_id}.log").read_text()
            study.assert_as_if_uninterrupted(run_id)


REJECTING_SBATCH = """
echo >>attempts
case $(wc -l <attempts) in
  1) scontrol update Partition=debug State=DRAIN; $real "$@"
     scontrol update Partition=debug State=UP ;;
  2) echo "sbatch: error: Rate limit exceeded, please retry later" >&2 ;;
  3 | 4) echo "sbatch: error: the site's ledger is being saved" >&2 ;;
  *) exec $real "$@" ;;
esac
exit 1
"""

RAISE_SIGILL_IN_JOBS = """
import os, resource, signal
if "SLURM_JOB_ID" in os.environ:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.raise_signal(signal.SIGILL)
"""


def test_rejections_are_retried_and_sigill_is_explained(preempting_cluster, tmp_path):
    study = create_cluster_study(preempting_cluster, tmp_path)
    wrap_program(study, "sbatch", REJECTING_SBATCH)
    (tmp_path / "sitecustomize.py").write_text(RAISE_SIGILL_IN_JOBS)
    study.prefix += ["env", f"PYTHONPATH={tmp_path}"]
    (run_id,) = study.write_campaign()
    printed = study.run_sweep("--profile", "slurm", status=1)
    assert "temporarily rejects jobs (Required partition not available)" in printed
    assert "temporarily rejects jobs (Rate limit exceeded)" in printed
    assert re.findall(r"ledger is being saved\); retrying in (\d+) s", printed) == ["1", "2"]
    assert len((tmp_path / "attempts").read_text()) == 4 + 4  # rejections do not count as attempts
    assert "cluster.yaml" not in printed
    assert len(re.findall("note: job .* was killed by SIGILL", printed)) == 1
    assert re.search(
        f"{run_id}: its process was killed by SIGILL.*newer CPU.*oldest node type", printed
    )


def test_unprivileged_user_finds_a_job_in_a_hidden_partition(preempting_cluster, tmp_path):
    study = Study(tmp_path, prefix=[preempting_cluster.login, "env", "SQUEUE_PARTITION=debug"])
    as_nobody = "setpriv --reuid=65534 --regid=65534 --clear-groups"
    wrap_program(study, "squeue", f'exec {as_nobody} $real "$@"')
    options = ("--parsable", "--hold", "--partition=secret", "--job-name=mine", "--wrap=true")
    job = preempting_cluster.run_on_login(*as_nobody.split(), "sbatch", *options).strip()
    code = "from spreadlayer.sweep.launch.slurm.commands import *; print(query_job_states('mine'))"
    printed = study.run_command(sys.executable, "-c", code)
    assert printed.startswith(f"{{'{job}': JobState(name='PENDING', reason='JobHeldUser'")


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("library", "launcher", "chosen"),
    [("MPICH", "mpiexec", "mpiexec"), ("Open MPI", "", "srun --mpi=pmix")],
)
def test_doctor_farm_job_spans_two_nodes(
    preempting_cluster, libraries, tmp_path, library, launcher, chosen
):
    study = create_cluster_study(
        preempting_cluster, tmp_path, f"farm_launcher: {launcher}", libraries[library]
    )
    printed = study.run_command("spreadlayer", "doctor", "--submit", "slurm-mpi")
    assert re.search("ok +job +ran under the profile slurm-mpi with 2 ranks on 2 nodes", printed)
    assert f"starts its ranks with {chosen}" in printed
    assert not list(tmp_path.glob("doctor-*"))


def test_doctor_reports_a_python_that_fails_on_the_nodes(preempting_cluster, tmp_path):
    study = create_cluster_study(preempting_cluster, tmp_path)
    broken = "import os\nif 'SLURM_JOB_ID' in os.environ: raise SystemExit('no such module here')"
    (tmp_path / "sitecustomize.py").write_text(broken)
    study.prefix += ["env", f"PYTHONPATH={tmp_path}"]
    code = (
        "from pathlib import Path; from spreadlayer.sweep.cli.doctor.submission import check_job;"
        "print(check_job('slurm', Path('out')))"
    )
    with study.start_command(sys.executable, "-c", code) as doctor:
        doctor.wait()
    assert re.match("(?s)error +job +failed:.*no such module here", study.read_output())
    (scratch_directory,) = tmp_path.glob("doctor-*")
    assert (scratch_directory / "snakemake.log").read_text().count("has been submitted") == 1


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ("partition: nowhere", (), "cluster.yaml: SLURM rejects --partition=nowhere"),
        ("", ("--slurm-array-jobs", "simulate"), "job arrays are not supported"),
        ("farm_launcher: srun --mpi=pmi2", (), "cannot start Open MPI.*use `srun --mpi=pmix"),
    ],
)
def test_invalid_settings_are_rejected_before_any_submission(
    preempting_cluster, libraries, tmp_path, settings, options, message
):
    study = create_cluster_study(preempting_cluster, tmp_path, settings, libraries["Open MPI"])
    study.write_campaign()
    printed = study.run_command(*build_simulation_command("slurm-mpi", *options), status=2)
    assert re.search(message, printed)
    assert "has been submitted" not in printed


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("library", "wrong", "right"), [("MPICH", "none", "pmi2"), ("Open MPI", "pmi2", "pmix")]
)
def test_wrong_mpi_option_of_srun_is_explained(
    preempting_cluster, libraries, tmp_path, library, wrong, right
):
    study = Study(tmp_path, prefix=[preempting_cluster.login, *libraries[library]])
    study.write_campaign()
    assert f"--mpi={right}" in study.run_command("srun", f"--mpi={wrong}", "-n2", *FARM, status=2)
    assert not study.get_modification_times()


@pytest.mark.mpi
def test_dead_rank_does_not_hang_srun_without_kill_on_bad_exit(preempting_cluster, tmp_path):
    study = Study(tmp_path, prefix=[preempting_cluster.login])
    # Rank 0 takes the longer run.
    runs = study.write_campaign(
        runs=[size_run_for_cpu_time(40), {**size_run_for_cpu_time(20), "inclination": 10}]
    )
    for killed_rank in (1, 0):
        with study.start_command(
            "srun", "--mpi=pmi2", "-K0", "-n2", *study.build_short_timeout_farm_command()
        ) as farm:
            processes = [
                study.wait_for_simulation(run_id, study.get_time_reached(run_id)) for run_id in runs
            ]
            processes[killed_rank].parent().kill()
            processes[1 - killed_rank].suspend()  # so that it uses no CPU time
            wait_for_result(lambda: "does not respond" in study.read_output())
            processes[1 - killed_rank].resume()
            assert f"rank {killed_rank} does not respond" in study.wait_for_exit(farm, status=None)
        assert {study.get_status(run_id) for run_id in runs} == {"partial"}
