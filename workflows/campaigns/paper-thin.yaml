# The paper's 8LR with the slight tilt and the wider belt of the authors' settings, on 32 longitudes.
output: results/paper-thin
model: paper
fixed:
  mdot: 7.07e-9  # the authors' code delivers 1e-8/√2
  sigma0: 1e4
  inclination: 0.6
  duration: 0.32
  tracer: false
runs:
  - {belt_width: [0.1, 0.2], resolution: 128, longitude_ratio: 0.25}
  - {belt_width: 0.2, resolution: 256, longitude_ratio: 0.125}
  - {belt_width: 0.2, resolution: 128, longitude_ratio: 0.25, hyperdiffusion: 4.3e-4}
observers: [0, 45, 90, 180]
analysis:
  window: 25 ms
