# @package _global_
# Angles of arrival only.
defaults:
  - override /csi: aoa

reference: chordal
scheduler:
  names: [random, chordal, formula, pointer]
sweep:
  key: system.snr_db
  values: [-10, 0, 6, 20]
plot:
  name: aoa
