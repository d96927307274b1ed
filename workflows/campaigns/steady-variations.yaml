# How the steady relation depends on the model: one change at a time, at two accretion rates.
# See docs/relation.md.
output: results/steady-variations
model: steady
grid:
  mdot: [1.5e-8, 3e-8]     # solMass/yr
fixed:
  equations: paper
  resolution: 48
  sample_interval: 1e-4    # s
  tracer: false
runs:
  - {name: standard}
  - {name: weak drag, drag_coefficient: 3e-5}
  - {name: strong drag, drag_coefficient: 1e-3, duration: 0.4}
  - {name: thick background, sigma0: 1e5}
  - {name: slow settling, depletion_time: 0.06, duration: 0.35}
  - {name: tilted disc, inclination: 10}
  - {name: fast spin, spin_period: 0.002}
  - {name: slow spin, spin_period: 0.005}
  - {name: less dissipation, viscosity: 0.5, diffusion: 0.5}
  - {name: more dissipation, viscosity: 2, diffusion: 2}
observers: [0, 60]
