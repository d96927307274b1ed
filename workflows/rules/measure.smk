rule measure:
    """Find the peaks in the spectra of a batch of runs, whose first run is `run_id`."""
    input:
        jobs.ignore_mtimes_if_current(jobs.measure_marker, jobs.list_simulation_markers),
    output:
        jobs.measure_marker,
    log:
        jobs.get_log_path("measure", "{run_id}"),
    retries: jobs.analysis_retries
    localrule: jobs.analysis_is_local
    conda:
        jobs.get_conda_environment
    resources:
        **jobs.get_analysis_resources(),
    params:
        step=jobs.step_command,
    shell:
        "{params.step:q} measure {wildcards.run_id:q} > {log:q} 2>&1"
