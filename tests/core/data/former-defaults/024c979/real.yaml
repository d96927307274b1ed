output: real
resolution: 16
duration: 1 ms
sample_interval: 1e-4
moment_degree: 2
observers: [0]
mdot: 1e-8
runs: [{name: first}, {continue_from: first, duration: 2 ms}]
