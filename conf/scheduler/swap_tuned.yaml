_target_: mmlearn.Tuned
scheduler: baselines.Swap
backoff_db: null  # null is tuned
limit: null  # the most users to serve; null is tuned
stop: null  # whether to leave out users who lower the rate; null is tuned
shortlist: null  # how many of the pointer's shortlist to choose among; null is all K users
allow_fewer: true
scoring: null  # what ranks the users: null is AQNM; comparison is the run's scoring
