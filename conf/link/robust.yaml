_target_: mmlearn.RobustLink
table: 2  # up to 256-QAM; table 1 ends at 64-QAM
target: null  # a cap on a block's chance of failure; null is none
step_db: null  # of an outer loop; null is none
harq_attempts: 1  # how often a block is sent at most; the receiver adds the SINRs
