_target_: mmlearn.Tuned
scheduler: baselines.Greedy
backoff_db: null  # null is tuned
limit: null  # the most users to serve; null is tuned
stop: null  # whether to leave out users who lower the rate; null is tuned
shortlist: pointer  # as many users as the pointer looks at; or a number
scoring: null  # what ranks the users: null is AQNM; comparison is the run's scoring
