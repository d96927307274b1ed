# What your cluster needs to know. The slurm and slurm-mpi profiles both read this file, as
# cluster_profiles/cluster.yaml under the folder in which you start the campaign.
version: 1

account:              # for sbatch --account; empty for your default
partition:            # for sbatch --partition; empty for the cluster's default
longest_job: 24 h     # no job asks for more, nor for more than the partition allows;
                      # a longer run goes on in further jobs
checkpoint_interval: 300 s

# Only for slurm-mpi:
farm_ranks: 16        # runs at a time, at most
farm_launcher: srun --mpi=pmi2 --kill-on-bad-exit=1   # with Open MPI use --mpi=pmix
