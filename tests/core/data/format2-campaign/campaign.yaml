output: out
resolution: 16
inclination: 30
turn_on: 0.003
surface_degree: 2
duration: 2.0e-4
mdot: [1.0e-3, 2.0e-3]
