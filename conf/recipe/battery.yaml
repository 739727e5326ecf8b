# @package _global_
# The pointer over time spends as little of the users' energy as it can, with few packets late.
defaults:
  - pointer_deadlines
  - _self_

objective: user_energy
constraints: {late_share: 0.025}
policy: {powers: true}
references: []

trainer: {max_steps: 120, validate_every: 20, validation_episodes: 192}
