# Replicas of the paper's main model. The flow is chaotic, so they give the run-to-run scatter
# against which other differences must be judged.
output: results/repeats
replicas: 4
fixed:
  duration: 0.15
  tracer: false
analysis:
  window: 25 ms
