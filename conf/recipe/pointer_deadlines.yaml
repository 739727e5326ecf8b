# @package _global_
# The pointer over time from scratch, in the cell of experiment=deadlines. It serves any objective.
defaults:
  - deadlines
  - override /policy: pointer_over_time
  - _self_

loss: {gae_lambda: 0.4}
