rule report:
    """Write report.html, with the tables and the figures of every run."""
    input:
        jobs.ignore_mtimes_if_current(jobs.outputs["reported"][0], jobs.outputs["derived"]),
        jobs.list_snakemake_report_files,
    output:
        jobs.outputs["reported"],
    log:
        jobs.get_log_path("report"),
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
        "{params.step:q} report --threads {threads} > {log:q} 2>&1"
