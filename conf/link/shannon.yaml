_target_: mmlearn.ShannonLink
