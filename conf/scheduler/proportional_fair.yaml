_target_: mmlearn.Prioritised
priority: proportional_fair
scheduler: baselines.Greedy  # or any other that takes weights, such as baselines.CSS
