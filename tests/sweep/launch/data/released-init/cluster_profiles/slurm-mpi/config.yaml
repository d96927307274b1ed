# One SLURM job for all runs. Set account, partition, longest job and ranks in ../cluster.yaml.
executor: slurm
resources:
  farms: 1           # selects the rule `farm` in place of `simulate`
jobs: 4
local-cores: 2       # for measuring, gathering and the report, which do not queue
latency-wait: 60     # seconds for a file to appear on a shared disk

# squeue works with and without accounting.
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 10
slurm-pass-command-as-script: true

keep-going: true
scheduler: greedy
show-failed-logs: true   # a retry overwrites the log of the job before it

# Runs have locks and checkpoints of their own, so a killed workflow needs no --unlock.
nolock: true
rerun-incomplete: true

# Receipts decide what is out of date. A new version of the rules repeats nothing.
rerun-triggers: mtime
drop-metadata: true
