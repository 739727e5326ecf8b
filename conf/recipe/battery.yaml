# @package _global_
# The least energy with which the users of experiment=battery keep their late packets to 2.5%.
defaults:
  - pointer_deadlines
  - _self_

objective: user_energy
constraints: {late_share: 0.025}
policy: {powers: true}
references: []

# Drops differ much in their late packets, so it takes many to tell whether the limit is met.
trainer: {max_steps: 128, validate_every: 16, validation_episodes: 128}
