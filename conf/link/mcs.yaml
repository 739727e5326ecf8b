_target_: mmlearn.MCSLink
table: 2  # up to 256-QAM; table 1 ends at 64-QAM
target: 0.1  # the share of blocks that may fail
step_db: null  # of the outer loop; null is tuned for each scheduler
harq_attempts: 1  # how often a block is sent at most; the receiver adds the SINRs
