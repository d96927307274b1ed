# Under `converge` the DAG depends on the results. Each checkpoint lists the jobs of one round,
# which `simulate` or `farm` then run side by side. The first that lists none ends the campaign.


checkpoint plan_round:
    """Choose the next runs of every point from the measurements of the rounds so far."""
    input:
        jobs.list_previous_round_markers,
    output:
        jobs.round_marker,
    log:
        jobs.get_log_path("plan_round", "{index}"),
    retries: jobs.analysis_retries
    localrule: jobs.analysis_is_local
    conda:
        jobs.get_conda_environment
    threads: jobs.get_analysis_threads
    resources:
        **jobs.get_analysis_resources(),
    params:
        step=jobs.step_command,
    shell:
        "{params.step:q} plan_round --index {wildcards.index} --threads {threads} > {log:q} 2>&1"
