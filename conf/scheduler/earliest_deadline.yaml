_target_: mmlearn.Prioritised
priority: earliest_deadline
scheduler: baselines.Greedy  # or any other that takes weights, such as baselines.CSS
sharpness: null  # null is tuned
