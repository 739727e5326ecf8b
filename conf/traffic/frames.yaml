_target_: mmlearn.Frames
rate_mbps: 30  # of each user
budget_ms: 10  # a frame that is not whole by then is late, and is discarded
per_second: 60
