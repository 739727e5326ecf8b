# @package _global_
# The shipped weights for cells over time. Kept out, for testing: the paper's sizes, Rayleigh
# fading, 1 bit, MMSE, MCS table 1, and every file.
defaults:
  - override /beams: follow
  - override /csi: sounded
  - override /link: mcs
  - override /fairness: proportional
  - override /policy: cell
  - override /loss: hindsight
  - _self_

system: {antennas: 64, rf_chains: 16, users: 64, scheduled: 8, bandwidth_hz: 1.0e+8}
channel:
  speed_kmh: [3, 3, 3, 3, 30]
link:
  step_db: 0.3
slots: 400
settling_slots: 100

trainer:
  max_steps: 700
  drops_per_step: 8
  episode_slots: 200
  validate_every: 175
  validation_episodes: 8

vary:
  system:
    antennas: [32, 64, 64, 64, 96]
    rf_chains: [12, 16, 16, 16, 32]
    users: [24, 48, 64, 64, 96]
    scheduled: [4, 6, 8, 8, 8, 10]
    bits: [2, 3, 3, 3, 4]
    snr_db: [-3, 6, 6, 6, 15]
  channel:
    kind: [geometric, geometric, geometric, geometric, clustered]
    snr_spread_db: [10, 20, 20, 30]
    speed_kmh: [0, 0, 1, 3, 30, [3, 3, 3, 3, 30], [3, 3, 3, 3, 30], [0, 1, 3, 10, 60], [1, 2, 5, 10]]
    geometric:
      mean_paths: [1, 3, 3, 3, 6]
  csi:
    period: [20, 80, 80, 80, 160]
    delay: [1, 4, 4, 4, 8]
    error_db: [null, null, null, null, null, -10, -3]
  beams: [follow, follow, follow, random]
  fairness: [proportional, proportional, proportional, none]
  traffic:
    kind: [full_buffer, full_buffer, frames, files]
    frames:
      rate_mbps: [30, 40, 50]
      budget_ms: [5, 10, 10]
    files:
      rate_mbps: [15, 25, 35]
      megabytes: [0.03, 0.1]
