rule simulate:
    """Simulate one run, or one ladder of a round, up to the time limit; a retry resumes it."""
    input:
        jobs.ignore_mtimes_if_current(jobs.run_marker, jobs.list_parent_markers),
    output:
        jobs.run_marker,
    log:
        jobs.run_log,
    priority: jobs.get_priority
    retries: jobs.retries
    conda:
        jobs.get_conda_environment
    threads: jobs.get_threads
    resources:
        **jobs.get_run_resources(),
    params:
        step=jobs.get_simulation_command,
    shell:
        "{params.step:q} simulate {wildcards.run_id:q} --threads {threads} >> {log:q} 2>&1"


rule farm:
    """Simulate all pending runs in one MPI allocation, instead of `simulate`."""
    output:
        jobs.farm_marker,
    log:
        jobs.farm_log,
    retries: jobs.retries
    conda:
        jobs.get_conda_environment
    resources:
        **jobs.get_farm_resources(),
    params:
        step=jobs.get_simulation_command,
    shell:
        "{resources.mpi} -n {resources.tasks} "
        "{params.step:q} farm --ranks {resources.tasks} --threads {resources.cpus_per_task} "
        ">> {log:q} 2>&1 && touch {output:q}"
