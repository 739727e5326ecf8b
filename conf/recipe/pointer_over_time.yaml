# @package _global_
# The shipped weights `over_time`, from scratch in many cells. Kept out, for testing: 64 antennas,
# more than 32 users, more than 6 places, Rayleigh fading, 1 bit, MMSE, MCS table 1, and every file.
defaults:
  - override /beams: follow
  - override /csi: pilots
  - override /link: robust
  - override /fairness: proportional
  - override /policy: pointer_over_time
  - override /loss: episode_ppo
  - _self_

system: {antennas: 32, rf_chains: 8, users: 32, scheduled: 4, bandwidth_hz: 1.0e+8}
channel:
  speed_kmh: 10
slots: 400
settling_slots: 100
references: []

policy: {width: 64}
loss: {epochs: 2, discount: 0.985, gae_lambda: 0.6}
trainer:
  max_steps: 270
  drops_per_step: 40
  episode_slots: 96
  # A user whom the policy would starve is still served by chance while it explores.
  warm_up_slots: 72
  long_run_reward: true
  learning_rate: 0.003
  validate_every: 45
  validation_episodes: 18

vary:
  system:
    bits: [2, 3, 3, 3, 4]
    snr_db: [3, 6, 6, 6, 10]
  cases:
    # Full buffers, heard through pilots.
    - channel: {speed_kmh: [10, [3, 10, 30], [3, 3, 3, 3, 30]]}
    # Packets with a deadline, and exact knowledge.
    - csi: {kind: [perfect]}
      link: {kind: [shannon]}
      beams: [random]
      channel: {speed_kmh: [1, 3, 3, 10]}
      system: {antennas: [16], rf_chains: [16], users: [16, 20], bits: [3], snr_db: [6]}
      traffic: {kind: [packets], rate_mbps: [60, 70, 80], budget_ms: [1, 2, 2, 3]}
    - channel: {speed_kmh: [0, 3, [3, 3, 3, 3, 30], [0, 1, 3, 10, 60]], kind: [geometric, geometric, clustered]}
      system: {antennas: [32, 48], rf_chains: [12], scheduled: [6]}
    # Frames and packets, heard through pilots.
    - channel: {speed_kmh: [3, 10, [3, 3, 3, 3, 30]]}
      system: {bits: [3], snr_db: [6]}
      traffic: {kind: [frames], rate_mbps: [34, 38, 44], budget_ms: [4, 5, 10], per_second: [120, 180]}
    # Full buffers with exact knowledge.
    - channel: {speed_kmh: [3, 10, 30]}
      csi: {kind: [perfect]}
      link: {kind: [shannon, robust]}
      system: {rf_chains: [8, 12], scheduled: [4, 6]}
    # Packets, with exact knowledge and beams that follow.
    - &following
      csi: {kind: [perfect]}
      link: {kind: [shannon]}
      channel: {speed_kmh: [3, [3, 3, 3, 3, 30]]}
      system: {antennas: [32, 48], rf_chains: [12], scheduled: [6], bits: [3], snr_db: [6]}
      traffic: {kind: [packets], rate_mbps: [68, 76, 84], budget_ms: [1, 2, 2, 3]}
    - channel: {speed_kmh: [6, 20, [3, 3, 3, 3, 30], [0, 1, 3, 10, 60]]}
      system: {users: [24, 32], rf_chains: [8, 16], scheduled: [4, 6]}
      csi: {error_db: [null, null, -5]}
    - channel: {speed_kmh: [3, 10, [3, 3, 3, 3, 30]]}
      system: {bits: [3], snr_db: [6]}
      traffic: {kind: [packets], rate_mbps: [22, 26, 32], budget_ms: [2, 3, 5]}
    - *following
