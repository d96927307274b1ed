# Frequency against luminosity for steady layers at realistic accretion rates. See docs/relation.md.
# The grids and seeds are fixed, so no frequency decides which runs are made.
output: results/relation
model: steady
user:
  rates: &rates [1e-8, 1.5e-8, 2e-8, 2.5e-8, 3e-8]  # solMass/yr; too thick from about 3.5e-8 on
  grids: &grids [48, 64, 96, 128]
runs:
  # The standard layer. Here and below, a run that is not steady after 0.2 s gets 0.4 s.
  - {mdot: [1e-8, 1.5e-8, 2.5e-8, 3e-8], resolution: [48, 64, 96, 128, 256], seed: [0, 1, 2, 3]}
  - {mdot: 2e-8, resolution: [48, 64, 96, 256], seed: [0, 1, 2, 3]}
  - {mdot: 2e-8, resolution: 128, seed: [0, 1, 2]}
  - {mdot: 2e-8, resolution: 128, seed: 3, duration: 0.4}
  # Two rates below the onset of its oscillation.
  - {mdot: [3e-9, 6e-9], resolution: *grids}
  # A thinner background.
  - {mdot: [1e-8, 1.5e-8, 2e-8, 3e-8], resolution: *grids, sigma0: 3e3}
  - {mdot: 2.5e-8, resolution: [48, 64, 96], sigma0: 3e3}
  - {mdot: 2.5e-8, resolution: 128, sigma0: 3e3, duration: 0.4}
  # A tilted disc over both backgrounds, and a stronger drag.
  - {mdot: *rates, resolution: *grids, sigma0: [3e3, 1e4], inclination: 20}
  - {mdot: *rates, resolution: *grids, drag_coefficient: 1e-3}
fixed:
  duration: 0.2            # s
  longitude_ratio: 1.25
  sample_interval: 1e-4    # s
  snapshot_interval: 0.02  # s
  tracer: false
observers: [60]
