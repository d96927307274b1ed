# simulate (or farm) → measure → gather → derive_tables → report
# Under `converge`: (plan_round → simulate or farm) for each round → plan_round → gather → …
#
# The including Snakefile defines `jobs`, which provides the paths and resources of every job.
# Run files are not declared as outputs, since Snakemake deletes the outputs of an interrupted job.
# A completion marker represents each: see spreadlayer.sweep.launch.completion_markers.
# `jobs` forces each job whose marker is stale, whichever target is requested.


wildcard_constraints:
    run_id=r"[^/]+",
    index=r"\d+",


include: "rules/simulate.smk"
include: "rules/plan_round.smk"
include: "rules/measure.smk"
include: "rules/gather.smk"
include: "rules/derive_tables.smk"
include: "rules/report.smk"
include: "rules/plot.smk"


onstart:
    jobs.on_start()


onsuccess:
    jobs.on_success()


onerror:
    jobs.on_error()
