# @package _global_
# OFDM: one combiner for the band, and users chosen on each subcarrier.
drops: 100
scheduler:
  names: [random, mbas, sus, css, greedy, pointer]
sweep:
  key: system.subcarriers
  values: [1, 2, 4, 8, 16, 32]
plot:
  name: wideband
