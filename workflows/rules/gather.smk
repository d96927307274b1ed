rule gather:
    """Combine the measurements into runs.csv, the catalogue and steady.csv."""
    input:
        jobs.ignore_mtimes_if_current(
            jobs.outputs["gathered"][0], lambda wildcards: jobs.list_gather_inputs(checkpoints)
        ),
    output:
        jobs.outputs["gathered"],
    log:
        jobs.get_log_path("gather"),
    localrule: True
    conda:
        jobs.get_conda_environment
    params:
        step=jobs.step_command,
    shell:
        "{params.step:q} gather > {log:q} 2>&1"
