_target_: baselines.MBAS
max_overlap: null  # null is tuned
dominant_beams: null  # null is the user's path count, or tuned where that is unknown
