# @package _global_
# The shipped weights `queues`, from scratch in many cells that are nearly full. Kept out, for
# testing: 64 antennas, more than 40 users, Rayleigh fading, 1 bit, MMSE, MCS table 1, and every file.
defaults:
  - override /beams: follow
  - override /csi: pilots
  - override /link: robust
  - override /traffic: packets
  - override /fairness: proportional
  - override /policy: pointer_over_time
  - override /loss: episode_ppo
  - _self_

system: {antennas: 32, rf_chains: 12, users: 32, scheduled: 4, bandwidth_hz: 1.0e+8}
channel: {speed_kmh: 3, snr_spread_db: 20}
traffic: {rate_mbps: 32}
slots: 400
settling_slots: 100
references: []

policy: {fields: [sent, user_interference_db]}
# Whether packets run late depends far more on what arrives than on one pick. Playing each drop four
# times takes that noise out of the advantages.
loss: {epochs: 2, discount: 0.99, gae_lambda: 0.85, repeats: 4, entropy_bonus: 0.1}
trainer:
  max_steps: 600
  drops_per_step: 12
  episode_slots: 96
  warm_up_slots: 48
  learning_rate: 0.008
  validate_every: 600
  validation_episodes: 16

vary:
  channel: {speed_kmh: [3, 3, 10, [3, 3, 3, 3, 30]]}
  cases:
    # Exact knowledge, with few users, so that places are often empty.
    - &few
      csi: {kind: [perfect]}
      link: {kind: [shannon]}
      beams: [random, follow]
      system: {antennas: [16], rf_chains: [16], users: [16, 20]}
      traffic: {rate_mbps: [70, 80, 88], budget_ms: [1, 2, 2, 3]}
    # Packets, heard through pilots.
    - traffic: {rate_mbps: [28, 32, 36], budget_ms: [2, 2, 3, 5]}
      system: {rf_chains: [8, 12, 16]}
    # Exact knowledge, with every place full.
    - csi: {kind: [perfect]}
      link: {kind: [shannon]}
      system: {rf_chains: [12, 16], users: [40]}
      traffic: {rate_mbps: [40, 44, 48], budget_ms: [1, 2, 2, 3]}
    # Frames, heard through pilots.
    - traffic: {kind: [frames], rate_mbps: [40, 44, 48], budget_ms: [4, 5, 10], per_second: [120, 180]}
      system: {rf_chains: [8, 12]}
    # Exact knowledge, with many places.
    - csi: {kind: [perfect]}
      link: {kind: [shannon]}
      system: {antennas: [32, 48], rf_chains: [16], scheduled: [8]}
      traffic: {rate_mbps: [85, 95, 105], budget_ms: [1, 2, 2, 3]}
    # Pilots, with many places or few users.
    - system: {antennas: [48], rf_chains: [12, 16], users: [24, 32], scheduled: [6]}
      traffic: {rate_mbps: [42, 48, 54], budget_ms: [2, 2, 3]}
    # Files.
    - csi: {kind: [pilots, perfect]}
      traffic: {kind: [files], rate_mbps: [25, 35], megabytes: [0.02, 0.05]}
    - *few
    # Ideal soundings, with no tracker.
    - csi: {kind: [sounded]}
      link: {kind: [mcs]}
      traffic: {rate_mbps: [32, 38], budget_ms: [2, 3, 5]}
    # Long frames in a cell that is overloaded, so that some run late within an episode.
    - traffic: {kind: [frames], rate_mbps: [56, 62], budget_ms: [6, 10], per_second: [90]}
      system: {scheduled: [6]}
    # The three cells of one site, which hear each other.
    - channel: {kind: [sites], sites: [1], speed_kmh: [3]}
      system: {users: [16], rf_chains: [8]}
      transmit: [open_loop]
      traffic: {rate_mbps: [25, 35], budget_ms: [3, 5]}
    - *few
