# @package _global_
# The shipped weights `full_buffers`, from scratch in many cells. Kept out, for testing:
# 64 antennas, more than 32 users, Rayleigh fading, 1 bit, MMSE, and every file.
defaults:
  - override /beams: follow
  - override /csi: pilots
  - override /link: robust
  - override /fairness: proportional
  - override /policy: pointer_over_time
  - override /loss: episode_ppo
  - _self_

system: {antennas: 32, rf_chains: 8, users: 32, scheduled: 4, bandwidth_hz: 1.0e+8}
channel: {speed_kmh: 10, snr_spread_db: 20}
slots: 400
settling_slots: 100
references: []

policy: {fields: [sent, user_interference_db]}
loss: {epochs: 2, discount: 0.985, gae_lambda: 0.6}
trainer:
  max_steps: 350
  drops_per_step: 24
  episode_slots: 96
  # A user whom the policy would starve is still served by chance while it explores.
  warm_up_slots: 72
  long_run_reward: true
  learning_rate: 0.005
  validate_every: 175
  validation_episodes: 14

vary:
  system:
    bits: [2, 3, 3, 3, 4]
    snr_db: [3, 6, 6, 6, 10]
  cases:
    # Full buffers, heard through pilots.
    - channel: {speed_kmh: [10, [3, 10, 30], [3, 3, 3, 3, 30]]}
    # Ideal soundings, with no tracker.
    - csi: {kind: [sounded]}
      link: {kind: [mcs, mcs, robust]}
      channel: {speed_kmh: [3, 10, [3, 3, 3, 3, 30]]}
      system: {rf_chains: [12], scheduled: [4, 6]}
    - channel: {speed_kmh: [0, 3, [3, 3, 3, 3, 30], [0, 1, 3, 10, 60]], kind: [geometric, geometric, clustered]}
      system: {antennas: [32, 48], rf_chains: [12], scheduled: [6]}
    # Exact knowledge.
    - channel: {speed_kmh: [3, 10, 30]}
      csi: {kind: [perfect]}
      link: {kind: [robust]}
      system: {rf_chains: [8, 12], scheduled: [4, 6]}
    # The three cells of one site, which hear each other.
    - channel: {kind: [sites], sites: [1], speed_kmh: [3, 3, 10]}
      system: {users: [16, 24], snr_db: [6], bits: [3]}
      transmit: [open_loop]
    - channel: {speed_kmh: [6, 20, [3, 3, 3, 3, 30], [0, 1, 3, 10, 60]]}
      system: {users: [24, 32], rf_chains: [16], scheduled: [6, 8]}
      csi: {error_db: [null, null, -5]}
    # The most goodput, with no fairness.
    - channel: {speed_kmh: [3, 10, [3, 3, 3, 3, 30]]}
      fairness: [none]
