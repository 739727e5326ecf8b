_target_: baselines.Exhaustive
max_sets: 1000000
