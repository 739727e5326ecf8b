# @package _global_
# The shipped weights for csi=noisy.
defaults:
  - pointer
  - override /csi: noisy
  - _self_

start_from: perfect
trainer:
  max_steps: 3000
  learning_rate: 0.002
loss:
  entropy_bonus: 0.05

vary:
  csi:
    error_db: [-30, -20, -15, -10, -10, -5, 0, 5]
