_target_: baselines.TunedFairness
scheduler: baselines.Greedy  # or any other that takes weights, such as baselines.CSS
window: null  # of the average throughput, in slots; null is tuned
backoff_db: null  # null is tuned
