# @package _global_
# The shipped weights for csi=aoa.
defaults:
  - pointer
  - override /csi: aoa
  - _self_

start_from: perfect?  # the ? lets another policy start from scratch
trainer:
  max_steps: 2000
  validate_every: 500
  learning_rate: 0.005
loss:
  entropy_bonus: 0.02  # unseen fading dominates the reward here, so less is needed

vary:
  beams: [random, random, random, random, contiguous]
  channel:
    kind: [geometric, geometric, geometric, clustered]

references: [chordal, formula]
