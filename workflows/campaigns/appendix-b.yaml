# The tests of Appendix B in Abolmasov, Nättilä & Poutanen (2020).
output: results/appendix-b
fixed:
  mdot: 0
  heating: false
  cooling: false
runs:
  # A bump that corotates with the star. This background gives c_s = 1.7e-3 c, or Mach 50. The grid
  # corotates too, so the time step can be long.
  - {name: NDLR, background_cs2: 2.3e-8, resolution: 128, duration: 0.1, courant: 4}
  - {name: NDHR, background_cs2: 2.3e-8, resolution: 256, duration: 0.04, courant: 4}
  # Counter-rotating hemispheres. They are 10 to 30 times slower than an accreting
  # belt, so the time step can exceed the default.
  - name: twistLR
    <<: &twist {initial_state: split_sphere, spin_period: 0.03, duration: 0.15, courant: 4}
    resolution: 128
  - {name: twistHR, <<: *twist, resolution: 256}
  - name: stwistLR
    <<: &stwist {initial_state: split_sphere, spin_period: 0.01, courant: 2}
    resolution: 128
    duration: 0.04
  - {name: stwistHR, <<: *stwist, resolution: 256, duration: 0.03}
