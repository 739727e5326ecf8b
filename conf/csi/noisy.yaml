_target_: mmlearn.NoisyCSI
name: noisy
error_db: -10  # error variance, relative to a mean element power of 1
