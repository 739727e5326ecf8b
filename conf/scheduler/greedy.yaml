_target_: baselines.Greedy
shortlist: null  # how many of the pointer's shortlist to choose among; null is all K users
scoring: null  # what ranks the users: null is AQNM; comparison is the run's scoring
