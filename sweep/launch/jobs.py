"""The paths, resources and hooks of the rules."""

import atexit
import contextlib
import os
import shlex
import sys
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml
from snakemake.io import ancient, report
from snakemake.utils import update_config

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.access import path_exists
from spreadlayer.sweep.io.process import configure_process, exit_on_input_error, print_notes
from spreadlayer.sweep.launch import job_plan, session, stages
from spreadlayer.sweep.launch.completion_markers import ERROR, STAGES, CompletionMarkerStore
from spreadlayer.sweep.launch.job_plan import PLAN_VARIABLE, JobPlan, RunTask
from spreadlayer.sweep.launch.mpi import launchers
from spreadlayer.sweep.launch.slurm import commands, resources
from spreadlayer.sweep.launch.snakemake import scheduler, workarounds
from spreadlayer.sweep.presentation.tables import qpo

SIMULATE, FARM = "simulate", "farm"

ANALYSIS_THREADS = 8

#: Passes the campaign's key `user`, as YAML, to the jobs in which Snakemake parses the rules again.
_USER_VARIABLE = "SPREADLAYER_USER_CONFIG"


def load_jobs(workflow: Any, fallback: Path | None = None) -> WorkflowJobs:
    """Return the jobs of the campaign that Snakemake was given.

    The default campaign is ./campaign.yaml, or `fallback` if that file does not exist.
    """
    configure_process()
    with exit_on_input_error():
        workarounds.reject_module(workflow)
        if PLAN_VARIABLE in os.environ:
            _merge_user_config(workflow)
            return WorkflowJobs(workflow, JobPlan.load(Path(os.environ[PLAN_VARIABLE])))
        from spreadlayer.sweep.campaign import load_campaign_from_snakemake, load_user_config

        default = Path("campaign.yaml")
        sources = (
            workflow.overwrite_configfiles,
            workflow.config_settings.config_args,
            fallback if fallback and not path_exists(default) else default,
        )
        campaign = load_campaign_from_snakemake(*sources)
        os.environ[_USER_VARIABLE] = yaml.dump(load_user_config(*sources), sort_keys=False)
        _merge_user_config(workflow)
        plan = session.build_plan(campaign, dry_run=workflow.output_settings.dryrun)
        return WorkflowJobs(workflow, plan)


def _merge_user_config(workflow: Any) -> None:
    """Add `user` to Snakemake's `config`. `--configfile` and `--config` take precedence."""
    config = yaml.full_load(os.environ.get(_USER_VARIABLE, "{}"))
    update_config(config, workflow.config)
    workflow.config.update(config)


