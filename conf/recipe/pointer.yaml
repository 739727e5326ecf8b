# @package _global_
# The shipped weights for perfect CSI, ZF and AQNM. Kept out, for testing: K of 20 and 2,000, N of
# 16 and 128, two polarisations, several subcarriers, the uniform quantiser, and every file.
trainer:
  max_steps: 10000
  validate_every: 1000
  validation_points: 48
  learning_rate: 0.004
loss:
  entropy_bonus: 0.1

weighted_share: 0.15
vary:
  system:
    antennas: [32, 64, 64, 128, 128, 128, 128]
    rows: [1, 1, 1, 1, 4, 8]
    rf_chains: [12, 20, 28, 40, 40, 40, 40, 64]
    users: [14, 30, 60, 120, 200, 200, 200, 200, 400]
    scheduled: [2, 4, 6, 8, 10, 12, 12, 12, 12, 16]
    bits: [1, 1, 1, 2, 2, 3, 3, 3, 3, 4, 6, .inf]
    snr_db: [-10, -3, 0, 3, 6, 6, 6, 10, 15, 20, 20, 30]
  channel:
    kind: [geometric, geometric, geometric, geometric, clustered, clustered, rayleigh]
    snr_spread_db: [0, 0, 0, 0, 20, 40]
    geometric:
      mean_paths: ${oc.select:vary.channel.mean_paths,[0, 1, 2, 3, 3, 3, 3, 5, 8]}
    clustered:
      clusters: [1, 1, 2, 4, 8, 20]
      cluster_spread_deg: [1, 2, 3, 8]
      sector_deg: [30, 120, 120]
      k_factor_db: [0, 10, 20]
  beams: [random, random, random, random, random, contiguous, strongest, subarray]
  combiner: [one_stage, one_stage, one_stage, one_stage, two_stage]
  optional:  # left out where they cannot be used, as with partial CSI or few antennas
    system: {rows: [4, 8]}
    channel: {kind: [rayleigh]}
    beams: [strongest, subarray]
