_target_: age.Age
