# One SLURM job for all runs. Set account, partition, longest job and ranks in ../cluster.yaml.
executor: slurm
resources:
  farms: 1           # selects the rule `farm` instead of `simulate`
jobs: 4
local-cores: 2       # of the login node, for measuring, the tables and the report
latency-wait: 60     # seconds for a file to appear on a shared disk

slurm-status-command: squeue                  # works with and without accounting
slurm-init-seconds-before-status-checks: 10   # grows to 6 times this while no job ends

keep-going: true
scheduler: greedy
show-failed-logs: true

# Runs have locks and checkpoints of their own, so a killed workflow needs no --unlock.
nolock: true
rerun-incomplete: true

# Completion markers decide what is out of date. A change of the rules reruns nothing.
rerun-triggers: mtime
drop-metadata: true
