rule plot:
    """Draw one of the campaign's main figures. Only a target that names its file requests this."""
    input:
        jobs.outputs["derived"][0],
    output:
        jobs.figure_path,
    log:
        jobs.get_log_path("plot", "{figure}.{suffix}"),
    wildcard_constraints:
        figure="relation|convergence|spectrum|energy",
        suffix="pdf|png",
    localrule: jobs.analysis_is_local
    conda:
        jobs.get_conda_environment
    resources:
        **jobs.get_analysis_resources(),
    params:
        command=jobs.get_plot_command,
    shell:
        "{params.command:q} -o {output:q} > {log:q} 2>&1"