class WorkflowJobs:
    """The interface of the rules. Methods that take `wildcards` are called by Snakemake.

    Under `converge`, the wildcard `index` selects the round whose plan has the job's task.
    """

    def __init__(self, workflow: Any, plan: JobPlan):
        self._workflow = workflow
        self._plan = plan
        self._markers = CompletionMarkerStore(plan)
        self._stale_markers: set[Path] = set()  # those that a dry run has left in place
        #: The path and the content of each round's plan, by the wildcard `index`.
        self._rounds: dict[str, tuple[str, JobPlan]] = {}
        #: By the values of a job's wildcards, which differ between `simulate` and `farm`.
        self._retry_histories: dict[tuple[str, ...], resources.RetryHistory] = defaultdict(
            resources.RetryHistory
        )
        self._is_reporting = workarounds.detect_report(workflow)
        self._uses_farm = "farms" in workflow.global_resources
        self._launcher = plan.cluster.farm_launcher or "srun"  # until `on_start` has chosen
        self._login_cores = workarounds.limit_login_cores(workflow)
        # Other executors make Snakemake parse the rules again in each job. It must not retry there.
        may_retry = workflow.is_main_process and not plan.trial
        self.retries = resources.MAX_STALLED_RETRIES if may_retry else 0
        self.analysis_is_local = not plan.cluster.measure_in_queue
        self.analysis_retries = 0 if self.analysis_is_local else self.retries
        index, log_suffix = ("{index}", ".{index}") if plan.converge else (None, "")
        self.run_marker = str(self._markers.get_run_marker_path("{run_id}", index))
        self.farm_marker = str(self._markers.get_farm_marker_path(index))
        self.round_marker = str(self._markers.get_round_marker_path("{index}"))
        self.measure_marker = str(self._markers.get_measure_marker_path("{run_id}"))
        self.figure_path = str(plan.output / "figures" / "{figure}.{suffix}")
        self.run_log = self.get_log_path(SIMULATE, f"{{run_id}}{log_suffix}")
        self.farm_log = self.get_log_path(f"{FARM}{log_suffix}")
        #: For each stage, its marker and the files that its tables declare.
        self.outputs = {
            stage: [
                str(self._markers.get_stage_marker_path(stage)),
                *(str(plan.output / name) for name in stages.list_stage_files(stage, plan)),
            ]
            for stage in STAGES
        }
        self.results = [path for paths in self.outputs.values() for path in paths]
        #: A tuple, because in a list Snakemake would read braces in the path as wildcards.
        self.step_command = (
            "env",
            "OPENBLAS_NUM_THREADS=1",
            "MKL_NUM_THREADS=1",
            *job_plan.COMMAND,
        )
        if workflow.is_main_process:
            policy = workarounds.ExecutorPolicy(
                plan.cluster.max_queued_jobs, self._describe_continuation
            )
            workarounds.install_executor(policy)
            scheduler.install_scheduler(self._record_failed_ladder)
            workarounds.replace_mtime_checks(workflow, plan.state_directory, self._open_sweep)

    def _open_sweep(self, will_execute: bool) -> list[Path]:
        """Return the markers whose jobs must run, even if their other outputs exist."""
        stale_paths = None
        # `spreadlayer sweep` has already taken the lock and removed the stale markers.
        if not will_execute or job_plan.LAUNCHED_VARIABLE not in os.environ:
            stack = contextlib.ExitStack()
            atexit.register(stack.close)  # Snakemake calls no hook if it has nothing to do
            with exit_on_input_error():
                stale_paths = stack.enter_context(session.open_sweep(self._plan, not will_execute))
            if will_execute:
                workarounds.drop_locks(str(self._plan.state_directory))
        workarounds.drop_incomplete_marks(
            str(self._markers.get_run_marker_path(run_id))
            for run_id in self._plan.tasks.keys() - self._pending_ids
        )
        if not will_execute and stale_paths is not None:
            self._stale_markers.update(stale_paths)
            return stale_paths
        stage_markers = map(self._markers.get_stage_marker_path, STAGES)
        return [path for path in stage_markers if not path_exists(path)]

    @cached_property
    def _pending_ids(self) -> set[str]:
        return set(self._plan.pending)

    def ignore_mtimes_if_current(self, marker: str, inputs: Any) -> Callable[[Any], Any]:
        """Flag a job's `inputs` as ancient if its `marker`, which may have wildcards, is current.

        Snakemake would otherwise compare modification times, which a copy does not preserve.
        The flag would keep a stale job from running after its predecessor.
        """

        def list_inputs(wildcards: Any) -> Any:
            paths = inputs(wildcards) if callable(inputs) else inputs
            path = Path(marker.format(**wildcards))
            return (
                ancient(paths) if path not in self._stale_markers and path_exists(path) else paths
            )

        return list_inputs

    def get_log_path(self, *names: str) -> str:
        return str(self._plan.get_log_path(*names))

    def get_conda_environment(self, wildcards: Any) -> str | None:
        """Return the conda environment of environment.yml, if Snakemake was told to use conda.

        Given a name unconditionally, Snakemake would call conda on machines without it.
        """
        methods = self._workflow.deployment_settings.deployment_method
        return "spreadlayer" if any(method.name == "CONDA" for method in methods) else None

    def list_gather_inputs(self, checkpoints: Any) -> list[str]:
        """Return the markers of the measurements, or that of the checkpoint after the last round.

        `checkpoints.plan_round.get` raises until that checkpoint is done, and so requests it.
        """
        if not (self._plan.converge and self._plan.pending):
            return [self.measure_marker.format(run_id=run_id) for run_id in self._plan.batches]
        index = 0
        while checkpoints.plan_round.get(index=index) and self._load_round_plan(str(index)):
            index += 1
        return [self.round_marker.format(index=index)]

    def list_previous_round_markers(self, wildcards: Any) -> list[str]:
        """Return the markers of the jobs that must end before a round is planned."""
        index = str(int(wildcards.index) - 1)
        if (plan := self._load_round_plan(index)) is None:
            return []
        if self._uses_farm:
            return [self.farm_marker.format(index=index)]
        return [self.run_marker.format(index=index, run_id=run_id) for run_id in plan.tasks]

    def _load_round_plan(self, index: str) -> JobPlan | None:
        if index not in self._rounds:
            marker = self._markers.read_round_marker(int(index))
            if not (marker and (plan := marker.load_plan())):
                return None
            self._rounds[index] = str(marker.plan_path), plan
        return self._rounds[index][1]

    def _get_plan(self, wildcards: Any) -> JobPlan:
        """Return the plan that contains the tasks of a job of `simulate` or `farm`."""
        index = wildcards.get("index")
        return (index and self._load_round_plan(index)) or self._plan

    def get_simulation_command(self, wildcards: Any) -> tuple[str, ...]:
        """Return `step_command`, with the plan of the job's round if it has one."""
        if self._get_plan(wildcards) is self._plan:
            return self.step_command
        path, _ = self._rounds[wildcards.index]
        return ("env", f"{PLAN_VARIABLE}={path}", *self.step_command[1:])

    def list_parent_markers(self, wildcards: Any) -> list[str]:
        """Return the marker of the run that this one continues, if any."""
        parent = self._get_plan(wildcards).tasks[wildcards.run_id].parent
        return [self.run_marker.format(run_id=parent)] if self._needs_marker(parent) else []

    def list_simulation_markers(self, wildcards: Any) -> list[str]:
        """Return the markers that a batch of measurements waits for: the farm's or each run's."""
        markers = (
            self.farm_marker
            if self._uses_farm and run_id in self._pending_ids
            else str(self._markers.get_run_marker_path(run_id))
            for run_id in self._plan.batches[wildcards.run_id]
            if self._needs_marker(run_id)
        )
        return list(dict.fromkeys(markers))

    def _needs_marker(self, run_id: str | None) -> bool:
        """A dry run writes no marker for a run that was finished outside the workflow."""
        if run_id is None or run_id not in self._plan.tasks:
            return False
        return run_id in self._pending_ids or path_exists(self._markers.get_run_marker_path(run_id))

    def get_plot_command(self, wildcards: Any) -> tuple[str, ...]:
        arguments = "plot", str(self._plan.output), wildcards.figure
        return (sys.executable, "-P", "-m", "spreadlayer.sweep.cli", *arguments)

    def list_snakemake_report_files(self, wildcards: Any) -> list[Any]:
        """Under `snakemake --report`, draw the main figures and return them with the table.

        That command runs no job, and a sweep that drew them would always pay for Matplotlib.
        """
        if not self._is_reporting():
            return []
        from spreadlayer.sweep.presentation.figures.main_figures import write_main_figures

        output, directory = self._plan.output, self._plan.state_directory / "figures"
        with exit_on_input_error():
            stages.find_current_tables(self._plan.to_campaign())
            figures, notes = write_main_figures(output, directory, ["png"])
        print_notes(*notes)
        tables = [output / name for name in qpo.TABLE.files]
        return [
            *(report(str(path), category="Figures") for path in figures),
            *(report(str(path), category="Tables") for path in tables),
        ]

    def get_priority(self, wildcards: Any) -> int:
        """Start the longest runs first."""
        return round(self._get_plan(wildcards).critical_path_seconds.get(wildcards.run_id, 0))

    def get_threads(self, wildcards: Any) -> int:
        """Return a task's thread count, which Snakemake caps at the available cores."""
        cores = None if self._workflow.non_local_exec else self._workflow.resource_settings.cores
        return self._get_plan(wildcards).choose_thread_count(wildcards.run_id, cores)

    def get_analysis_threads(self, wildcards: Any) -> int:
        """Return the thread count of `report` and `plan_round`, capped on a login node."""
        if not self._workflow.non_local_exec:
            return ANALYSIS_THREADS
        return min(ANALYSIS_THREADS, self._login_cores)

    def get_analysis_resources(self) -> dict[str, Any]:
        """Return the resources of the rules `measure`, `plan_round` and `report`."""

        def get_login_cores(wildcards: Any, threads: int) -> int:
            return threads if self._workflow.non_local_exec else 0

        def compute_runtime(wildcards: Any, attempt: int) -> int:
            return min(resources.ANALYSIS_MINUTES * attempt, int(self._max_job_seconds // 60))

        def compute_memory(wildcards: Any, attempt: int) -> int:
            return resources.ANALYSIS_MB * min(attempt, 3) if self._workflow.non_local_exec else 0

        if self.analysis_is_local:
            return {"login_cores": get_login_cores}
        return {"runtime": compute_runtime, "mem_mb": compute_memory, **self._get_slurm_resources()}

    def get_run_resources(self) -> dict[str, Any]:
        """Return the resources of the rule `simulate`."""

        def compute_memory(wildcards: Any, attempt: int) -> int:
            task = self._get_plan(wildcards).tasks[wildcards.run_id]
            return self._update_retry_history(wildcards, attempt).compute_memory_mb(task.memory_mb)

        return {"mem_mb": compute_memory, **self._get_simulation_resources()}

    def get_farm_resources(self) -> dict[str, Any]:
        """Return the resources of the rule `farm`, which fit the pending tasks of its plan."""

        def list_tasks(wildcards: Any) -> list[RunTask]:
            plan = self._get_plan(wildcards)
            return [plan.tasks[run_id] for run_id in plan.pending]

        def count_cores(wildcards: Any) -> int:
            return max((task.threads for task in list_tasks(wildcards)), default=1)

        def build_launcher(wildcards: Any) -> str:
            return launchers.add_core_options(self._launcher, count_cores(wildcards))

        def compute_memory_per_cpu(wildcards: Any, attempt: int) -> int:
            estimate_mb = max((task.memory_mb for task in list_tasks(wildcards)), default=0)
            history = self._update_retry_history(wildcards, attempt)
            return history.compute_memory_mb(estimate_mb) // count_cores(wildcards)

        return {
            "mpi": build_launcher,
            "tasks": self._count_ranks,
            "cpus_per_task": count_cores,
            "mem_mb_per_cpu": compute_memory_per_cpu,
            "farms": 1,
            **self._get_simulation_resources(),
        }

    def _get_simulation_resources(self) -> dict[str, Any]:
        def compute_runtime(wildcards: Any, attempt: int) -> int:
            history = self._update_retry_history(wildcards, attempt)
            return history.compute_runtime_minutes(self._max_job_seconds)

        return {"runtime": compute_runtime, **self._get_slurm_resources()}

    def _get_slurm_resources(self) -> dict[str, str]:
        cluster = self._plan.cluster
        options = {"slurm_account": cluster.account, "slurm_partition": cluster.partition}
        return {key: value for key, value in options.items() if value}

    def _count_ranks(self, wildcards: Any) -> int:
        """At most one rank per task. The SLURM plugin rejects an MPI job of one rank."""
        return max(min(self._plan.cluster.farm_ranks, len(self._get_plan(wildcards).pending)), 2)

    @cached_property
    def _max_job_seconds(self) -> float:
        cluster = self._plan.cluster
        if self._workflow.is_main_process and self._workflow.non_local_exec:
            return min(cluster.longest_job, commands.query_partition_time_limit(cluster.partition))
        return cluster.longest_job

    def _update_retry_history(self, wildcards: Any, attempt: int) -> resources.RetryHistory:
        """Return a job's history. An attempt that made progress adds to its rule's retries."""
        history = self._retry_histories[tuple(wildcards)]
        if attempt > history.attempt:
            history.record_attempt(attempt, self._estimate_job_seconds_left(wildcards))
            if attempt > 1 and self.retries:
                rule = self._workflow.get_rule(SIMULATE if wildcards.get("run_id") else FARM)
                workarounds.allow_retries(rule, history.allowed_retries)
        return history

    def _describe_continuation(self, job: Any, state: commands.JobState) -> str | None:
        """Describe what follows a SLURM job that ended early; return None if the job failed."""
        if job.rule.name not in (FARM, SIMULATE):
            return f"{job.rule.name} is resubmitted" if state.was_evicted else None
        wildcards = job.wildcards
        history = self._retry_histories[tuple(wildcards)]
        if state.was_evicted:
            history.evicted.add(job.attempt)
        elif (
            state.has_crashed or self._estimate_job_seconds_left(wildcards) >= history.seconds_left
        ):
            return None
        if job.rule.name == FARM:
            return "the farm continues in a new job"
        return f"{self._get_plan(wildcards).format_label(wildcards.run_id)} continues in a new job"

    def _estimate_job_seconds_left(self, wildcards: Any) -> float:
        """The tasks of a plan are fixed, so any progress lowers this estimate."""
        plan = self._get_plan(wildcards)
        if run_id := wildcards.get("run_id"):
            return plan.read_progress(run_id).seconds_left
        seconds = [plan.read_progress(run_id).seconds_left for run_id in plan.pending]
        return sum(seconds) / self._count_ranks(wildcards) + max(seconds, default=0)

    def _record_failed_ladder(self, job: Any) -> bool:
        """Write an error marker for a ladder without retries left, so that the rounds go on."""
        if job.is_group() or job.rule.name != SIMULATE or not self._plan.converge:
            return False
        plan, run_id = self._get_plan(job.wildcards), job.wildcards.run_id
        try:
            reason = session.describe_last_exit(plan, run_id)
            CompletionMarkerStore(plan).record_run(run_id, ERROR, reason)
        except SpreadlayerError, OSError:
            return False
        return True

    def on_start(self) -> None:
        """Save the plan, and name it in the environment that the jobs inherit."""
        with exit_on_input_error():
            self._plan.queued = self._workflow.non_local_exec
            if self._plan.queued:
                workarounds.reject_job_arrays(self._workflow)
                session.check_slurm(self._plan)
                if self._plan.cluster.whole_cores:
                    os.environ["SBATCH_THREADS_PER_CORE"] = "1"
            if self._uses_farm and self._plan.pending:
                self._launcher = launchers.choose_launcher(self._plan.cluster.farm_launcher)
                print_notes(f"the farm starts its ranks with {self._launcher}")
            os.environ[PLAN_VARIABLE] = str(self._plan.save())

    def on_success(self) -> None:
        """Print the summary, unless only part of the workflow was requested."""
        if job_plan.LAUNCHED_VARIABLE not in os.environ and path_exists(self._markers.tables_path):
            with exit_on_input_error():
                if status := session.print_sweep_summary(self._plan):
                    sys.exit(status)

    def on_error(self) -> None:
        """Write the results of the other runs, if only simulations or measurements have failed."""
        failed_rules = {job.rule.name for job in self._workflow.scheduler.failed}
        if self._plan.trial or self._workflow.scheduler.running or not failed_rules:
            return
        if failed_rules <= {SIMULATE, FARM, "measure"}:
            with exit_on_input_error():
                if self._plan.queued and not self.analysis_is_local:
                    self._run_stages_in_queue()
                else:
                    for stage in STAGES:
                        stages.run_stage(stage, self._plan)
            self.on_success()

    def _run_stages_in_queue(self) -> None:
        """Submit all stages as one job with the resources of the analysis, if that is requested."""
        names = ("measure", "plan_round")
        job = next((job for job in self._workflow.dag.jobs if job.rule.name in names), None)
        if job is None:
            return
        steps = ("gather", "converge", "report")
        script = " && ".join(shlex.join([*self.step_command, step]) for step in steps)
        log = self._plan.get_log_path("gather")
        print_notes("submitting a job to write the results of the other runs")
        if not workarounds.run_in_queue(self._workflow, job, script, log):
            print_notes(
                f"that job failed; see {log}, and run `spreadlayer gather` on a compute node"
            )
