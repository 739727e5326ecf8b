_target_: baselines.Greedy
