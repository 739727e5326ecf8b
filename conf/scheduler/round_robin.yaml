_target_: baselines.RoundRobin
