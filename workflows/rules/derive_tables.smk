rule derive_tables:
    """Fit frequency against luminosity, and compare runs that differ only in resolution."""
    input:
        jobs.ignore_mtimes_if_current(jobs.outputs["derived"][0], jobs.outputs["gathered"]),
    output:
        jobs.outputs["derived"],
    log:
        jobs.get_log_path("derive_tables"),
    localrule: True
    conda:
        jobs.get_conda_environment
    params:
        step=jobs.step_command,
    shell:
        "{params.step:q} converge > {log:q} 2>&1"
