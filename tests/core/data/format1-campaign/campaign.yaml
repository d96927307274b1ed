output: out
fixed: {resolution: 16, duration: 1 ms, sample_interval: 1e-4, moment_degree: 2}
observers: [0]
runs:
  - {name: first}
  - {name: child, continue_from: first, mdot: 0, duration: 2 ms}
