# The settings of your cluster. The slurm and slurm-mpi profiles both read this file, as
# cluster_profiles/cluster.yaml under the directory in which you start the campaign.
version: 1

account:              # for sbatch --account; empty for your default
partition:            # for sbatch --partition; empty for the cluster's default
longest_job: 24 h     # maximum time limit of a job, capped by the partition's;
                      # a longer run continues in further jobs
checkpoint_interval: 300 s
max_queued_jobs:      # limit on queued jobs; empty for the profile's 100
measure_in_queue: false   # true sends measuring and the report to the queue, off the login node
whole_cores: false    # true gives each thread a core where SLURM counts hyper-threads as CPUs

# Only for slurm-mpi:
farm_ranks: 16        # maximum number of concurrent runs
farm_launcher:        # such as mpiexec; empty for the one that suits your MPI library
