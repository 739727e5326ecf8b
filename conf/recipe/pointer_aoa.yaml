# @package _global_
# The shipped weights for csi=aoa.
defaults:
  - pointer
  - override /csi: aoa
  - _self_

trainer:
  max_steps: 3500
  learning_rate: 0.01

references: [chordal, formula]
