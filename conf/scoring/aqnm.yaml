_target_: mmlearn.AQNMScoring
