_target_: baselines.Search
restarts: 40
