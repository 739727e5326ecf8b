_target_: mmlearn.Prioritised
priority: exp_rule
scheduler: baselines.Greedy  # or any other that takes weights, such as baselines.CSS
sharpness: null  # null is tuned
