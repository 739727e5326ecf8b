_target_: mmlearn.Packets
rate_mbps: 70  # of each user
per_second: 400  # on average, at random times
budget_ms: 2  # a packet that is not whole by then is late, and is discarded
