# The same runs seen with and without relativity and energy bands. See docs/relativity.md.
#
#     spreadlayer sweep workflows/campaigns/relativistic.yaml
output: results/relativistic
grid:
  inclination: [0, 45]
fixed:
  resolution: 64
  duration: 0.3
observers:
  - {colatitude: [0, 45, 90]}
  - {colatitude: [0, 45, 90], band: [10, 30]}
  - {colatitude: [0, 45, 90], relativistic: true}
  - {colatitude: [0, 45, 90], relativistic: true, band: [2, 10]}
  - {colatitude: [0, 45, 90], relativistic: true, band: [10, 30]}
analysis:
  window: 0.025
