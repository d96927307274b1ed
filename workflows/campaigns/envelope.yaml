# Thin and thick layers, slow and fast accretion, and every tilt, all with the defaults of the paper.
output: results/envelope
model: paper
fixed:
  duration: 0.15
  tracer: false
runs:
  - {mdot: [1e-8, 1e-7], sigma0: 1e4, resolution: 48, inclination: [0, 30, 60, 90, 120]}
  - {mdot: [1e-6, 1e-5, 1e-3], sigma0: 1e6, resolution: 48, inclination: [0, 30, 60, 90, 120]}
  - {mdot: [1e-4, 1e-3], sigma0: 1e8, resolution: 48, inclination: [0, 30, 60, 90, 120]}
  # A retrograde disc needs a finer grid: at 48 latitudes, two of these seven runs
  # exceed budget_tolerance. See docs/verification.md.
  - {mdot: [1e-8, 1e-7], sigma0: 1e4, resolution: 64, inclination: 180}
  - {mdot: [1e-6, 1e-5, 1e-3], sigma0: 1e6, resolution: 64, inclination: 180}
  - {mdot: [1e-4, 1e-3], sigma0: 1e8, resolution: 64, inclination: 180}
