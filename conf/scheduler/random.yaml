_target_: baselines.Random
