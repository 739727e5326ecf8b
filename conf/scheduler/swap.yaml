_target_: baselines.Swap
shortlist: null  # how many of the pointer's shortlist to choose among; null is all K users
allow_fewer: false  # whether an exchange may leave a place empty
scoring: null  # what ranks the users: null is AQNM; comparison is the run's scoring
