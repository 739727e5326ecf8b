# @package _global_
# The shipped weights for cells over time, which correct the index. Kept out, for testing: 64
# antennas, more than 32 users, Rayleigh fading, 1 bit, MMSE, MCS table 1, and every file.
defaults:
  - override /beams: follow
  - override /csi: pilots
  - override /link: robust
  - override /fairness: proportional
  - override /policy: priority
  - override /loss: episode_ppo
  - _self_

system: {antennas: 32, rf_chains: 8, users: 32, scheduled: 4, bandwidth_hz: 1.0e+8}
channel:
  speed_kmh: 10
slots: 400
settling_slots: 100
references: []

policy: {from_index: true, noise: 0.3}
loss: {noise_decay: 0.998, least_noise: 0.15}
trainer:
  max_steps: 315
  drops_per_step: 32
  episode_slots: 150
  learning_rate: 0.0007
  validate_every: 315
  validation_episodes: 18

vary:
  system:
    bits: [2, 3, 3, 3, 4]
    snr_db: [3, 6, 6, 6, 10]
  cases:
    # Full buffers, heard through pilots.
    - channel: {speed_kmh: [10, 10, 6, [3, 10, 30]]}
    - channel: {speed_kmh: [0, 1, 3, 3, 30, [3, 3, 3, 3, 30]], kind: [geometric, geometric, clustered]}
      system: {antennas: [32, 48], rf_chains: [12], scheduled: [4, 6]}
    # Packets with a deadline, and exact knowledge.
    - &exact
      csi: {kind: [perfect]}
      link: {kind: [shannon]}
      beams: [random]
      channel: {speed_kmh: [1, 3, 3, 10]}
      system: {antennas: [16], rf_chains: [16], users: [16, 20], bits: [3], snr_db: [6]}
      traffic: {kind: [packets], rate_mbps: [60, 70, 80], budget_ms: [1, 2, 2, 3]}
    # Frames and packets, heard through pilots.
    - channel: {speed_kmh: [3, 10, [3, 3, 3, 3, 30]]}
      system: {bits: [3], snr_db: [6]}
      traffic: {kind: [frames], rate_mbps: [32, 38, 44], budget_ms: [4, 5, 10], per_second: [120, 180]}
    - channel: {speed_kmh: [10, 20, [3, 3, 3, 3, 30], [0, 1, 3, 10, 60]]}
      system: {users: [24, 32], rf_chains: [8, 16], scheduled: [4, 6]}
    - *exact
    - channel: {speed_kmh: [3, 10, [3, 3, 3, 3, 30]]}
      system: {bits: [3], snr_db: [6]}
      traffic: {kind: [packets], rate_mbps: [20, 26, 32], budget_ms: [2, 3, 5]}
    # Files, under either kind of knowledge.
    - channel: {speed_kmh: [3, 10, [3, 3, 3, 3, 30]]}
      csi: {kind: [pilots, pilots, perfect]}
      traffic: {kind: [files], rate_mbps: [20, 30], megabytes: [0.02, 0.05]}
    # Full buffers with exact knowledge, or without fairness.
    - channel: {speed_kmh: [3, 10, 30]}
      csi: {kind: [pilots, perfect]}
      fairness: [proportional, proportional, none]
