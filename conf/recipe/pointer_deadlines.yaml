# @package _global_
# The pointer over time from scratch, in the cell of experiment=deadlines. It serves any objective.
defaults:
  - deadlines
  - override /policy: pointer_over_time
  - _self_

# A packet that is left waiting becomes late many slots on. With a discount of 0.95 and a gae_lambda
# of 0.4, the pointer learns to stop too often, and more training makes it worse.
loss: {epochs: 2, discount: 0.99, gae_lambda: 0.6}

trainer: {max_steps: 80, validate_every: 20}
