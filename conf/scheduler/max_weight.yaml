_target_: mmlearn.Prioritised
priority: max_weight
scheduler: baselines.Greedy  # or any other that takes weights, such as baselines.CSS
