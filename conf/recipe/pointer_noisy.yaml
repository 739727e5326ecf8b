# @package _global_
# The shipped weights for csi=noisy.
defaults:
  - pointer
  - override /csi: noisy
  - _self_

trainer:
  max_steps: 3500
  learning_rate: 0.01

vary:
  csi:
    error_db: [-30, -20, -15, -10, -10, -5, 0, 5]
