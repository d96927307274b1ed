# The paper's main model, with each factor of the dissipation halved and doubled in turn.
output: results/dissipation
fixed:
  duration: 0.1
  tracer: false
runs:
  - {viscosity: [0.5, 1, 2]}
  - {diffusion: [0.5, 2]}
  - {shock_viscosity: [0.5, 2]}
analysis:
  window: 25 ms
