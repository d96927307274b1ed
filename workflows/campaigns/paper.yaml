# The six models of Abolmasov, Nättilä & Poutanen (2020), at their resolutions and durations.
output: results/paper
model: paper
fixed:
  tracer: false
runs:
  - {name: 3LR, mdot: 1e-3, sigma0: 1e8, resolution: 128, duration: 0.5}
  - {name: 3HR, mdot: 1e-3, sigma0: 1e8, resolution: 256, duration: 0.08}
  - {name: 3LRinc, mdot: 1e-3, sigma0: 1e8, resolution: 128, duration: 0.6, inclination: 45}
  - {name: 3LRoff, continue_from: 3LR, mdot: 0, duration: 1.0}
  - {name: 8LR, mdot: 1e-8, sigma0: 1e4, resolution: 128, duration: 0.32}
  - {name: 8HR, mdot: 1e-8, sigma0: 1e4, resolution: 256, duration: 0.07}
analysis:
  window: 25 ms
