# @package _global_
# The shipped weights for csi=perfect. K of 20 and 2,000 and N of 16 and 128 are kept for testing.
trainer:
  max_steps: 16000
  validate_every: 500

weighted_share: 0.2
vary:
  system:
    antennas: [32, 64, 128, 128, 128, 128]
    rf_chains: [12, 20, 28, 40, 40, 40, 56, 96]
    users: [14, 30, 60, 120, 200, 200, 200, 400]
    scheduled: [2, 4, 6, 8, 10, 12, 12, 12, 16]
    bits: [1, 1, 2, 2, 3, 3, 3, 4, 6, .inf]
    snr_db: [-10, -3, 0, 3, 6, 6, 10, 15, 20, 20, 30]
  channel:
    mean_paths: [0, 1, 2, 3, 3, 3, 5, 8]
  beams: [random, random, random, random, contiguous]
