# The paper's main model under the paper's own numerical method, and with the default dissipation.
#
#     spreadlayer sweep workflows/campaigns/paper-method.yaml
#     spreadlayer plot results/paper-method paper -o paper.png
output: results/paper-method
model: paper
fixed:
  mdot: 7.07e-4           # the authors' code delivers 1e-3/√2
  hyperdiffusion: 4.3e-4  # the printed filter, at the strength of the authors' code
  diffusion: 0
  viscosity: 0
  shock_viscosity: 0
  duration: 0.2
  tracer: false
runs:
  - {name: 3LR, duration: 0.5}
  - {name: 3LRoff, continue_from: 3LR, mdot: 0, duration: 1.0}
  - {name: 3LR with seed 1, seed: 1}
  - {name: 3LR on 192×192, resolution: 192, longitude_ratio: 1}
  - {name: printed filter and default terms on 96×96, resolution: 96, longitude_ratio: 1,
     diffusion: 1, viscosity: 1, shock_viscosity: 1}
  - {name: default terms on 96×96, resolution: 96, longitude_ratio: 1, duration: 0.15,
     diffusion: 1, viscosity: 1, shock_viscosity: 1, hyperdiffusion: 0}
observers: [0, 45, 90]
analysis:
  window: 25 ms
