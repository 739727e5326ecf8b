_target_: mmlearn.FullBuffer
