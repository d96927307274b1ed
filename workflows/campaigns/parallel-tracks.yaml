# A layer that becomes steady, and whose rate then flickers. Does its frequency follow one curve against
# luminosity, or parallel tracks? See docs/relation.md.
#
#     spreadlayer sweep workflows/campaigns/parallel-tracks.yaml
#     python benchmarks/parallel_tracks.py results/parallel-tracks
output: results/parallel-tracks
model: steady
fixed:
  equations: paper
  mdot: 2.5e-8             # solMass/yr
  resolution: 48
  sample_interval: 1e-4    # s
  tracer: false
runs:
  - {name: start, duration: 0.1}
  - name: flicker
    continue_from: start
    duration: 1.4
    flicker_rms: 0.35
    flicker_min_hz: 0.7
    flicker_max_hz: 10
observers: [0, 60]
analysis:
  window: 0.025
