_target_: baselines.Swap
