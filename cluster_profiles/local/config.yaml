# This machine, with all its cores unless --cores is given.
cores: all
keep-going: true
scheduler: greedy
show-failed-logs: true   # a retry overwrites the log of the job before it

# Runs have locks and checkpoints of their own, so a killed workflow needs no --unlock.
nolock: true
rerun-incomplete: true

# Completion markers decide what is out of date. A change of the rules reruns nothing.
rerun-triggers: mtime
drop-metadata: true
