_target_: baselines.CSS
epsilon: null  # null is tuned
max_overlap: null  # inf is no limit
dominant_beams: null  # null is the user's path count, or tuned where that is unknown
