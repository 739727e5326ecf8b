# @package _global_
# The shipped weights for csi=cqi.
defaults:
  - pointer
  - override /csi: cqi
  - _self_

start_from: perfect
trainer:
  max_steps: 3000
  learning_rate: 0.002
loss:
  entropy_bonus: 0.05

vary:
  csi:
    reported_beams: [1, 2, 2, 3, 3, 4, 4, 6, 8]
    coefficient_bits: [4, 6, 8, 8, 8, 12]
