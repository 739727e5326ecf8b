_target_: mmlearn.Prioritised
priority: mlwdf
scheduler: baselines.Greedy  # or any other that takes weights, such as baselines.CSS
