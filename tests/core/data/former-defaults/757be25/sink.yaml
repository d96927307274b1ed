output: sink
resolution: 16
duration: 1 ms
sample_interval: 1e-4
moment_degree: 2
observers: [0]
mdot: 2e-8
sigma0: 1e4
depletion_time: 30 ms
keep_background: true
