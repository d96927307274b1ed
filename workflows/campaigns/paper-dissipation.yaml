# The start of the paper's main model, from the paper's dissipation to the default one, term by term.
output: results/paper-dissipation
model: paper
fixed:
  mdot: 7.07e-4           # the authors' code delivers 1e-3/√2
  hyperdiffusion: 4.3e-4  # the printed filter, at the strength of the authors' code
  longitude_ratio: 1
  duration: 0.075
  tracer: false
runs:
  # The printed filter alone. The run on 96×96 breaks down.
  - {diffusion: 0, viscosity: 0, shock_viscosity: 0, longitude_ratio: 2, seed: [0, 1]}
  - {diffusion: 0, viscosity: 0, shock_viscosity: 0, longitude_ratio: [1, 2], resolution: 96}
  - {diffusion: 0, viscosity: 0, shock_viscosity: 0, seed: [0, 1, 2]}
  - {diffusion: 0, viscosity: 0, shock_viscosity: 0, resolution: 192, seed: [0, 1]}
  # With the shock viscosity.
  - {diffusion: 0, viscosity: 0, seed: [0, 1, 2]}
  # With the default filter and viscosity, and less and less of the printed filter.
  - {shock_viscosity: 0, hyperdiffusion: [4.3e-4, 1.075e-4, 0], seed: [0, 1, 2]}
  - {shock_viscosity: 0, hyperdiffusion: 1.075e-4, resolution: 192, seed: [0, 1]}
  # With all default terms.
  - {hyperdiffusion: [4.3e-4, 0], seed: [0, 1, 2]}
  - {hyperdiffusion: [4.3e-4, 0], resolution: [96, 192], seed: [0, 1]}
observers: [0]
analysis:
  window: 25 ms
