_target_: baselines.SUS
epsilon: null  # null is tuned
