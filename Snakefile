# snakemake --profile slurm [--configfile campaign.yaml]
# Without a file this runs ./campaign.yaml if there is one, and otherwise the demo.
from spreadlayer.sweep.campaign.shipped import find_shipped_campaign
from spreadlayer.sweep.launch.jobs import load_jobs

jobs = load_jobs(workflow, fallback=find_shipped_campaign("demo"))


rule all:
    input:
        jobs.results,


include: "workflows/main.smk"
