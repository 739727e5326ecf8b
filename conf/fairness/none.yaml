_target_: mmlearn.SumRate
