# Steady layers at five realistic accretion rates, from 0.4 to 1.4 Edd. The grids are coarse,
# to keep the demo short. relation.yaml is the same model on finer grids; see docs/relation.md.
output: results/demo
model: steady
fixed:
  sample_interval: 1e-4    # s
  snapshot_interval: 4e-3  # s
  tracer: false
runs:
  - {resolution: 64, mdot: [1e-8, 1.5e-8, 2e-8, 2.5e-8, 3e-8]}   # solMass/yr
  - {resolution: 48, mdot: [1e-8, 2e-8, 3e-8]}
observers: [0, 60]         # colatitudes, deg
