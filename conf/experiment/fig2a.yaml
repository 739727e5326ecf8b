# @package _global_
# Figure 2a: sum rate against SNR, with 3 mean paths.
drops: 400
scheduler:
  names: [random, mbas, sus, chordal, css, greedy, pointer]
sweep:
  key: system.snr_db
  values: [-10, -5, 0, 5, 10, 15, 20]
plot:
  name: fig2a
  figures: [sum_rate]
