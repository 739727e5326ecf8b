_target_: baselines.SingleUserBound
