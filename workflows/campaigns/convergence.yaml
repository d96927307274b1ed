# The default model (the paper's 3LR) at three resolutions. Runs that differ only in resolution
# are compared in results/convergence/convergence.csv; docs/tables.md explains its columns.
#
#     spreadlayer plan workflows/campaigns/convergence.yaml     # estimates the cost
#     spreadlayer sweep workflows/campaigns/convergence.yaml
output: results/convergence
grid:
  resolution: [96, 128, 192]
fixed:
  duration: 0.15
  tracer: false
analysis:
  window: 25 ms
