# @package _global_
# The shipped weights for csi=aoa.
defaults:
  - pointer
  - override /csi: aoa
  - _self_

trainer:
  max_steps: 3500
loss:
  entropy_bonus: 0.02  # unseen fading dominates the reward here, so less is needed

references: [chordal, formula]
