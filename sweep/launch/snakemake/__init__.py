"""Running Snakemake and reporting its progress."""
