# Eight independent ladders of the standard layer at each of five rates. The flow is chaotic, so
# their scatter tests the errors and intervals of the tables. See benchmarks/replicas.py.
output: results/steady-repeats
model: steady
replicas: 8
runs:
  - {name: coarse, mdot: [1e-8, 1.5e-8, 2e-8, 2.5e-8, 3e-8], resolution: 48, duration: 0.3}
  - {name: medium, continue_from: coarse, resolution: 64, duration: 0.58}
  - {name: fine, continue_from: medium, resolution: 96, duration: 0.82}
  - {name: reference, continue_from: fine, resolution: 192, duration: 1.02}
fixed:
  longitude_ratio: 1.25
  sample_interval: 1e-4    # s
  profile_interval: 1e-2   # s
  snapshot_interval: 2e-2  # s
  tracer: false
observers: [60]
