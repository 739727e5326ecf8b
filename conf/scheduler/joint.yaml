_target_: baselines.Joint
