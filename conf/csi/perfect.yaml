_target_: mmlearn.PerfectCSI
name: perfect
