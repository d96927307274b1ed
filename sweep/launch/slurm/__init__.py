"""SLURM settings, queries, resource requests and submission retries."""
