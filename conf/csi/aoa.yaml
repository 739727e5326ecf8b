_target_: mmlearn.AngleCSI
name: aoa
