_target_: mmlearn.NoisyCSI
name: noisy
error_db: -10  # error variance, relative to a mean element power of 1
denoise: false  # true: every scheduler gets the posterior mean under a sparse prior
