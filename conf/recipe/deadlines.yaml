# @package _global_
# A priority network from scratch, in the cell of experiment=deadlines. It serves any objective.
defaults:
  - override /traffic: packets
  - override /policy: priority
  - override /loss: episode_ppo
  - _self_

system: {antennas: 16, rf_chains: 16, users: 16, scheduled: 4, bandwidth_hz: 1.0e+8}
channel: {speed_kmh: 3, snr_spread_db: 20}
slots: 800
settling_slots: 100
references: [mlwdf]

trainer:
  max_steps: 110
  drops_per_step: 96
  episode_slots: 96
  validate_every: 22
  validation_episodes: 64
