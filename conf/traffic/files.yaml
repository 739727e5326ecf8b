_target_: mmlearn.Files
rate_mbps: 20  # of each user
megabytes: 0.5
budget_ms: null  # null never discards a file
