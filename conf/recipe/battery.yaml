# @package _global_
# The least energy with which the users of experiment=battery keep their late packets to 2.5%.
defaults:
  - pointer_deadlines
  - _self_

objective: user_energy
constraints: {late_share: 0.025}
policy: {powers: true}
references: []
loss: {gae_lambda: 0.85, repeats: 4, entropy_bonus: 0.05}

# Drops differ much in their late packets, so it takes many to tell whether the limit is met.
trainer: {max_steps: 256, drops_per_step: 24, warm_up_slots: 16, validate_every: 32, validation_episodes: 128}
