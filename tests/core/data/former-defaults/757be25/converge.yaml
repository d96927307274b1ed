output: converge
resolution: 16
duration: 10 ms
sample_interval: 2 ms
moment_degree: 2
observers: [0]
profile_interval: 1
snapshot_interval: 1
max_hz: 200
mdot: 2e-8
sigma0: 1e4
depletion_time: 30 ms
keep_background: true
drag_coefficient: 1e-4
converge: {max_resolution: 24}
