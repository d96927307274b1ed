# Coarse runs of the star 4U 1608-52, laminar and oscillating, for benchmarks/flags.py.
output: results/flags
model: steady
runs:
  - {mdot: [0.01 Edd, 0.1 Edd, 0.3 Edd, 1 Edd, 2 Edd], sigma0: [1e3, 1e4], resolution: [32, 48]}
  - {mdot: [0.6 Edd, 1.4 Edd], resolution: [32, 48]}
  - {mdot: [1 Edd, 1.4 Edd], resolution: 40}
  - {mdot: [0.6 Edd, 1 Edd, 1.4 Edd], resolution: 64}
  - {mdot: [0.1 Edd, 0.3 Edd], sigma0: 1e3, resolution: 64}
fixed:
  equations: paper
  mass: 1.6
  radius: 11 km
  spin_frequency: 620
  sample_interval: 1e-4
  tracer: false
observers: [70]
