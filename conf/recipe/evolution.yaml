# @package _global_
# The shipped pointer over time, tuned for the cell that you describe, and kept as a checkpoint.
defaults:
  - override /policy: pointer_over_time
  - override /loss: evolution
  - _self_

start_from: over_time?  # the shipped weights that suit the cell; the ? lets another policy start from scratch
slots: 300

trainer: {max_steps: 16, drops_per_step: 4, validate_every: 4}
