_target_: baselines.Joint
rounds: 2
