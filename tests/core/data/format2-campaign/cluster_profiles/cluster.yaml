# What your cluster needs to know. The slurm and slurm-mpi profiles both read this file, as
# cluster_profiles/cluster.yaml under the folder in which you start the campaign.
version: 1

account:              # for sbatch --account; empty for your default
partition:            # for sbatch --partition; empty for the cluster's default
longest_job: 24 h     # no job asks for more, nor for more than the partition allows;
                      # a longer run goes on in further jobs
checkpoint_interval: 300 s
max_queued_jobs:      # most jobs in the queue at a time; empty for the profile's 100
measure_in_queue: false   # true sends measuring and the report to the queue, off the login node

# Only for slurm-mpi:
farm_ranks: 16        # runs at a time, at most
farm_launcher:        # such as mpiexec; empty for the one that suits your MPI library
